"""The command's flags. Each subcommand names a function in `commands` and its arguments."""

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpuicwf.cli import commands
from gpuicwf.version import __version__

_STATUS = "Exit status: 0 on success, 2 for a bad job, 1 for a run that failed or missed its tolerance."
_PICTURES = ".png, .pdf or .svg, or .gif to animate the densities"


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="gpuicwf",
        description="Solve the Schrödinger equation with interacting conditional wavefunctions.",
        epilog="To start: gpuicwf example h2-ground && gpuicwf run h2-ground.toml",
    )
    top.add_argument("--version", action="version", version=f"gpuicwf {__version__}")
    subcommands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(command: Callable[..., None], summary: str, about: str = "", epilog: str = "") -> ArgumentParser:
        added = subcommands.add_parser(command.__name__, help=summary, description=about, epilog=epilog)
        added.set_defaults(command=command)
        return added

    run = add(commands.run, "run a job file", "Run a job file and print a table of its result.", _STATUS)
    _add_invocation(run, f"draw the result: {_PICTURES}")
    _add_path(run, "--states", "FILE", "write the wavefunctions, for another job to start from: .npz")

    check = add(
        commands.check,
        "check a job without running it",
        "Check a job, show how its potential is split, and forecast its memory and time.",
        "Exit status: 0 for a job that can run, 2 for a bad one.",
    )
    _add_job(check)

    compare = add(
        commands.compare,
        "run a job by several methods",
        "Run a job by several methods, print their errors and times, and draw them together.",
        _STATUS,
    )
    compare.add_argument(
        "--methods",
        required=True,
        metavar="A,B,...",
        help="kinds of method, each with any settings of its own, as in exact,static,relaxed:samples=8",
    )
    compare.add_argument(
        "--reference", metavar="A", help="what errors are measured from: exact if listed, or else the first"
    )
    _add_invocation(compare, "the picture; the default is JOB-comparison.png in the working folder")

    plot = add(commands.plot, "draw a result file", "Draw a result file.")
    _add_path(plot, "path", "RESULT", "a .nc, .json or .csv file")
    _add_path(plot, "-o --output", "FILE", f"{_PICTURES}; by default RESULT.png")
    plot.add_argument("--only", metavar="NAME,...", help="the arrays to draw")
    plot.add_argument("--log", metavar="NAME,...", help="more arrays to draw on a logarithmic scale")
    _add_units(plot)

    example = add(commands.example, "list the example jobs, or write one", "Write an example job.")
    example.add_argument("name", nargs="?", metavar="NAME", help="leave it out to list the examples")
    _add_path(example, "-o --output", "FILE", "the default is NAME.toml")

    add(commands.info, "show versions, BLAS and GPUs")
    add(
        commands.selftest,
        "check a GPU against NumPy",
        "Run every kernel and every method on the GPU and on NumPy, and print a report in Markdown.",
        "Exit status: 0 if all agree, and 1 if one does not or no GPU works.",
    )
    return top


def _add_job(command: ArgumentParser) -> None:
    _add_path(command, "path", "JOB", "a TOML file")
    _add_units(command)
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="KEY=VALUE",
        help="change one value of the job, as in method.samples=128; may be repeated",
    )
    command.add_argument(
        "--backend",
        choices=("auto", "numpy", "cupy"),
        default="auto",
        help="auto, the default, takes a GPU if one works and the job is large enough",
    )
    command.add_argument(
        "--strict", action="store_true", default=None, help="fail instead of falling back from the GPU"
    )


def _add_invocation(command: ArgumentParser, picture: str) -> None:
    """Add the flags that become the fields of `Invocation`."""
    _add_job(command)
    _add_path(command, "-o --output", "OUT", "write the result: .nc, .json or .csv")
    command.add_argument("--plot", type=Path, dest="picture", metavar="FILE", help=picture)
    command.add_argument(
        "-q", "--quiet", action="store_true", help="no progress or notes, and with -o no table"
    )

    long = command.add_argument_group("long runs")
    long.add_argument("--resume", action="store_true", help="continue from the checkpoint, if there is one")
    usual = "OUT.checkpoint, or JOB.checkpoint in the working folder"
    _add_path(long, "--checkpoint", "FILE", f"where the run saves itself; by default {usual}")
    long.add_argument(
        "--checkpoint-every", type=float, metavar="SECONDS", help="how often; the default is 60"
    )

    several = command.add_argument_group("repeats, scans and comparisons")
    cluster = several.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="share the members among N local processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="send the members to a running Dask cluster")
    usual = "OUT.members, until OUT is written"
    _add_path(several, "--folder", "DIR", f"keep finished members here for a rerun; by default {usual}")


def _add_units(command: ArgumentParser) -> None:
    command.add_argument(
        "--units", metavar="UNIT,...", help="instead of atomic units, as in eV,fs,dipole=debye"
    )


def _add_path(group: Any, flags: str, metavar: str, text: str) -> None:
    group.add_argument(*flags.split(), type=Path, metavar=metavar, help=text)
