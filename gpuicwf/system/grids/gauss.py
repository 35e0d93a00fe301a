"""The points of a Gauss rule, with orthogonal polynomials for a basis: Hermite's, Lobatto's, Legendre's."""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre

from gpuicwf.backend import Array
from gpuicwf.formula.units import PURE, Dimension
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.sinc import SincAxis

# In widths: so far beyond the last point, every function of an oscillator's basis has died away.
_TAIL = 4.0


@dataclass(frozen=True)
class OscillatorAxis(Axis):
    """The lowest `count` levels of the oscillator with the ground state exp(−(x − centre)²/2 width²)."""

    kind: ClassVar[str] = "oscillator"
    count: int
    centre: float = 0.0
    width: float = 1.0

    def __post_init__(self) -> None:
        from scipy.special import roots_hermite

        points = self.centre + self.width * roots_hermite(self.count)[0]
        vars(self).update(first=float(points[0]), last=float(points[-1]), _points=points)

    @property
    def points(self) -> np.ndarray:
        return vars(self)["_points"]

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / (self._levels(self.points, self.count) ** 2).sum(axis=1)

    @property
    def extent(self) -> tuple[float, float]:
        return self.first - _TAIL * self.width, self.last + _TAIL * self.width

    def kinetic(self, mass: float) -> np.ndarray:
        """The oscillator less its potential, so that all its levels are exact.

        With the exact p² beside the points' x², the last level would fall to the middle of the spectrum.
        """
        waves, squares = self.waves(), ((self.points - self.centre) / self.width) ** 2
        return ((waves.T * (np.arange(self.count) + 0.5)) @ waves - np.diag(squares / 2)) / (
            mass * self.width**2
        )

    def momentum(self) -> np.ndarray:
        return -1j * self.waves().T @ self._slopes[:-1] @ self.waves()

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        if derivative:
            return self._levels(positions, self.count + 1) @ (self._slopes @ self.waves())
        return self._levels(positions, self.count) @ self.waves()

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        finer = self.refined(self.count + 1)
        return finer.points, finer.weights

    def waves(self) -> np.ndarray:
        return self._levels(self.points, self.count).T * np.sqrt(self.weights)

    def evenly_spaced(self) -> SincAxis:
        """Even points that hold all its levels, in position and in momentum."""
        reach = math.sqrt(2 * self.count + 1) + _TAIL / 2
        count = 2 * math.ceil(reach**2 / math.pi)
        return SincAxis(self.centre - reach * self.width, self.centre + reach * self.width, count)

    @property
    def _slopes(self) -> np.ndarray:
        """∂/∂x as [level, level], with one more row than columns."""
        lowering = np.diag(np.sqrt(np.arange(1, self.count + 1) / 2), 1)
        return (lowering - lowering.T)[:, :-1] / self.width

    def _levels(self, positions: np.ndarray, count: int) -> np.ndarray:
        """The eigenfunctions [position, level]. The Gaussian is kept as a logarithm, since it underflows."""
        x = (positions - self.centre) / self.width
        older, newer, exponent = np.zeros_like(x), np.ones_like(x), -(x**2) / 2
        found = np.empty((count, len(x)))
        for level in range(count):
            found[level] = newer * np.exp(exponent)
            following = math.sqrt(2 / (level + 1)) * x * newer - math.sqrt(level / (level + 1)) * older
            size = np.maximum(np.abs(following), 1.0)
            older, newer, exponent = newer / size, following / size, exponent + np.log(size)
        return found.T / (math.pi * self.width**2) ** 0.25


@dataclass(frozen=True)
class RadialAxis(Axis):
    """Polynomials that vanish at 0 and `last`, for u = rR(r), on the inner points of Lobatto's rule.

    That rule takes u²/r and u²/r² for polynomials too.
    """

    kind: ClassVar[str] = "radial"
    open_ends: ClassVar[tuple[bool, bool]] = (False, True)
    last: float
    count: int

    def __post_init__(self) -> None:
        vars(self).update(first=0.0)

    @cached_property
    def points(self) -> np.ndarray:
        from scipy.special import roots_jacobi

        return self.last * (roots_jacobi(self.count, 1, 1)[0] + 1) / 2

    @cached_property
    def weights(self) -> np.ndarray:
        highest = self._legendre(self.points)[:, -1] / math.sqrt((2 * self.count + 3) / self.last)
        return self.last / ((self.count + 1) * (self.count + 2) * highest**2)

    def kinetic(self, mass: float) -> np.ndarray:
        slopes = self._derivative @ self._series
        return slopes.T @ slopes / (2 * mass)

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        return self._legendre(positions) @ (self._derivative @ self._series if derivative else self._series)

    def waves(self) -> np.ndarray:
        """The polynomials in the order of their degree. Those of high kinetic energy lie at the ends."""
        roots = np.sqrt(self.weights) * self.points * (self.last - self.points)
        return np.linalg.qr(self._legendre(self.points)[:, : self.count] * roots[:, None])[0].T

    def _legendre(self, positions: np.ndarray) -> np.ndarray:
        return _legendre(2 * positions / self.last - 1, self.count + 2) * math.sqrt(2 / self.last)

    @property
    def _derivative(self) -> np.ndarray:
        return _legendre_slopes(self.count + 2) * (2 / self.last)

    @cached_property
    def _series(self) -> np.ndarray:
        """Each φ_k in orthonormal Legendre polynomials, as [degree, k]."""
        series = self._legendre(self.points).T * np.sqrt(self.weights)
        # The rule is exact for all their products but the square of the last.
        series[-1] /= 2 + 1 / (self.count + 1)
        return series


@dataclass(frozen=True)
class PolarAxis(Axis):
    """The Legendre polynomials in cos θ below the degree `count`, with the measure sin θ dθ."""

    kind: ClassVar[str] = "polar"
    cartesian: ClassVar[bool] = False
    count: int

    def __post_init__(self) -> None:
        vars(self).update(first=0.0, last=math.pi)

    @cached_property
    def points(self) -> np.ndarray:
        from scipy.special import roots_legendre

        return np.arccos(roots_legendre(self.count)[0][::-1])

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / (_legendre(np.cos(self.points), self.count) ** 2).sum(axis=1)

    @property
    def dimension(self) -> Dimension:
        return PURE

    def kinetic(self, mass: float) -> np.ndarray:
        waves, j = self.waves(), np.arange(self.count)
        return (waves.T * (j * (j + 1) / (2 * mass))) @ waves

    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        values = _legendre(np.cos(positions), self.count)
        if derivative:
            values = -np.sin(positions)[:, None] * (values @ _legendre_slopes(self.count))
        return values @ self.waves()

    def waves(self) -> np.ndarray:
        return _legendre(np.cos(self.points), self.count).T * np.sqrt(self.weights)

    def measure(self, positions: np.ndarray) -> np.ndarray:
        return np.sin(positions)


def _legendre(x: np.ndarray, count: int) -> np.ndarray:
    """The orthonormal polynomials on (−1, 1), as [x, degree]."""
    return legendre.legvander(x, count - 1) * np.sqrt(np.arange(count) + 0.5)


def _legendre_slopes(count: int) -> np.ndarray:
    """Column n holds the derivative of the orthonormal polynomial n, as a series of them."""
    degrees = np.arange(count)
    roots, steps = np.sqrt(2 * degrees + 1), degrees - degrees[:, None]
    return np.outer(roots, roots) * ((steps > 0) & (steps % 2 == 1))
