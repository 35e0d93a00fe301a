"""The `Tree` method: its options, and its solver."""

import copy
import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from gpuicwf import checks, clock
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import IN_TIME, Cost, Method, Range, Request, Solver, Work
from gpuicwf.methods.thresholds import (
    DEFAULT_TOLERANCE,
    RELATIVE,
    Relative,
    has_unit,
    in_hartree,
    read_energy,
)
from gpuicwf.methods.tree import layout
from gpuicwf.methods.tree.forecast import Guess, guessed, in_time
from gpuicwf.methods.tree.levels import LevelSolver, Search
from gpuicwf.methods.tree.model import sites_of
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.system import System

if TYPE_CHECKING:
    from gpuicwf.methods.tree.motion.solver import Course

# In time, a slice matters from this share of the tolerance on. Without a junction slices are cheap.
_WEIGHT, _WEIGHT_OF_TWO = 0.02, 0.004
# The phase by which the pairs' threshold could turn the state at worst, as a share of the tolerance.
_PHASE = 0.1
# Weights and distances below this tolerance's are lost in rounding.
TIGHTEST = 1e-8
# The first run is so many times looser, and has these shares of max_rank and max_seconds.
_LOOSER, _FIRST_RANKS, _FIRST_SECONDS = 4, 2 / 3, 0.3
# The trial of a forecast, in seconds. Beyond it, the work is taken to rise as a power of the accuracy.
_TRIAL, _POWERS = 2.0, (0.2, 0.6, 1.5)
# Seconds of the interpreter for each leaf and state, and the sweeps' work in units of the last one's.
_OVERHEAD, _SWEEPS = 4e-3, 2


@dataclass(frozen=True, kw_only=True)
class Tree(Method):
    """A tree of conditional slices, for the levels and the motion of systems that no grid holds.

    Each leaf has slices of one particle, or those that a group of identical ones shares, and each node above
    has slices of all below it. They are added where they are needed until the energies are within
    `tolerance`: in hartree or text such as "1 meV", and by default 1e-5 of the system's zero-point energy.
    For `evolve` and `spectrum` the tolerance is relative, as that of `Auto`, and the steps adapt to it too.
    The growth stops short at `max_rank` slices on a bond or in a group, or after `max_seconds`. `tree` is
    nested lists of the particles' names, as in [["a", "b"], ["c", "d"]], and is otherwise chosen from the
    couplings. `seed` fixes the random choices, and `estimate` allows work that only estimates the errors.
    """

    kind: ClassVar[str] = "tree"
    takes_steps: ClassVar[bool] = False
    _has_unit: ClassVar[bool] = False
    # In time: which of the call's runs this is, and how many times tighter than the tolerance.
    _level: ClassVar[int] = 1
    _tighter: ClassVar[float] = 1.0
    tolerance: float | str | None = None
    max_rank: int | None = None
    tree: Any = None
    max_seconds: float | None = None
    seed: int = 0
    estimate: bool = True

    def __post_init__(self) -> None:
        tolerance = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        self._set(
            tolerance=read_energy(tolerance, "tolerance"),
            seed=checks.whole(self.seed, "seed", least=0),
            estimate=checks.flag(self.estimate, "estimate"),
        )
        if has_unit(tolerance):
            self._set(_has_unit=True)
        if self.max_rank is not None:
            self._set(max_rank=checks.whole(self.max_rank, "max_rank"))
        if self.max_seconds is not None:
            self._set(max_seconds=checks.positive(self.max_seconds, "max_seconds"))
        if self.tree is not None:
            self._set(tree=layout.read_tree(self.tree))

    def supports(self, verb: str) -> Collection[Feature]:
        return FEATURES

    def check(self, verb: str, system: System) -> None:
        if verb in IN_TIME and (self._has_unit or not TIGHTEST <= relative_tolerance(self) < 1):
            raise InputError(
                f"For {verb} the tolerance is relative. Give a number from {TIGHTEST:g} to below 1, "
                "without a unit."
            )
        _ = system.few.terms()
        if self.tree is not None and verb in IN_TIME:
            layout.sites_for(system, self.tree, sites_of(system))
        elif self.tree is not None and (verb != "surfaces" or system.is_clamped):
            layout.given_shape(system, sites_of(system), self.tree)

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        # A run in time needs its check of the size, and its deadline, too.
        levels = LevelSolver(Search(**self.settings()), context, system, request)
        if not request.in_time:
            return levels
        # These are imported only for a run in time.
        from gpuicwf.methods.tree.motion.pair import PairSolver
        from gpuicwf.methods.tree.motion.solver import MotionSolver

        kind = PairSolver if self._moves_apart(system, request) else MotionSolver
        moved = system.without_groups() if kind is PairSolver else system
        return kind(context, system, request, self._course(moved, request.shared["deadline"]))

    def _moves_apart(self, system: System, request: Request) -> bool:
        """Whether two identical particles get a leaf each. For packets, that allows ten times the step."""
        is_free = self.tree is None and request.start is not None and request.start.as_tree() is None
        return is_free and len(system.particles) == 2 and bool(system.groups)

    def _course(self, system: System, deadline: float) -> "Course":
        from gpuicwf.methods.tree.motion.ranks import Quota
        from gpuicwf.methods.tree.motion.solver import Course

        tolerance, most = relative_tolerance(self) / self._tighter, self.max_rank or 2**31
        sites = sites_of(system, apart=True)
        if not self._level:
            most = max(int(_FIRST_RANKS * most), *(Guess(0, 1).of(site, interacts=True) for site in sites))
            deadline -= (1 - _FIRST_SECONDS) * (self.max_seconds or 0)
        # Errors fall more slowly than weights do.
        weight = (_WEIGHT_OF_TWO if len(sites) == 2 else _WEIGHT) * tolerance / self._tighter**0.3
        quota = Quota(weight / math.sqrt(max(1, len(sites) - 1)), 2 + self._level, most, self.seed)

        def threshold(until: float) -> float:
            # The first two runs share their tables.
            return _PHASE * min(tolerance, relative_tolerance(self)) / max(until, 10 / system.energy_scale)

        return Course(quota, tolerance, self._level, threshold, deadline, self.tree)

    def coarser(self, in_time: bool) -> "Tree | None":
        return tightened(self, 1 / _LOOSER, -1) if in_time and self.estimate else None

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        system, count, most = work.system, work.request.count, self.max_rank or 2**31
        if work.request.in_time:
            if self._moves_apart(system, work.request):
                work = dataclasses.replace(work, system=system.without_groups())
            needs = [in_time(work, relative_tolerance(self), most, share) for share in (0.5, 1, 2.5)]
            sizes, seconds = Range(*(own[0] for own in needs)), Range(*(own[1] for own in needs))
            seconds = seconds.map(lambda own: min(own, self.max_seconds or math.inf), 2)
            return Cost(sizes, seconds, "the ranks and steps were guessed from the tolerance")
        if trial is not None:
            return self._probed(work, trial)
        digits = max(1.0, math.log10(system.energy_scale / in_hartree(self.tolerance, system)))
        guesses = (
            guessed(
                system,
                count,
                Guess(round(share * 2 * digits), most=most),
                min(most, round((share * 3 * digits + 1) * count**0.7)),
            )
            for share in (0.3, 1, 2)
        )
        arrays, flops = zip(*guesses, strict=True)
        overhead = _OVERHEAD * (len(sites_of(system)) + 10 * bool(system.groups)) * (3 + count) ** 0.7
        times = (
            min(overhead + _SWEEPS * own / work.rate, overhead + (self.max_seconds or math.inf))
            for own in flops
        )
        return Cost(Range(*arrays), Range(*times).map(float, 3), "the ranks were guessed from the tolerance")

    def _probed(self, work: Work, trial: Context) -> Cost:
        began, request = clock.now(), dataclasses.replace(work.request, shared={}, carried={})
        request.shared["deadline"] = clock.now() + min(self.max_seconds or math.inf, _TRIAL)
        work.begin(self.solver(trial, work.system, request))
        taken, facts = clock.now() - began, trial.facts
        excess = (
            trial.estimates.get("energy", facts["energy_scale"]) / facts["energy_tolerance"]
            if taken >= _TRIAL
            else 1.0
        )
        growth = Range(*(max(excess, 1.0) ** power for power in _POWERS))
        seconds = growth.map(lambda factor: min(taken * factor, taken + (self.max_seconds or math.inf)), 1.5)
        reached = f"reached rank {facts['rank']}, and the rest is extrapolated" if excess > 1 else "solved it"
        return Cost(
            growth.map(lambda factor: facts["array_bytes"] * factor, 2), seconds, f"a trial {reached}"
        )

    def _threshold(self, system: System) -> float:
        return Search(self.tolerance).threshold(system)


def relative_tolerance(method: Tree) -> float:
    """The tolerance in time."""
    return RELATIVE if isinstance(method.tolerance, Relative) else float(method.tolerance or RELATIVE)


def tightened(method: Tree, factor: float, levels: int = 1) -> Tree:
    """The method for the next run in time."""
    rung = copy.copy(method)
    rung._set(_tighter=method._tighter * factor, _level=method._level + levels)
    return rung
