"""What a table misses along some lines of its grid. Heights are in units of 1/(2mΔ²), and places of Δ."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuicwf.system.grids.quadrature import Cells, Jumps, at_points, finer_means, integrate
from gpuicwf.system.lines import Lines
from gpuicwf.system.steps import HIGH, ORDER, alone, points_near, widened

# So high an order that the interpolation's own error stays below what it is to measure.
_ORDER = 24
# Near points this far uphill, the state's short waves tell more than an integral.
_UPHILL = 1e3
# A slope that grows so many times from one point to the next is a wall, somewhere between them.
_SUDDEN = 10
# The share of its correction that a curved edge keeps as an error.
_CURVED = 0.02
# High steps that are closer than this disturb each other's placing.
_APART = 3
# Short waves are found on so many parts of a cell, from this share of the grid's highest momentum on.
_FINER, _SHORT = 8, 0.7
# Their meeting with the density's own shortest waves, as a multiple of the product of the two sizes.
_MEETING = 2.5
# By how much a high step is misplaced: always, if it is oblique, and for each (kΔ)².
_MISPLACED, _OBLIQUE, _PER_TURN = 5e-5, 5e-3, 0.015
# In an array, a higher step than this is no more uncertain for it: the state gives way.
_SATURATED = 0.5


class Wall(NamedTuple):
    """High steps across one axis, with their `places` as indices. So many tables have them as `weight` says.

    They are placed for slow waves. A state's energy errs by `fixed` + `per_turn` (kΔ)², both as [state].
    """

    places: np.ndarray
    fixed: np.ndarray
    per_turn: np.ndarray
    aligned: bool
    weight: float = 1


@dataclass(frozen=True)
class Sampled:
    """Terms with their `values` [line, point], and the states' `shares` [state, line, point] of those points.

    The table has `integrated` their steps, which may be `aligned` with the axes. A `coupled` one has several
    particles.
    """

    lines: Lines
    values: np.ndarray
    shares: np.ndarray
    unit: float
    integrated: bool
    aligned: bool
    coupled: bool

    def of_an_array(self) -> tuple[np.ndarray, list[Wall]]:
        """The change [state] if a step lies elsewhere in its cell. It shows in differences of high order."""
        steps = np.diff(self.values)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, ((0, 0), (2, 2)), "edge"), 5, axis=1)
        # Only what stands out from the slope is limited, or a steep smooth slope would get a kink.
        slopes = np.median(around, axis=2)
        steps = slopes + (steps - slopes).clip(-_SATURATED * self.unit, _SATURATED * self.unit)
        low, high = (
            self._mean(np.abs(np.diff(np.pad(steps, ((0, 0), (n // 2,) * 2), "edge"), n - 1)) / 2**n)
            for n in (ORDER, _ORDER)
        )
        # For a smooth array they fall with the order.
        return high * np.minimum(1.0, high / (low + 1e-300)) ** 2, []

    def of_a_formula(self) -> tuple[np.ndarray, list[Wall]]:
        """The change [state] from integrating along the lines, and the high steps on the way."""
        unit, likeliest = self.unit, self.shares.sum(axis=0).argmax(axis=1)[:, None]
        usual = np.take_along_axis(self.values, likeliest, axis=1)
        # Taken as independent, particles can be inside each other's wall.
        usual = np.where(usual > self.values.min() + 1e2 * _UPHILL * unit, self.values.min(), usual)
        ceiling = float(usual.max()) + 1e3 * _UPHILL * unit
        values, wanted = (
            np.minimum(self.values, ceiling),
            np.ones((len(usual), self.values.shape[1] + 1), bool),
        )
        scale = min(float(np.ptp(values) or np.abs(values).max()), unit)
        cells = integrate(self.lines, wanted, scale, self.lines.suspects(), ceiling)
        is_high = np.abs(cells.jumps.after - cells.jumps.before) > HIGH * unit
        steps = Jumps(*(part[alone(cells.jumps, _APART) & is_high & self.integrated] for part in cells.jumps))
        moments, values = _without(steps, cells.moments[:, 1:-1], values)
        usual = np.take_along_axis(values, likeliest, axis=1) if len(steps.lines) else usual
        missed, left, short = self._missed(cells, moments, values)
        # A slope that rises too far is cut off, and that kink is no feature. Nor is the end of the grid.
        trusted = ~widened(np.abs(values - usual) > _UPHILL * unit, _ORDER // 2)
        missed = missed * trusted * _tapered(values.shape[1])
        change = np.abs(self._mean(missed))
        if len(values) == 1 and not self.integrated and np.abs(missed).max() > 1e-2 * unit:
            change = self._beyond_first_order(change, missed[0], moments)
        change += self._mean(left * trusted + self._sudden(values - usual))
        if short.any():
            ripples = np.abs(np.diff(np.pad(self.shares, ((0, 0), (0, 0), (4, 4)), "edge"), 8)) / 2**8
            change += _MEETING * np.einsum("slx,lx->s", ripples, short * trusted)
        return change, [self._wall(steps)] if len(steps.lines) else []

    def _mean(self, table: np.ndarray) -> np.ndarray:
        return np.einsum("slx,lx->s", self.shares, table)

    def _missed(self, cells: Cells, moments: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """As [line, point]: the integrals less the table, its further errors, and its lost short waves."""
        ends, none = values[:, [0, -1]], np.zeros(values.shape)
        missed = np.nan_to_num(at_points(moments, ends, _ORDER) - values)
        near = points_near(cells.broken, ORDER // 2) & ~points_near(cells.singular, ORDER // 2)
        if not (self.integrated and near.any()):
            return missed, none, none
        done, short = (
            near * np.nan_to_num(at_points(moments, ends, ORDER) - values),
            near * _short_waves(moments),
        )
        # Too short for the grid, they cost Σ_k |V_k|²/T_k, until the state gives way.
        left = short**2 / (self.unit + short)
        if not (self.aligned or self.coupled):
            left += _CURVED * np.minimum(np.abs(done), self.unit)
        return missed - done, left, short

    def _sudden(self, excess: np.ndarray) -> np.ndarray:
        """The error [line, point] before a wall that is smooth on paper, and so has not been placed."""
        if self.unit == math.inf or self.coupled:
            return np.zeros(excess.shape)
        heights = np.pad(excess / self.unit, ((0, 0), (1, 1)), "edge")
        own = heights[:, 1:-1].clip(0)
        return (np.maximum(heights[:, 2:], heights[:, :-2]) > _SUDDEN * (own + 0.3)) * self.unit / 2

    def _wall(self, steps: Jumps) -> Wall:
        places, heights = steps.places - 1, np.abs(steps.after - steps.before) / self.unit
        points = np.rint(places - 1.5 * np.sign(steps.after - steps.before)).astype(int)
        points = points.clip(0, self.values.shape[1] - 1)
        work, soft = self.shares[:, steps.lines, points] * self.unit, 1 + 5 / heights
        misplaced = _MISPLACED + (not self.aligned) * _OBLIQUE * (1 + 3 / heights**0.5)
        if self.coupled:
            # Independent densities do not vanish at the wall. They are those of a wave that presses by 2k²/m.
            return Wall(places, 0 * work[:, 0], work @ (4 * misplaced + _PER_TURN * soft), self.aligned)
        # On its low side ψ rises from a node 1/√j inside the step, and presses on it with ψ′²/2m.
        work = work * soft / (np.abs(points - places) + heights**-0.5) ** 2
        return Wall(places, work @ misplaced, work @ (_PER_TURN * soft), self.aligned)

    def _beyond_first_order(self, change: np.ndarray, missed: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """For a lone line's sharpest feature, which acts as a δ function of another strength than it shows.

        The state avoids a barrier, whose effect therefore saturates. A well can bind a state where none was.
        """
        values, places, at = self.values[0], np.arange(self.values.shape[1]), int(np.abs(missed).argmax())
        if not 3 <= at < len(values) - 3:
            return change
        exact = np.nan_to_num(at_points(moments, self.values[:, [0, -1]], 2)[0])
        floor = values[[at - 3, at + 3]].mean()
        true, seen = ((table[at - 2 : at + 3] - floor).sum() / self.unit for table in (exact, values))
        shares = self.shares[:, 0] / (self.shares[:, 0].sum(axis=1, keepdims=True) + 1e-300)
        width = np.sqrt(np.abs(shares @ places**2 - (shares @ places) ** 2) + 0.1)
        if true > 0:
            return change * (1 + max(seen, 0.0) * width / 2) / (1 + true * width / 2)
        level, bound = shares @ values + self.unit / (4 * width**2), floor - self.unit * true**2 / 4
        return np.maximum(change, level - bound) if true < 1.5 * min(seen, 0.0) else change


def _tapered(count: int) -> np.ndarray:
    """1, but for a smooth fall to 0 at the two ends."""
    distance = np.minimum(np.arange(count), np.arange(count)[::-1])
    share = (distance / min(_ORDER / 2, count / 4)).clip(1e-3, 1 - 1e-3)
    return (1 + np.tanh((2 * share - 1) / np.sqrt(share * (1 - share)))) / 2


def _without(steps: Jumps, moments: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments and point values, less these steps. A straight line bridges each one's neighbourhood."""
    moments, values, last = moments.copy(), values.copy(), values.shape[1] - 1
    for line, place, before, after in zip(*steps[:4], strict=True):
        left, right = max(0, math.floor(place - 1.001)), min(last, math.ceil(place - 0.999))
        if right > left:
            # At the grid's end the point may be on either side.
            jump = (after - before) * (
                abs(values[line, right] - values[line, left]) > abs(after - before) / 2
            )
            values[line, right:] -= jump
            moments[line, right:, 0] -= jump
            bridge = np.linspace(values[line, left], values[line, right], right - left + 1)
            values[line, left : right + 1], moments[line, left:right] = bridge, 0.0
            moments[line, left:right, 0] = (bridge[1:] + bridge[:-1]) / 2
            moments[line, left:right, 1] = np.diff(bridge) / 6
    return moments, values


def _short_waves(moments: np.ndarray) -> np.ndarray:
    """The local size [line, point] of V_k/kΔ, over the waves that the integrals have filtered out."""
    fine = np.pad(finer_means(np.nan_to_num(moments), _FINER), ((0, 0), (_FINER // 2,) * 2), "edge")
    waves = 2 * np.pi * _FINER * np.fft.rfftfreq(2 * fine.shape[1])
    # Soft, so that it stays local. It starts early, since the integral also weakens the last waves held.
    short = (1 - np.exp(-((waves / (_SHORT * np.pi)) ** 8))) / np.maximum(waves, 1.0)
    driven = np.fft.irfft(np.fft.rfft(np.concatenate([fine, fine[:, ::-1]], axis=1)) * short)
    return np.sqrt((driven[:, : fine.shape[1]] ** 2).reshape(len(fine), -1, _FINER).mean(axis=2))
