"""A tree's runs in time, from coarse to fine, until two agree to the tolerance in all that is reported."""

import math
from typing import NamedTuple

from gpuicwf import clock
from gpuicwf.methods import Tree
from gpuicwf.methods.thresholds import Relative
from gpuicwf.methods.tree.forecast import MEMORY, RANK, TIME
from gpuicwf.methods.tree.method import relative_tolerance, tightened
from gpuicwf.results.outcome import Outcome
from gpuicwf.tasks.accuracy import Accuracy, distance
from gpuicwf.tasks.resuming.checkpoint import OutOfTime
from gpuicwf.tasks.solving import MISSES_DEFAULT, MOST_REFINEMENTS, TIGHTER, Solved, Solving

# A finer run is begun only if so many times the last one's seconds are left.
_SLOWER = 1.5
# A run whose growth was held learns its error only from one of at most this share of its rank.
_APART = 0.85
# Without a tolerance, no finer run follows one of more numbers times steps. That takes about half a minute.
_USUAL_WORK = 1e7
_FIXES = {RANK: "Raise max_rank, or", TIME: "Raise max_seconds, or", MEMORY: "Free some memory, or raise"}


class _Rung(NamedTuple):
    """A finished run. It was `held` at [time, cause] if at all, and is so much `tighter` than the last."""

    outcome: Outcome
    rank: int
    held: list | None
    tighter: float
    seconds: float


def climbed(solving: Solving, method: Tree, insists: bool = True) -> tuple[Solved, list[str]]:
    """The finest run, and notes. Unless it `insists`, a tolerance that only effort has missed is a note."""
    context, tolerance = solving.context, relative_tolerance(method)
    # Runs that keep pace end about on time. Only one that cannot is cut off.
    solving.limit.due, solving.limit.grace = method.max_seconds or math.inf, 1 + (method.max_seconds or 0) / 2
    rungs, cause = _rungs(solving, method)
    last, end = rungs[-1], rungs[-1].outcome.arrays.get("time")
    accuracy, estimates, (name, error) = _judged(solving, rungs)
    complaint, trusted = "", float(end.values[-1]) if end else 0.0
    if error > tolerance:
        complaint = f"{name} errs by about {error:.2g} in relative terms, "
        complaint += f"which misses the tolerance of {tolerance:g}."
        trusted = accuracy.trusted_until(estimates, tolerance)
    elif cause == TIME and len(rungs) == 1:
        complaint, trusted = "There was no time for a second run, so the error is unknown.", 0.0
    if last.held and not (rungs[:-1] and rungs[-2].rank <= _APART * last.rank):
        complaint, trusted = complaint or "The error is unknown.", min(trusted, last.held[0])
    context.facts |= {"trusted_until": trusted} if end else {}
    solved, cause = Solved(method, last.outcome, accuracy, estimates), last.held[1] if last.held else cause
    context.facts["missed_tolerance"] = bool(complaint and (insists or cause))
    if complaint and not context.facts["missed_tolerance"]:
        return solved, [MISSES_DEFAULT.format(name)]
    if complaint:
        complaint += f" At t = {last.held[0]:.4g}, {cause} stopped the tree's growth." if last.held else ""
        complaint += f" The result can be trusted up to t = {trusted:.4g}." if end else ""
        is_default = isinstance(method.tolerance, Relative) and not cause
        fix = (
            "Give a tolerance to have it met."
            if is_default
            else f"{_FIXES.get(cause, 'Raise')} the tolerance."
        )
        context.warn(f"{complaint} {fix}")
    return solved, []


def _rungs(solving: Solving, method: Tree) -> tuple[list[_Rung], str]:
    """The last two runs, and whether time has stopped them. The context has what the last one said."""
    context, rungs, tighter = solving.context, list[_Rung](), TIGHTER[0]
    deadline = clock.now() + (method.max_seconds or math.inf)

    def note(outcome: Outcome, began: float) -> None:
        said = context.facts["rank"], context.facts.pop("held", None)
        rungs[:] = [*rungs[-1:], _Rung(outcome, *said, tighter, clock.now() - began)]

    if coarse := method.coarser(in_time=True):
        began, quiet = clock.now(), solving.quiet()
        with context.stage("error estimate"), quiet.stage("error estimate"):
            outcome = solving.computed("rung 0", quiet, coarse)
        # In case it stays the only one.
        context.facts, context.warnings = context.facts | quiet.facts, [*context.warnings, *quiet.warnings]
        note(outcome, began)
    for level in range(1, MOST_REFINEMENTS + 2):
        began, found = clock.now(), None
        if not rungs or began + _SLOWER * rungs[-1].seconds < deadline:
            with solving.replacing(*[OutOfTime] * bool(rungs), name="refining" * (level > 1)):
                found = solving.computed(f"rung {level}", context, method)
        if found is None:
            return rungs, TIME
        note(found, began)
        excess = _judged(solving, rungs)[2][1] / relative_tolerance(method)
        work = context.facts["basis_size"] * context.facts["steps"]
        if excess <= 1 or rungs[-1].held or (isinstance(method.tolerance, Relative) and work > _USUAL_WORK):
            break
        tighter = min(max(excess**1.5, TIGHTER[0]), TIGHTER[1])
        method = tightened(method, tighter)
    return rungs, ""


def _judged(solving: Solving, rungs: list[_Rung]) -> tuple[Accuracy, dict[str, float], tuple[str, float]]:
    """The last run's estimates, and the worst in the tolerance's terms.

    They are a share of its change, by how much tighter it is. The state counts if nothing else is reported.
    """
    last, other = rungs[-1], rungs[-2].outcome if len(rungs) > 1 else None
    share = 1.0 if last.held else last.tighter**-0.5
    accuracy = solving.accuracy(last.outcome, other, share)
    estimates = accuracy.changes()
    worst = accuracy.worst(estimates)
    if other and last.outcome.landmarks:
        # It errs by the amplitude of what is left out, and a mean by its weight.
        estimates["state"] = math.sqrt(share) * distance(last.outcome, other)
        if set(last.outcome.measured) <= {"norm"}:
            worst = "state", estimates["state"]
    return accuracy, estimates, worst
