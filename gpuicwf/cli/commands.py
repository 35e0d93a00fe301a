"""The subcommands. Each imports the library only when it runs, so that --help answers at once."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from gpuicwf.errors import InputError
from gpuicwf.starting import importing


def run(**flags: Any) -> None:
    with importing():
        from gpuicwf.cli.invocation import Invocation

    invocation = Invocation(**flags)
    job = invocation.job()
    invocation.carry_out(job.run, job.notes, job.is_ensemble)


def check(**flags: Any) -> None:
    from gpuicwf.cli.check import check

    check(**flags)


def compare(methods: str, reference: str | None, **flags: Any) -> None:
    from gpuicwf.cli.invocation import Invocation

    flags["picture"] = flags["picture"] or Path(f"{flags['path'].stem}-comparison.png")
    invocation = Invocation(**flags)
    compute = partial(invocation.job().compare, methods, reference=reference)
    invocation.carry_out(compute, [], several=True)


def plot(path: Path, output: Path | None, only: str | None, log: str | None, units: str | None) -> None:
    from gpuicwf.cli.invocation import check_picture, draw
    from gpuicwf.results.result import load

    result = load(path)
    picture = output or path.with_suffix(".png")
    check_picture(picture, path)
    names = (None if own is None else [name.strip() for name in own.split(",")] for own in (only, log))
    draw(result if units is None else result.to_units(units), picture, *names)
    print(f"Wrote {picture}.")


def example(name: str | None, output: Path | None) -> None:
    from gpuicwf.jobs import example_titles, write_example

    if name is not None:
        written = write_example(name, output)
        print(f"Wrote {written}. Run it with: gpuicwf run {written}")
    elif output is not None:
        raise InputError(f"Name the example to write. Choose from: {', '.join(example_titles())}.")
    else:
        _print_aligned(example_titles())


def info() -> None:
    from gpuicwf.backend import environment

    _print_aligned(environment())


def selftest() -> None:
    from gpuicwf.cli.selftest import selftest

    selftest()


def _print_aligned(lines: Mapping[str, str]) -> None:
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:{width}}  {text}")
