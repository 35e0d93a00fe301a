"""One particle's grid, the product of one to three axes, and interpolation in tables on it."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.quantities import grid_of
from gpuicwf.formula.ranges import AXIS_NAMES, check_shape, read_span
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.fourier import BoxAxis, PeriodicAxis
from gpuicwf.system.grids.gauss import OscillatorAxis, PolarAxis, RadialAxis
from gpuicwf.system.grids.levels import LevelsAxis
from gpuicwf.system.grids.sinc import OpenAxis, SincAxis

# Where the search for a count begins: on a line or a plane, and in space.
_FIRST_COUNTS = (32, 20)
KINDS: dict[str, Any] = {
    axis.kind: axis for axis in (BoxAxis, PeriodicAxis, OscillatorAxis, RadialAxis, PolarAxis, LevelsAxis)
}
# Their matrices take the cube of the count to make.
_MOST_OF_A_KIND = 10_000


@dataclass(frozen=True)
class Grid:
    """One particle's points. Functions on it are flat arrays in C order."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, given: Any) -> "Grid":
        """From (first, last, count) or a table with a `kind`, or from one such for each axis.

        Without a count the first form is open.
        """
        if isinstance(given, Grid):
            return given
        given = grid_of(given, {}, "The grid")
        entries = given if isinstance(given, list) and isinstance(given[0], list | dict) else [given]
        check_shape([1] * len(entries))
        axes = tuple(_axis(entry, _FIRST_COUNTS[len(entries) > 2]) for entry in entries)
        check_shape([axis.count for axis in axes])
        if len(axes) > 1 and (alone := next((axis for axis in axes if not axis.cartesian), None)):
            raise InputError(
                f"A {alone.kind} grid cannot be one of several axes. Make it a particle of its own."
            )
        return cls(axes)

    @property
    def is_discrete(self) -> bool:
        return self.axes[0].discrete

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

    def describe(self) -> list[Any]:
        return [axis.describe() for axis in self.axes]

    def coordinate_names(self, particle: str) -> tuple[str, ...]:
        """What formulas call the coordinates: r in 1D, and otherwise r.x, r.y and r.z."""
        if len(self.axes) == 1:
            return (particle,)
        return tuple(f"{particle}.{axis}" for axis in AXIS_NAMES[: len(self.axes)])


def _axis(given: Any, first_count: int) -> Axis:
    if isinstance(given, list):
        return (SincAxis if len(given) == 3 else OpenAxis)(*read_span([*given, first_count][:3], "The grid"))
    if "kind" not in given:
        raise InputError(f"A grid's table needs a kind. Choose from: {', '.join(KINDS)}.")
    values = dict(given)
    kind = KINDS[checks.choice(values.pop("kind"), "kind of grid", list(KINDS))]
    fields, what = {field.name: field for field in dataclasses.fields(kind)}, f"The {kind.kind} grid"
    for key in values:
        if key not in fields:
            raise unknown(f"key in the {kind.kind} grid:", key, fields)
    if missing := [
        key for key, f in fields.items() if f.default is dataclasses.MISSING and key not in values
    ]:
        raise InputError(f"{what} needs {' and '.join(missing)}.")
    count = checks.whole(values.pop("count"), f"{what}'s count", least=2, most=_MOST_OF_A_KIND)
    if "first" in fields:
        if values["first"] == values["last"]:
            raise InputError(f"{what} has no length. Give a last above its first.")
        return kind(*read_span([values["first"], values["last"], count], what))
    read = {key: checks.real if key == "centre" else checks.positive for key in values}
    return kind(count=count, **{key: read[key](value, f"{what}'s {key}") for key, value in values.items()})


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
