"""T + V on a product of axes, without its matrix: one particle's problem, or the whole system's."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.checkpoints.journal import Journal
from gpuicwf.errors import RunError
from gpuicwf.linalg.eigensolvers import MOST_ITERATIONS, block_size, davidson, vectors_held
from gpuicwf.primitives.gauge import quiet_gauge
from gpuicwf.states.grid import ExchangeSubspace
from gpuicwf.system.particle import Particle

_DENSE_SIZE = 600
# In a magnetic field, a search that takes this many iterations starts again with a wider block.
_PATIENCE = 300
_WIDENING = 6
TOLERANCE = 1e-9


def along_axis(backend: Backend, matrix: Array, vectors: Array, shape: Sequence[int], axis: int) -> Array:
    """Apply a square matrix along one axis of flat rows (k, Π shape)."""
    if axis == len(shape) - 1:
        return (vectors.reshape(-1, shape[axis]) @ matrix.T).reshape(vectors.shape)
    stacked = vectors.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
    return backend.matmul(matrix, stacked).reshape(vectors.shape)


def along_axes(backend: Backend, matrices: Sequence[Array], vectors: Array) -> Array:
    """Apply the Kronecker product of one matrix for each axis."""
    shape = [len(matrix) for matrix in matrices]
    for axis, matrix in enumerate(matrices):
        vectors = along_axis(backend, matrix, vectors, shape, axis)
    return vectors


def outer(operation: Callable[[Array, Array], Array], tables: Iterable[Array]) -> Array:
    """The flat outer sum or product of one table for each axis."""
    return functools.reduce(lambda left, right: operation(left[:, None], right).ravel(), tables)


class GridHamiltonian:
    """`kinetic` holds a matrix T_k for each axis, and `potential` is flat. Vectors are rows.

    With a vector potential, `angles` holds q ∫A_k dx_k for each axis, flat, and `phases` holds the
    U_k = exp(i angles[k]) of T = Σ U_k T_k U_k†. Without one both are None. `lowest` stays in `subspace`.
    """

    def __init__(
        self,
        backend: Backend,
        kinetic: Sequence[Array],
        potential: Array,
        angles: Sequence[Array] | None = None,
        subspace: ExchangeSubspace | None = None,
    ) -> None:
        self.backend, self.kinetic, self.potential = backend, list(kinetic), potential
        self.angles, self.subspace = angles, subspace
        self.phases = None if angles is None else [backend.xp.exp(1j * angle) for angle in angles]
        self.dtype = np.dtype(np.float64 if angles is None else np.complex128)
        self.shape = tuple(len(matrix) for matrix in kinetic)
        self.size = math.prod(self.shape)

    @classmethod
    def of(
        cls,
        backend: Backend,
        particles: Iterable[Particle],
        potential: Array,
        angles: Sequence[Array] | None = None,
        subspace: ExchangeSubspace | None = None,
    ) -> "GridHamiltonian":
        kinetic = [backend.to_device(axis.kinetic(p.mass)) for p in particles for axis in p.grid.axes]
        angles = None if angles is None else [backend.to_device(angle) for angle in angles]
        return cls(backend, kinetic, backend.to_device(potential), angles, subspace)

    def plus(self, potential: Array) -> "GridHamiltonian":
        shifted = copy.copy(self)
        shifted.potential = self.potential + potential
        return shifted

    def apply(self, vectors: Array) -> Array:
        result = (vectors * self.potential).astype(np.result_type(vectors.dtype, self.dtype), copy=False)
        for axis, matrix in enumerate(self.kinetic):
            result += self.along(axis, matrix, vectors)
        return result

    def along(self, axis: int, matrix: Array, vectors: Array) -> Array:
        """Apply U_k matrix U_k†. A function of T_k thus becomes that function of (p_k − qA_k)²/2m."""
        if self.phases is None:
            return along_axis(self.backend, matrix, vectors, self.shape, axis)
        moved = along_axis(self.backend, matrix, vectors * self.phases[axis].conj(), self.shape, axis)
        moved *= self.phases[axis]
        return moved

    @staticmethod
    def is_dense(shape: Sequence[int], count: int, dimension: float = math.inf) -> bool:
        """Whether `lowest` forms the matrix. `dimension` is that of the subspace."""
        size = math.prod(shape)
        return len(shape) == 1 or size <= _DENSE_SIZE or min(size, dimension) <= 10 * block_size(count)

    def lowest(
        self,
        count: int,
        advance: Callable[[float], None] = lambda share: None,
        tolerance: float = TOLERANCE,
        journal: Journal | None = None,
    ) -> tuple[Array, Array]:
        """The lowest energies (count,) and states (count, size)."""
        dimension, block = self.subspace.dimension if self.subspace else self.size, count
        while not self.is_dense(self.shape, block, dimension):
            # A Landau level holds many states of almost one energy. Only a block that spans it converges.
            wider = _WIDENING * block_size(block)
            room = (
                self.phases is not None and 32 * vectors_held(wider) * self.size < self.backend.free_bytes()
            )
            try:
                return self._search(
                    count, block, _PATIENCE if room else MOST_ITERATIONS, advance, tolerance, journal
                )
            except RunError as error:
                if self.phases is None:
                    raise
                if not room:
                    raise RunError(
                        "The eigensolver stalled, probably among the many equal states of a Landau level. "
                        "There is no memory to follow them all: confine the particle, or shrink the grid."
                    ) from error
            block = wider
        return self._lowest_of_matrix(count)

    def _search(
        self,
        count: int,
        block: int,
        iterations: int,
        advance: Callable[[float], None],
        tolerance: float,
        journal: Journal | None,
    ) -> tuple[Array, Array]:
        backend, xp, subspace = self.backend, self.backend.xp, self.subspace
        energies, modes, gauge = self.gauged_separable_part()
        inverse = [mode.T for mode in modes]
        allowed = subspace.ordered if subspace else xp.arange(self.size)
        lowest = allowed[xp.argsort(energies[allowed])[: block_size(block)]]
        # At least a typical gap, so that no denominator vanishes.
        spread = xp.maximum(energies[lowest[-1]] - energies[lowest[0]], 1e-6)
        denominators = xp.maximum(energies - energies[lowest[0]], 0.0) + spread

        def from_modes(amplitudes: Array) -> Array:
            vectors = along_axes(backend, inverse, amplitudes)
            return vectors if gauge is None else vectors * gauge

        def precondition(residuals: Array, _: Array) -> Array:
            residuals = residuals if gauge is None else residuals * gauge.conj()
            return from_modes(along_axes(backend, modes, residuals) / denominators)

        # Noise gives every symmetry a foothold, whichever states the separable part ranks lowest.
        noise = backend.to_device(np.random.default_rng(0).standard_normal((len(lowest), self.size)))
        start = noise * (spread / denominators) ** 2
        start *= 0.3 / xp.linalg.norm(start, axis=1)[:, None]
        start[xp.arange(len(lowest)), lowest] += 1
        tolerance = max(tolerance, 1e-14 * float(xp.abs(self.potential).max() + energies.max()))
        project = subspace.project if subspace else None
        return davidson(
            backend,
            self.apply,
            precondition,
            from_modes(start),
            count,
            tolerance,
            advance,
            project,
            iterations,
            journal,
        )

    def gauged_separable_part(self) -> tuple[Array, list[Array], Array | None]:
        """Eigenvalues (flat) and per-axis eigenvectors (rows) of a mean-field sum of one-axis terms.

        Also the flat phase, or None, with which their products resemble states of H.
        """
        xp, gauge = self.backend.xp, None
        solutions, densities = self._mean_field(self.potential)
        if self.angles is not None:
            chi, diamagnetic = quiet_gauge(self.backend, self.angles, self.kinetic, densities)
            gauge, solutions = xp.exp(1j * chi), self._mean_field(self.potential + diamagnetic)[0]
        return outer(xp.add, (values for values, _ in solutions)), [v.T for _, v in solutions], gauge

    def _mean_field(self, potential: Array) -> tuple[list[tuple[Array, Array]], list[Array]]:
        """Each axis's eigenpairs and density. Identical particles share theirs."""
        xp = self.backend.xp
        alike = self.subspace.alike if self.subspace else range(len(self.shape))
        densities, solutions = {axis: xp.full(self.shape[axis], 1 / self.shape[axis]) for axis in alike}, {}
        for _ in range(4):
            for axis in densities:
                before = outer(xp.multiply, [xp.ones(1), *(densities[k] for k in alike[:axis])])
                after = outer(xp.multiply, [xp.ones(1), *(densities[k] for k in alike[axis + 1 :])])
                mean = (before @ potential.reshape(len(before), -1)).reshape(-1, len(after)) @ after
                solutions[axis] = xp.linalg.eigh(self.kinetic[axis] + xp.diag(mean))
                densities[axis] = (solutions[axis][1][:, :2] ** 2).mean(axis=1)
        return [solutions[k] for k in alike], [densities[k] for k in alike]

    def _lowest_of_matrix(self, count: int) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        if len(self.shape) == 1:
            # Along a line every vector potential is a pure gauge.
            values, vectors = backend.eigh_lowest(self.kinetic[0] + xp.diag(self.potential), count)
            return values, vectors if self.phases is None else vectors * self.phases[0]
        if self.subspace is None:
            return backend.eigh_lowest(self.apply(xp.eye(self.size)).T, count)
        basis = self.subspace.basis()
        values, vectors = backend.eigh_lowest(backend.matmul(basis, self.apply(basis).T), count)
        return values, vectors @ basis
