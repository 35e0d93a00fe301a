"""Positions and velocities as users give them, checked and flattened."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, shown
from gpuicwf.system.system import System

Vectors = dict[str, np.ndarray]


def vectors(system: System, given: Any, names: Sequence[str], what: str) -> Vectors:
    """The entries for `names`, each with a last axis for the particle's coordinates."""
    if not isinstance(given, Mapping):
        example = '{"R": 1.5}'
        raise InputError(
            f"{what} must map particles to numbers or arrays, as in {example}, not {shown(given)}."
        )
    for name in given:
        system.particle_name(name, what)
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{what} has no entry for {', '.join(missing)}. Add one.")
    return {name: _vector(given[name], len(system.particles[name].grid.axes), what, name) for name in names}


def on_grids(system: System, given: Any, names: Sequence[str]) -> Vectors:
    """As `vectors`, for positions that must lie within the particles' grids."""
    found = vectors(system, given, names, "positions")
    for name, values in found.items():
        for k, axis in enumerate(system.particles[name].grid.axes):
            slack, x, (first, last) = 1e-9 * axis.spacing, values[..., k], axis.extent
            is_off = ~np.isin(x, axis.points) if axis.discrete else (x < first - slack) | (x > last + slack)
            if not axis.periodic and (outside := x[is_off]).size:
                raise InputError(
                    f"The position {outside[0]:g} of {name} is off its grid, where the state is not known. "
                    f"{'Use whole numbers' if axis.discrete else 'Stay'} between {first:g} and {last:g}."
                )
    return found


def flattened(*groups: Vectors) -> tuple[tuple[int, ...], list[Vectors]]:
    """The shape to which all entries broadcast, and each group with entries [position, axis]."""
    shapes = [values.shape[:-1] for group in groups for values in group.values()]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The entries have shapes {shapes}. Give each particle equally many.") from None
    spread = [{i: np.broadcast_to(x, (*shape, x.shape[-1])) for i, x in group.items()} for group in groups]
    return shape, [{i: x.reshape(math.prod(shape), -1) for i, x in group.items()} for group in spread]


def _vector(given: Any, axes: int, what: str, name: str) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(0)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise InputError(f"The {what} of {name} must be one or more finite real numbers, not {shown(given)}.")
    if axes > 1 and values.shape[-1:] != (axes,):
        raise InputError(
            f"{name} has {axes} axes, so its {what} need a last axis of {axes}, not the shape {values.shape}."
        )
    return values.astype(float) if axes > 1 else values.astype(float)[..., None]
