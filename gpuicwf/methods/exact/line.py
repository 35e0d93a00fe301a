"""A small basis for the low energies of one particle on a long line, whose matrix is dear to diagonalise.

Finite differences are tridiagonal, and give their low levels cheaply. Those span nearly the same space as the
sinc grid's. They lack a few short waves at each step, wall and edge, which residuals of the true H supply.
The basis is built on the host, so that it is the same on every backend.
"""

import math
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.subspaces import new_directions
from gpuicwf.methods.exact.kinetic import toeplitz
from gpuicwf.methods.exact.route import Inadequate, Problem
from gpuicwf.methods.exact.spaces import GridSpace

PROBES, ROUNDS = 8, 14
# The share of the accuracy that the missing part of a state may have.
_MISSING = 0.2
# Levels above so many times the highest kinetic energy lie in walls, and would only bring rounding errors.
_HIGHEST = 30


class LineSpace(GridSpace):
    """The lowest `memory["levels"]` levels and their corrections. Too few of them are doubled."""

    def __init__(self, problem: Problem, memory: dict[str, Any]) -> None:
        from scipy.linalg import eigh_tridiagonal

        super().__init__(problem)
        self._memory, to_host, hamiltonian = memory, problem.backend.to_host, problem.hamiltonian
        row, self._potential = to_host(hamiltonian.kinetic[0][0]), to_host(hamiltonian.potential)
        self._kinetic, self._hop = toeplitz(Backend(), row, hamiltonian.shape, 0), row[0] * 3 / math.pi**2
        self._damping = 0.0 if problem.damping is None else to_host(problem.damping)
        self._operators = [to_host(operator) for operator in problem.operators]
        levels, vectors = eigh_tridiagonal(
            self._potential / self._hop + 2,
            np.full(len(row) - 1, -1.0),
            select="i",
            select_range=(0, memory["levels"] - 1),
            lapack_driver="stemr",
        )
        self._bottom, self._top = levels[0] * self._hop, levels[-1] * self._hop
        self._energies, self._rows = self._completed(np.ascontiguousarray(vectors.T))
        self._basis, self.dimension = self.backend.to_device(self._rows), len(self._rows)

    def lift(self, rows: Array) -> Array:
        return self.xp.ascontiguousarray(self.backend.matmul(self._basis.T, rows.T).T)

    def restrict(self, rows: Array) -> Array:
        return self.xp.ascontiguousarray(self.backend.matmul(self._basis, rows.T).T)

    def table(self, values: Array) -> Array:
        return (self._basis * values) @ self._basis.T

    def matrix(self) -> Array:
        return self.xp.diag(self.backend.to_device(self._energies))

    def missed(self, state: Array, amplitudes: np.ndarray) -> float:
        """The state's part outside the basis, and what H adds there to first order. The largest counts."""
        rows, memory = self.backend.to_host(state), self._memory
        potential = self._potential - 1j * self._damping
        potential = sum(
            (f * operator for f, operator in zip(amplitudes, self._operators, strict=False)), potential
        )
        inside = rows - (outside := _outside(self._rows, rows))
        residual = _outside(self._rows, self._kinetic(inside) + potential * inside)
        # The levels just above the basis may be in resonance with those just below.
        shift = self._top + 0.1j * (self._top - self._bottom)
        size = np.linalg.norm(outside) + np.linalg.norm(self._solved(residual, shift))
        if size > _MISSING * self.problem.accuracy:
            memory["levels"] *= 2
            raise Inadequate
        before, memory["missed"] = memory.get("missed", 0.0), max(float(size), memory.get("missed", 0.0))
        return 2 * (memory["missed"] - before)

    def _completed(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add to the basis until (H − z)⁻¹ keeps random low states in it. Returns the levels of H₀ there."""
        from scipy.linalg import lu_factor, lu_solve

        host, random, wanted = Backend(), np.random.default_rng(0), len(basis) // 2
        width, tolerance = (self._top - self._bottom) / 4, 0.2 * _MISSING * self.problem.accuracy
        shift = self._bottom + 1j * width
        # The absorber in full, and a little of each drive.
        added = -1j * self._damping + sum(width * (o - o.mean()) / (np.ptp(o) or 1) for o in self._operators)
        matrix, other = basis @ self._apply(basis).T, _between(basis, added, basis)
        mixing = host.eigh(matrix.copy())[1]
        for _ in range(ROUNDS):
            probes = np.zeros((len(basis), PROBES))
            probes[: len(mixing)] = mixing[:, :wanted] @ random.standard_normal((wanted, PROBES))
            found = probes * (width / math.sqrt(wanted)) + 0j
            # Two solves, since the first leaves what the probe lacks in its result.
            factors = lu_factor(matrix + other - shift * np.eye(len(basis)), check_finite=False)
            found = host.matmul(basis.T, lu_solve(factors, lu_solve(factors, found) * width)).T
            missing = self._solved(_outside(basis, self._apply(found) + added * found), shift)
            if np.linalg.norm(missing, axis=1).max() < tolerance:
                break
            fresh = new_directions(host, np.concatenate([missing.real, missing.imag]), basis, tolerance / 4)
            if not len(fresh):
                break
            basis = np.concatenate([basis, fresh])
            matrix = _bordered(matrix, self._apply(fresh) @ basis.T)
            other = _bordered(other, _between(fresh, added, basis))
            self.problem.context.advance(None)
        # Twice, since the first rounds its levels as coarsely as its highest.
        for highest in (_HIGHEST * self.problem.fastest + self._top, np.inf):
            energies, mixing = host.eigh(matrix)
            energies, basis = energies[energies < highest], mixing[:, energies < highest].T @ basis
            if len(basis) == len(matrix):
                break
            matrix = basis @ self._apply(basis).T
        return energies, basis

    def _apply(self, rows: np.ndarray) -> np.ndarray:
        moved = self._kinetic(rows)
        return (moved if rows.dtype.kind == "c" else moved.real) + self._potential * rows

    def _solved(self, rows: np.ndarray, shift: complex) -> np.ndarray:
        """(H − iΓ − shift)⁻¹ on rows, with finite differences for the kinetic energy."""
        from scipy.linalg import solve_banded

        bands = np.full((3, rows.shape[1]), -self._hop, dtype=complex)
        bands[1] = 2 * self._hop + self._potential - 1j * self._damping - shift
        return solve_banded((1, 1), bands, rows.T, check_finite=False).T


def _outside(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    matmul = Backend().matmul
    return rows - matmul(basis.T, matmul(basis, rows.T)).T


def _between(left: np.ndarray, values: Any, right: np.ndarray) -> np.ndarray:
    """The matrix of complex `values` between real rows."""
    total = np.zeros((len(left), len(right)), dtype=complex)
    for unit, part in ((1, np.real(values)), (1j, np.imag(values))):
        if np.any(part):
            total += unit * ((left * part) @ right.T)
    return total


def _bordered(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A symmetric matrix with further rows, and their columns."""
    return np.block([[matrix, rows[:, : len(matrix)].T], [rows]])
