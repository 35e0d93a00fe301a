"""Fourth-order split-operator steps, and their control by step doubling for the mean-field methods.

For H = A + B(t), a step is Π_j exp(−i KICKS[j] B(t_j) dt) exp(−i DRIFTS[j] A dt).
"""

import bisect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuicwf.errors import RunError
from gpuicwf.linalg.integrators import count_steps
from gpuicwf.methods.propagator import rounded
from gpuicwf.methods.schedule import Interval, Schedule, within

# A backward kick turns damping into growth. Up to this exponent, the kicks around it undo that.
_LARGEST_GAIN = 0.5
_STEPS_PER_DRIVEN_LEG = 4


class Scheme(NamedTuple):
    """The shares of a step that its seven `kicks` and six `drifts` take, and the `times` of the kicks."""

    kicks: list[float]
    drifts: list[float]
    times: np.ndarray

    @classmethod
    def symmetric(cls, kicks: list[float], drifts: list[float]) -> "Scheme":
        drifts = [*drifts, 0.5 - sum(drifts), 0.5 - sum(drifts), *drifts[::-1]]
        times = np.cumsum([0, *drifts])
        # The ends lie just inside, since a drive may jump there.
        times[0], times[-1] = 1e-9, 1 - 1e-9
        return cls([*kicks, 1 - 2 * sum(kicks), *kicks[::-1]], drifts, times)

    def longest_step(self, damping: float) -> float:
        """The longest that is stable with an absorbing potential −iΓ of up to this Γ in the kicks."""
        return _LARGEST_GAIN / (-min(self.kicks) * damping + 1e-300)


# S6 and SRKN6b of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002). The second is more accurate, and
# needs [B, [B, [B, A]]] = 0, as for a potential B and an A that is quadratic in the momenta.
GENERAL = Scheme.symmetric(
    [0.0792036964311957, 0.353172906049774, -0.0420650803577195], [0.209515106613362, -0.143851773179818]
)
NYSTROM = Scheme.symmetric(
    [0.0829844064174052, 0.396309801498368, -0.0390563049223486], [0.245298957184271, 0.604872665711080]
)
KICKS, DRIFTS, KICK_TIMES = GENERAL


class Splitting(Protocol):
    """The two halves of a Hamiltonian, acting on states of any form."""

    # The largest Γ of an absorbing potential −iΓ.
    strongest_damping: float

    def kick(self, state: Any, dt: float, amplitudes: list[float]) -> Any:
        """exp(−iB dt), where the drives have these amplitudes. An empty list is no drive."""

    def drift(self, state: Any, dt: float, stage: int) -> Any:
        """exp(−iA DRIFTS[stage] dt)."""


@dataclass(eq=False)
class SplitSteps:
    """Carries `state` through a schedule, checking every two steps against one that spans both.

    Each pair may add its share of `accuracy`, by its duration, and `error` is the sum so far. `distance`
    measures between two states, and cannot resolve less than `floor`. The first `dt` should be too long:
    shortening finds the longest step sooner than lengthening does.
    """

    splitting: Splitting
    schedule: Schedule
    state: Any
    dt: float
    accuracy: float
    distance: Callable[[Any, Any], float]
    floor: float

    def __post_init__(self) -> None:
        self.time, self.steps, self.error = 0.0, 0, 0.0
        self._intervals = list(self.schedule.intervals())
        stable = GENERAL.longest_step(self.splitting.strongest_damping)
        self._longest = min(self.schedule.step or math.inf, stable)

    @property
    def ahead(self) -> list[Interval]:
        """The interval under way, and the next if it is of the same leg. Empty at the end of the run."""
        index = bisect.bisect_right(self._intervals, self.time, key=lambda interval: interval.stop)
        return [i for i in self._intervals[index : index + 2] if i.leg is self._intervals[index].leg]

    def advance(self) -> list[Any]:
        """Try two steps. Returns the states at the reported times that they have reached."""
        ahead, start = self.ahead, self.time
        leg, dt = ahead[0].leg, min(self.dt, self._longest)
        if leg.driven:
            dt = min(dt, leg.duration / _STEPS_PER_DRIVEN_LEG)
        middle = towards(start, ahead[0].stop, dt)
        end = next((towards(middle, i.stop, dt) for i in ahead if i.stop > middle), middle)
        if not 0.5 < (end - middle) / (middle - start) < 2:
            middle, end = (start + middle) / 2, middle
        if (pair := self._attempt(start, middle, end, leg.driven)) is None:
            return []
        self.state, self.time, self.steps = pair[1], end, self.steps + 2
        reached = {middle: pair[0], end: pair[1]}
        return [reached[i.stop] for i in ahead if i.reported and i.stop in reached]

    def step(self, state: Any, time: float, dt: float, driven: bool) -> Any:
        """The state at `time` + `dt`, by one unchecked step."""
        amplitudes, dt = (
            self.schedule.amplitudes(within(time, time + dt, KICK_TIMES), driven).tolist(),
            rounded(dt),
        )
        for stage, share in enumerate(KICKS):
            state = self.splitting.kick(state, share * dt, amplitudes[stage])
            if stage < len(DRIFTS):
                state = self.splitting.drift(state, dt, stage)
        return state

    def _attempt(self, start: float, middle: float, end: float, driven: bool) -> tuple[Any, Any] | None:
        """Two steps, or None if they were too long. Either way the next dt follows from their error."""
        if not start < middle < end:
            # A drive's jump can lie one rounding error from a reported time.
            return self.state, self.state
        # A step that is far too long may overflow, which only means that it has failed.
        gap = math.inf
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            first = self.step(self.state, start, middle - start, driven)
            second = self.step(first, middle, end - middle, driven)
            gap = self.distance(second, self.step(self.state, start, end - start, driven))
        # A step errs as dt⁵.
        share = ((middle - start) ** 5 + (end - middle) ** 5) / (end - start) ** 5
        error, dt = gap * share / (1 - share), (end - start) / 2
        allowed = max(self.accuracy * (end - start) / self.schedule.until, self.floor)
        if not error <= allowed:
            self.dt = dt * (max(0.2, 0.8 * (allowed / error) ** 0.25) if error > 0 else 0.2)
            if self.dt < 1e-14 * self.schedule.until:
                raise RunError(f"No step is short enough at t = {start:g}. Check the field's units.")
            return None
        if error < 0.3 * allowed:
            self.dt = max(self.dt, (2 if error < 0.02 * allowed else 1.25) * dt)
        self.error += error
        return first, second


def towards(time: float, stop: float, dt: float) -> float:
    """The end of the first of the fewest equal steps to `stop`."""
    steps = count_steps(stop - time, dt)
    return stop if steps <= 1 else time + (stop - time) / steps
