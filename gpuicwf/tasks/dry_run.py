"""A dry run: a verb's call up to the point at which its solver would begin, and a brief trial beyond it."""

import contextlib
import dataclasses
import math
from typing import cast

from gpuicwf import clock
from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods import Auto, Tree
from gpuicwf.methods.auto.forecasts import first_products_seconds
from gpuicwf.methods.interface import Cost, Range, Solver, Work
from gpuicwf.methods.limits import Stop, demanded_bytes
from gpuicwf.methods.thresholds import pair_threshold
from gpuicwf.tasks.ensembles.plan import Run
from gpuicwf.tasks.interception import Intercepted

# A trial steps for this many seconds, and is given up after the second figure if it has shown nothing.
_STEPPING, _PATIENCE = 1.5, 10.0
_FIRST_PRODUCTS = 0.3
# The run that estimates a moving basis's error adds this share to the time.
_ESTIMATE = 0.5


class DryRun:
    """Making it raises whatever the run would refuse at its start. With `trial` it works for some seconds.

    `cost` is that of one solver, and `prepared` the seconds that the verb took before it asked for one.
    `method` is the one that would run, and `reason` says why if `Auto` chose it.
    """

    cost: Cost
    work: Work

    def __init__(self, run: Run, backend: Backend, rate: float, trial: bool) -> None:
        self.method, self.backend, self.rate, self._trial = run.method, backend, rate, trial
        self.warnings: list[str] = []
        self.prepared, self.reason, self._verb = 0.0, "", run.verb.__name__
        # When the trial first reached each share of the run's time.
        self.steps: list[tuple[float, float]] = []
        self._start, self._deadline = clock.now(), math.inf
        intercepted = Intercepted(run.method, self.assess)
        with contextlib.suppress(Stop):
            run.verb(run.system, **run.arguments, method=intercepted, backend=backend, progress=self._watch)
        if len(self.steps) > 1:
            self.cost = self._extrapolated()

    def assess(self, context: Context, work: Work) -> Solver:
        """Forecast the work. Returns the method's own solver if the trial is to go on."""
        self.prepared, self.warnings = clock.now() - self._start, list(context.warnings)
        if self.method.chooses:
            self.method, self.reason, _ = cast(Auto, self.method).choose(self.backend, self._verb, work)
        method = self.method
        work = dataclasses.replace(work, threshold=pair_threshold(method, work.system), rate=self.rate)
        demanded = demanded_bytes(method, self.backend, work)
        _ = work.split  # refuses a potential that cannot be tabulated or factorised
        self.work, self.cost = work, method.cost(work, demanded, None)
        self._began = clock.now()
        self._deadline = self._began + _PATIENCE
        # A trial can be stopped only between rounds, and those of a large group take minutes.
        self._trial &= method.kind == Tree.kind or first_products_seconds(work.system) < _FIRST_PRODUCTS
        if self._trial:
            self.cost = method.cost(work, demanded, Context(self.backend, self._keep_time))
        if not (self._trial and method.takes_steps and work.request.in_time):
            raise Stop
        return method.solver(context, work.system, work.request)

    def _keep_time(self, stages: str, share: float | None) -> None:
        if clock.now() > self._deadline:
            raise Stop

    def _watch(self, stages: str, share: float | None) -> None:
        now = clock.now()
        if share and "propagating" in stages:
            if self.steps and share < self.steps[-1][1]:
                raise Stop
            self.steps.append((now, share))
            if share >= 1 - 1e-9 or (len(self.steps) > 2 and now > self.steps[0][0] + _STEPPING):
                raise Stop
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
