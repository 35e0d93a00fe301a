"""The routes that hold H₀ as a matrix and exponentiate it exactly, so that no wall limits their steps.

They take an electric field, for which [O, [H₀, O]] = Σ q²/m is a number. The term of a fourth-order step that
holds this commutator is then only a phase.
"""

import functools
import math
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.integrators import RUNGE_KUTTA_TIMES, chebyshev_series
from gpuicwf.methods.exact.route import EPSILON, GAUSS_NODES, TO_LEGENDRE, Problem, Route
from gpuicwf.methods.exact.spaces import GridSpace

# Taylor's series of this degree is exact to 1e-13 up to this phase.
_DEGREE, TAYLOR_PHASE = 8, 0.125
# A matrix costs as much as its size times this share in products with a vector.
MATRIX_IN_VECTORS = 0.25
_SIMPSON = np.array([1, 4, 1]) / 6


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
        self._matrices = functools.lru_cache(maxsize=3)(self._matrix)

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
        usual = math.frexp(dt / self.problem.spacing)[0] == 0.5
        if usual and self.problem.schedule.until > MATRIX_IN_VECTORS * len(self.energies) * dt:
            return rows @ self._matrices(dt).T
        return self.rows(self.turned(self.amplitudes(rows), (dt,)))

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        amplitudes = self.amplitudes(rows)
        return self.rows(self.turned(amplitudes, times))[:, None], self.rounding(amplitudes) * times[-1]

    def _matrix(self, dt: float) -> Array:
        return self.problem.backend.matmul(self.vectors, self.turned(self._adjoint, (dt,)))


class Squarings:
    """exp(−iHt) for an H with an absorber, whose eigenvectors are dear and far from orthogonal.

    Rung k is exp(−iH 2ᵏ dt) − 1, from the one below by squaring, and any time is a sum of such. With the 1,
    rounding would swamp the low energies when walls make dt tiny.
    """

    def __init__(self, problem: Problem, matrix: Array) -> None:
        self.problem, self._symmetric = problem, problem.hamiltonian.phases is None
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


class _InSpace(Route):
    dyadic, reach = True, math.inf

    def __init__(self, problem: Problem, memory: dict[str, Any], space: GridSpace) -> None:
        super().__init__(problem, memory)
        self.space = space
        self._mobility = sum(p.charge**2 / p.mass for p in problem.system.particles.values())

    def parts(self, state: Array) -> tuple[Array, float]:
        return state, self.space.missed(state, np.zeros(0))

    def review(self, parts: Array, duration: float, amplitudes: np.ndarray) -> float:
        return self.space.missed(parts, amplitudes)


class Simpson(_InSpace):
    """Exact drifts of H₀ − iΓ between the field's kicks, by Simpson's rule (Chin, Phys. Lett. A 226, 344).

    No drift runs backwards, so an absorber of any strength is stable.
    """

    nodes, batches = RUNGE_KUTTA_TIMES, True

    def __init__(self, problem: Problem, memory: dict[str, Any], space: GridSpace) -> None:
        super().__init__(problem, memory, space)
        xp, matrix, self._turn = self.xp, space.matrix(), None
        operators = [space.table(operator) for operator in problem.operators]
        if problem.damping is not None:
            damping = space.table(problem.damping)
            matrix = matrix - 1j * (xp.diag(damping) if damping.ndim == 1 else damping)
        if operators and operators[0].ndim == 2:
            # A line has one dipole, and kicks are diagonal among its eigenvectors.
            operators[0], self._turn = self.backend.eigh(operators[0])
            matrix = self._turn.T @ matrix @ self._turn
        self._operators = operators
        self._exact = Levels(problem, matrix) if problem.damping is None else Squarings(problem, matrix)

    def enter(self, parts: Array) -> Array:
        rows = self.space.restrict(parts)
        return rows if self._turn is None else self.backend.matmul(self._turn.T, rows.T).T

    def leave(self, rows: Array) -> Array:
        return self.space.lift(rows if self._turn is None else self.backend.matmul(self._turn, rows.T).T)

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        return self._exact.leap(rows, times)

    def step(self, rows: Array, dt: float, amplitudes: np.ndarray) -> Array:
        # For each node and state, the factor of each O_k and then the phase.
        factors = np.zeros((len(self._operators) + 1, 3, len(rows), 1), dtype=complex)
        factors[:-1, :, :, 0] = -1j * dt * _SIMPSON[:, None] * amplitudes.T
        factors[-1, 1, :, 0] = 1j * dt**3 / 72 * self._mobility * (amplitudes[:, 1] ** 2).sum(axis=1)
        *strengths, phase = self.backend.to_device(factors)
        kicks = self.xp.exp(sum((f * o for f, o in zip(strengths, self._operators, strict=True)), phase))
        rows = self._exact.drift(rows * kicks[0], dt / 2)
        return self._exact.drift(rows * kicks[1], dt / 2) * kicks[2]


class Filon(_InSpace):
    """Magnus steps among the levels, with ∫ f(t) exp(iω_mn t) dt O_mn taken exactly for a quadratic f.

    At a hard wall the dipole couples low levels to all the high ones. Kicks would excite those whose ω_mn is
    a multiple of 2π/dt, and these steps do not.
    """

    nodes = GAUSS_NODES

    def __init__(self, problem: Problem, memory: dict[str, Any], space: GridSpace) -> None:
        super().__init__(problem, memory, space)
        self._levels = levels = Levels(problem, space.matrix())
        self._operators, self._centres, self._radii = [], [], []
        for operator in problem.operators:
            least, most = float(operator.min()), float(operator.max())
            table = space.table(operator - (least + most) / 2)
            image = table[:, None] * levels.vectors if table.ndim == 1 else table @ levels.vectors
            self._operators.append(levels.vectors.conj().T @ image)
            self._centres.append((least + most) / 2)
            self._radii.append((most - least) / 2)
        self._tables = functools.lru_cache(maxsize=4)(self._integrals)

    def enter(self, parts: Array) -> Array:
        return self._levels.amplitudes(self.space.restrict(parts)).T

    def leave(self, rows: Array) -> Array:
        return self.space.lift(self._levels.rows(rows.T))

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        return self._levels.turned(rows.T, times).T[:, None], self._levels.rounding(rows.T) * times[-1]

    def step(self, rows: Array, dt: float, amplitudes: np.ndarray) -> Array:
        series, (half, integrals), problem = TO_LEGENDRE @ amplitudes[0], self._tables(dt), self.problem
        mean = (self.backend.to_device(series.ravel() + 0j) @ integrals).reshape(len(half), -1)
        # A power of 2 in a unit of the system's own, so that many steps share their coefficients.
        radius = 2.0 ** math.ceil(math.log2(np.abs(series).sum(axis=0) @ self._radii * dt + 1e-4)) / (dt or 1)
        allowed = max(problem.allowed(dt) / 100, 1e-16)
        rows = chebyshev_series(
            self.backend, lambda v: v @ mean.T, (-radius, radius), rows * half, dt, allowed
        )[0]
        phase = dt**3 / 12 * self._mobility * (series[0] ** 2).sum() - dt * series[0] @ self._centres
        return rows * half * complex(np.exp(1j * phase))

    def _integrals(self, dt: float) -> tuple[Array, Array]:
        """exp(−iE dt/2), and the means of P_l(s) exp(iθs) O_k over −1 < s < 1, which are iˡ j_l(θ) O_k."""
        xp, energies = self.xp, self._levels.energies
        angles = (energies[:, None] - energies) * (dt / 2)
        # The quotients cancel for small angles, and their series do not.
        small, squares = abs(angles) < 0.03, angles**2
        safe, zeroth = xp.where(small, 1.0, angles), xp.sinc(angles / np.pi)
        first = xp.where(
            small, angles * (1 / 3 - squares / 30 + squares**2 / 840), (zeroth - xp.cos(angles)) / safe
        )
        second = xp.where(small, squares * (1 / 15 - squares / 210), 3 * first / safe - zeroth)
        means = [factor * o for factor in (zeroth + 0j, 1j * first, -second + 0j) for o in self._operators]
        return xp.exp(-0.5j * dt * energies), xp.stack(means).reshape(len(means), -1)
