"""A comparison, and its line in the table."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from perf.process import run_example
from perf.ratios.timing import BRIEF_SECONDS, Timing, Values, first_within, measure

ErrorOf = Callable[[Values], float]


def line(*cells: Any) -> str:
    return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"


def heading(*names: str) -> str:
    return f"{line(*names)}\n{line(*['---'] * len(names))}"


def figure(value: float) -> str:
    """Two digits below 10, and otherwise three."""
    return f"{value:#.2g}" if value < 9.95 else f"{float(f'{value:.3g}'):,.0f}"


def small(value: float) -> str:
    return f"{value:.2g}" if value >= 0.01 else f"{value:.1e}".replace("e-0", "e-")


def spread(times: Sequence[float]) -> str:
    """The median, with the range of several."""
    return figure(statistics.median(times)) + f" ({figure(min(times))}–{figure(max(times))})" * (
        len(times) > 1
    )


def described(timing: Timing) -> str:
    error = "" if timing.error is None else f", error {small(timing.error)}"
    return f"{timing.setting}{error}, {timing.megabytes:.0f} MB"


def judged(timing: Timing, setting: str, error: ErrorOf) -> Timing:
    return replace(timing, setting=setting, error=max(map(error, timing.calls)))


def ours(
    example: str,
    ladder: Sequence[str],
    error: ErrorOf,
    goal: float,
    repeats: int,
    common: Sequence[str] = (),
    as_command: bool = True,
) -> Timing:
    """The first method of `ladder`, each as "kind key=value ...", that meets the goal.

    No rival estimates its error, so within the process we do not. `gpuicwf run` is timed with the estimate.
    """

    def settings(method: str, *more: str) -> list[str]:
        kind, *options = method.split()
        return [*common, *(f"method.{key}" for key in (f"kind={kind}", *options, *more))]

    def run(method: str) -> Timing:
        arguments = {"example": example, "settings": settings(method, "estimate=false")}
        return judged(measure("ours.run", arguments, repeats, as_command=False), f"`{method}`", error)

    timing, commands = first_within(goal, ladder, run), list[float]()
    while as_command and len(commands) < (repeats if sum(commands[:1]) < BRIEF_SECONDS else 1):
        commands.append(run_example(example, settings(timing.setting.strip("`"))).seconds)
    return replace(timing, commands=commands)


@dataclass(frozen=True)
class Row:
    """Both sides are to meet the `goal` for their error."""

    against: str
    work: str
    theirs: Timing
    ours: Timing
    goal: float

    def __str__(self) -> str:
        sides, cells = {"their": self.theirs, "our": self.ours}, []
        for theirs, own in ((self.theirs.times, self.ours.times), (self.theirs.commands, self.ours.commands)):
            ratio = statistics.median(theirs) / statistics.median(own)
            mark = "*" * self.theirs.values.get("extrapolated", 0)
            cells += [spread(theirs) + mark, spread(own), f"**{figure(ratio)}**" + ", a loss" * (ratio < 1)]
        above = [
            f"{whose} error is above the goal" for whose, t in sides.items() if (t.error or 0) > self.goal
        ]
        other = [f"their BLAS is {self.theirs.blas}"] * (self.theirs.blas != self.ours.blas)
        return line(
            self.against, self.work, *cells, *map(described, sides.values()), "; ".join(above + other)
        )


_TIMES = "theirs, s", "ours, s", "ratio", "their command, s", "our command, s", "ratio"
HEADING = heading("against", "work", *_TIMES, "their settings", "our settings", "remarks")
