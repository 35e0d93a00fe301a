"""One coordinate's discrete variable representation (DVR). A new kind of grid is one subclass."""

import dataclasses
from abc import ABC, abstractmethod
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar, cast

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.formula.units import DIMENSIONS, Dimension

# The share of the points, at each end, that counts as the edge.
_EDGE_SHARE = 0.02


class Axis(ABC):
    """`count` orthonormal functions φ_k between `first` and `last`, each zero at the others' points.

    A wavefunction is stored as its amplitudes c_k = Ψ(points[k]) √weights[k], whose squares sum to its norm,
    and a potential is diagonal. Subclasses are frozen dataclasses, so that equal axes compare equal. Their
    fields are the keys of a grid's table in a job.
    """

    # Its name in a job.
    kind: ClassVar[str]
    # Whether the points are evenly spaced, and whether the kinetic energy then depends on distances alone.
    even: ClassVar[bool] = False
    toeplitz: ClassVar[bool] = False
    # Whether `last` is `first` again.
    periodic: ClassVar[bool] = False
    # Whether the points are all that there is, with no continuum that they stand for.
    discrete: ClassVar[bool] = False
    # For each end, whether a state may be reflected there only because the grid stops.
    open_ends: ClassVar[tuple[bool, bool]] = (False, False)
    # Whether the measure is dx, so that −i ∂/∂x is Hermitian and the axis can be one of a particle's several.
    cartesian: ClassVar[bool] = True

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
        """The weights of the quadrature ∫ f measure dx = Σ_k weights[k] f(points[k])."""

    @abstractmethod
    def kinetic(self, mass: float) -> np.ndarray:
        """⟨φ_j| p²/2m |φ_k⟩, real."""

    @abstractmethod
    def interpolation(self, positions: Array, derivative: bool = False, xp: ModuleType = np) -> Array:
        """φ_k, or its derivative, as [position, k]. Times the amplitudes, it gives Ψ between the points."""

    def momentum(self) -> np.ndarray:
        """⟨φ_j| −i ∂/∂x |φ_k⟩."""
        nodes, weights = self.quadrature()
        slopes = (self.interpolation(nodes).T * weights) @ self.interpolation(nodes, derivative=True)
        return -0.5j * (slopes - slopes.T)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that are fine enough for ∫ φ_j′ f φ_k′ dx."""
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(2 * self.count + 16)
        half = (self.last - self.first) / 2
        return self.first + half * (nodes + 1), half * weights

    def waves(self) -> np.ndarray:
        """Orthonormal functions [wave, point], in which a smooth state's amplitudes fall off quickly."""
        return np.linalg.eigh(self.kinetic(1.0))[1].T

    def shortest_waves(self, count: int) -> np.ndarray:
        """The last `count` of the `waves`."""
        return self.waves()[-count:]

    def measure(self, positions: np.ndarray) -> np.ndarray:
        """What a density is multiplied by before it is integrated over the coordinate."""
        return np.ones(np.shape(positions))

    def refined(self, count: int) -> "Axis":
        """The same kind and range with `count` points."""
        return dataclasses.replace(cast(Any, self), count=count)

    def describe(self) -> Any:
        """The axis as a job gives it, for records and state files."""
        return {"kind": self.kind, **dataclasses.asdict(cast(Any, self))}

    @property
    def dimension(self) -> Dimension:
        """The physical dimension of the coordinate."""
        return DIMENSIONS["length"]

    @cached_property
    def spacing(self) -> float:
        """The least distance between two points, and so the shortest length that is resolved."""
        return float(np.diff(self.points).min())

    @cached_property
    def widest(self) -> float:
        """The largest distance between two points."""
        return float(np.diff(self.points).max())

    @property
    def extent(self) -> tuple[float, float]:
        """The range in which a state has values."""
        return self.first, self.last

    def places(self, positions: Array) -> Array:
        """Positions as fractional indices of the points."""
        return np.interp(positions, self.points, np.arange(self.count))

    def positions(self, places: Array) -> Array:
        """The inverse of `places`. Uneven points go on for one index, to the ends of the `extent`."""
        return np.interp(places, np.arange(-1, self.count + 1), np.insert(self.extent, 1, self.points))

    def edge(self) -> np.ndarray:
        """Whether each point lies where a state is reflected only because the grid ends."""
        reach = max(_EDGE_SHARE * (self.last - self.first), self.last - self.points[-1])
        return (self.last - self.points <= reach) & self.open_ends[1]


@dataclasses.dataclass(frozen=True)
class EvenAxis(Axis):
    """`count` points one `spacing` apart. Each kind says where they lie between `first` and `last`."""

    even: ClassVar[bool] = True
    first: float
    last: float
    count: int

    @property
    def weights(self) -> np.ndarray:
        return np.full(self.count, self.spacing)

    @cached_property
    def widest(self) -> float:
        return self.spacing

    def places(self, positions: Array) -> Array:
        return (positions - float(self.points[0])) / self.spacing

    def positions(self, places: Array) -> Array:
        return float(self.points[0]) + places * self.spacing

    def edge(self) -> np.ndarray:
        near = np.arange(self.count) < max(1, round(_EDGE_SHARE * self.count))
        return (near & self.open_ends[0]) | (near[::-1] & self.open_ends[1])
