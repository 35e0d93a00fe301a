"""What every verb does around its own work: choose a backend, estimate the error, and record the run."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpuicwf.backend import package_versions, select_backend
from gpuicwf.context import Context
from gpuicwf.errors import AccuracyWarning, InputError, RunError
from gpuicwf.methods import Method, Static, checked_method
from gpuicwf.results.outcome import Outcome
from gpuicwf.results.result import Result
from gpuicwf.results.units import atomic_unit
from gpuicwf.system.system import System
from gpuicwf.tasks.resuming.checkpoint import Checkpoint

# An estimate is called out when it exceeds both this share of the signal and this size.
_ALARMING_SHARE = 0.25
_ALARMING_SIZE = 1e-3
_MOST_REFINEMENTS = 4
# Arrays that nobody asked for, and that are not worth a second run.
_LABELS = {"spin_squared"}


Compute = Callable[[Context, Method], Outcome]


class Call:
    """One call of a verb. `given` has its arguments by name, and the shared ones are checked here."""

    def __init__(self, verb: str, given: Mapping[str, Any]) -> None:
        self._checkpoint = Checkpoint(given["checkpoint"], given["checkpoint_every"], given["resume"])
        self.verb, self.system, self._progress = verb, given["system"], given["progress"]
        if not isinstance(self.system, System):
            raise InputError(f"The first argument of {verb} must be a System, not {self.system!r}.")
        self.method = checked_method(
            Static() if given["method"] is None else given["method"], verb, self.system
        )
        self.context = Context(select_backend(given["backend"], given["strict"]), self._progress)

    def run(
        self, compute: Compute, task: dict[str, Any], observe: Any, carried: dict[Any, Any] | None = None
    ) -> Result:
        """Compute, estimate the error by a coarser run, and refine if need be. Runs hand on `carried`."""
        earlier = dict(self.context.facts), list(self.context.warnings)
        decisive = {"the task": self.verb, "the method": self.method, "the observables": observe or {}}
        with (
            self.context.backend.memory_guard(),
            self._checkpoint.kept(self.context, self.system, decisive | task),
            self.context.journal.following("carried", {} if carried is None else carried),
        ):
            outcome = _computed("run", compute, self.context, self.method)
            other = self._coarser(compute, outcome)
            if other and self.method.finer():
                outcome, other = self._refined(compute, outcome, other, *earlier)
        estimates = (self._compare(outcome, other) if other else {}) | self.context.estimates
        for message in self.context.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        method = {"kind": self.method.kind, **self.method.settings()}
        job = {"task": {"kind": self.verb, **task}, "observe": observe or {}, "method": method}
        meta = {
            "task": self.verb,
            "job": self.system.describe() | job,
            "seed": method.get("seed"),
            "versions": package_versions(self.context.backend),
            "backend": self.context.backend.name,
            **self.context.facts,
            "error_estimate": estimates or None,
            "warnings": self.context.warnings,
            "notes": self._checkpoint.notes,
            "seconds": self.context.seconds,
        }
        return Result(
            {name: array.values for name, array in outcome.arrays.items()},
            {name: array.axes for name, array in outcome.arrays.items()},
            _plain(meta),
            units={name: atomic_unit(array.dimension) for name, array in outcome.arrays.items()},
            measure=outcome.measure,
            wavefunction=outcome.wavefunction,
        )

    def _coarser(self, compute: Compute, outcome: Outcome) -> Outcome | None:
        coarser = self.method.coarser(in_time=self.verb in ("spectrum", "evolve"))
        if coarser is None or self.context.estimates.keys() >= set(outcome.measured) - _LABELS:
            return None
        quiet = Context(self.context.backend, self._progress, self.context.journal)
        try:
            with self.context.stage("error estimate"), quiet.stage("error estimate"):
                return _computed("estimate", compute, quiet, coarser)
        except (InputError, RunError):
            self.context.warn("The basis is too small to estimate its error. Raise samples or levels.")
            return None

    def _refined(
        self, compute: Compute, outcome: Outcome, other: Outcome, facts: dict[str, Any], warned: list[str]
    ) -> tuple[Outcome, Outcome]:
        """The last two of ever finer runs, once they are within the tolerance of each other or cannot be."""
        context, method, tolerance = self.context, self.method.finer(), self.method.settings()["tolerance"]
        distance = _distance(outcome, other)
        for count in range(_MOST_REFINEMENTS):
            if distance <= tolerance or method is None or context.facts.get("missed_tolerance"):
                break
            # What was said of the run that is now replaced no longer holds.
            context.facts, context.warnings = dict(facts), list(warned)
            with context.within("refining"):
                outcome, other = _computed(f"refinement {count}", compute, context, method), outcome
            distance, method = _distance(outcome, other), method.finer()
        context.estimate("state", distance)
        context.facts.setdefault("missed_tolerance", False)
        if distance > tolerance:
            context.facts["missed_tolerance"] = True
            context.warn(
                f"The state errs by about {distance:.2g}, which misses the tolerance of {tolerance:g}."
            )
        return outcome, other

    def _compare(self, outcome: Outcome, other: Outcome) -> dict[str, float]:
        """The largest change in each array whose error the solver has not estimated itself."""
        fix = (
            "Lower the tolerance." if self.method.settings().get("tolerance") else "Raise samples or levels."
        )
        estimates = {}
        for name in outcome.measured:
            if name in self.context.estimates:
                continue
            values, axes, _ = outcome.arrays[name]
            estimates[name] = error = float(np.abs(values - other.arrays[name].values).max())
            signal = np.ptp(np.abs(values)) if "time" in axes else np.abs(values).max()
            if error > max(_ALARMING_SIZE, _ALARMING_SHARE * signal):
                self.context.warn(
                    f"{name} is not converged: a smaller basis changes it by up to {error:.2g}. {fix}"
                )
        return estimates


def _computed(name: str, compute: Compute, context: Context, method: Method) -> Outcome:
    """One run, as a part of the journal, with what it has told the context."""

    def work() -> Outcome:
        with context.journal.following("context", context):
            return _finite(compute(context, method))

    return context.journal.once(name, work, changing=context)


def _finite(outcome: Outcome) -> Outcome:
    for name, (values, _, _) in outcome.arrays.items():
        if not np.isfinite(values).all():
            raise RunError(f"The run gave no finite {name}. Look for extreme values in the system.")
    return outcome


def _distance(first: Outcome, second: Outcome) -> float:
    """The largest ‖Ψ − Φ‖ at the landmarks, phase included."""
    pairs = zip(first.landmarks, second.landmarks, strict=True)
    return max(float(abs(a.overlaps(a) + b.overlaps(b) - 2 * b.overlaps(a).real)[0]) for a, b in pairs) ** 0.5


def _plain(value: Any) -> Any:
    """As JSON data, with a description for a callable or a large array, which no file can restore."""
    if isinstance(value, Mapping):
        return {key if isinstance(key, str) else ", ".join(key): _plain(v) for key, v in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        small = value.size <= 1000 and value.dtype.kind != "c"
        return value.tolist() if small else f"<array of shape {value.shape}>"
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>" if callable(value) else str(value)
