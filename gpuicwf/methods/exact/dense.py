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
from gpuicwf.methods.exact.exponentials import Levels, Squarings
from gpuicwf.methods.exact.route import GAUSS_NODES, TO_LEGENDRE, Problem, Route
from gpuicwf.methods.exact.spaces import GridSpace

_SIMPSON = np.array([1, 4, 1]) / 6


class _InSpace(Route):
    # For the grid's shortest waves the commutator is no number, and their error is of the second order.
    dyadic, reach, error_share = True, math.inf, 1 / 4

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
