"""Where `surfaces` holds its particles: along a path of one, or on a mesh in one or two coordinates."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.quantities import quantity
from gpuicwf.formula.ranges import AXIS_NAMES
from gpuicwf.results.units import Quantity
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments

AXES = ("position", "position2")
_MOST_POINTS = 100_000


class SurfacePoints(NamedTuple):
    """Each of the `points` has the positions of the clamped particles. They fill the `shape`, in C order.

    `arrays` describe them in the result, and `scanned` names the coordinate along each of its axes.
    """

    points: list[dict[str, tuple[float, ...]]]
    shape: tuple[int, ...]
    arrays: dict[str, Quantity]
    scanned: list[str]

    def directions(self, index: int) -> list[dict[str, tuple[float, ...]]]:
        """For each axis of the result, the unit vector along which the particles move as it grows."""
        point = self.points[index]
        if self.scanned:
            labels = {
                i: [i] if len(x) == 1 else [f"{i}.{a}" for a in AXIS_NAMES[: len(x)]]
                for i, x in point.items()
            }
            return [{i: tuple(1.0 * (j == own) for j in labels[i]) for i in point} for own in self.scanned]
        ((name, own),) = point.items()
        if len(own) == 1:
            return [{name: (1.0,)}]
        ends = [self.points[k][name] for k in (max(index - 1, 0), min(index + 1, len(self.points) - 1))]
        if not (length := math.dist(*ends)):
            raise InputError(f"couplings follow the path of {name}, which stands still at {own}. Move it on.")
        return [{name: tuple((b - a) / length for a, b in zip(*ends, strict=True))}]


def surface_points(system: System, clamp: Any, positions: Any) -> SurfacePoints:
    listed = list(clamp) if checks.is_list(clamp) and len(clamp) else [clamp]
    if isinstance(positions, Mapping):
        listed = list(system.by_member({name: None for name in listed if isinstance(name, str)}) or listed)
    names = [system.particle_name(name, "clamp") for name in listed]
    if set(names) == set(system.particles):
        raise InputError(
            f"Clamping {', '.join(names)} leaves no particle to solve for. Add one, or use eigenstates."
        )
    if isinstance(positions, Mapping):
        return _mesh(system, names, system.by_member(positions), list(positions))
    if len(names) > 1:
        raise InputError(
            "With several clamped particles, positions is a table with a range or a number for each, as in "
            f"{{{names[0]} = [-1, 1, 21], {names[1]} = 0}}."
        )
    return _path(system, names[0], positions)


def _mesh(system: System, names: list[str], given: Mapping[str, Any], order: list[str]) -> SurfacePoints:
    for name in given:
        if system.particle_name(name, "positions") not in names:
            raise InputError(f"positions has an entry for {name}, which is not in clamp. Add it there.")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"positions has no entry for {', '.join(missing)}. Give a number or a range.")
    values, arrays, scanned, labels = {}, {}, list[str](), {}
    for name in sorted(names, key=lambda name: order.index(name) if name in order else len(order)):
        particle = system.particles[name]
        labels[name] = particle.grid.coordinate_names(name)
        entries = given[name] if len(labels[name]) > 1 else [given[name]]
        if not checks.is_list(entries) or len(entries) != len(labels[name]):
            raise InputError(
                f"The positions of {name} need a number or a range for each axis, not {shown(entries)}."
            )
        for label, entry, dimension in zip(labels[name], entries, particle.dimensions, strict=True):
            what = f"positions of {label}"
            if not checks.is_list(entry):
                values[label] = [quantity(entry, system.parameters, f"The {what}", "length")]
                continue
            if len(scanned) == len(AXES):
                raise InputError(
                    f"positions may have two ranges, and {label} has a third. Hold it at a number."
                )
            values[label], axis = arguments.points(system, entry, what, "length").tolist(), AXES[len(scanned)]
            arrays[axis] = Quantity(np.array(values[label]), (axis,), dimension)
            scanned.append(label)
    if not scanned:
        raise InputError(
            "positions holds every coordinate at a number. Give one or two a range, as [-1, 1, 21]."
        )
    shape = tuple(len(values[label]) for label in scanned)
    checks.whole(np.prod(shape), "The number of positions", most=_MOST_POINTS)
    rows = (dict(zip(values, row, strict=True)) for row in itertools.product(*values.values()))
    points = [{name: tuple(row[label] for label in labels[name]) for name in names} for row in rows]
    return SurfacePoints(points, shape, arrays, scanned)


def _path(system: System, name: str, given: Any) -> SurfacePoints:
    particle = system.particles[name]
    labels, dimension = particle.grid.coordinate_names(name), particle.dimensions[0]
    if len(labels) == 1:
        path = arguments.points(system, given, "positions", "length")[:, None]
    else:
        path = _points_in_space(system, given, len(labels))
    walked = np.cumsum([0, *np.linalg.norm(np.diff(path, axis=0), axis=1)])
    arrays = {AXES[0]: Quantity(path[:, 0] if len(labels) == 1 else walked, AXES[:1], dimension)}
    for label, values, own in (
        zip(labels, path.T, particle.dimensions, strict=True) if len(labels) > 1 else ()
    ):
        arrays[label] = Quantity(values, AXES[:1], own)
    return SurfacePoints([{name: tuple(point)} for point in path.tolist()], (len(path),), arrays, [])


def _points_in_space(system: System, given: Any, dimensions: int) -> np.ndarray:
    """As [position, axis]."""
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == dimensions and len(given):
        return np.array([[checks.real(x, "Each of the positions") for x in point] for point in given])
    is_triple = checks.is_list(given) and len(given) == 3
    if not is_triple or not all(checks.is_list(end) and len(end) == dimensions for end in given[:2]):
        raise InputError(
            f"The clamped particle has {dimensions} axes, so positions must be (first point, last point, "
            f"count) or an array of shape (positions, {dimensions}), not {shown(given)}."
        )
    first, last = ([quantity(x, system.parameters, "positions", "length") for x in end] for end in given[:2])
    return np.linspace(first, last, arguments.whole(system, given[2], "The count of positions"))
