"""A verb's call up to the point at which its solver would begin, and a brief trial beyond it."""

import contextlib
import copy
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods import Method, Static
from gpuicwf.methods.forecast import Cost, Range, Split, Work, counted_cost, highest_kinetic_energy
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.methods.schedule import Schedule, response_times
from gpuicwf.methods.static.forecast import StaticCost
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks.ensembles.plan import Run

# A trial steps for this many seconds, and is given up after the second figure if it has shown nothing.
_STEPPING, _PATIENCE = 1.5, 10.0
# The run that estimates a moving basis's error adds this share to the time.
_ESTIMATE = 0.5


class _Stop(Exception):
    pass


class _Threshold(Context):
    """Lets a method make its own checks, and stops it at its first piece of work."""

    demanded = 0.0

    def advance(self, share: float | None) -> None:
        raise _Stop

    def require_memory(self, needed: float, what: str, fix: str) -> None:
        self.demanded = max(self.demanded, needed)
        super().require_memory(needed, what, fix)


class DryRun:
    """Making it raises whatever the run would refuse at its start. With `trial` it works for some seconds.

    `cost` is that of one solver, and `prepared` the seconds that the verb took before it asked for one.
    """

    cost: Cost
    split: Split
    work: Work

    def __init__(self, run: Run, backend: Backend, rate: float, trial: bool) -> None:
        self.method, self.backend, self.rate, self._trial = run.method, backend, rate, trial
        self.warnings: list[str] = []
        self.prepared = 0.0
        # When the trial first reached each share of the run's time.
        self.steps: list[tuple[float, float]] = []
        self._start, self._deadline = time.perf_counter(), math.inf
        with contextlib.suppress(_Stop):
            method = _with_solver(run.method, self._solver)
            run.verb(run.system, **run.arguments, method=method, backend=backend, progress=self._watch)
        if len(self.steps) > 1:
            self.cost = self._extrapolated()

    def _solver(self, context: Context, system: System, request: Request) -> Any:
        self.prepared, self.warnings = time.perf_counter() - self._start, list(context.warnings)
        return _Waiting(system, request, lambda work: self._assess(context, work))

    def _assess(self, context: Context, work: Work) -> Solver:
        """The method's own solver if the trial is to go on."""
        method, threshold = self.method, _Threshold(self.backend)
        with contextlib.suppress(_Stop):
            work.begin(
                method.solver(
                    threshold, work.system, dataclasses.replace(work.request, shared={}, carried={})
                )
            )
        smallest = (
            method._pair_threshold if isinstance(method, Static) else getattr(method, "threshold", None)
        )
        self.work, self.split = work, Split.of(work.system.potential, smallest)
        self._began = time.perf_counter()
        self._deadline = self._began + _PATIENCE
        if isinstance(method, Static):
            costs = StaticCost(method, work, self.split, self.rate)
            self.cost = costs.bounded()
            if self._trial:
                self.cost = costs.probed(Context(self.backend, self._keep_time))
            raise _Stop
        self.cost = counted_cost(method, work, self.split, self.rate, threshold.demanded)
        if not (self._trial and work.request.in_time):
            raise _Stop
        return method.solver(context, work.system, work.request)

    def _keep_time(self, stages: str, share: float | None) -> None:
        if time.perf_counter() > self._deadline:
            raise _Stop

    def _watch(self, stages: str, share: float | None) -> None:
        now = time.perf_counter()
        if share and stages.endswith("propagating"):
            if self.steps and share < self.steps[-1][1]:
                raise _Stop
            self.steps.append((now, share))
            if share >= 1 - 1e-9 or (len(self.steps) > 2 and now > self.steps[0][0] + _STEPPING):
                raise _Stop
        self._keep_time(stages, share)

    def _extrapolated(self) -> Cost:
        (first, early), (last, reached) = self.steps[0], self.steps[-1]
        left = (last - first) * (1 - reached) / max(reached - early, 1e-300)
        again = 1 + _ESTIMATE * (self.method.coarser(in_time=True) is not None)
        # A basis that follows a tolerance starts small, and may have to run again.
        grows = self.method.finer() is not None
        rest = Range(left, 3 * left, 20 * left) if grows else Range.around(left, 3)
        seconds = rest.map(lambda more: again * (last - self._began + more), 1.3)
        grounds = f"a trial ran to t = {reached * self.work.until:.3g} of {self.work.until:.3g}"
        return Cost(self.cost.arrays, seconds, grounds + ", and the basis will grow" * grows)


class _Waiting:
    """In a solver's place until the verb says what it wants of it."""

    def __init__(self, system: System, request: Request, assess: Callable[[Work], Solver]) -> None:
        self._system, self._request, self._assess = system, request, assess

    def lowest(self) -> Any:
        return self._begin(lambda solver: solver.lowest())

    def evolve(self, schedule: Schedule) -> Iterator[Any]:
        driven = sum(leg.duration for leg in schedule.legs if leg.driven)
        return self._begin(
            lambda solver: solver.evolve(schedule), schedule.until, driven, len(schedule.times), schedule.step
        )

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Any:
        # A kick's faintest lines reach about a quarter of the way to the grid's highest energy.
        times = len(
            response_times(until, highest, min(highest_kinetic_energy(self._system) / 4, 1e7 / until))
        )
        return self._begin(lambda solver: solver.respond(dipole, kick, until, highest), until, 0.0, times)

    def _begin(self, begin: Callable[[Solver], Any], *span: Any) -> Any:
        self._real = self._assess(Work(self._system, self._request, begin, *span))
        return begin(self._real)

    def positions(self) -> Any:
        real: Any = self._real
        return real.positions()


def _with_solver(method: Method, solver: Callable[[Context, System, Request], Any]) -> Method:
    """Of the method's own class in all else, since the verbs look at that."""
    standin = copy.copy(method)
    kind = type(type(method).__name__, (type(method),), {"solver": staticmethod(solver)})
    object.__setattr__(standin, "__class__", kind)
    return standin
