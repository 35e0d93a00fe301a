"""The benchmarks' command. `perf.gallery`, `perf.gpu` and `perf.ensembles` are commands of their own."""

import argparse

from gpuicwf.backend import environment
from perf import (
    auto,
    exact,
    forecasts,
    hamiltonians,
    honesty,
    motion,
    moving,
    particles,
    ratios,
    stages,
    tree,
)

_STUDIES = {"exact": exact, "hamiltonians": hamiltonians, "honesty": honesty, "particles": particles}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m perf", description="Without a command: the table of ratios, as from perf.ratios."
    )
    parser.add_argument("--quick", action="store_true", help="only the ratios against the paper's recipe")
    commands = parser.add_subparsers(dest="command")
    by_stage = commands.add_parser("stages", help="time the example jobs, stage by stage")
    by_stage.add_argument("words", nargs="*", help=f"parts of names from: {', '.join(stages.CASES)}")
    by_stage.add_argument("--repeats", type=int, default=1)
    by_stage.add_argument("--profile", action="store_true", help="also the share in BLAS, with py-spy")
    studies = commands.add_parser("moving", help="scaling studies of the moving bases")
    studies.add_argument("study", choices=moving.STUDIES)
    checks = commands.add_parser("forecasts", help=forecasts.__doc__)
    checks.add_argument("--long", action="store_true", help="also the largest jobs")
    choices = commands.add_parser("auto", help=auto.__doc__)
    choices.add_argument("words", nargs="*", help="parts of the jobs' names")
    levels = commands.add_parser("tree", help=tree.__doc__)
    levels.add_argument("--long", action="store_true", help="also the longest hydrogen chain")
    in_time = commands.add_parser("motion", help=motion.__doc__)
    in_time.add_argument("words", nargs="*", help="parts of the examples' names")
    for name, study in _STUDIES.items():
        commands.add_parser(name, help=study.__doc__)
    return parser


def main() -> None:
    options = _parser().parse_args()
    if options.command is None:
        ratios.report(quick=options.quick)
        return
    lines = environment()
    print(*(f"{name}: {lines[name]}" for name in ("platform", "cpu", "blas", "numpy", "scipy")), sep="\n")
    if options.command == "stages":
        stages.report(options.words, options.repeats, options.profile)
    elif options.command == "moving":
        moving.STUDIES[options.study]()
    elif options.command == "auto":
        auto.report(options.words)
    elif options.command == "motion":
        motion.report(options.words)
    elif options.command == "tree":
        tree.report(options.long)
    elif options.command == "forecasts":
        forecasts.report(forecasts.QUICK + forecasts.LONG * options.long)
    else:
        _STUDIES[options.command].report()


if __name__ == "__main__":
    main()
