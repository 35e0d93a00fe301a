"""The methods among which `Auto` chooses, with their settings for a tolerance. A new one is a row here."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

from gpuicwf.methods.auto.forecasts import exact_seconds, static_seconds, tree_seconds
from gpuicwf.methods.exact.method import Exact
from gpuicwf.methods.interface import Method, Work
from gpuicwf.methods.static.method import Static
from gpuicwf.methods.thresholds import RELATIVE, Relative, pair_threshold
from gpuicwf.methods.tree.method import TIGHTEST, Tree

# The default tolerance of an energy, as a share of the system's energy scale.
ENERGY_SHARE = 1e-5
# The full grid's state is kept this far within a relative tolerance, since a signal may be faint.
_EXACT_SHARE = 1e-3
# The first trial's tolerance is so many times looser, up to this share of the energy scale.
_LOOSER, _LOOSEST = 1e3, 1e-2
# Beyond so many particles, a tree finds levels sooner than a sum of products.
_FEW = 3


class Goal(NamedTuple):
    """`Auto`'s settings. `tolerance` is an energy or, in time, relative; None is the default."""

    tolerance: float | None
    max_seconds: float | None
    seed: int
    estimate: bool


class Candidate(NamedTuple):
    """A `kind` of method. `configured` sets it up, and `seconds` counts its work, given the free bytes.

    One that does not `suit` a work is the last resort. One that `stops_early` has a result at any time.
    One `of_products` misjudges its error at a hard core. One whose settings bear only loosely on results in
    time is first tried with `loosened` ones, which may be so many times tighter than the loosest.
    """

    kind: type[Method]
    configured: Callable[[Goal, Work], Method]
    seconds: Callable[[Method, Work, float], float]
    suits: Callable[[Work], bool] = lambda work: True
    stops_early: bool = False
    of_products: bool = True
    loosened: Callable[[Method, Work, float], Method | None] | None = None


def _exact(goal: Goal, work: Work) -> Method:
    if not work.request.in_time or goal.tolerance is None:
        return Exact(estimate=goal.estimate)
    return Exact(accuracy=max(1e-12, _EXACT_SHARE * goal.tolerance), estimate=goal.estimate)


def _static(goal: Goal, work: Work) -> Method:
    energy = goal.tolerance
    if energy is not None and work.request.in_time:
        energy = Relative(energy * ENERGY_SHARE / RELATIVE)
    return Static(tolerance=energy, max_seconds=goal.max_seconds, seed=goal.seed, estimate=goal.estimate)


def _loose_static(method: Method, work: Work, tighter: float) -> Method | None:
    full = method.settings()["tolerance"]
    tolerance = min(_LOOSER * full, _LOOSEST) / tighter
    if tolerance < 2 * full:
        return None
    # The estimate does not see what a threshold drops, so that stays as it is.
    threshold = pair_threshold(method, work.system)
    return dataclasses.replace(cast(Static, method), tolerance=Relative(tolerance), threshold=threshold)


def _tree(goal: Goal, work: Work) -> Method:
    least = goal.tolerance and max(goal.tolerance, TIGHTEST * work.request.in_time)
    return Tree(**goal._replace(tolerance=least)._asdict())


def _stays_near_the_ground(work: Work) -> bool:
    return work.request.start is None and not (work.request.in_time and work.system.absorbers)


def _suits_a_static_basis(work: Work) -> bool:
    """Sums of products reach a tolerance on the levels of a few particles only."""
    return _stays_near_the_ground(work) if work.request.in_time else len(work.system.particles) <= _FEW


CANDIDATES = (
    Candidate(Exact, _exact, exact_seconds, of_products=False),
    Candidate(
        Static, _static, static_seconds, _suits_a_static_basis, stops_early=True, loosened=_loose_static
    ),
    Candidate(Tree, _tree, tree_seconds, stops_early=True),
)


def former() -> Candidate:
    """No longer chosen. A checkpoint may hold the choice of an earlier release."""
    from gpuicwf.methods.moving.relaxed import Relaxed

    def configured(goal: Goal, work: Work) -> Method:
        return Relaxed(
            tolerance=max(1e-6, goal.tolerance or RELATIVE), seed=goal.seed, estimate=goal.estimate
        )

    return Candidate(Relaxed, configured, lambda *_: math.inf)
