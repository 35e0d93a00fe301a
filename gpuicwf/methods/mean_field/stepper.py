"""Fourth-order split steps of a mean-field motion. Every two are checked against one that spans both."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import RunError
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.methods.split_operator import DRIFTS, KICK_TIMES, KICKS, LARGEST_GAIN

# Too long for most systems: shortening finds the longest step sooner than lengthening does.
_FIRST_DT = 2.0
_STEPS_PER_DRIVEN_LEG = 4
_ROUNDING = 1e-13


class Stepper:
    """Each step may add its share of `accuracy`, by dt.

    `size` turns the rows of a difference of states into one error, and magnifies rounding by `gain`.
    """

    saved = ("steps", "_dt", "_within")

    def __init__(
        self,
        context: Context,
        motion: MeanFieldMotion,
        schedule: Schedule,
        accuracy: float,
        size: Callable[[Array], float],
        gain: float = 1.0,
    ) -> None:
        self.context, self.motion, self.schedule = context, motion, schedule
        self.accuracy, self.size, self._floor = accuracy, size, _ROUNDING * gain
        self.steps, self._dt = 0, _FIRST_DT
        # Inside a leg: the state, its time, and the index of the next stop.
        self._within: tuple[MeanFieldState, float, int] | None = None
        stable = LARGEST_GAIN / (-min(KICKS) * motion.strongest_damping + 1e-300)
        self._longest = min(schedule.step or math.inf, stable)

    def through(self, state: MeanFieldState, leg: Leg) -> Iterator[tuple[int, MeanFieldState]]:
        """The index of each of a leg's stops, and the state there. A leg that was begun is continued."""
        stops, span = leg.stops.tolist(), float(leg.stops[-1]) - leg.start
        longest = min(self._longest, span / _STEPS_PER_DRIVEN_LEG if leg.driven else math.inf)
        state, time, index = self._within or (state, leg.start, 0)
        while index < len(stops):
            self._within = state, time, index
            self.context.journal.safe_point()
            dt = min(self._dt, longest)
            middle = _towards(time, stops[index], dt)
            later = index + (middle == stops[index])
            end = _towards(middle, stops[later], dt) if later < len(stops) else middle
            if not 0.5 < (end - middle) / (middle - time) < 2:
                middle, end, later = (time + middle) / 2, middle, index
            if (pair := self._attempt(state, time, middle, end, leg.driven)) is None:
                continue
            if later > index:
                yield index, pair[0]
            state, time, index = pair[1], end, later + (end == stops[later])
            self.steps += 2
            self.context.advance(time / self.schedule.until)
            if index > later:
                yield later, state
        self._within = None

    def _attempt(
        self, state: MeanFieldState, start: float, middle: float, end: float, driven: bool
    ) -> tuple[MeanFieldState, MeanFieldState] | None:
        """Two steps, or None if they were too long. Either way the next dt follows from their error."""
        if not start < middle < end:
            # A field's jump can lie one rounding error from a reported time.
            return state, state
        # A step that is far too long may overflow, which only means that it has failed.
        gap = math.inf
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            first = self._step(state, start, middle - start, driven)
            second = self._step(first, middle, end - middle, driven)
            gap = self.size(self.motion.difference(second, self._step(state, start, end - start, driven)))
        share = ((middle - start) ** 5 + (end - middle) ** 5) / (end - start) ** 5
        error, dt = gap * share / (1 - share), (end - start) / 2
        allowed = max(self.accuracy * (end - start) / self.schedule.until, self._floor)
        if not error <= allowed:
            self._dt = dt * (max(0.2, 0.8 * (allowed / error) ** 0.25) if error > 0 else 0.2)
            if self._dt < 1e-12 * self.schedule.until:
                raise RunError(f"No step is short enough at t = {start:g}. Check the field's units.")
            return None
        if error < 0.3 * allowed:
            self._dt = max(self._dt, (2 if error < 0.02 * allowed else 1.25) * dt)
        return first, second

    def _step(self, state: MeanFieldState, time: float, dt: float, driven: bool) -> MeanFieldState:
        field = self.schedule.field
        fields = field(time + dt * KICK_TIMES).tolist() if field and driven else [None] * len(KICKS)
        # Rounded, so that equal steps share their propagators.
        dt = float(f"{dt:.12e}")
        for stage, share in enumerate(KICKS):
            state = self.motion.kick(state, share * dt, fields[stage])
            if stage < len(DRIFTS):
                state = self.motion.drift(state, DRIFTS[stage] * dt)
        return state


def _towards(time: float, stop: float, longest: float) -> float:
    """The end of the first of the fewest equal steps to `stop`."""
    steps = math.ceil((stop - time) / longest * (1 - 1e-9))
    return stop if steps <= 1 else time + (stop - time) / steps
