"""Steps and cusps: near them a table holds integrals over the grid's functions, and not point values.

Point values put a step anywhere within its cell, and converge as Δ. A weak step is integrated against the
interpolating polynomials. A high one would then dig wells beside itself, so it is placed as in `walls`.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuicwf.formula.limits import Variables
from gpuicwf.system.grids import walls
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.fourier import UnrolledAxis
from gpuicwf.system.grids.quadrature import Cells, Jumps, Spots, at_points, integrate
from gpuicwf.system.lines import Lines
from gpuicwf.system.terms import Term

ORDER = 8
# In units of 1/(2mΔ²). From this height on, placing a step is more accurate than integrating it.
HIGH = 1.0
_MOST_AXES = 3
_LARGEST = 2**22
# The direction of an edge is judged over about so many spacings.
_SMOOTHING = 2.5
# More than any stencil reaches, here or in `unseen`.
_AROUND = 26


def has_steps(terms: Sequence[Term], axes: Collection[Axis]) -> bool:
    """Whether the terms may have steps or cusps, which a table on these axes can afford to integrate."""
    feasible = 0 < len(axes) <= _MOST_AXES and math.prod(axis.count for axis in axes) <= _LARGEST
    return (
        feasible
        and all(axis.even or axis.discrete for axis in axes)
        and any(term.may_be_rough for term in terms)
    )


def unrolled(axes: Mapping[str, Axis]) -> tuple[dict[str, Axis], list[int]]:
    """The axes with each ring continued across its seam, and how many points each has gained at an end."""
    found = {label: UnrolledAxis.of(axis, _AROUND) if axis.periodic else axis for label, axis in axes.items()}
    return found, [_AROUND * axis.periodic for axis in axes.values()]


def widened(mask: np.ndarray, reach: int) -> np.ndarray:
    """A mask [line, cell], with the neighbours up to `reach` cells away."""
    sums = np.pad(mask, ((0, 0), (reach + 1, reach))).cumsum(axis=1)
    return sums[:, 2 * reach + 1 :] > sums[:, : mask.shape[1]]


def points_near(cells: np.ndarray, reach: int) -> np.ndarray:
    """The points [line, point] within `reach` of the inner cells of a mask, which has one beyond each end."""
    near = widened(np.pad(cells[:, 1:-1], ((0, 0), (1, 1))), reach - 1)
    return near[:, 1:] | near[:, :-1]


def high_cells(cells: Cells, values: np.ndarray, unit: float) -> np.ndarray:
    """The cells with a step or a spike too high to integrate. `values` are those at the points."""
    ends = np.pad(values, ((0, 0), (1, 1)), "edge")
    change = np.abs(cells.moments[..., 0] - ends[:, 1:]) + np.abs(cells.moments[..., 0] - ends[:, :-1])
    high = cells.broken & (change > HIGH * unit)
    lines, places, before, after, _ = cells.jumps
    steep = (np.abs(after - before) > HIGH * unit) & alone(cells.jumps)
    high[lines[steep], places[steep].astype(int)] = True
    return high


def alone(jumps: Jumps, distance: float = 1.001) -> np.ndarray:
    """Whether each jump is over a `distance` from the next. Then it has a point of its own."""
    apart = np.concatenate([[True], (np.diff(jumps.lines) != 0) | (np.diff(jumps.places) > distance), [True]])
    return (apart[1:] & apart[:-1])[: len(jumps.lines)]


class _Along(NamedTuple):
    """What the lines of one axis have met. `broken` and `change` have the table's shape."""

    broken: np.ndarray
    change: np.ndarray
    # The high steps, on lines that are counted among all of this axis.
    steps: Jumps


@dataclass(frozen=True)
class StepIntegrals:
    """The `terms` of one table, whose `axes` are named by their coordinates.

    `units` has each axis's 1/(2mΔ²). They and the `ceiling` are infinite for an observable.
    """

    terms: Sequence[Term]
    axes: Mapping[str, Axis]
    fixed: Variables
    units: Sequence[float]
    ceiling: float

    def change(self, values: np.ndarray) -> np.ndarray:
        """What to add to the terms' point `values`, which have an array axis for each coordinate."""
        found = [self._along(k, values) for k in range(values.ndim)]
        if not any(along.broken.any() or len(along.steps.lines) for along in found):
            return np.zeros(())
        shares = self._shares([along.broken for along in found])
        change = np.sum([share * along.change for share, along in zip(shares, found, strict=True)], axis=0)
        return self._with_high_steps(values, change, [along.steps for along in found], shares)

    def _along(self, k: int, table: np.ndarray) -> _Along:
        label, axis = list(self.axes.items())[k]
        if axis.discrete:
            return _Along(np.zeros(table.shape, bool), np.zeros(table.shape), Jumps(*np.zeros((5, 0))))
        rest = {name: other.points for name, other in self.axes.items() if name != label}
        others = dict(zip(rest, (x.ravel() for x in np.meshgrid(*rest.values(), indexing="ij")), strict=True))
        moved = np.moveaxis(table, k, -1)
        values, unit = moved.reshape(-1, axis.count), self.units[k]
        lines = Lines(self.terms, label, axis, {**self.fixed, **others}, len(values))
        suspects, scale = lines.suspects(), min(float(np.ptp(values)) or math.inf, unit)
        scale = scale if scale < math.inf else 0.0
        cells = integrate(lines, self._candidates(values, suspects), scale, suspects, self.ceiling)
        if cells.broken.any() and table.ndim > 1:
            cells = integrate(lines, widened(cells.broken, ORDER), scale, suspects, self.ceiling)
        high, change, reach = high_cells(cells, values, unit), np.zeros_like(values), ORDER // 2
        moments, ends = cells.moments[:, 1:-1], values[:, [0, -1]]
        if (near := points_near(cells.broken, reach) & ~points_near(high | cells.singular, reach)).any():
            change[near] = (at_points(moments, ends, ORDER) - values)[near]
        jumps, steps = cells.jumps, np.zeros_like(high)
        chosen = alone(jumps) & (np.abs(jumps.after - jumps.before) > HIGH * unit)
        steps[jumps.lines[chosen], jumps.places[chosen].astype(int)] = True
        # A high spike that no point stands for goes to its two neighbours, without the negative weights.
        if (near := points_near(high & ~widened(steps, 1), 1) & ~points_near(cells.singular, 1)).any():
            change[near] = (at_points(moments, ends, 2) - values)[near]
        broken, change = (
            np.moveaxis(a.reshape(moved.shape), -1, k) for a in (points_near(cells.broken, 1), change)
        )
        return _Along(broken, change, Jumps(*(part[chosen] for part in jumps)))

    def _candidates(self, values: np.ndarray, suspects: Spots) -> np.ndarray:
        """The cells worth a look. On one line all are; on many, that would cost ten tables."""
        wanted = np.full(
            (len(values), values.shape[1] + 1), sum(not a.discrete for a in self.axes.values()) == 1
        )
        for side in (-1e-6, 1e-6):
            wanted[suspects.lines, (suspects.places + side).astype(int).clip(0, values.shape[1])] = True
        if values.shape[1] > 7 and any(term.is_opaque for term in self.terms):
            # Unlike a smooth function's, a kink's differences grow with their order.
            second = np.abs(np.diff(values, 2))
            nearby = np.lib.stride_tricks.sliding_window_view(second, 5, axis=1).max(axis=2)
            sharp = np.abs(np.diff(values, 6)) > 0.3 * nearby + 1e-11 * np.abs(values[:, 3:-3])
            wanted |= widened(np.pad(sharp, ((0, 0), (3, 4))), 3)
            wanted[:, [0, -1]] = True
        return wanted

    def _shares(self, broken: list[np.ndarray]) -> list[np.ndarray]:
        """Each axis's share of an edge, as in the Laplacian. Lines along all of them cross an oblique one."""
        if len(broken) == 1 or all(term.is_aligned for term in self.terms):
            return [np.ones(broken[0].shape)] * len(broken)
        from scipy.ndimage import gaussian_filter

        units = [unit if unit < math.inf else 1.0 for unit in self.units]
        weights = [u * gaussian_filter(1.0 * b, _SMOOTHING) ** 2 for u, b in zip(units, broken, strict=True)]
        total = sum(weights)
        return [np.divide(own, total, out=np.ones_like(own), where=total > 0) for own in weights]

    def _with_high_steps(
        self, values: np.ndarray, change: np.ndarray, steps: list[Jumps], shares: list[np.ndarray]
    ) -> np.ndarray:
        """Each axis raises the step's nearest point above the low side, for its own share of the height."""
        raised, covered, heights, floors = np.zeros((4, values.size))
        flat, indices = values.ravel(), np.arange(values.size).reshape(values.shape)
        for k, ((lines, places, before, after, whole), unit) in enumerate(
            zip(steps, self.units, strict=True)
        ):
            if not len(lines):
                continue
            rows, sign = np.moveaxis(indices, k, -1).reshape(-1, values.shape[k]), np.sign(after - before)
            last, height, low = values.shape[k] - 1, np.abs(after - before), np.minimum(before, after)
            share = shares[k].ravel()[rows[lines, np.rint(places - 1).astype(int).clip(0, last)]].clip(1e-3)
            # A wave enters a wall that is cut down by a little more, so that wall stands a little nearer.
            nearer = (share * height / unit) ** -0.5 - (share * whole / unit) ** -0.5
            points, own = walls.nearest_point(sign * (places - 1) - nearer, share * height / unit)
            points = (sign * points).astype(int)
            kept = (points >= 0) & (points <= last)
            at = rows[lines[kept], points[kept]]
            np.add.at(raised, at, unit * own[kept])
            np.add.at(covered, at, share[kept])
            heights[at], floors[at] = height[kept], low[kept]
        at = np.flatnonzero(heights)
        is_high = flat[at] > floors[at] + heights[at] / 2
        # For the axes that do not cross the step here, the point stays on its side.
        rest = (1 - covered[at]).clip(0) * np.minimum(heights[at], math.pi**2 * min(self.units))
        above = np.minimum(raised[at] + is_high * rest, heights[at])
        total = change.flatten()
        total[at] = np.where(is_high, floors[at] - flat[at], 0.0) + above
        return total.reshape(values.shape)
