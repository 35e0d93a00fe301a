"""The evenly spaced grid: sinc functions, after Colbert and Miller, J. Chem. Phys. 96, 1982 (1992)."""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.formula.ranges import even_points
from gpuicwf.system.grids.axis import EvenAxis


@dataclass(frozen=True)
class SincAxis(EvenAxis):
    """φ_k(x) = sinc((x − points[k])/Δ)/√Δ, at `count` points Δ apart with both ends included."""

    toeplitz: ClassVar[bool] = True
    open_ends: ClassVar[tuple[bool, bool]] = (True, True)

    @cached_property
    def points(self) -> np.ndarray:
        return even_points(self.first, self.last, self.count)

    @cached_property
    def spacing(self) -> float:
        return (self.last - self.first) / (self.count - 1)

    def kinetic(self, mass: float) -> np.ndarray:
        distance = np.arange(self.count)
        row = 2 * (-1.0) ** distance / np.maximum(distance, 1) ** 2
        row[0] = math.pi**2 / 3
        both = np.concatenate([row[:0:-1], row]) / (2 * mass * self.spacing**2)
        return np.lib.stride_tricks.sliding_window_view(both, self.count)[::-1].copy()

    def momentum(self) -> np.ndarray:
        distance = np.subtract.outer(np.arange(self.count), np.arange(self.count))
        return -1j * (-1.0) ** distance * np.sign(distance) / (np.abs(distance).clip(1) * self.spacing)

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        offset = self.places(positions)[:, None] - xp.arange(self.count)
        values = xp.sinc(offset)
        if derivative:
            # Close to a point the quotient cancels, and its series does not.
            close, series = xp.abs(offset) < 1e-3, np.pi**2 * offset * (np.pi**2 * offset**2 / 30 - 1 / 3)
            quotient = (xp.cos(np.pi * offset) - values) / xp.where(close, 1.0, offset)
            values = xp.where(close, series, quotient) / self.spacing
        return values / math.sqrt(self.spacing)

    def refined(self, count: int) -> "SincAxis":
        return SincAxis(self.first, self.last, count)

    def describe(self) -> list[Any]:
        return [self.first, self.last, self.count]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.arange(2 * self.count - 2) / 2 + 0.25
        return self.positions(places), np.full(len(places), self.spacing / 2)

    def waves(self) -> np.ndarray:
        return self.shortest_waves(self.count)

    def shortest_waves(self, count: int) -> np.ndarray:
        """Sines that vanish just outside the grid, so that a state which leans on a wall is still smooth."""
        numbers, size = np.arange(self.count - count, self.count) + 1, self.count + 1
        return np.sin(np.pi * np.outer(numbers, np.arange(1, size)) / size) * math.sqrt(2 / size)


@dataclass(frozen=True)
class OpenAxis(SincAxis):
    """A range whose count the verbs choose. `count` is only where their search begins."""

    def describe(self) -> list[Any]:
        return [self.first, self.last]
