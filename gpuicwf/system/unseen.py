"""What a table misses of its formula between the grid's points, as a first-order change in its mean.

The particles count as independent, each with its own probabilities. The formula is integrated along some
lines of the grid where they are likely to be, and around each point at which it has a pole or a spike.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.grids.quadrature import Cells, Jumps, Spots, at_points, finer_means, integrate
from gpuicwf.system.lines import Lines, off_grid
from gpuicwf.system.steps import HIGH, ORDER, alone, points_near, widened
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term

# So high an order that the interpolation's own error stays below what it is to measure.
_ORDER = 24
_LINES = 12
_LINES_OF_ONE_PARTICLE = 64
# In units of 1/(2mΔ²). Near points this far uphill, the state's short waves tell more than an integral.
_UPHILL = 1e3
# The share of its correction that a curved edge keeps as an error.
_CURVED = 0.02
# In spacings. High steps that are closer than this disturb each other's placing.
_APART = 3
_FINER, _SHORT = 8, 0.7
_MEETING = 2.5
# In spacings: by how much a high step is misplaced always, if it is oblique, and for each (kΔ)².
_MISPLACED, _OBLIQUE, _PER_TURN = 1e-3, 5e-3, 0.015
# In spacings: the width of the Gaussian window around a spike, and where it is cut off.
_WINDOW, _REACH = 1.2, 5
_MOST_SPIKES = 27

Probabilities = Mapping[str, np.ndarray]
# A particle, and the number of one of its axes.
Coordinate = tuple[str, int]


class Wall(NamedTuple):
    """High steps across one axis, with their `places` as indices.

    They are placed for slow waves. A state's energy errs by `fixed` + `per_turn` (kΔ)², both as [state].
    """

    places: np.ndarray
    fixed: np.ndarray
    per_turn: np.ndarray
    aligned: bool


@dataclass
class Unseen:
    """For each coordinate: the size of the change [state], and the high steps that its lines have met."""

    changes: dict[Coordinate, np.ndarray] = field(default_factory=dict)
    walls: dict[Coordinate, list[Wall]] = field(default_factory=lambda: defaultdict(list))


def unseen(
    tabulator: Tabulator,
    terms: Sequence[Term],
    probabilities: Probabilities,
    first_of: Mapping[str, str],
    still: Collection[str] = (),
) -> Unseen:
    """`probabilities` are [state, point]. Each species counts by its `first_of`, and `still` ones not."""
    found = Unseen()
    for group, free, count in _tables(tabulator, terms, first_of):
        table = _Table(tabulator, group, free, {name: probabilities[first_of[name]] for name in free})
        for name in (name for name in free if name not in still):
            axes, spikes = tabulator.grids[name].axes, table.spikes()
            for k in (k for k, axis in enumerate(axes) if axis.even):
                change, wall = table.along(name, k)
                key, change = (first_of[name], k), change + spikes / len(axes)
                found.changes[key] = found.changes.get(key, 0.0) + count * change
                found.walls[key] += [wall] * bool(len(wall.places))
    return found


def _tables(
    tabulator: Tabulator, terms: Sequence[Term], first_of: Mapping[str, str]
) -> Iterator[tuple[list[Term], tuple[str, ...], int]]:
    """The terms that can hide something, by their particles, with the number of tables that are alike."""
    groups: dict[tuple[str, ...], list[Term]] = defaultdict(list)
    for term in terms:
        if not term.on_points_only:
            groups[tuple(sorted(term.particles & first_of.keys()))].append(term)
    alike: dict[Hashable, tuple[str, ...]] = {}
    counts: Counter[tuple[str, ...]] = Counter()
    for free, group in groups.items():
        if free and not all(term.is_polynomial for term in group):
            roles = {name: k for k, name in enumerate(free)}
            form = *(first_of[name] for name in free), *(term.form(roles) for term in group)
            counts[alike.setdefault(form, free)] += 1
    return ((groups[free], free, count) for free, count in counts.items())


def quantiles(probabilities: np.ndarray, count: int) -> np.ndarray:
    """So many points that stand for equal shares of the probabilities [point]."""
    cumulative = np.cumsum(probabilities)
    return np.searchsorted(cumulative, (np.arange(count) + 0.4871) / count * cumulative[-1])


@dataclass(frozen=True)
class _Table:
    """The sum of some `terms` in the particles `free`."""

    tabulator: Tabulator
    terms: Sequence[Term]
    free: tuple[str, ...]
    probabilities: Probabilities

    def along(self, name: str, k: int) -> tuple[np.ndarray, Wall]:
        """The change [state] from integrating along one axis, and the high steps on the way."""
        tabulator, axis = self.tabulator, self.tabulator.grids[name].axes[k]
        points, shares = self._lines(name, k)
        at, label = coordinates_at(tabulator.grids, points), tabulator.grids[name].coordinate_names(name)[k]
        values = np.broadcast_to(tabulator.sum_at(self.terms, at).real, points[name].shape)
        others = tabulator.with_fixed(self.terms, {i: x[:, 0] for i, x in at.items() if i != label})
        lines, unit = Lines(self.terms, label, axis, others, len(values)), tabulator.units([name])[k]
        usual = np.take_along_axis(values, shares.sum(axis=0).argmax(axis=1)[:, None], axis=1)
        ceiling = float(usual.max()) + 1e3 * _UPHILL * unit
        values = np.minimum(values, ceiling)
        wanted = np.ones((len(values), axis.count + 1), dtype=bool)
        scale = min(float(np.ptp(values) or np.abs(values).max()), unit)
        cells = integrate(lines, wanted, scale, lines.suspects(), ceiling)
        integrated, aligned = (
            tabulator.integrates(self.terms, self.free),
            all(t.is_aligned for t in self.terms),
        )
        heights = np.abs(cells.jumps.after - cells.jumps.before) / unit
        placed = alone(cells.jumps, _APART) & (heights > HIGH) & integrated
        uphill = values > usual + _UPHILL * unit
        steps = Jumps(*(part[placed] for part in cells.jumps))
        moments, values = _without(steps, cells.moments[:, 1:-1], values)
        ends, (left, short) = values[:, [0, -1]], np.zeros((2, *values.shape))
        missed = np.nan_to_num(at_points(moments, ends, _ORDER) - values)
        if integrated:
            near = points_near(cells.broken, ORDER // 2) & ~points_near(cells.singular, ORDER // 2)
            done = near * np.nan_to_num(at_points(moments, ends, ORDER) - values)
            missed -= done
            if len(tabulator.axes(self.free)) > len(self.free) and not aligned:
                left += _CURVED * np.minimum(np.abs(done), unit)
            short = near * _short_waves(moments)
            # Too short for the grid, they cost Σ_k |V_k|²/T_k, until the state gives way.
            left += short**2 / (unit + short)
        # A smooth slope that rises too far is cut off, and that kink is no feature.
        ignored = (
            widened(uphill & (np.abs(values - usual) > _UPHILL * unit / 2), _ORDER // 2)
            if not placed.any()
            else False
        )
        missed, left = np.where(ignored, 0.0, missed), np.where(ignored, 0.0, left)
        change = np.abs(np.einsum("slx,lx->s", shares, missed))
        if len(values) == 1 and np.abs(missed).max() > 1e-2 * unit and not integrated:
            change = _beyond_first_order(change, shares[:, 0], values[0], cells, unit)
        change += np.einsum("slx,lx->s", shares, left)
        if short.any():
            # They also meet the density's own shortest waves.
            ripples = np.abs(np.diff(np.pad(shares, ((0, 0), (0, 0), (4, 4)), "edge"), 8)) / 2**8
            change += _MEETING * np.einsum("slx,lx->s", ripples, short)
        return change, _walls(steps, shares, unit, aligned)

    def _lines(self, name: str, k: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Flat indices [line, point] of some likely lines, and each state's weights [state, line, point]."""
        grid, random = self.tabulator.grids[name], np.random.default_rng(0)
        count = _LINES_OF_ONE_PARTICLE if len(self.free) == 1 else _LINES
        means = {i: np.abs(own).mean(axis=0) + 1e-300 for i, own in self.probabilities.items()}
        rows = np.moveaxis(np.arange(grid.size).reshape(grid.shape), k, -1).reshape(-1, grid.shape[k])
        means[name] = means[name][rows].sum(axis=1)
        drawn = np.array([random.permutation(quantiles(means[i], count)) for i in self.free])
        chosen, repeats = np.unique(drawn, axis=1, return_counts=True)
        points = {
            i: rows[own] if i == name else own[:, None] for i, own in zip(self.free, chosen, strict=True)
        }
        shares = (repeats / count)[:, None]
        for i, own in zip(self.free, chosen, strict=True):
            shares = shares * self.probabilities[i][:, points[i]] * (means[i].sum() / means[i][own, None])
        return points, shares

    def spikes(self) -> np.ndarray | float:
        """The change [state] from poles and spikes of one particle in 2D or 3D, which lines pass by."""
        name, grid = self.free[0], self.tabulator.grids[self.free[0]]
        if len(self.free) > 1 or len(grid.axes) == 1 or not all(axis.even for axis in grid.axes):
            return 0.0
        probabilities, total = self.probabilities[name].reshape(-1, *grid.shape), 0.0
        centres = itertools.product(*(self._centres(k) for k in range(len(grid.axes))))
        for centre in itertools.islice(centres, _MOST_SPIKES):
            box = [
                np.arange(int(c) - 1, int(c) + 3).clip(0, n - 1)
                for c, n in zip(centre, grid.shape, strict=True)
            ]
            around = self._on_mesh(box)
            close = self._on_mesh([c + np.array([1e-4, -1e-7]) for c in centre])
            middle = np.median(around)
            # A spike shows on the points as something else: hardly at all, or on one alone.
            if np.abs(close - middle).max() > 3 * np.sort(np.abs(around - middle), axis=None)[-2]:
                nearby = probabilities[np.ix_(np.arange(len(probabilities)), *(own[1:3] for own in box))]
                total = total + abs(self._missed_near(centre, middle)) * nearby.reshape(len(nearby), -1).max(
                    axis=1
                )
        return total

    def _centres(self, k: int) -> np.ndarray:
        """The places along an axis at which a switch vanishes whatever the other coordinates are."""
        axes = self.tabulator.axes(self.free)
        label, axis = list(axes.items())[k]
        others = {
            i: own.positions(np.array([0.43, 0.52]) * own.count) for i, own in axes.items() if i != label
        }
        found: Spots = Lines(
            self.terms, label, axis, self.tabulator.with_fixed(self.terms, others), 2
        ).suspects()
        places = np.intersect1d(*(found.places[found.lines == line].round(9) - 1 for line in (0, 1)))
        return places[(places >= 0) & (places <= axis.count - 1)]

    def _on_mesh(self, places: Sequence[np.ndarray]) -> np.ndarray:
        axes = self.tabulator.axes(self.free)
        mesh = np.ix_(*(axis.positions(own) for axis, own in zip(axes.values(), places, strict=True)))
        at = self.tabulator.with_fixed(self.terms, dict(zip(axes, mesh, strict=True)))
        values = off_grid(self.terms, at)
        return np.nan_to_num(np.broadcast_to(values, [len(own) for own in places]), posinf=0.0, neginf=0.0)

    def _missed_near(self, centre: Sequence[float], background: float) -> float:
        """∫ V w − Σ V w for a smooth window w, by a rule that closes in on the centre."""
        edges = np.concatenate([[0], 0.25 ** np.arange(8, 1, -1), [0.125, 0.25, 0.5, 1, 2, 3.5, _REACH]])
        nodes, weights = legendre.leggauss(3)
        offsets = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        weights = np.tile((np.diff(edges)[:, None] * weights / 2).ravel(), 2)
        exact = [(c + np.concatenate([offsets, -offsets]), weights) for c in centre]
        lattice = [(round(c) + np.arange(-_REACH, _REACH + 1.0), np.ones(2 * _REACH + 1)) for c in centre]
        sums = []
        for rules in (exact, lattice):
            total = self._on_mesh([places for places, _ in rules]) - background
            for (places, own), c in zip(rules, centre, strict=True):
                total = np.tensordot(own * np.exp(-(((places - c) / _WINDOW) ** 2) / 2), total, 1)
            sums.append(float(total))
        return sums[0] - sums[1]


def _without(steps: Jumps, moments: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments and point values, less these steps. A straight line bridges each one's neighbourhood."""
    moments, values, last = moments.copy(), values.copy(), values.shape[1] - 1
    for line, place, before, after in zip(*steps, strict=True):
        left, right = max(0, math.floor(place - 1.001)), min(last, math.ceil(place - 0.999))
        if right > left:
            change = values[line, right] - values[line, left]
            # At the grid's end the point may be on either side.
            jump = (after - before) * (abs(change) > abs(after - before) / 2)
            values[line, right:] -= jump
            moments[line, right:, 0] -= jump
            bridge = values[line, left : right + 1] = np.linspace(
                values[line, left], values[line, right], right - left + 1
            )
            moments[line, left:right] = 0.0
            moments[line, left:right, :2] = np.stack(
                [(bridge[1:] + bridge[:-1]) / 2, np.diff(bridge) / 6], axis=1
            )
    return moments, values


def _walls(steps: Jumps, shares: np.ndarray, unit: float, aligned: bool) -> Wall:
    lines, places, heights = steps.lines, steps.places - 1, np.abs(steps.after - steps.before) / unit
    # On its low side ψ rises from a node 1/√j inside the step, and presses on it with ψ′²/2m.
    points = (
        np.rint(places - 1.5 * np.sign(steps.after - steps.before)).astype(int).clip(0, shares.shape[2] - 1)
    )
    slopes = shares[:, lines, points] / (np.abs(points - places) + heights**-0.5 + 1e-3) ** 2
    work = slopes * unit * (1 + 5 / heights) if len(lines) else slopes
    misplaced = _MISPLACED + (not aligned) * (_OBLIQUE + 3 * _OBLIQUE / heights**0.5)
    return Wall(places, work @ misplaced, work @ (_PER_TURN * (1 + 5 / heights)), aligned)


def _short_waves(moments: np.ndarray) -> np.ndarray:
    """The local size [line, point] of V_k/kΔ, over the waves that the integrals have filtered out."""
    fine = np.pad(finer_means(np.nan_to_num(moments), _FINER), ((0, 0), (_FINER // 2,) * 2), "edge")
    waves = 2 * np.pi * _FINER * np.fft.rfftfreq(2 * fine.shape[1])
    # Soft, so that it stays local. It starts early, since the integral also weakens the last waves held.
    short = (1 - np.exp(-((waves / (_SHORT * np.pi)) ** 8))) / np.maximum(waves, 1.0)
    driven = np.fft.irfft(np.fft.rfft(np.concatenate([fine, fine[:, ::-1]], axis=1)) * short)
    return np.sqrt((driven[:, : fine.shape[1]] ** 2).reshape(len(fine), -1, _FINER).mean(axis=2))


def _beyond_first_order(
    change: np.ndarray, probabilities: np.ndarray, values: np.ndarray, cells: Cells, unit: float
) -> np.ndarray:
    """For a lone line's sharpest feature, which acts as a δ function of another strength than the grid sees.

    The state avoids a barrier, whose effect therefore saturates. A well can bind a state where none was.
    """
    places = np.arange(len(values))
    exact = np.nan_to_num(at_points(cells.moments[:, 1:-1], values[None, [0, -1]], 2)[0])
    at = int(np.abs(exact - values).argmax())
    near, sides = slice(max(0, at - 2), at + 3), [max(0, at - 3), min(at + 3, len(values) - 1)]
    floor = values[sides].mean()
    true, seen = ((table[near] - floor).sum() / unit for table in (exact, values))
    shares = probabilities / (probabilities.sum(axis=1, keepdims=True) + 1e-300)
    width = np.sqrt(np.abs(shares @ places**2 - (shares @ places) ** 2) + 0.1)
    if true > 0:
        return change * (1 + max(seen, 0.0) * width / 2) / (1 + true * width / 2)
    level = shares @ values + unit / (4 * width**2)
    return np.maximum(change, (level - (floor - unit * true**2 / 4)) * (true < 1.5 * min(seen, 0.0)))
