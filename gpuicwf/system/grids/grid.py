"""Uniform grids of one to three axes, and the sinc-DVR kinetic operator on them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuicwf.formula.quantities import grid_of
from gpuicwf.formula.ranges import AXIS_NAMES, even_points, read_spans

# The share of each axis, at each end, that counts as the grid's edge.
_EDGE_SHARE = 0.02


@dataclass(frozen=True)
class Axis:
    """`count` evenly spaced points, both ends included."""

    first: float
    last: float
    count: int

    @property
    def spacing(self) -> float:
        return (self.last - self.first) / (self.count - 1)

    @cached_property
    def points(self) -> np.ndarray:
        return even_points(self.first, self.last, self.count)

    def kinetic(self, mass: float) -> np.ndarray:
        """−∂²/2m between sinc functions centred on the points."""
        distance = np.arange(self.count)
        row = 2 * (-1.0) ** distance / np.maximum(distance, 1) ** 2
        row[0] = math.pi**2 / 3
        return row[np.abs(distance[:, None] - distance)] / (2 * mass * self.spacing**2)


@dataclass(frozen=True)
class Grid:
    """One particle's points. Functions on it are flat arrays in C order."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, given: Any) -> "Grid":
        if isinstance(given, Grid):
            return given
        return cls(tuple(Axis(*span) for span in read_spans(grid_of(given, {}, "The grid"))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cell(self) -> float:
        return math.prod(axis.spacing for axis in self.axes)

    @cached_property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Each axis's coordinate at every point."""
        return tuple(mesh.ravel() for mesh in np.meshgrid(*(a.points for a in self.axes), indexing="ij"))

    def edge(self) -> np.ndarray:
        """Whether each point lies at the grid's edge."""
        edge = np.ones(self.shape, dtype=bool)
        widths = [max(1, round(_EDGE_SHARE * count)) for count in self.shape]
        edge[tuple(slice(width, -width) for width in widths)] = False
        return edge.ravel()

    def coordinate_names(self, particle: str) -> tuple[str, ...]:
        if len(self.axes) == 1:
            return (particle,)
        return tuple(f"{particle}.{axis}" for axis in AXIS_NAMES[: len(self.axes)])
