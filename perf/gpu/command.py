"""The study's command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from gpuicwf.backend import environment
from perf.gpu import plots, tables
from perf.gpu.study import Gpu, KernelRun, Run, measure_kernel, measure_point
from perf.gpu.workloads import AXES, METHODS, SIZES, Point, kernel_sizes, sweep

_PROJECTION = "These times are a projection from counted work, not measurements. See docs/gpu-study.md."


def main(argv: Sequence[str] | None = None) -> int:
    """The status is 1 if anything failed or disagreed on the GPU."""
    options, gpu = _options(argv), Gpu.find()
    size, folder = SIZES[options.size], options.output
    verdict = "The GPU was not measured." if gpu.not_measured else "The GPU was measured with CUDA events."
    heading = f"{verdict} {gpu.not_measured or ''}".strip()
    _say(heading)
    machine = "\n".join(f"- {name}: {value}" for name, value in environment().items())

    runs: dict[Point, Run] = {}
    sweeps: dict[tuple[str, str], list[Run]] = {}
    for method in dict.fromkeys(options.methods):
        for axis in dict.fromkeys(options.axes):
            for point in sweep(size, method, axis):
                if point not in runs:
                    _say(_describe(point))
                    runs[point] = measure_point(point, gpu, options.repeats, options.projection)
                    # A long sweep that is cut short still leaves these.
                    tables.write_csv([tables.run_row(run) for run in runs.values()], folder / "runs.csv")
                sweeps.setdefault((method, axis), []).append(runs[point])
    kernels = [
        measure_kernel(name, dtype, sizes, gpu, options.repeats)
        for name, sizes in kernel_sizes(size.kernel_rows).items()
        for dtype in ("float64", "complex128")
    ]

    failures = [f"- {_describe(point)}: {run.failure}" for point, run in runs.items() if run.failure]
    failures += [f"- {run.name}, {run.dtype}: {run.failure}" for run in kernels if run.failure]
    parts = [
        "# GPU scaling study",
        heading,
        f"{machine}\n- size: {options.size}\n- repeats: {options.repeats}",
    ]
    parts += ["## Failures on the GPU", "\n".join(failures)] if failures else []
    _write(folder, parts, list(runs.values()), kernels)
    plots.plot_scaling(sweeps, verdict, folder / "scaling.png")
    plots.plot_kernels(kernels, verdict, folder / "kernels.png")
    _say(f"The report, tables and plots are in {folder}.")
    return 1 if failures else 0


def _write(folder: Path, opening: list[str], runs: list[Run], kernels: list[KernelRun]) -> None:
    stages = [row for run in runs for row in tables.stage_rows(run)]
    by_kernel = [tables.kernel_row(run) for run in kernels]
    parts = [*opening, "## Runs, measured", tables.markdown([tables.run_row(run) for run in runs])]
    parts += ["## Kernels and reference implementations, measured", tables.markdown(by_kernel)]
    if projections := [tables.projection_row(run) for run in runs if run.count]:
        parts += ["## Projection", _PROJECTION, tables.markdown(projections)]
    print(*parts, sep="\n\n")
    parts += ["## Stages", tables.markdown(stages)]
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    tables.write_csv(stages, folder / "stages.csv")
    tables.write_csv(by_kernel, folder / "kernels.csv")


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m perf.gpu", description="The GPU scaling study.")
    parser.add_argument("--size", choices=SIZES, default="small")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--axes", nargs="+", choices=AXES, default=AXES)
    parser.add_argument("--repeats", type=int, default=3, help="timed runs after the warm-up (default 3)")
    parser.add_argument("--no-projection", dest="projection", action="store_false", help="skip the counting")
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-study"), help="a folder")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1.")
    if options.projection and not find_spec("pytest"):
        parser.error(
            'Counting uses the tests\' stand-in. Run pip install ".[test]", or pass --no-projection.'
        )
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        (options.output / "report.md").touch()
    except OSError as error:
        parser.error(f"Cannot write to {options.output} ({error.strerror}). Choose another --output.")
    return options


def _describe(point: Point) -> str:
    return f"{point.method}, {point.products} products, {point.particles} particles on {point.grid} points"


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
