"""Orthonormal bases in which H is held as a matrix: the grid itself, and its exchange-symmetric functions."""

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.exact.route import Problem
from gpuicwf.states.grid import ExchangeSubspace
from gpuicwf.system.system import System

_CHUNK_ELEMENTS = 2**21


def dimension_of(system: System) -> int:
    """The number of states on the full grid that have the exchange symmetry of the identical particles."""
    return ExchangeSubspace(Backend(), system.particles, system.groups).dimension


class GridSpace:
    """The grid's own points. `lift` takes rows [row, coordinate] to the grid, and `restrict` back."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.backend, self.xp = problem, problem.backend, problem.backend.xp
        self.dimension = problem.hamiltonian.size

    def lift(self, rows: Array) -> Array:
        return rows

    def restrict(self, rows: Array) -> Array:
        return rows

    def table(self, values: Array) -> Array:
        """A function of the positions in this basis: its diagonal if it has nothing else, or its matrix."""
        return values

    def matrix(self) -> Array:
        """H₀, as a new array."""
        xp, hamiltonian, size = self.xp, self.problem.hamiltonian, self.dimension
        if len(hamiltonian.shape) == 1:
            return hamiltonian.matrix()
        matrix, chunk = xp.empty((size, size), hamiltonian.dtype), max(1, _CHUNK_ELEMENTS // hamiltonian.size)
        for first in range(0, size, chunk):
            units = self.lift(xp.eye(min(chunk, size - first), size, k=first))
            matrix[first : first + chunk] = self.restrict(hamiltonian.apply(units)).conj()
        return matrix

    def missed(self, state: Array, amplitudes: np.ndarray) -> float:
        """The error that a state [1, point] adds to the run's by what the basis lacks, under drives f_k."""
        return 0.0


class ExchangeSpace(GridSpace):
    """One permanent or determinant of grid points for each ordered configuration of identical particles."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        xp, subspace = self.xp, problem.hamiltonian.subspace
        assert subspace is not None
        self.dimension, self._ordered = subspace.dimension, subspace.ordered
        # Projecting spreads each configuration's number over its permutations, with their signs.
        marked = xp.zeros((2, problem.hamiltonian.size))
        marked[0, self._ordered], marked[1, self._ordered] = 1.0, xp.arange(self.dimension) * 1.0
        shares, numbers = subspace.project(marked)
        # Where fermions coincide, the projection leaves only rounding.
        shares = shares * (abs(shares) > 0.5 * shares[self._ordered].min())
        self._owners = xp.rint(numbers / xp.where(shares == 0, np.inf, shares)).astype(xp.int64)
        self._weights = xp.sign(shares) * xp.sqrt(abs(shares))

    def lift(self, rows: Array) -> Array:
        return rows.take(self._owners, axis=1) * self._weights

    def restrict(self, rows: Array) -> Array:
        return rows.take(self._ordered, axis=1) / self._weights[self._ordered]

    def table(self, values: Array) -> Array:
        return values[self._ordered]
