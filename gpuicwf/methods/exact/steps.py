"""The exact method's loop in time: it takes the cheapest route, and sets that route's step by its error."""

import bisect
import math
from collections import defaultdict
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.errors import RunError
from gpuicwf.methods.exact.planning import PIECES, Plan, build
from gpuicwf.methods.exact.route import Inadequate, Problem, Route
from gpuicwf.methods.schedule import Leg, within
from gpuicwf.methods.split_steps import towards

# The step is lengthened after so many pairs at the soonest.
_PAIRS = 16
# Steps and walls in the potential lower the order, and the shadow may err only three times as much.
_ROUGH_SHARE = 1 / 2
_STEPS_PER_DRIVEN_LEG = 4
_ROUNDING = 1e-14
# Pairs of steps on so many points in all are taken between two safe points.
_POINTS_AT_ONCE = 2**15

Pair = tuple[float, float, float]


class GridSteps:
    """Carries `state` [1, point] through the schedule, and keeps the sum of the errors in `error`.

    Steps are checked by a shadow, which takes one step for every two. It runs for a window of many steps,
    since most of one step's error is undone by the next. `memory` holds the window, the route's name and the
    route's own numbers. With an empty one, the run goes on from `state`. H₀ lacks the constant `offset`.
    """

    def __init__(self, problem: Problem, plan: Plan, state: Array, offset: float, most_states: int) -> None:
        self.problem, self.schedule, self._plan = problem, problem.schedule, plan
        self.state, self.time, self.dt, self.steps, self.error = state, 0.0, 0.0, 0, 0.0
        self.memory: dict[str, Any] = {}
        self._offset, self._most_states, self._xp = offset, most_states, problem.backend.xp
        self._ends = [float(leg.stops[-1]) for leg in self.schedule.legs]
        self._driven = np.cumsum([0.0, *(leg.duration * leg.driven for leg in self.schedule.legs)])
        self._route: Route | None = None

    @property
    def finished(self) -> bool:
        return self.time >= self._ends[-1]

    def advance(self) -> Array:
        """Go a little further. Returns the states at the reported times on the way, as [time, point]."""
        leg = self.schedule.legs[bisect.bisect_right(self._ends, self.time)]
        try:
            route = self._ready()
            return self._leap(route, leg) if route.reach and not leg.driven else self._take_steps(route, leg)
        except Inadequate:
            self._choose(keep=None)
            return self.state[:0]

    def _ready(self) -> Route:
        memory = self.memory
        if "route" not in memory:
            memory.update(self._plan.first_memory())
            self._choose(keep=None)
        if self._route is None:
            self._route = build(memory["route"], self.problem, memory)
        if "parts" not in memory:
            memory["parts"], error = self._route.parts(
                self.state * self._phases(np.array([self.time])).conj()
            )
            self.error += error
        return self._route

    def _choose(self, keep: str | None) -> None:
        """Take the route that is cheapest from here on, given the steps that each has been seen to need."""
        memory = self.memory
        name = self._plan.cheapest(memory, 1 - self.time / self.schedule.until, keep)
        if name != memory.get("route"):
            self.dt = memory.get("dt", {}).get(name) or 1.3 * self._plan.first_step(name)
        if name != keep:
            memory["route"], self._route = name, None
            memory.pop("parts", None)
            memory.pop("window", None)

    def _leap(self, route: Route, leg: Leg) -> Array:
        first, start = np.searchsorted(leg.stops, self.time, "right"), self.time
        stops = leg.stops[first : first + min(route.most_states, self._most_states)]
        furthest = min(route.reach, max(stops[0] - start, self.schedule.until / PIECES) * 1.001)
        stops = stops[stops <= start + furthest]
        reported = stops[: max(0, leg.reported - first)]
        ends = stops.tolist() or [towards(start, float(leg.stops[first]), route.reach)]
        times = tuple(self.problem.snapped(end - start) for end in ends)
        rows, error = route.leap(route.enter(self.memory["parts"]), times)
        self._accept(route, rows[-1], ends[-1], False, error)
        self.memory.pop("window", None)
        return self._states(route, rows[: len(reported)], reported)

    def _take_steps(self, route: Route, leg: Leg) -> Array:
        problem, dt = self.problem, self._step_length(route, leg)
        window = self._window(route, dt)
        pairs = self._pairs(route, leg, dt, window["renewal"] - window["pairs"])
        spans = [
            span for start, middle, end in pairs for span in ((start, middle), (middle, end), (start, end))
        ]
        amplitudes = self._amplitudes(route, spans, leg)[:, None]
        rows, shadow = route.enter(self.memory["parts"]), route.enter(window["shadow"])
        passed, before, error = {self.time: rows}, window["error"], 0.0
        share = _ROUGH_SHARE if self._plan.rough else route.error_share
        for k, (start, middle, end) in enumerate(pairs):
            first, second = problem.snapped(middle - start), problem.snapped(end - middle)
            # A step that is far too long may overflow, which only means that it has failed.
            with np.errstate(all="ignore"):
                halfway = route.step(rows, first, amplitudes[3 * k])
                after = route.step(halfway, second, amplitudes[3 * k + 1])
                shadow = route.step(shadow, first + second, amplitudes[3 * k + 2])
                gap = problem.norm(after - shadow)
            error, window["longest"] = (
                gap * max(share, gap),
                max(window["longest"], first, second),
            )
            if not error <= window["allowed"]:
                break
            rows, passed[middle], passed[end] = after, halfway, after
            window["error"], window["pairs"] = max(window["error"], error), window["pairs"] + 1
        first, last = leg.stops[: leg.reported].searchsorted([self.time, max(passed)], "right")
        if max(passed) > self.time:
            self._accept(route, rows, max(passed), leg.driven, window["error"] - before)
            self.steps += len(passed) - 1
        found = self._states(
            route, self._filled(route, leg, passed, leg.stops[first:last]), leg.stops[first:last]
        )
        if error <= window["allowed"]:
            self.memory["window"] = window | {"shadow": route.leave(shadow)}
            self._lengthen(window)
        else:
            self.memory.pop("window", None)
            self._shorten(window, error)
        return found

    def _window(self, route: Route, dt: float) -> dict[str, Any]:
        """The window under way. Every so many pairs, it gets their share of the accuracy that is left."""
        fresh = {"shadow": self.memory["parts"], "allowed": 0.0, "error": 0.0, "pairs": 0, "renewal": 0}
        window, accuracy = dict(self.memory.get("window") or fresh), self.problem.accuracy
        if window["pairs"] == window["renewal"]:
            left = max(0.8 * accuracy - self.error - (window["allowed"] - window["error"]), accuracy / 10)
            driven = np.interp(self.time, [0.0, *self._ends], self._driven)
            ahead = (
                float(self._driven[-1] - driven if route.reach else self.schedule.until - self.time) + 1e-300
            )
            share = min(0.5, 2 * _PAIRS * (dt if route.batches else min(dt, self.problem.spacing)) / ahead)
            window["allowed"] += max(left * share, _PAIRS * _ROUNDING)
            window["renewal"], window["longest"] = window["pairs"] + _PAIRS, 0.0
        return window

    def _lengthen(self, window: dict[str, Any]) -> None:
        factor = 0.9 * (window["allowed"] / (window["error"] + 1e-300)) ** 0.25
        if window["pairs"] == window["renewal"] and factor > 1.2:
            self.dt = max(self.dt, window["longest"] * min(factor, 4))

    def _shorten(self, window: dict[str, Any], error: float) -> None:
        excess = error / window["allowed"] * window["renewal"] / (window["pairs"] + 1)
        self.dt = window["longest"] * (max(0.2, 0.85 * excess**-0.25) if excess < math.inf else 0.2)
        if self.dt < 1e-14 * self.schedule.until:
            raise RunError(f"No step is short enough at t = {self.time:g}. Check the field's units.")
        name = self.memory["route"]
        self.memory["dt"] = self.memory.get("dt", {}) | {name: self.dt}
        self._choose(keep=name)

    def _step_length(self, route: Route, leg: Leg) -> float:
        spacing = self.problem.spacing
        dt = min(self.dt, route.longest_step, self.schedule.step or math.inf)
        dt = min(dt, spacing * (max(1, self._most_states // 2) if route.batches else 1))
        dt = min(dt, leg.duration / _STEPS_PER_DRIVEN_LEG if leg.driven else math.inf)
        return spacing * 2.0 ** math.floor(math.log2(dt / spacing) + 1e-9) if route.dyadic else dt

    def _pairs(self, route: Route, leg: Leg, dt: float, most: int) -> list[Pair]:
        """The start, middle and end of the next pairs of steps."""
        stops, spacing, start, pairs = leg.stops, self.problem.spacing, self.time, list[Pair]()

        def after(time: float) -> float:
            stop = float(stops[stops[:-1].searchsorted(time, "right")])
            if not route.dyadic:
                return towards(time, stop, dt)
            end, slack = (math.floor(time / dt + 1e-6) + 1) * dt, 1e-6 * min(dt, spacing)
            near = float(stops[stops[:-1].searchsorted(end - slack)])
            return min(near if near <= end + slack else end, stop if dt <= spacing else math.inf)

        most = min(most, max(1, _POINTS_AT_ONCE // self.state.size))
        last = min(float(stops[-1]), start + min(self.schedule.until / PIECES, self._most_states * spacing))
        while not pairs or (start < last and len(pairs) < most):
            middle = after(start)
            end = after(middle)
            if not 0.5 < (end - middle) / (middle - start) < 2:
                middle, end = (start + middle) / 2, middle
            pairs.append((start, middle, end))
            start = end
        return pairs

    def _filled(self, route: Route, leg: Leg, passed: dict[float, Array], times: np.ndarray) -> Array:
        """The rows at reported times. Those within steps come from shorter ones, all the halves at once."""
        wanted = times.tolist()
        while missing := [time for time in wanted if time not in passed]:
            known, inside, by_length = sorted(passed), defaultdict(list), defaultdict(list)
            for time in missing:
                inside[known[bisect.bisect(known, time) - 1]].append(time)
            for start, ends in inside.items():
                end = ends[(1 << len(ends).bit_length() - 1) - 1]
                by_length[self.problem.snapped(end - start)].append((start, end))
            for dt, spans in by_length.items():
                rows = self._xp.concatenate([passed[start] for start, _ in spans])
                rows = route.step(rows, dt, self._amplitudes(route, spans, leg))
                passed |= {end: rows[k : k + 1] for k, (_, end) in enumerate(spans)}
        return self._xp.stack([passed[time] for time in wanted]) if wanted else None

    def _amplitudes(self, route: Route, spans: list[tuple[float, float]], leg: Leg) -> np.ndarray:
        """The f_k as [step, node, k], for steps from a start to an end."""
        starts, ends = np.array(spans).T[:, :, None]
        values = self.schedule.amplitudes(within(starts, ends, route.nodes).ravel(), leg.driven)
        return values.reshape(len(spans), len(route.nodes), values.shape[1])

    def _accept(self, route: Route, rows: Array, time: float, driven: bool, error: float) -> None:
        parts, times = route.leave(rows).copy(), np.array([time])
        # Just inside, since a drive may jump at the end.
        amplitudes = self.schedule.amplitudes(times - 1e-9 * (time - self.time), driven)[0]
        self.error += error + route.review(parts, time - self.time, amplitudes)
        self.memory["parts"], self.time = parts, time
        self.state = parts.sum(axis=0) * self._phases(times)

    def _states(self, route: Route, rows: Array, times: np.ndarray) -> Array:
        if not len(times):
            return self.state[:0]
        parts = route.leave(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:2], -1)
        return (parts[:, 0] if parts.shape[1] == 1 else parts.sum(axis=1)) * self._phases(times)

    def _phases(self, times: np.ndarray) -> Array:
        return self.problem.backend.to_device(np.exp(-1j * self._offset * times)[:, None])
