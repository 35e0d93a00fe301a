"""The runs of one method for one call: the first, a coarser one for the error estimate, and finer ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.context import Context
from gpuicwf.errors import InputError, RunError
from gpuicwf.methods import Exact, Method
from gpuicwf.methods.interface import IN_TIME
from gpuicwf.results.outcome import Outcome
from gpuicwf.system.system import System
from gpuicwf.tasks.accuracy import Accuracy, distance
from gpuicwf.tasks.resuming.checkpoint import OutOfTime
from gpuicwf.tasks.time_limit import TimeLimit

MOST_REFINEMENTS = 4
# A run that misses the tolerance is repeated with settings that are tighter by a factor between these.
TIGHTER = (4.0, 64.0)
MISSES_DEFAULT = "By its estimate, {} misses the default tolerance. Give a tolerance to have it met."
# Arrays that nobody asked for, and that are not worth a second run.
_LABELS = {"spin_squared"}

Compute = Callable[[Context, Method], Outcome]


class Solved(NamedTuple):
    """What `method` gave, with the `estimates` of its errors."""

    method: Method
    outcome: Outcome
    accuracy: Accuracy
    estimates: dict[str, float]


class Solving:
    """Runs a verb's `compute` in `context`, as parts of its journal."""

    def __init__(
        self,
        verb: str,
        system: System,
        observe: Any,
        compute: Compute,
        context: Context,
        limit: TimeLimit,
    ) -> None:
        self.verb, self.compute, self.context = verb, compute, context
        self._system, self._observe, self.limit = system, observe, limit
        self._earlier = dict(context.facts), list(context.warnings)

    def solved(self, method: Method, attempt: str = "") -> Solved:
        """The runs by `method`, whose names in the journal begin with `attempt`."""
        context = self.context
        outcome = self.computed(f"{attempt}run", context, method)
        other = self._coarser(method, outcome, attempt)
        if other and method.finer():
            outcome, other = self._refined(method, outcome, other, attempt)
        accuracy, known = self.accuracy(outcome, other), context.estimates
        changes = {name: error for name, error in accuracy.changes().items() if name not in known}
        fix = "Lower the tolerance." if method.settings().get("tolerance") else "Raise samples or levels."
        for name, error in changes.items():
            if accuracy.is_alarming(name, error):
                context.warn(
                    f"{name} is not converged: a smaller basis changes it by up to {error:.2g}. {fix}"
                )
        # Only on the full grid is the state's own error all that there is.
        implied = accuracy.implied(known) if method.kind == Exact.kind else {}
        return Solved(method, outcome, accuracy, implied | changes | known)

    def accuracy(self, outcome: Outcome, other: Outcome | None, share: float = 1.0) -> Accuracy:
        return Accuracy(self._system, self._observe, outcome, other, share)

    def quiet(self) -> Context:
        """A context for a run of which only the outcome counts."""
        return Context(
            self.context.backend,
            self.limit if self.limit.grace else self.limit.progress,
            self.context.journal,
        )

    @contextmanager
    def replacing(self, *failures: type[Exception], name: str = "refining") -> Iterator[None]:
        """Around a better run. What was said of the last one is taken back, unless this one fails so."""
        context, (facts, warned) = self.context, self._earlier
        said = context.facts, context.warnings, context.estimates
        context.facts, context.warnings, context.estimates = dict(facts), list(warned), {}
        try:
            with context.within(name) if name else nullcontext():
                yield
        except failures:
            context.facts, context.warnings, context.estimates = said
            context.facts["missed_tolerance"] = True

    def _coarser(self, method: Method, outcome: Outcome, attempt: str) -> Outcome | None:
        coarser = method.coarser(in_time=self.verb in IN_TIME)
        if coarser is None or self.context.estimates.keys() >= set(outcome.measured) - _LABELS:
            return None
        quiet = self.quiet()
        try:
            with self.context.stage("error estimate"), quiet.stage("error estimate"):
                return self.computed(f"{attempt}estimate", quiet, coarser)
        except (InputError, RunError):
            self.context.warn("The basis is too small to estimate its error. Raise samples or levels.")
            return None

    def _refined(
        self, first: Method, outcome: Outcome, other: Outcome, attempt: str
    ) -> tuple[Outcome, Outcome]:
        """The last two of ever finer runs, once they are within the tolerance of each other or cannot be."""
        context, method, tolerance = self.context, first.finer(), first.settings()["tolerance"]
        gap = distance(outcome, other)
        for count in range(MOST_REFINEMENTS):
            if gap <= tolerance or method is None or context.facts.get("missed_tolerance"):
                break
            with self.replacing(OutOfTime):
                outcome, other = self.computed(f"{attempt}refinement {count}", context, method), outcome
            gap, method = distance(outcome, other), method.finer()
        context.estimate("state", gap)
        context.facts.setdefault("missed_tolerance", False)
        if gap > tolerance:
            context.facts["missed_tolerance"] = True
            context.warn(f"The state errs by about {gap:.2g}, which misses the tolerance of {tolerance:g}.")
        return outcome, other

    def computed(self, name: str, context: Context, method: Method) -> Outcome:
        """One run, as a part of the journal, with what it has told the context."""

        def work() -> Outcome:
            with context.journal.following("context", context):
                return _finite(self.compute(context, method))

        return context.journal.once(name, work, changing=context)


def _finite(outcome: Outcome) -> Outcome:
    for name, (values, _, _) in outcome.arrays.items():
        if not np.isfinite(values).all():
            raise RunError(f"The run gave no finite {name}. Look for extreme values in the system.")
    return outcome
