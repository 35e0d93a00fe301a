"""One coordinate's discrete variable representation (DVR). A new kind of grid is one subclass."""

from abc import ABC, abstractmethod
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from gpuicwf.backend import Array

# The share of the points, at each end, that counts as the edge.
_EDGE_SHARE = 0.02


class Axis(ABC):
    """`count` orthonormal functions φ_k between `first` and `last`, each zero at the others' points.

    A wavefunction is stored as its amplitudes c_k = Ψ(points[k]) √weights[k], whose squares sum to its norm,
    and a potential is diagonal. Subclasses are frozen dataclasses, so that equal axes compare equal.
    """

    # Whether the φ_k are evenly spaced sinc functions, which the methods with trajectories rely on.
    even: ClassVar[bool] = False
    first: float
    last: float
    count: int

    @property
    @abstractmethod
    def points(self) -> np.ndarray:
        """The points, ascending."""

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """The weights of the quadrature ∫ f dx = Σ_k weights[k] f(points[k])."""

    @abstractmethod
    def kinetic(self, mass: float) -> np.ndarray:
        """⟨φ_j| p²/2m |φ_k⟩, real."""

    @abstractmethod
    def momentum(self) -> np.ndarray:
        """⟨φ_j| −i ∂/∂x |φ_k⟩."""

    @abstractmethod
    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        """φ_k, or its derivative, as [position, k]. Times the amplitudes, it gives Ψ between the points."""

    @abstractmethod
    def refined(self, count: int) -> "Axis":
        """The same range with `count` points."""

    @abstractmethod
    def describe(self) -> list[Any]:
        """The numbers and words that define the axis, for records and state files."""

    @cached_property
    def spacing(self) -> float:
        """The least distance between two points, and so the shortest length that is resolved."""
        return float(np.diff(self.points).min())

    def places(self, positions: Array) -> Array:
        """Positions as fractional indices of the points."""
        return np.interp(positions, self.points, np.arange(self.count))

    def positions(self, places: Array) -> Array:
        """The inverse of `places`."""
        return np.interp(places, np.arange(self.count), self.points)

    def edge(self) -> np.ndarray:
        """Whether each point lies where a state is reflected only because the grid ends."""
        index = np.arange(self.count)
        return np.minimum(index, index[::-1]) < max(1, round(_EDGE_SHARE * self.count))

    def shortest_waves(self, count: int) -> np.ndarray:
        """The `count` orthonormal functions of highest kinetic energy, as [wave, point]."""
        return np.linalg.eigh(self.kinetic(1.0))[1].T[-count:]
