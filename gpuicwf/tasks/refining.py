"""Grids without a count: a verb runs on ever more points, until the spacing's error meets the tolerance."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gpuicwf import clock
from gpuicwf.analysis.grid_error.verdict import START
from gpuicwf.analysis.grid_limits import TOO_COARSE
from gpuicwf.errors import AccuracyWarning, InputError, RunError
from gpuicwf.methods import Method, Static, Tree, checked_method
from gpuicwf.methods.interface import IN_TIME
from gpuicwf.methods.thresholds import Relative
from gpuicwf.results.result import Result
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.sinc import OpenAxis
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.initial import is_saved, misfits_of, saved_shapes
from gpuicwf.tasks.resuming.checkpoint import Checkpoint

_BOSONS = 11
_GROWTH = 1.5
# On one axis, an error this many times the tolerance doubles the count.
_FAR_OFF = 1e3
# The most points for a particle alone on a line, for one of several, and for one in 2D or 3D.
_MOST_ALONE, _MOST_COUPLED, _MOST_IN_SPACE = 6000, 1500, 2**19
# The share of an initial amplitude's norm that the first grid may miss.
_MISFIT = 0.03

# Axes of one range and mass share their count, so that like particles stay alike.
Kind = tuple[OpenAxis, float]
Counts = dict[Kind, int]


def has_open_grids(system: Any) -> bool:
    return isinstance(system, System) and any(p.grid.is_open for p in system.few.particles.values())


def with_chosen_grids(verb: Callable[..., Result], keywords: Mapping[str, Any]) -> Result:
    """The result of `verb` on the first grids that are fine enough. `keywords` has all its arguments."""
    given, began = dict(keywords), clock.now()
    system: System = given.pop("system")
    method = checked_method(given["method"], verb.__name__, system)
    checkpoint = Checkpoint(given["checkpoint"], given["checkpoint_every"], given["resume"])
    given["checkpoint"], is_fixed = checkpoint.place, is_saved(system, given.get("initial"))
    shapes = checkpoint.shapes() or (saved_shapes(given["initial"]) if is_fixed else {})
    counts = _counts_in(system, shapes) or _first_counts(system, given)
    result = verb(_on(system, counts), **given)
    while True:
        errors = _errors(system, result)
        tolerance = _own_tolerance(method, verb.__name__) or result._coarseness.usual_tolerance
        if (error := sum(errors.values())) <= tolerance or is_fixed:
            break
        finer = _finer(system, counts, errors, tolerance)
        if finer == counts:
            stop = "More would be too slow"
        elif clock.now() - began > (method.settings().get("max_seconds") or math.inf):
            stop = "There was no time for more"
        else:
            try:
                if checkpoint.place:
                    checkpoint.place.clear()
                result, counts = verb(_on(system, finer), **given | {"resume": False}), finer
                continue
            except (InputError, RunError) as failure:
                stop = f"More failed ({str(failure).rstrip('.')})"
        # A default is only aimed at.
        is_given = _own_tolerance(method, verb.__name__) is not None
        result.meta["missed_tolerance"] = result.meta.get("missed_tolerance") or is_given
        result.meta["warnings" if is_given else "notes"].append(
            f"{TOO_COARSE} for the tolerance of {tolerance:.2g}: with {_listed(system, counts)} "
            f"its error is {error:.2g}. {stop}. Raise the tolerance, or narrow the grid."
        )
        break
    if not is_fixed and error <= tolerance and len(_kinds(system)) == _count_of_axes(system):
        # The user has said what matters.
        result.meta["warnings"] = [
            text for text in result.meta["warnings"] if not text.startswith(TOO_COARSE)
        ]
    why = "are those of the saved state" if is_fixed else "were chosen"
    result.meta["notes"].append(f"The grids' counts {why}: {_listed(system, counts)}.")
    result.meta["grids"] = {name: own["grid"] for name, own in result.meta["job"]["particles"].items()}
    for message in result.meta["warnings"]:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def _kinds(system: System) -> dict[str, Kind]:
    """The kind of each open axis, by its coordinate's name."""
    return {
        label: (axis, system.declared_mass(name))
        for name, particle in system.few.particles.items()
        if particle.grid.is_open
        for label, axis in zip(particle.grid.coordinate_names(name), particle.grid.axes, strict=True)
        if isinstance(axis, OpenAxis)
    }


def _count_of_axes(system: System) -> int:
    return sum(len(p.grid.axes) for p in system.few.particles.values() if not p.grid.is_discrete)


def _on(system: System, counts: Counts) -> System:
    def counted(axis: Axis, members: Sequence[str]) -> Axis:
        return (
            axis.refined(counts[axis, system.declared_mass(members[0])])
            if isinstance(axis, OpenAxis)
            else axis
        )

    trial = system.on_grids(counted)
    trial.is_trial = True
    return trial


def _listed(system: System, counts: Counts) -> str:
    first = {kind: label for label, kind in reversed(_kinds(system).items())}
    return ", ".join(f"{counts[kind]} points for {first[kind]}" for kind in counts)


def _counts_in(system: System, shapes: Mapping[str, list[int]]) -> Counts:
    """From each particle's shape, as a file has it. Empty unless that names them all."""
    found = {
        label: count
        for name, particle in system.few.particles.items()
        for label, count in zip(particle.grid.coordinate_names(name), shapes.get(name, ()), strict=False)
    }
    kinds = _kinds(system)
    return {kind: found[label] for label, kind in kinds.items()} if kinds.keys() <= found.keys() else {}


def _first_counts(system: System, given: Mapping[str, Any]) -> Counts:
    """Enough for the states, the absorbers and the initial amplitudes, and to see the potential at all."""
    kinds, states = _kinds(system), arguments.whole(system, given.get("count", 1), "count")
    counts = {kind: kind[0].count for kind in kinds.values()}
    # A crowd of bosons needs no more levels than a few.
    sizes = {
        i: len(names) if sign < 0 else min(len(names), _BOSONS)
        for names, sign in system.groups
        for i in names
    }
    for name, particle in system.few.particles.items():
        alike = sizes.get(name, 1)
        for kind in filter(None, map(kinds.get, particle.grid.coordinate_names(name))):
            levels = 2 * (states ** (1 / len(particle.grid.axes) / len(system.particles)) + alike)
            absorbing = 6 * (kind[0].last - kind[0].first) / (particle.absorber or math.inf)
            counts[kind] = _even(max(counts[kind], levels, absorbing))
    failure = None
    while True:
        try:
            trial = _on(system, counts)
            # The clamped particle's own points are not used.
            _ = None if "clamp" in given else trial.few.potential
            misfits, failure = misfits_of(trial, given.get("initial")), None
            errors = {
                kinds[label]: 1.0
                for (cause, label), own in misfits.items()
                if cause == START and own > _MISFIT and label in kinds
            }
        except InputError as error:
            # A point may have hit a pole, or all have missed a well. A second failure is the input's fault.
            if failure and "a wall at every point" not in str(error):
                raise failure from None
            errors, failure = dict.fromkeys(counts, 1.0), error
        if (finer := _finer(system, counts, errors, 0.0)) == counts:
            return counts
        counts = finer


def _even(count: float) -> int:
    """An even count keeps the middle, where poles mostly are, off the grid."""
    return 2 * math.ceil(count / 2)


def _errors(system: System, result: Result) -> dict[Kind, float]:
    """The spacing's error of each kind, in the terms of the tolerance."""
    kinds, errors = _kinds(system), dict[Kind, float]()
    for label, error in result._coarseness.errors.items():
        if label in kinds:
            errors[kinds[label]] = errors.get(kinds[label], 0.0) + error
    return errors


def _own_tolerance(method: Method, verb: str) -> float | None:
    """The tolerance that the user gave, if it is an energy for levels and a relative one in time."""
    own = getattr(method, "tolerance", None)
    is_apt = method.chooses or method.kind == Tree.kind or (method.kind == Static.kind) != (verb in IN_TIME)
    return own if is_apt and not isinstance(own, Relative) else None


def _finer(system: System, counts: Counts, errors: Mapping[Kind, float], tolerance: float) -> Counts:
    """More points for the kinds that err by more than their share, as far as the limits allow."""
    finer, kinds = dict(counts), _kinds(system)
    on_lines = all(len(particle.grid.axes) == 1 for particle in system.few.particles.values())
    for kind, error in errors.items():
        if error > tolerance / len(errors):
            is_far = on_lines and len(system.particles) == 1 and error > _FAR_OFF * tolerance
            finer[kind] = _even(counts[kind] * (2 if is_far else _GROWTH))
    for name, particle in system.few.particles.items():
        labels = zip(particle.grid.coordinate_names(name), particle.grid.shape, strict=True)
        size = math.prod(finer[kinds[label]] if label in kinds else count for label, count in labels)
        most = _MOST_IN_SPACE if len(particle.grid.axes) > 1 else _MOST_COUPLED
        if size > (_MOST_ALONE if on_lines and len(system.particles) == 1 else most):
            finer |= {
                kinds[label]: counts[kinds[label]]
                for label in particle.grid.coordinate_names(name)
                if label in kinds
            }
    return finer
