"""Motion between walls that are not separable, as a billiard's, where split steps would be far too short."""

import copy

from gpuicwf.methods.propagator import Propagator
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian

_MOST_POINTS = 5000


def needs_matrix(own: GridHamiltonian) -> bool:
    """Whether H has such walls, and is real and small enough to diagonalise."""
    return own.phases is None and own.size <= _MOST_POINTS and own.has_walls


def diagonalised(own: GridHamiltonian) -> Propagator:
    """The exact propagator, for which the whole grid counts as one axis."""
    xp = own.backend.xp
    # The propagator applies a line's gauge itself.
    matrix = own.matrix() if own.matrices or len(own.shape) > 1 else own.kinetic[0] + xp.diag(own.potential)
    # Of a copy, so that a cache may hold it under a weak key.
    return Propagator(copy.copy(own), [tuple(own.backend.linalg.eigh(matrix))], 0 * own.potential)
