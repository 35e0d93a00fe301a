"""What every form of state answers."""

from typing import Protocol

from gpuicwf.backend import Array
from gpuicwf.system.operator import Operator


class States(Protocol):
    """Several wavefunctions of one system. Results are on the device, one entry for each state."""

    def __len__(self) -> int: ...

    def __getitem__(self, chosen: slice) -> "States": ...

    def norm(self) -> Array:
        """⟨Ψ|Ψ⟩."""

    def expect(self, operator: Operator) -> Array: ...

    def probabilities(self, particle: str) -> Array:
        """The probability of each of a particle's grid points, shape (states, points)."""

    def pair_probabilities(self, first: str, second: str) -> Array:
        """The same for two particles jointly, shape (states, points, points)."""

    def single(self, index: int) -> "States":
        """One of the states, in a copy that does not keep the others in memory."""
