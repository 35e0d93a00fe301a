"""The times to report, cut into legs on which the drives are smooth; and the times for a kick's response."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.system.drives import Drives
from gpuicwf.system.operator import Operator
from gpuicwf.system.stretches import Stretch

# Lines that weigh less than this share together may be aliased.
_TAIL = 1e-6
_MOMENTS = 10
_LEAST_SAMPLES = 256


class Leg(NamedTuple):
    """A stretch of smooth drives, from `start` through `stops`. The first `reported` stops are wanted."""

    start: float
    stops: np.ndarray
    reported: int
    driven: bool

    @property
    def duration(self) -> float:
        return float(self.stops[-1]) - self.start


class Interval(NamedTuple):
    """The time from one stop of a leg to the next, at which the state may be `reported`."""

    start: float
    stop: float
    reported: bool
    leg: Leg


@dataclass(frozen=True)
class Schedule:
    """A run's reported `times`, ascending from 0, and its legs. `step` is the user's bound on dt, if any.

    In a resumed run the first `done` times have left `times`. The legs stay whole.
    """

    times: np.ndarray
    drives: Drives | None
    legs: list[Leg]
    step: float | None
    done: int = 0

    @classmethod
    def of(cls, times: np.ndarray, drives: Drives | None = None, step: float | None = None) -> "Schedule":
        until = float(times[-1])
        stretches = drives.amplitudes.stretches(until, step) if drives else [Stretch(0.0, until, False)]
        legs = []
        for start, stop, driven in stretches:
            wanted = times[np.searchsorted(times, start, "right") : np.searchsorted(times, stop, "right")]
            legs.append(Leg(start, np.union1d(wanted, [stop]), len(wanted), driven))
        return cls(times, drives, legs, step)

    def after(self, done: int) -> "Schedule":
        return dataclasses.replace(self, times=self.times[done:], done=done)

    @property
    def until(self) -> float:
        return float(self.times[-1])

    @property
    def operators(self) -> Sequence[Operator]:
        """The O_k of the drives, or none if they never act."""
        return self.drives.operators if self.drives and any(leg.driven for leg in self.legs) else ()

    def amplitudes(self, times: np.ndarray, driven: bool = True) -> np.ndarray:
        """The f_k(t) as [time, k]. Where the run is not `driven` there is no k."""
        return self.drives.amplitudes(times) if self.drives and driven else np.zeros((len(times), 0))

    def intervals(self) -> Iterator[Interval]:
        for leg in self.legs:
            for index, (start, stop) in enumerate(itertools.pairwise([leg.start, *leg.stops.tolist()])):
                yield Interval(start, stop, index < leg.reported, leg)


def within(start: Any, end: Any, shares: np.ndarray) -> np.ndarray:
    """The times at these shares of a step, but clear of its ends, where a drive may jump."""
    margin = np.minimum(1e-13 * end, (end - start) / 100)
    return np.clip(start + (end - start) * shares, start + margin, end - margin)


def bandwidth(backend: Backend, excite: Callable[[Array], Array], ground: Array, kicked: Array) -> float:
    """An excitation energy above nearly all of the kicked state, by Markov's inequality on its moments.

    `excite` applies H − E₀.
    """
    xp = backend.xp
    vector = kicked - xp.vdot(ground, kicked) * ground
    bounds, moment = [], -math.log(float(xp.linalg.norm(vector)) * _TAIL**0.5 + 1e-300)
    for power in range(1, _MOMENTS + 1):
        vector = excite(vector)
        size = float(xp.linalg.norm(vector)) + 1e-300
        vector, moment = vector / size, moment + math.log(size)
        bounds.append(math.exp(moment / power))
    return min(bounds)


def response_times(until: float, highest: float, band: float) -> np.ndarray:
    """Even times for a signal with lines up to `band`, whose aliases 2π/dt − Ω stay above `highest`."""
    return np.linspace(0, until, _LEAST_SAMPLES + math.ceil(until * (band + 1.5 * highest) / (2 * math.pi)))
