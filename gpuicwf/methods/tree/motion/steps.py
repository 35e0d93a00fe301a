"""The length of the tours: checked now and then against a step that spans two, and fitted to the reports."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.errors import RunError
from gpuicwf.linalg.integrators import count_steps
from gpuicwf.methods.schedule import Leg, Schedule, within
from gpuicwf.methods.tree.motion.flows import Pace
from gpuicwf.methods.tree.motion.ranks import Ranks
from gpuicwf.methods.tree.motion.tours import Tours
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.overlaps import overlap
from gpuicwf.states.tree.states import TreeStates

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The first tours, in units of the time that the energy scale sets.
_FIRST = 0.02
# Steps between two checks at most, and the least share of a leg.
_MOST_UNCHECKED, _CHECKS_PER_LEG = 32, 6
# Rounding hides a smaller distance.
_RESOLUTION = 1e-11
# Tours are at most this share of a coarser run's, so that the two differ.
_SHORTER = 0.6
# The share of a step's error that all its flows may leave.
_FLOWS = 0.2
# A step is tried again if its length should fall below this share. So it is, with more slices and so many
# times at most, if a bond's lightest one has come to outweigh those that matter by this factor.
_REJECTED, _ATTEMPTS, _STARVED = 0.62, 3, 30
# A group's steps shift its frequencies, so their errors cancel less, and must be smaller by this share.
_OF_GROUPS = 0.25
# As a share of the run.
_INSTANT = 1e-13
# Dead spares are replaced in every so many steps.
_REFRESH = 4


class Precision(NamedTuple):
    """The steps may err by about `state` in all. A run that `strides` may pass over every other report.

    `coarser` has the times from which an earlier run's tours had certain lengths.
    """

    state: float
    strides: bool = False
    coarser: Sequence[tuple[float, float]] = ()


class Stepping:
    """Carries `tours` through a schedule. The next have a `length`, and `unchecked` steps precede a check.

    `lengths` is like `Precision.coarser`.
    """

    def __init__(self, tours: Tours, ranks: Ranks, schedule: Schedule, precision: Precision) -> None:
        self.tours, self.ranks, self._schedule, self._precision = tours, ranks, schedule, precision
        self.time, self.count, self.unchecked, self.gap = 0.0, 0, 0, 0
        self.length = _FIRST / tours.terms.model.scale
        self.lengths: list[tuple[float, float]] = []
        self._until, self._ends = float(schedule.legs[-1].stops[-1]), [own.stops[-1] for own in schedule.legs]
        self._coarser = np.array([(0.0, math.inf), *precision.coarser]).T

    @property
    def is_done(self) -> bool:
        return self.time >= self._until

    def advance(self) -> list[tuple[float, Network]]:
        """Try a step, or two and their check. Returns the states at the reported times that they reach."""
        leg = self._schedule.legs[int(np.searchsorted(self._ends, self.time, "right"))]
        if self.time == leg.start:
            self.unchecked = self.gap = 0
        ends, nominal = self._plan(leg, 2 if self.unchecked else 4)
        if ends[-1] - ends[0] < _INSTANT * self._until:
            # A drive's jump can lie one rounding error from a reported time.
            stops, self.time = leg.stops[: leg.reported], ends[-1]
            return [(stop, self.tours.network()) for stop in stops[(stops > ends[0]) & (stops <= ends[-1])]]
        least: list[int] = []
        for attempt in range(_ATTEMPTS, 0, -1):
            start = self.tours.fork()
            if least or not self.count:
                start.look_around(self._amplitudes(leg, ends[:3])[0])
                self.ranks.renew(start, self.count, 0.0, least or [0] * len(start.tensors))
            tours, reached, factor = self._tried(start, leg, ends)
            if factor < _REJECTED and not self.ranks.is_frozen:
                self.length, self.gap = factor * (ends[1] - ends[0]), 0
                if self.length < 10 * _INSTANT * self._until:
                    raise RunError(f"No step is short enough at t = {self.time:g}. Check the field's units.")
                return []
            # A spare is dead if it would not come to matter in the whole run, at its present rate.
            is_due = not self.unchecked or not self.count % _REFRESH
            starved = self.ranks.renew(tours, self.count + 1, is_due * (0.6 * nominal / self._until) ** 2)
            if starved < _STARVED or attempt == 1:
                break
            least = [len(tensor) for tensor in tours.tensors]
        if tours.amplitudes is not None and (not self.unchecked or ends[-1] >= self._until):
            tours.note_drift()
        self.tours, self.time, self.count = tours, ends[-1], self.count + len(ends) // 2
        self.lengths += [(ends[0], nominal)] * (not self.lengths or self.lengths[-1][1] != nominal)
        self._adapt(leg, ends[1] - ends[0], nominal, min(factor, 1.0) if starved else factor, bool(starved))
        return reached

    def _tried(
        self, start: Tours, leg: Leg, ends: list[float]
    ) -> tuple[Tours, list[tuple[float, Network]], float]:
        """The tours at the last of the `ends`, the states to report, and by what the length could change."""
        tours, allowed = start.fork(), self._allowed(ends[1] - ends[0])
        reached: list[tuple[float, Network]] = []
        for first in range(0, len(ends) - 1, 2):
            reached += self._step(tours, leg, ends[first : first + 3], allowed, reports=True)
        if self.unchecked:
            return tours, reached, 1.0
        self._step(start, leg, ends[::2], allowed, reports=False)
        # Two steps err by a quarter of what the long one does.
        excess = _distance(tours.network(), start.network()) / 3 / allowed
        return tours, reached, min(max(0.2, 0.9 / (excess + 1e-30) ** (1 / 3)), 4.0)

    def _adapt(self, leg: Leg, taken: float, nominal: float, factor: float, is_starved: bool) -> None:
        if self.unchecked:
            self.unchecked -= 1
            return
        if factor >= 1:
            self.length = max(self.length, factor * taken)
        elif not self.ranks.is_frozen:
            self.length = factor * taken
        is_rising = self._plan(leg, 2)[1] > 1.9 * nominal if self.time < leg.stops[-1] else False
        most = min(_MOST_UNCHECKED, int(leg.duration / (2 * nominal * _CHECKS_PER_LEG)))
        self.gap = 0 if is_rising else min(max(2, self.gap if is_starved else 2 * self.gap), max(2, most))
        self.unchecked = self.gap

    def _allowed(self, length: float) -> float:
        """The error of two steps. Those of many partly cancel."""
        count = max(1.0, self._until / (4 * length))
        share = _OF_GROUPS if self.tours.shared else 1.0
        return max(share * self._precision.state / math.sqrt(count), _RESOLUTION)

    def _plan(self, leg: Leg, count: int) -> tuple[list[float], float]:
        """The ends of so many equal tours, and the length that suits the reports here."""
        index = int(np.searchsorted(leg.stops, self.time, "right"))
        stops, last = leg.stops[index : index + 2 * count], leg.stops[index - 1] if index else leg.start
        coarser = self._coarser[1, np.searchsorted(self._coarser[0], self.time, "right") - 1]
        length = min(self.length, self._schedule.step or math.inf, _SHORTER * coarser)
        length = min(length, leg.duration / 4) if leg.driven else length
        span, whole = float(stops[0]) - self.time, float(stops[0] - last)
        nominal, tours = whole / count_steps(whole, length), count_steps(span, length)
        strides = self._precision.strides and span == whole and length >= 2 * whole
        # What is left of an interval is finished first, unless its tours suit the next one too.
        for own in [2 * span] * strides + [span / tours] * (tours >= count or span / tours > 0.99 * nominal):
            ends = self.time + own * np.arange(count + 1)
            passed = stops[stops < ends[-1] + 1e-6 * own]
            places = (passed - self.time) / min(own, span)
            if abs(places - places.round()).max(initial=0) < 1e-6 and ends[-1] < stops[-1] + 1e-6 * own:
                for stop in passed:
                    ends[abs(ends - stop) < 1e-6 * own] = stop
                return ends.tolist(), own if own > span else nominal
        return np.linspace(self.time, stops[0], count + 1).tolist(), nominal

    def _amplitudes(self, leg: Leg, ends: Sequence[float]) -> np.ndarray:
        """For one tour their means. For two, those of a fourth-order Magnus step, as [tour, drive]."""
        starts, stops = np.array(ends[:-1])[:, None], np.array(ends[1:])[:, None]
        values = self._schedule.amplitudes(within(starts, stops, (_NODES + 1) / 2).ravel(), leg.driven)
        means = _WEIGHTS / 2 @ values.reshape(len(starts), len(_NODES), -1 if values.size else 0)
        return means + (means - means[::-1]) / 6

    def _step(
        self,
        tours: Tours,
        leg: Leg,
        ends: Sequence[float],
        allowed: float,
        reports: bool,
    ) -> list[tuple[float, Network]]:
        reached = []
        accuracy = allowed * _FLOWS / math.sqrt(len(tours.tensors))
        for k, amplitudes in enumerate(self._amplitudes(leg, ends)):
            first, last = np.searchsorted(leg.stops[: leg.reported], ends[k : k + 2], "right")
            stops = leg.stops[first:last].tolist() if reports else []
            for stop in (stop for stop in stops if stop < ends[k + 1]):
                pace, twin = Pace(stop - ends[k], accuracy, self.ranks.quota.weight), tours.fork()
                twin.tour(pace, self._amplitudes(leg, [ends[k], stop])[0], not k)
                reached.append((stop, twin.network()))
            tours.tour(Pace(ends[k + 1] - ends[k], accuracy, self.ranks.quota.weight), amplitudes, not k)
            if ends[k + 1] in stops:
                reached.append((ends[k + 1], tours.network()))
        return reached


def _distance(first: Network, second: Network) -> float:
    """As far as means can tell: in the overlap, and in each particle's density matrix.

    Most of the distance in norm lies among the lightest slices, which move a mean only to second order.
    """
    xp, names = first.backend.xp, [own.names[0] for site in first.shape.sites for own in site]
    norms = sum(xp.linalg.norm(own.tensors[-1]) ** 2 for own in (first, second))
    total = abs(norms / 2 - overlap(first, second)[0, 0]) ** 2
    each = [TreeStates(own, list(first.shape.places)) for own in (first, second)]
    for name in names:
        a, b = (own.reduced_density(name)[0] for own in each)
        lower = first.backend.orthonormalised(xp.concatenate([a, b]))[1]
        a, b = lower[: len(a)], lower[len(a) :]
        total += xp.linalg.norm(a.conj().T @ a - b.conj().T @ b) ** 2 / 2
    return float(total) ** 0.5
