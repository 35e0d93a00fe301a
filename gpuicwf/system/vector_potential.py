"""A static vector potential, and the phases that gauge it away along each axis."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula import callables, limits
from gpuicwf.formula.functions import is_real
from gpuicwf.formula.limits import Function, Variables
from gpuicwf.formula.parser import parse
from gpuicwf.formula.ranges import AXIS_NAMES
from gpuicwf.system.drives import components
from gpuicwf.system.grids.grid import Grid

_WHAT = "the vector potential"
_LARGEST = 1e100
_ORDER = 8
_AGREEMENT = 1e-14
_MOST_HALVINGS = 48
_INTERVALS_AT_ONCE = 2**13
_MOST_INTERVALS = 2**19
# Takes the intervals' starts [axis, interval] and widths [interval] to their integrals.
Quadrature = Callable[[np.ndarray, np.ndarray], np.ndarray]


class VectorPotential:
    """A(x, y, z), with one component for each axis. A particle with fewer axes has the others at zero."""

    def __init__(self, given: Any, dimensions: int, parameters: Mapping[str, float]) -> None:
        parts = components(given, dimensions, "The vector potential")
        self._axes = tuple(AXIS_NAMES[:dimensions])
        if taken := [axis for axis in self._axes if axis in parameters]:
            raise InputError(
                f"A parameter is named {taken[0]}, which is a coordinate in {_WHAT}. Rename the parameter."
            )
        self._parts = [self._read(part, parameters) for part in parts]

    def _read(self, part: Any, parameters: Mapping[str, float]) -> Function:
        if isinstance(part, numbers.Real):
            part = repr(checks.real(part, "The vector potential"))
        if isinstance(part, str):
            return parse(part, self._axes, parameters, _WHAT, "momentum").evaluate
        if not callable(part):
            raise InputError(
                f"Each component of {_WHAT} must be a formula in {', '.join(self._axes)} or a callable, "
                f"not {shown(part)}."
            )
        names = self._arguments(part)
        return lambda at: callables.call(part, [[at[name]] for name in names], "vector potential")

    def _arguments(self, function: Callable[..., Any]) -> Sequence[str]:
        """A callable's axes: by name if it names axes, so that `lambda y: ...` gets y, or else in order."""
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            return self._axes
        names = [p.name for p in parameters if p.default is p.empty or p.name in self._axes]
        return names if names and set(names) <= set(self._axes) else self._axes

    def on(self, grid: Grid) -> list[np.ndarray]:
        """Each component at every point."""
        found = [self._values(axis, grid, grid.coordinates) for axis in range(len(grid.axes))]
        for k, ring in ((k, axis) for k, axis in enumerate(grid.axes) if axis.periodic):
            turned = [x + (ring.last - ring.first) * (j == k) for j, x in enumerate(grid.coordinates)]
            for axis, values in enumerate(found):
                if np.abs(self._values(axis, grid, turned) - values).max() > 1e-3 * np.abs(values).max():
                    raise InputError(
                        f"The vector potential is not periodic along the ring in {AXIS_NAMES[k]}. "
                        "Choose a gauge in which it is."
                    )
        return found

    def integrals(self, grid: Grid) -> list[np.ndarray]:
        """∫ A_k dx_k from the middle of axis k to every point, for each k."""
        return [self._integral(axis, grid) for axis in range(len(grid.axes))]

    def over_a_share(self, grid: Grid, axis: int, share: float) -> np.ndarray:
        """∫ A_k dx_k from every point to a `share` of a spacing further along axis k."""
        widths = np.full(grid.size, share * grid.axes[axis].spacing)
        widths[grid.coordinates[axis] == grid.axes[axis].points[-1]] = 0.0
        return self._gauss(axis, grid, np.array(grid.coordinates), widths)

    def _values(self, axis: int, grid: Grid, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        padded = [*coordinates, *[np.zeros(())] * (len(self._axes) - len(coordinates))]
        at: Variables = dict(zip(self._axes, padded, strict=True))
        values = limits.evaluate(self._parts[axis], at, grid.axes[axis].spacing)
        if (bad := ~(np.abs(values) < _LARGEST) | ~is_real(values)).any():
            place = ", ".join(f"{name} = {x[0]:g}" for name, x in limits.select(at, bad).items())
            raise InputError(
                f"The vector potential has no finite real value at {place}. Soften it, or shift the grid."
            )
        return np.array(values.real, dtype=float)

    def _integral(self, axis: int, grid: Grid) -> np.ndarray:
        own = grid.axes[axis]
        middle = own.count // 2
        # With an odd count the middle is a grid point, and this adds an interval of no length.
        points = [other.points for other in grid.axes]
        centre = (own.points[(own.count - 1) // 2] + own.points[middle]) / 2
        points[axis] = np.insert(own.points, middle, centre)
        knots = np.stack([np.moveaxis(mesh, axis, 0) for mesh in np.meshgrid(*points, indexing="ij")])
        size = np.abs(self._values(axis, grid, list(knots))).max()
        starts, widths = knots[:, :-1].reshape(len(points), -1), np.diff(knots[axis], axis=0).ravel()
        integrate = partial(_adaptive, partial(self._gauss, axis, grid), axis, size * own.spacing)
        cuts = range(0, len(widths), _INTERVALS_AT_ONCE)
        steps = [integrate(starts[:, k : k + cuts.step], widths[k : k + cuts.step]) for k in cuts]
        below, above = np.split(np.concatenate(steps).reshape(own.count, *knots.shape[2:]), [middle])
        total = np.concatenate([-below[::-1].cumsum(axis=0)[::-1], above.cumsum(axis=0)])
        return np.moveaxis(total, 0, axis).ravel()

    def _gauss(self, axis: int, grid: Grid, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Gauss-Lobatto, whose nodes at the ends reveal a jump however near to them it lies."""
        legendre = np.polynomial.Legendre.basis(_ORDER - 1)
        nodes = np.array([-1, *np.sort(legendre.deriv().roots().real), 1])
        weights = 1 / legendre(nodes) ** 2
        coordinates = list(starts[:, :, None])
        coordinates[axis] = coordinates[axis] + widths[:, None] * (nodes + 1) / 2
        return self._values(axis, grid, coordinates) @ (weights / weights.sum()) * widths


def _adaptive(rule: Quadrature, axis: int, size: float, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The integral over each interval, halved until the halves agree with the whole."""
    total, owners, whole = np.zeros(len(widths)), np.arange(len(widths)), rule(starts, widths)
    for _ in range(_MOST_HALVINGS):
        starts, widths = np.repeat(starts, 2, axis=1), np.repeat(widths / 2, 2)
        starts[axis, 1::2] += widths[1::2]
        halves = rule(starts, widths)
        finer = halves[::2] + halves[1::2]
        settled = np.abs(finer - whole) <= _AGREEMENT * (1 + size + np.abs(finer))
        np.add.at(total, owners[settled], finer[settled])
        if settled.all():
            return total
        rest = np.repeat(~settled, 2)
        starts, widths = starts[:, rest], widths[rest]
        whole, owners = halves[rest], np.repeat(owners, 2)[rest]
        if len(widths) > _MOST_INTERVALS:
            break
    place = ", ".join(f"{name} = {x:g}" for name, x in zip(AXIS_NAMES, starts[:, 0], strict=False))
    raise InputError(
        f"The vector potential is singular, or varies too fast for the grid, near {place}. Smooth it there."
    )
