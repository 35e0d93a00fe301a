"""Against the machine: its GEMM rate, the command's start, and growth with the size of a job."""

import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

from perf.process import run_example
from perf.ratios import exact
from perf.ratios.rows import figure, heading, line, ours, small, spread
from perf.ratios.timing import Timing, measure

_FACTORS = (1, 3, 10)

HEADING = heading("what", "found", "seconds")
GROWTH_HEADING = heading("`h2-ground`", "size", "rank", "time", "peak", "error", "power of time", "of memory")


def gemm(repeats: int) -> Iterator[str]:
    for copies in (1, 3):
        timing = measure("machine.assembly", {"copies": copies}, repeats, as_command=False)
        peak, rate = (statistics.median(call[key] for call in timing.calls) / 1e9 for key in ("gemm", "rate"))
        what = f"assembling H₂'s Hamiltonian, {timing.values['products']:,} products"
        yield line(what, f"{100 * rate / peak:.0f} % of {figure(peak)} Gflop/s", spread(timing.times))


def start_up(repeats: int) -> Iterator[str]:
    def seconds(*arguments: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - began

    for what, arguments in (
        ("import numpy", ("-c", "import numpy")),
        ("--help", ("-m", "gpuicwf", "--help")),
    ):
        yield line(f"`{what}`", "a whole process", spread([seconds(*arguments) for _ in range(3 * repeats)]))
    inside = measure("ours.run", {"example": "helium", "settings": []}, 3 * repeats, as_command=False).seconds
    whole = [run_example("helium").seconds for _ in range(3 * repeats)]
    yield line(
        "`gpuicwf run` of `helium`",
        f"{figure(statistics.median(whole) - inside)} s beyond the job itself",
        spread(whole),
    )


def samples(repeats: int) -> Iterator[str]:
    def run(factor: int) -> Timing:
        method = [f"static samples={512 * factor}"]
        return ours(
            "h2-ground",
            method,
            exact.energy_error(exact.H2),
            math.inf,
            repeats if factor == 1 else 1,
            as_command=False,
        )

    return _growth("samples of a fixed basis", 512, run)


def grid_points(repeats: int) -> Iterator[str]:
    """Errors are against the exact energy on the usual grid."""

    def run(factor: int) -> Timing:
        grids = [f"particles.{name}.grid=[-35, 35, {200 * factor}]" for name in ("r1", "r2")]
        grids += [f'particles.R.grid=["9/181", 9, {181 * factor}]', "task.count=1"]
        error = exact.energy_error(exact.H2)
        return ours("h2-ground", ["static tolerance=1e-5"], error, math.inf, repeats, grids, as_command=False)

    return _growth("points of all three grids, to 1e-5", 200, run)


def _growth(what: str, usual: int, run: Callable[[int], Timing]) -> Iterator[str]:
    """A power is the slope from the line before, on logarithmic axes."""
    before: tuple[float, ...] = ()
    for factor in _FACTORS:
        timing = run(factor)
        now = (factor, timing.seconds, timing.megabytes)
        steps = [math.log(new / old) for new, old in zip(now, before, strict=False)]
        powers = [f"{step / steps[0]:.1f}" for step in steps[1:]] or ["", ""]
        peak, error = f"{timing.megabytes:.0f} MB", small(timing.error or 0)
        yield line(what, usual * factor, timing.values["rank"], spread(timing.times), peak, error, *powers)
        before = now
