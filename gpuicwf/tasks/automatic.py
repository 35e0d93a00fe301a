"""A call by `Auto`: choose the method, keep to the time limit, and hold the result to the tolerance."""

import math
import warnings
from functools import partial
from typing import Any, cast

from gpuicwf.errors import InputError
from gpuicwf.methods import Auto, Tree
from gpuicwf.methods.auto.forecasts import dense_seconds
from gpuicwf.methods.interface import IN_TIME, Work
from gpuicwf.methods.static.growth import ROUNDS
from gpuicwf.tasks.interception import first_work
from gpuicwf.tasks.ladder import climbed
from gpuicwf.tasks.resuming.checkpoint import OutOfTime
from gpuicwf.tasks.solving import MISSES_DEFAULT, MOST_REFINEMENTS, TIGHTER, Solved, Solving

# A forecast of more seconds is announced before the work.
_LONG = 3600
# The default tolerance is not pursued beyond a basis whose algebra takes so many nominal seconds.
_PATIENCE = 25


def automatic(auto: Auto, solving: Solving, carried: dict[Any, Any]) -> tuple[Solved, list[str]]:
    """The runs by the method that `auto` chooses, and notes. In time, a tolerance may need several."""
    verb, context, journal = solving.verb, solving.context, solving.context.journal
    work = first_work(solving.compute, auto, context.backend)

    def choose() -> tuple[str, str]:
        method, reason, seconds = auto.choose(context.backend, verb, work)
        if _LONG < seconds < math.inf and auto.max_seconds is None:
            advice = "To bound it, give max_seconds or a looser tolerance."
            warnings.warn(f"This job may take hours on one core. {advice}", RuntimeWarning, stacklevel=1)
        return method.kind, reason

    # The choice is saved, since a run may continue with other memory, or under another release.
    kind, reason = journal.once("choice", choose)
    if verb in IN_TIME and kind == Tree.kind:
        method = cast(Tree, auto.configured(kind, work))
        solved, notes = climbed(solving, method, insists=auto.tolerance is not None)
    else:
        solved, notes = _held_to_tolerance(auto, solving, carried, kind, work)
    usual = _usual(solved, verb, context.facts["basis_size"])
    context.facts |= {key: value for key, value in usual.items() if key not in context.facts}
    return solved, [reason, *notes]


def _held_to_tolerance(
    auto: Auto, solving: Solving, carried: dict[Any, Any], kind: str, work: Work
) -> tuple[Solved, list[str]]:
    """For a method whose own settings are about something else than what is reported."""
    verb, context, journal, limit = solving.verb, solving.context, solving.context.journal, solving.limit
    limit.due = math.inf if auto.stops_early(kind) else auto.max_seconds or math.inf
    tolerance = auto.tolerance_for(verb, work.system)
    solved = _first(auto, solving, carried, kind, work)
    tighter, limit.due = 1.0, auto.max_seconds or math.inf
    for count in range(MOST_REFINEMENTS if auto.tolerance and verb in IN_TIME else 0):
        excess = _worst(solved, verb)[1] / tolerance
        tighter *= _tightening(excess)
        if excess <= 1 or context.facts.get("missed_tolerance"):
            break
        with solving.replacing(OutOfTime, InputError):
            if (method := auto.configured(kind, work, tighter)) == solved.method:
                raise InputError("The method has no tighter settings.")
            journal.once(f"attempt {count}", carried.clear)
            solved = solving.solved(method, f"attempt {count}: ")

    notes, (name, error) = [], _worst(solved, verb)
    if error > tolerance and auto.tolerance is None:
        notes.append(MISSES_DEFAULT.format(name))
    elif error > tolerance:
        context.facts["missed_tolerance"], relative = True, " in relative terms" * (verb in IN_TIME)
        context.warn(
            f"{name} errs by about {error:.2g}{relative}, which misses the tolerance of {tolerance:g}."
        )
    return solved, notes


def _first(auto: Auto, solving: Solving, carried: dict[Any, Any], kind: str, work: Work) -> Solved:
    """The first of ever tighter trials that meets the tolerance, or else the run with the full settings."""
    verb, context, full = solving.verb, solving.context, auto.configured(kind, work)
    trial, tighter, count = auto.trial(kind, work), 1.0, 0
    solved = solving.solved(trial or full, "trial 0: " if trial else "")
    while trial and not context.facts.get("missed_tolerance"):
        estimated = _is_estimated(solved)
        excess = _worst(solved, verb)[1] / auto.tolerance_for(verb, work.system)
        is_dear = auto.tolerance is None and dense_seconds(context.facts["basis_size"], work) > _PATIENCE
        if estimated and (excess <= 1 or is_dear):
            break
        tighter, count = tighter * _tightening(excess), count + 1
        trial = auto.trial(kind, work, tighter) if estimated else None
        with solving.replacing():
            context.journal.once(f"trial {count}", partial(_forget, carried))
            solved = solving.solved(trial or full, f"trial {count}: " if trial else "")
    return solved


def _forget(carried: dict[Any, Any]) -> None:
    """Drop what a trial has handed on, except how far its basis has grown."""
    for key in carried.keys() - {ROUNDS}:
        del carried[key]


def _tightening(excess: float) -> float:
    return min(max(2 * excess, TIGHTER[0]), TIGHTER[1])


def _is_estimated(trial: Solved) -> bool:
    """Whether the estimates can vouch for a trial. Any basis keeps the norm, so that says nothing."""
    judged = set(trial.outcome.measured) - {"norm"}
    return bool(judged) and judged <= trial.estimates.keys()


def _usual(solved: Solved, verb: str, size: int) -> dict[str, Any]:
    """What a method has not said of itself, so that a program finds the same keys in `meta` whichever ran."""
    facts: dict[str, Any] = {"missed_tolerance": False, "history": []}
    if verb == "evolve":
        facts |= {"steps": 0, "lost_norm": 0.0, "energy_drift": None}
    elif verb not in IN_TIME:
        energy = float(solved.outcome.arrays["energy"].values.min())
        facts["history"] = [{"products": size, "energy": energy, "estimate": solved.estimates.get("energy")}]
    return facts


def _worst(solved: Solved, verb: str) -> tuple[str, float]:
    """The array that the tolerance is hardest on, and its error in the tolerance's terms."""
    if verb not in IN_TIME:
        return "energy", solved.estimates.get("energy", 0.0)
    return solved.accuracy.worst(solved.estimates)
