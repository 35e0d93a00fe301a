"""A dry run: a verb's call up to the point at which its solver would begin, and a brief trial beyond it."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods import Method
from gpuicwf.methods.interface import Cost, Range, Request, Solver, Work
from gpuicwf.methods.schedule import Schedule, response_times
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks.ensembles.plan import Run

# A trial steps for this many seconds, and is given up after the second figure if it has shown nothing.
_STEPPING, _PATIENCE = 1.5, 10.0
# The run that estimates a moving basis's error adds this share to the time.
_ESTIMATE = 0.5


class _Stop(Exception):
    pass


class _ChecksOnly(Context):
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
    work: Work

    def __init__(self, run: Run, backend: Backend, rate: float, trial: bool) -> None:
        self.method, self.backend, self.rate, self._trial = run.method, backend, rate, trial
        self.warnings: list[str] = []
        self.prepared = 0.0
        # When the trial first reached each share of the run's time.
        self.steps: list[tuple[float, float]] = []
        self._start, self._deadline = time.perf_counter(), math.inf
        with contextlib.suppress(_Stop):
            run.verb(
                run.system, **run.arguments, method=_Intercepted(self), backend=backend, progress=self._watch
            )
        if len(self.steps) > 1:
            self.cost = self._extrapolated()

    def assess(self, context: Context, work: Work) -> Solver:
        """Forecast the work. Returns the method's own solver if the trial is to go on."""
        self.prepared, self.warnings = time.perf_counter() - self._start, list(context.warnings)
        method, checking = self.method, _ChecksOnly(self.backend)
        with contextlib.suppress(_Stop):
            work.begin(
                method.solver(checking, work.system, dataclasses.replace(work.request, shared={}, carried={}))
            )
        _ = work.split  # refuses a potential that cannot be tabulated or factorised
        self.work, self.cost = work, method.cost(work, checking.demanded, None)
        self._began = time.perf_counter()
        self._deadline = self._began + _PATIENCE
        if self._trial:
            self.cost = method.cost(work, checking.demanded, Context(self.backend, self._keep_time))
        if not (self._trial and method.takes_steps and work.request.in_time):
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


class _Intercepted(Method):
    """The dry run's method as the verb sees it. It is its own solver, until the verb says what it wants."""

    def __init__(self, dry_run: DryRun) -> None:
        self._dry_run, declared = (
            dry_run,
            ("kind", "verbs", "has_trajectories", "has_wavefunction", "supports"),
        )
        self._set(**{name: getattr(dry_run.method, name) for name in declared})

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        self._context, self._work = (
            context,
            Work(system, request, self._dry_run.method.pair_threshold, self._dry_run.rate),
        )
        return self

    def lowest(self) -> Any:
        return self._begin(lambda solver: solver.lowest())

    def evolve(self, schedule: Schedule) -> Iterator[Any]:
        driven = sum(leg.duration for leg in schedule.legs if leg.driven)
        span = {
            "until": schedule.until,
            "driven": driven,
            "times": len(schedule.times),
            "step": schedule.step,
        }
        return self._begin(lambda solver: solver.evolve(schedule), **span)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Any:
        # A kick's faintest lines reach about a quarter of the way to the grid's highest energy.
        times = len(response_times(until, highest, min(self._work.fastest / 4, 1e7 / until)))
        return self._begin(
            lambda solver: solver.respond(dipole, kick, until, highest), until=until, times=times
        )

    def positions(self) -> dict[str, Array]:
        return self._real.positions()

    def _begin(self, begin: Callable[[Solver], Any], **span: Any) -> Any:
        self._real: Any = self._dry_run.assess(
            self._context, dataclasses.replace(self._work, begin=begin, **span)
        )
        return begin(self._real)
