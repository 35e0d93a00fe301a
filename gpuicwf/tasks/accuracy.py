"""The errors of a run's arrays: from a coarser run or the state's own error, and against a tolerance."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from gpuicwf.analysis.densities import MOMENTUM
from gpuicwf.analysis.density_matrix import ENTROPY
from gpuicwf.analysis.flux import ABSORBED, END
from gpuicwf.analysis.measurement import NATURAL_ORBITAL, difference
from gpuicwf.analysis.moments import size_of
from gpuicwf.analysis.transitions import STRENGTH
from gpuicwf.errors import InputError
from gpuicwf.results.dataset import WEIGHTS
from gpuicwf.results.outcome import Outcome
from gpuicwf.system.system import System

# An estimate is called out when it exceeds both this share of the signal and this share of the array's size.
_ALARMING_SHARE = 0.25
_ALARMING_SIZE = 1e-3
# A mean that moves by less than so many times its error counts as constant.
_CONSTANT = 3
# Without a state, an observable's spread is taken as this share of that over the whole grid.
_OCCUPIED = 0.2
_PROBABILITIES = ("norm", "absorbed", "population", "autocorrelation", "spin_squared", STRENGTH)
_DISTRIBUTIONS = ("density_", MOMENTUM)
# A line's error is taken as the largest within this share of the spectrum's range.
_NEARBY = 0.02


class Accuracy:
    """The `outcome` of a run on `system`, beside that of a coarser run if there is an `other`.

    Its error is taken as a `share` of their difference.
    """

    def __init__(
        self, system: System, observe: Any, outcome: Outcome, other: Outcome | None, share: float = 1.0
    ) -> None:
        self._share = share
        self._system, self._observe, self._outcome, self._other = system, observe or {}, outcome, other

    def changes(self) -> dict[str, float]:
        """The largest difference between the two runs in each array."""
        return {name: float(self._change(name).max()) for name in self._outcome.measured if self._other}

    def implied(self, known: Mapping[str, float]) -> dict[str, float]:
        """The errors that follow from the `known` one of the state, or from an eigenstate's residual.

        An error ε in the state's norm moves a mean by up to 2ε times the observable's spread.
        """
        if "state" in known:
            state = known["state"]
        elif "energy" in known and "energy" in self._outcome.arrays:
            state = min(1.0, known["energy"] / self._gap(known["energy"]))
        else:
            return {}
        return {name: 2 * state * self.size(name) for name in self._outcome.measured if name not in known}

    def is_alarming(self, name: str, error: float) -> bool:
        values, axes, _ = self._outcome.arrays[name]
        if NATURAL_ORBITAL in axes:
            return False
        signal = np.ptp(np.abs(values)) if "time" in axes else np.abs(values).max()
        return bool(error > _ALARMING_SHARE * signal and error > _ALARMING_SIZE * self.size(name))

    def relative(self, name: str, error: float) -> float:
        """`error` as a tolerance in time counts it: see `Auto`."""
        values, axes, _ = self._outcome.arrays[name]
        if NATURAL_ORBITAL in axes:
            # Where occupations meet, no accuracy fixes the orbitals.
            return 0.0
        if name == "energy":
            return error / max(float(np.ptp(values)), self.size(name))
        if name in self._observe:
            moved = float(np.ptp(values))
            return error / (moved if moved > _CONSTANT * error else self.size(name) or np.inf)
        if self._other and ("time" not in axes or name.startswith(_DISTRIBUTIONS)):
            summed = tuple(k for k, axis in enumerate(axes) if axis != "time")
            arrays = self._outcome.arrays
            each = (
                arrays[i + WEIGHTS].values if i + WEIGHTS in arrays else np.ones(n)
                for i, n in zip(axes, values.shape, strict=True)
            )
            weights = math.prod(np.ix_(*each))
            change, whole = (
                (weights * own).sum(summed).max() for own in (self._change(name), np.abs(values))
            )
            return float(change / (whole or np.inf))
        return error / (self.size(name) or np.inf)

    def worst(self, estimates: Mapping[str, float]) -> tuple[str, float]:
        """The array that a tolerance in time is hardest on, and its `relative` error."""
        known = (name for name in self._outcome.measured if name in estimates)
        errors = {name: self.relative(name, estimates[name]) for name in known}
        return max(errors.items(), key=lambda entry: entry[1], default=("", 0.0))

    def trusted_until(self, estimates: Mapping[str, float], tolerance: float) -> float:
        """The last reported time up to which the two runs agree to the tolerance."""
        if "time" not in (arrays := self._outcome.arrays) or self.worst(estimates)[1] <= tolerance:
            return 0.0
        errors = np.zeros(len(times := arrays["time"].values))
        for name in (name for name in self._outcome.measured if "time" in arrays[name].axes):
            changes = self._change(name).reshape(len(times), -1).max(axis=1)
            errors = np.maximum(errors, self.relative(name, estimates[name]) * changes / (changes.max() or 1))
        return float(times[max(0, int((errors > tolerance).argmax()) - 1)])

    def size(self, name: str) -> float:
        """What an array is measured against: an observable's spread, 1 for a probability, or its peak."""
        if name in self._observe:
            # A surface's observable may have a pole where the clamped particle never goes.
            with suppress(InputError):
                operator = self._system.operator(self._observe[name], name)
                size = float(size_of(operator, self._probabilities).spread[0])
                return size if self._outcome.wavefunction else _OCCUPIED * size
        elif name in _PROBABILITIES or name.startswith((ABSORBED, ENTROPY)):
            return 1.0
        (values, axes, _), arrays = self._outcome.arrays[name], self._outcome.arrays
        if name == "energy" and "time" in axes:
            return self._system.energy_scale
        # A flux that would not remove the whole state in the run counts as one that would.
        return max(float(np.abs(values).max()), 1 / arrays["time"].values[-1] if axes == ("time", END) else 0)

    def by_line(self, name: str, estimate: float) -> np.ndarray:
        """The error at each point of a spectrum that spans decades, and is the square of an amplitude."""
        from scipy.ndimage import maximum_filter1d

        roots = np.sqrt(np.abs(self._outcome.arrays[name].values))
        errors: Any = estimate / (2 * roots.max() + 1e-300)
        if self._other:
            change = self._share * np.abs(roots - np.sqrt(np.abs(self._other.arrays[name].values)))
            errors = maximum_filter1d(change, 1 + 2 * math.ceil(_NEARBY * len(roots)), axis=0)
        return errors * (2 * roots + errors)

    def _change(self, name: str) -> np.ndarray:
        assert self._other is not None
        values, axes, _ = self._outcome.arrays[name]
        return self._share * difference(axes, values, self._other.arrays[name].values)

    def _gap(self, residual: float) -> float:
        """The least distance between levels that are told apart, or failing that the zero-point energy."""
        gaps = np.diff(self._outcome.arrays["energy"].values)
        gaps = gaps[gaps > 1e3 * residual]
        return float(gaps.min()) if gaps.size else self._system.energy_scale

    @cached_property
    def _probabilities(self) -> dict[str, np.ndarray]:
        """Each particle's mean probabilities [1, point] in the last state and the landmarks, or even ones."""
        stored = self._outcome.wavefunction.states if self._outcome.wavefunction else {}
        states = [s for s in (*self._outcome.landmarks, *list(stored.values())[-1:]) if s is not None]
        found = {}
        for name, particle in self._system.particles.items():
            own = [s.backend.to_host(s.probabilities(name))[0].clip(0) for s in states]
            summed = np.sum(own, axis=0) + np.full(particle.grid.size, 1e-300)
            found[name] = summed[None] / summed.sum()
        return found


def distance(first: Outcome, second: Outcome) -> float:
    """The largest ‖Ψ − Φ‖ at the landmarks, phase included."""
    pairs = zip(first.landmarks, second.landmarks, strict=True)
    return max(float(abs(a.overlaps(a) + b.overlaps(b) - 2 * b.overlaps(a).real)[0]) for a, b in pairs) ** 0.5
