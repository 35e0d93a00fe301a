"""Evenly spaced points with a finite Fourier basis: between two walls, and on a ring."""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import ClassVar

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.backend.fourier import transforms
from gpuicwf.formula.ranges import even_points
from gpuicwf.formula.units import PURE, Dimension
from gpuicwf.system.grids.axis import Axis, EvenAxis

# A ring of so many turns at most, or of that part of one, is an angle.
_MOST_TURNS = 12


@dataclass(frozen=True)
class BoxAxis(EvenAxis):
    """The sines that vanish at `first` and `last`, on the `count` points strictly between them."""

    kind: ClassVar[str] = "box"

    @cached_property
    def points(self) -> np.ndarray:
        return even_points(self.first, self.last, self.count + 2)[1:-1]

    @cached_property
    def spacing(self) -> float:
        return (self.last - self.first) / (self.count + 1)

    def kinetic(self, mass: float) -> np.ndarray:
        return (self._sines * self._wavenumbers**2 / (2 * mass)) @ self._sines

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        wavenumbers = xp.asarray(self._wavenumbers)
        phases = (positions - self.first)[:, None] * wavenumbers
        values = wavenumbers * xp.cos(phases) if derivative else xp.sin(phases)
        return values @ xp.asarray(self._sines) * math.sqrt(2 / (self.last - self.first))

    def waves(self) -> np.ndarray:
        return self._sines

    @property
    def _wavenumbers(self) -> np.ndarray:
        return np.pi * np.arange(1, self.count + 1) / (self.last - self.first)

    @cached_property
    def _sines(self) -> np.ndarray:
        """[wave, point], which is symmetric."""
        numbers, size = np.arange(1, self.count + 1), self.count + 1
        return np.sin(np.pi * (np.outer(numbers, numbers) % (2 * size)) / size) * math.sqrt(2 / size)


@dataclass(frozen=True)
class PeriodicAxis(EvenAxis):
    """The `count` longest waves of a ring. With an even count the shortest is a cosine, without momentum."""

    kind: ClassVar[str] = "periodic"
    toeplitz: ClassVar[bool] = True
    periodic: ClassVar[bool] = True

    @cached_property
    def points(self) -> np.ndarray:
        return even_points(self.first, self.last, self.count + 1)[:-1]

    @cached_property
    def spacing(self) -> float:
        return (self.last - self.first) / self.count

    @property
    def dimension(self) -> Dimension:
        turns = (self.last - self.first) / math.tau
        ratio = max(turns, 1 / turns)
        return PURE if ratio < _MOST_TURNS + 0.5 and abs(ratio - round(ratio)) < 1e-4 else super().dimension

    def kinetic(self, mass: float) -> np.ndarray:
        return self._circulant(self._wavenumbers**2 / (2 * mass))

    def momentum(self) -> np.ndarray:
        return -1j * self._circulant(1j * self._wavenumbers)

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        wavenumbers = xp.asarray(self._wavenumbers)
        waves = xp.exp(1j * (positions - self.first)[:, None] * wavenumbers)
        values = transforms(xp).fft(1j * wavenumbers * waves if derivative else waves, axis=1).real
        return values / (self.count * math.sqrt(self.spacing))

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.arange(2 * self.count) / 2 + 0.25
        return self.positions(places), np.full(len(places), self.spacing / 2)

    def waves(self) -> np.ndarray:
        index = np.arange(self.count)
        angles = math.tau * (np.outer((index + 1) // 2, index) % self.count) / self.count
        waves = np.where((index % 2 == 0)[:, None] & (index > 0)[:, None], np.sin(angles), np.cos(angles))
        return waves / np.linalg.norm(waves, axis=1, keepdims=True)

    def positions(self, places: Array) -> Array:
        return super().positions(places % self.count)

    @property
    def _wavenumbers(self) -> np.ndarray:
        return math.tau * np.fft.fftfreq(self.count, self.spacing)

    def _circulant(self, symbol: np.ndarray) -> np.ndarray:
        index = np.arange(self.count)
        return np.fft.ifft(symbol).real[index[:, None] - index]


@dataclass(frozen=True)
class UnrolledAxis(PeriodicAxis):
    """A ring's points with `extra` more before and after them, so that the seam is a place like any other."""

    extra: int

    @classmethod
    def of(cls, ring: Axis, extra: int) -> "UnrolledAxis":
        return cls(ring.first, ring.last, ring.count + 2 * extra, extra)

    @cached_property
    def points(self) -> np.ndarray:
        return np.pad(self._ring.points, self.extra, "wrap")

    @cached_property
    def spacing(self) -> float:
        return self._ring.spacing

    def positions(self, places: Array) -> Array:
        return self._ring.positions(places - self.extra)

    @cached_property
    def _ring(self) -> PeriodicAxis:
        return PeriodicAxis(self.first, self.last, self.count - 2 * self.extra)
