"""What every form of state answers. A new form is one subclass, and nothing else asks which form it has.

A *slice* is a function of one particle, and a *product* has one slice for each particle. Amplitudes on a
grid are normalised as vectors: their squares are probabilities, not densities.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.system.operator import Operator

# Takes one particle's functions [function, point] to others on the same grid.
Transform = Callable[[Array], Array]
# P, which exchanges pairs of particles on equal grids. It maps each of them to its partner.
Exchange = Mapping[str, str]
NO_WAVEFUNCTION = "This method follows independent trajectories and has no wavefunction. Use another."


class States(ABC):
    """Several states of one system. Results are on the device, and their first axis is the state."""

    # An ensemble of trajectories has means and densities, but no overlaps, values or slices.
    has_wavefunction: ClassVar[bool] = True
    # Whether `as_products` costs nothing, and whether a state stays as small when it is projected on a spin.
    is_in_products: ClassVar[bool] = False
    keeps_size_in_spin: ClassVar[bool] = False

    @property
    @abstractmethod
    def backend(self) -> Backend: ...

    @property
    def classical(self) -> Collection[str]:
        """The particles that have only positions."""
        return ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, chosen: slice) -> "States": ...

    @abstractmethod
    def single(self, index: int) -> "States":
        """One of the states, in a copy that does not keep the others in memory."""

    @abstractmethod
    def norm(self) -> Array:
        """⟨Ψ|Ψ⟩."""

    @abstractmethod
    def expect(self, operator: Operator) -> Array:
        """⟨Ψ|O|Ψ⟩ (Eq. 15)."""

    @abstractmethod
    def reduced_density(self, particle: str) -> Array:
        """A particle's reduced density matrix, as F[state, k, point] with ρ(x, x′) = Σ_k F_k(x) F_k*(x′)."""

    def probabilities(self, particle: str) -> Array:
        """The diagonal of ρ, as [state, point]."""
        return (abs(self.reduced_density(particle)) ** 2).sum(axis=1)

    @abstractmethod
    def pair_probabilities(self, first: str, second: str) -> Array:
        """The joint probability of two particles' points, as [state, point, point]."""

    @abstractmethod
    def surface_shares(self, surfaces: "Surfaces") -> tuple[Any, Array, Array]:
        """A single state's projections χ_n(R) on adiabatic states: indices of points R, and two [R, n].

        The first sums to the population of surface n (Eq. 57). The second is |χ_n(R)|² as a probability.
        """

    # What follows needs a wavefunction.

    @abstractmethod
    def overlaps(self, bra: "States") -> Array:
        """⟨bra|Ψ⟩, for a single `bra` of any form."""

    @abstractmethod
    def exchange(self, exchange: Exchange) -> Array:
        """⟨Ψ_s|P|Ψ_t⟩ as [s, t]. With groups, only a sum that they leave unchanged has a meaning."""

    @abstractmethod
    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> "States":
        """The states Σ_P Σ_s P Ψ_s mixing[s, t], for `terms` (P, mixing) that make each one's norm 1."""

    @abstractmethod
    def slices_through(self, rows: Mapping[str, Array], free: Iterable[str]) -> dict[str, Array]:
        """The first state's conditional wavefunctions (Eq. 3), as [sample, point] for each of `free`.

        Each other particle is contracted with its `rows` [sample, point], such as a grid's interpolation.
        """

    @abstractmethod
    def transformed(self, transforms: Mapping[str, Transform]) -> "States":
        """The states with a unitary applied to some particles. Members of a group may get different ones."""

    @abstractmethod
    def draw(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Samples of the first state's |Ψ|², as each particle's flat grid indices on the host."""

    @abstractmethod
    def on_grid(self) -> Array:
        """The amplitudes [state, joint point], with the particles in the system's order."""

    @abstractmethod
    def as_products(self) -> Any:
        """The first state at least, as `ProductStates`."""

    def as_tree(self) -> Any:
        """The states' `Network`, if they are a tree."""
        return None

    @property
    def original(self) -> "States":
        """The states as they were given, if these stand in for another form. They may differ by a factor."""
        return self

    @abstractmethod
    def record(self, named: Callable[[Array], str]) -> dict[str, Any]:
        """The states' entry in a state file, with each array replaced by the name that `named` gives it."""

    @abstractmethod
    def footprint(self) -> tuple[int, float]:
        """The number of terms in the sum that each state is, and the bytes that keeping one takes."""


class Surfaces(NamedTuple):
    """The adiabatic states of the particle `name`, as bras: ⟨Φ_n(R)| = coefficients[R, n] @ basis.

    R runs over the joint points of the other particles, whose grids have these `sizes`.
    """

    name: str
    sizes: dict[str, int]
    basis: Array
    coefficients: Array

    def shares(self, backend: Backend, slices: Array, points: Any = slice(None)) -> Array:
        """|⟨Φ_n(R)|slice⟩|² as [R, n], for slices [R, function of the basis] at the chosen `points`."""
        return abs(backend.matmul(self.coefficients[points], slices[:, :, None])[:, :, 0]) ** 2


def stratified(count: int, random: np.random.Generator) -> np.ndarray:
    """One uniform number from each of `count` equal parts of (0, 1), in random order."""
    return (random.permutation(count) + random.random(count)) / count
