"""What every verb does around its own work: choose a backend, keep the checkpoint, and record the run."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from gpuicwf.analysis.grid_error.verdict import ZERO_POINT, Verdict
from gpuicwf.backend import package_versions, select_backend
from gpuicwf.context import Context
from gpuicwf.errors import AccuracyWarning, InputError, shown
from gpuicwf.methods import Auto, Method, Tree, checked_method
from gpuicwf.methods.auto.candidates import ENERGY_SHARE
from gpuicwf.methods.interface import IN_TIME
from gpuicwf.methods.limits import check_request, replaced_oscillators
from gpuicwf.methods.thresholds import RELATIVE, Relative
from gpuicwf.results.dataset import BY_LINE, LOGARITHMIC
from gpuicwf.results.outcome import Coarseness
from gpuicwf.results.result import Result
from gpuicwf.results.units import atomic_unit
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.gauss import OscillatorAxis
from gpuicwf.system.system import System
from gpuicwf.tasks.accuracy import Accuracy
from gpuicwf.tasks.automatic import automatic
from gpuicwf.tasks.interception import first_work
from gpuicwf.tasks.ladder import climbed
from gpuicwf.tasks.placement import placed
from gpuicwf.tasks.resuming.checkpoint import Checkpoint
from gpuicwf.tasks.solving import Compute, Solving
from gpuicwf.tasks.time_limit import TimeLimit


class Call:
    """One call of a verb. `given` has its arguments by name, and the shared ones are checked here."""

    def __init__(self, verb: str, given: Mapping[str, Any]) -> None:
        self._checkpoint = Checkpoint(given["checkpoint"], given["checkpoint_every"], given["resume"])
        self.verb, self.system = verb, given["system"]
        if not isinstance(self.system, System):
            raise InputError(f"The first argument of {verb} must be a System, not {shown(self.system)}.")
        self.method = self._checkpoint.begun_by(checked_method(given["method"], verb, self.system))
        self.notes: list[str] = []
        self.system = self._checkpoint.begun_on(self._with_even_grids(self.system))
        self._limit = TimeLimit(given["progress"])
        # For "auto" the size of the work decides, in `place`.
        self.backend, self._strict = given["backend"], given["strict"]
        backend = select_backend("numpy" if self.backend == "auto" else self.backend, self._strict)
        self.backend = "auto" if self.backend == "auto" else backend
        self.context = Context(backend, self._limit)

    def _with_even_grids(self, system: System) -> System:
        names = replaced_oscillators(self.method.own, system)
        if not names:
            return system
        whose = names[0] + " and others" * (len(names) > 1)
        self.notes.append(f"Trajectories need even points, which replace the oscillator grid of {whose}.")

        def even(axis: Axis, members: Collection[str]) -> Axis:
            is_replaced = isinstance(axis, OscillatorAxis) and not set(members).isdisjoint(names)
            return cast(OscillatorAxis, axis).evenly_spaced() if is_replaced else axis

        return system.on_grids(even)

    def place(self, compute: Callable[[Context, Method], Any]) -> None:
        """Settle the backend, by the work that `compute` asks of a solver. No array may be on it yet."""
        if self.backend == "auto":
            work = partial(first_work, compute, self.method)
            self.context.backend, notes = placed(self._strict, self.method, self.verb, work)
            self.notes, self.backend = self.notes + notes, self.context.backend

    def verdict(self, context: Context) -> Verdict | None:
        """Where a run puts the grid's error, if that is wanted of it."""
        is_wanted = self.system.is_trial or getattr(self.method, "estimate", True)
        return Verdict.of(context) if is_wanted and context is self.context else None

    def run(
        self, compute: Compute, task: dict[str, Any], observe: Any, carried: dict[Any, Any] | None = None
    ) -> Result:
        """Compute, estimate the error by a coarser run, and refine if need be. Runs hand on `carried`."""
        self.place(compute)
        solving = Solving(self.verb, self.system, observe, compute, self.context, self._limit)
        carried, backend = {} if carried is None else carried, self.context.backend
        if not self.method.chooses:
            work = first_work(compute, self.method, backend)
            check_request(self.method, backend, work.system, work.request)
        decisive = {"the task": self.verb, "the method": self.method, "the observables": observe or {}}
        with (
            self.context.backend.memory_guard(),
            self._checkpoint.kept(self.context, self.system, decisive | task),
            self.context.journal.following("carried", carried),
        ):
            if self.method.chooses:
                solved, notes = automatic(cast(Auto, self.method), solving, carried)
            elif self.method.own is self.method and self.method.kind == Tree.kind and self.verb in IN_TIME:
                solved, notes = climbed(solving, cast(Tree, self.method))
            else:
                solved, notes = solving.solved(self.method), []
        outcome, verdict = solved.outcome, Verdict.taken_from(self.context)
        for name, array in [entry for entry in outcome.arrays.items() if entry[0] in solved.estimates]:
            if array.axes[0] in LOGARITHMIC:
                errors = solved.accuracy.by_line(name, solved.estimates[name])
                outcome.add(name + BY_LINE, errors, array.dimension, *array.axes)
                outcome.unshared.append(name + BY_LINE)
        if warning := verdict.warning(solved.estimates, self.context.warnings):
            self.context.warn(warning)
        for message in () if self.system.is_trial else self.context.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        method = {"kind": self.method.kind, **_as_used(self.method.settings(), self.context.facts)}
        job = {"task": {"kind": self.verb, **task}, "observe": observe or {}, "method": method}
        meta = {
            "task": self.verb,
            "method": solved.method.kind,
            "job": self.system.describe() | job,
            "seed": method.get("seed"),
            "versions": package_versions(self.context.backend),
            "backend": self.context.backend.name,
            **self.context.facts,
            "error_estimate": solved.estimates or None,
            "grid_error": {name: verdict.total(name) for name in verdict.errors} or None,
            "warnings": self.context.warnings,
            "notes": [*self.system.parameters.notes, *self.notes, *self._checkpoint.notes, *notes],
            "seconds": self.context.seconds,
        }
        result = Result(
            {name: array.values for name, array in outcome.arrays.items()},
            {name: array.axes for name, array in outcome.arrays.items()},
            _plain(meta),
            units={name: atomic_unit(array.dimension) for name, array in outcome.arrays.items()},
            measure=outcome.measure,
            wavefunction=outcome.wavefunction,
        )
        if self.system.is_trial:
            result._coarseness = self._coarseness(verdict, Accuracy(self.system, observe, outcome, None))
        return result

    def _coarseness(self, verdict: Verdict, accuracy: Accuracy) -> Coarseness:
        """In time, that of the array which suffers most."""
        if self.verb not in IN_TIME:
            return Coarseness(verdict.of_spacing("energy"), ENERGY_SHARE * verdict.sizes[ZERO_POINT])
        relative = []
        for name in verdict.errors:
            errors = verdict.of_spacing(name)
            total = sum(errors.values()) + 1e-300
            relative.append({i: e / total * accuracy.relative(name, total) for i, e in errors.items()})
        return Coarseness(max(relative, key=lambda own: sum(own.values()), default={}), RELATIVE)


def _as_used(settings: dict[str, Any], facts: Mapping[str, Any]) -> dict[str, Any]:
    """With each default that follows the system in hartree, which is how a job would read it again."""
    used = {"tolerance": facts.get("energy_tolerance"), "threshold": facts.get("pair_threshold")}
    return {key: used[key] if isinstance(value, Relative) else value for key, value in settings.items()}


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
