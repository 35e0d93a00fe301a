"""exp(−iHt) for an H that is held as a matrix, at a cost that does not depend on its highest energy."""

import functools
import math

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.exact.route import EPSILON, Problem

# Taylor's series of this degree is exact to 1e-13 up to this phase.
_DEGREE, TAYLOR_PHASE = 8, 0.125
# A matrix costs as much as its size times this share in products with a vector.
MATRIX_IN_VECTORS = 0.25


class Levels:
    """exp(−iHt) from the eigenstates of a Hermitian H, on rows [row, coordinate]."""

    def __init__(self, problem: Problem, matrix: Array) -> None:
        self.problem, backend = problem, problem.backend
        highest = float(abs(matrix.diagonal()).max())
        # Every level is rounded as coarsely as the highest. Below walls, the others are found again.
        again = (
            highest > 100 * problem.fastest
            and EPSILON * highest * problem.schedule.until > problem.accuracy / 100
        )
        self.energies, self.vectors = backend.eigh(matrix.copy() if again else matrix)
        if again:
            count = int((self.energies < 30 * problem.fastest).sum())
            low, highest = self.vectors[:, :count], 30 * problem.fastest
            self.energies[:count], mixing = backend.eigh(low.conj().T @ (matrix @ low))
            self.vectors[:, :count] = low @ mixing
        self._rounding = EPSILON * backend.xp.maximum(self.energies, highest)
        self._adjoint = self.vectors.conj().T if self.vectors.dtype.kind == "c" else self.vectors.T
        self._matrices = functools.lru_cache(maxsize=3)(self.matrix)

    def amplitudes(self, rows: Array) -> Array:
        """As [level, row]. `rows` is the inverse."""
        return self.problem.backend.matmul(self._adjoint, rows.T)

    def rows(self, amplitudes: Array) -> Array:
        backend = self.problem.backend
        return backend.xp.ascontiguousarray(backend.matmul(self.vectors, amplitudes).T)

    def turned(self, amplitudes: Array, times: tuple[float, ...]) -> Array:
        backend = self.problem.backend
        return amplitudes * backend.xp.exp(-1j * self.energies[:, None] * backend.to_device(np.array(times)))

    def rounding(self, amplitudes: Array) -> float:
        """The error in a unit of time, from the rounding of the levels."""
        return self.problem.norm(self._rounding[:, None] * amplitudes)

    def drift(self, rows: Array, dt: float) -> Array:
        usual = len(rows) == 1 and math.frexp(dt / self.problem.spacing)[0] == 0.5
        if usual and self.problem.schedule.until > MATRIX_IN_VECTORS * len(self.energies) * dt:
            return rows @ self._matrices(dt).T
        return self.rows(self.turned(self.amplitudes(rows), (dt,)))

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        amplitudes = self.amplitudes(rows)
        return self.rows(self.turned(amplitudes, times))[:, None], self.rounding(amplitudes) * times[-1]

    def matrix(self, dt: float) -> Array:
        return self.problem.backend.matmul(self.vectors, self.turned(self._adjoint, (dt,)))


class Squarings:
    """exp(−iHt) for an H with an absorber, whose eigenvectors are dear and far from orthogonal.

    Rung k is exp(−iH 2ᵏ dt) − 1, from the one below by squaring, and any time is a sum of such. With the 1,
    rounding would swamp the low energies when walls make dt tiny.
    """

    def __init__(self, problem: Problem, matrix: Array) -> None:
        self.problem, self._symmetric = problem, problem.hamiltonian.dtype.kind != "c"
        phase = float(abs(matrix).sum(axis=1).max()) * problem.spacing
        self._dt = problem.spacing / 2.0 ** math.ceil(math.log2(phase / TAYLOR_PHASE))
        self._generator = first = -1j * self._dt * matrix
        second = self._square(first)
        powers = [first, second, first @ second, self._square(second)]
        low, high = (sum(p / math.factorial(k) for k, p in enumerate(powers, start)) for start in (1, 5))
        self._rungs = [low + powers[-1] @ high]
        # A higher rung would cost more than it saves in the whole run.
        worth = problem.schedule.until / (MATRIX_IN_VECTORS * len(matrix) * self._dt)
        self._top = max(0, math.floor(math.log2(worth)))

    def drift(self, rows: Array, dt: float) -> Array:
        whole, rest = divmod(dt / self._dt, 1)
        repeats, bits = divmod(int(whole), 2**self._top)
        for k in [k for k in range(bits.bit_length()) if bits >> k & 1] + [self._top] * repeats:
            while len(self._rungs) <= k:
                self._rungs.append(2 * self._rungs[-1] + self._square(self._rungs[-1]))
                self.problem.context.advance(None)
            rows = rows + rows @ self._rungs[k].T
        term = rows
        for k in range(1, _DEGREE + 1) if rest else ():
            term = term @ self._generator.T * (rest / k)
            rows = rows + term
        return rows

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        found = [rows]
        for dt in np.diff([0.0, *times]).tolist():
            found.append(self.drift(found[-1], self.problem.snapped(dt)))
        return self.problem.backend.xp.stack(found[1:]), EPSILON * self.problem.fastest * times[-1]

    def _square(self, matrix: Array) -> Array:
        # BLAS takes half the time for a product with the transpose.
        return matrix @ (matrix.T if self._symmetric else matrix)
