"""One particle's grid, the product of one to three axes, and interpolation in tables on it."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.formula.quantities import grid_of
from gpuicwf.formula.ranges import AXIS_NAMES, read_spans
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.sinc import OpenAxis, SincAxis

# Where the search for a count begins: on a line or a plane, and in space.
_FIRST_COUNTS = (32, 20)


@dataclass(frozen=True)
class Grid:
    """One particle's points. Functions on it are flat arrays in C order."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, given: Any) -> "Grid":
        """A grid of sinc axes from (first, last, count), or from one such for each axis.

        Without a count the axis is open.
        """
        if isinstance(given, Grid):
            return given
        given = grid_of(given, {}, "The grid")
        axes = given if isinstance(given[0], list) else [given]
        spans = read_spans([[*axis, _FIRST_COUNTS[len(axes) > 2]][:3] for axis in axes])
        return cls(
            tuple((SincAxis if len(a) == 3 else OpenAxis)(*s) for a, s in zip(axes, spans, strict=True))
        )

    @property
    def is_open(self) -> bool:
        return any(isinstance(axis, OpenAxis) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def weights(self) -> np.ndarray:
        """The volume that each point stands for: a probability divided by it is a density."""
        return functools.reduce(np.multiply.outer, (axis.weights for axis in self.axes)).ravel()

    @cached_property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Each axis's coordinate at every point."""
        return tuple(mesh.ravel() for mesh in np.meshgrid(*(a.points for a in self.axes), indexing="ij"))

    def interpolation(self, positions: Array, xp: ModuleType = np) -> Array:
        """Rows [position, point] that give Ψ at positions [position, axis], from its amplitudes."""
        return row_products(axis.interpolation(positions[:, k], xp=xp) for k, axis in enumerate(self.axes))

    def describe(self) -> list[list[Any]]:
        return [axis.describe() for axis in self.axes]

    def coordinate_names(self, particle: str) -> tuple[str, ...]:
        """What formulas call the coordinates: r in 1D, and otherwise r.x, r.y and r.z."""
        if len(self.axes) == 1:
            return (particle,)
        return tuple(f"{particle}.{axis}" for axis in AXIS_NAMES[: len(self.axes)])


def coordinates_at(grids: Mapping[str, Grid], points: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The variables of a formula, by name, at flat grid indices of some particles."""
    return {
        label: grids[name].coordinates[k][chosen]
        for name, chosen in points.items()
        for k, label in enumerate(grids[name].coordinate_names(name))
    }


def row_products(tables: Iterable[Array]) -> Array:
    """The Kronecker product row by row: [row, joint point] from one [row, point] for each factor."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), tables)


def lagrange_stencil(xp: ModuleType, places: Array, shape: Sequence[int], width: int) -> tuple[Array, Array]:
    """Flat indices and weights, both [place, node], that interpolate a table at `places` [place, axis].

    A place is a fractional index. Each axis has `width` nodes: 4 for cubics, and 2 for straight lines.
    """
    indices, weights = xp.zeros((len(places), 1), dtype=xp.int64), []
    for axis, count in enumerate(shape):
        nodes = range(min(width, count))
        first = xp.clip(xp.floor(places[:, axis]) - (width // 2 - 1), 0, count - len(nodes))
        offset, along = places[:, axis] - first, first.astype(xp.int64)[:, None] + xp.arange(len(nodes))
        indices = (indices[:, :, None] * count + along[:, None, :]).reshape(len(places), -1)
        factors = [math.prod((offset - m) / (k - m) for m in nodes if m != k) for k in nodes]
        weights.append(xp.stack(factors, axis=1))
    return indices, row_products(weights)


def cubic_values(xp: ModuleType, tables: Array, places: Array, shape: Sequence[int]) -> Array:
    """Tables [table, point] interpolated to [place, table]. Cubics, since they don't vanish at the edges."""
    indices, weights = lagrange_stencil(xp, places, shape, width=4)
    return (tables[:, indices] * weights).sum(axis=2).T
