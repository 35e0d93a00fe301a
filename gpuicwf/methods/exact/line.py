"""The low levels of one particle on a long line, whose matrix is dear to diagonalise.

Finite differences are tridiagonal, and give their low levels cheaply. Those span nearly the same space as the
sinc grid's. They lack a few short waves at each step, wall and edge, which residuals of the true H supply.
This work is done on the host, so that its basis is the same on every backend.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import RunError
from gpuicwf.linalg.eigensolvers import Monitor, block_size, davidson
from gpuicwf.linalg.subspaces import new_directions
from gpuicwf.methods.exact.kinetic import toeplitz
from gpuicwf.methods.exact.route import Inadequate, Problem, axes_of
from gpuicwf.methods.exact.spaces import GridSpace
from gpuicwf.primitives.grid_hamiltonian import TOLERANCE, GridHamiltonian
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.system import System

PROBES, ROUNDS = 8, 14
# The share of the accuracy that the missing part of a state may have.
_MISSING = 0.2
# Levels above so many times the highest kinetic energy lie in walls, and would only bring rounding errors.
_HIGHEST = 30
_MOST_ITERATIONS = 60
_HOST = Backend()


def is_line(system: System) -> bool:
    """Whether H is a Toeplitz matrix plus a diagonal."""
    (axis, _), *others = axes_of(system)
    return (
        not others
        and isinstance(axis, SincAxis)
        and not system.is_magnetic
        and not system.potential.split()[1]
    )


def is_long_line(system: System, count: int) -> bool:
    """Whether `Line.lowest` finds so many levels sooner than a direct solver."""
    return axes_of(system)[0][0].count > 400 + 12 * block_size(count) and is_line(system)


class Line:
    """H on rows [row, point] on the host: exactly, by FFT, and roughly, by finite differences."""

    def __init__(self, hamiltonian: GridHamiltonian) -> None:
        self._hamiltonian, to_host = hamiltonian, hamiltonian.backend.to_host
        row, self._potential = to_host(hamiltonian.kinetic[0][0]), to_host(hamiltonian.potential)
        self._kinetic, self._hop = toeplitz(_HOST, row, hamiltonian.shape, 0), row[0] * 3 / math.pi**2

    def apply(self, rows: np.ndarray) -> np.ndarray:
        moved = self._kinetic(rows)
        return (moved if rows.dtype.kind == "c" else moved.real) + self._potential * rows

    def rough_levels(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        from scipy.linalg import eigh_tridiagonal

        diagonal, beside = self._potential / self._hop + 2, np.full(len(self._potential) - 1, -1.0)
        levels, vectors = eigh_tridiagonal(
            diagonal, beside, False, "i", (0, count - 1), lapack_driver="stemr"
        )
        return levels * self._hop, np.ascontiguousarray(vectors.T)

    def roughly_solved(self, rows: np.ndarray, shift: Any) -> np.ndarray:
        """(H − shift)⁻¹ on rows, for a number or a diagonal."""
        from scipy.linalg import solve_banded

        bands = np.full((3, rows.shape[1]), -self._hop, dtype=np.result_type(shift, float))
        bands[1] = 2 * self._hop + self._potential - shift
        return solve_banded((1, 1), bands, rows.T, check_finite=False).T

    def lowest(self, count: int, monitor: Monitor) -> tuple[Array, Array]:
        """As `GridHamiltonian.lowest`, which answers if this search stalls."""
        hamiltonian, (levels, start) = self._hamiltonian, self.rough_levels(block_size(count) + 2)
        shift = levels[0] - max(levels[-1] - levels[0], hamiltonian.scale) / 4
        rounding = 1e-13 * (self._hop + abs(levels[0])) + 1e-16 * self._potential.max()
        tolerance = max(TOLERANCE, rounding / hamiltonian.scale)

        def precondition(residuals: np.ndarray, _: np.ndarray) -> np.ndarray:
            return self.roughly_solved(residuals, shift)

        with suppress(RunError):
            search = partial(davidson, _HOST, self.apply, precondition, start, count, tolerance)
            found = search(Monitor(monitor.advance), iterations=_MOST_ITERATIONS, unit=hamiltonian.scale)
            return hamiltonian.backend.to_device(found[0]), hamiltonian.backend.to_device(found[1])
        return hamiltonian.lowest(count, monitor=monitor)


class LineSpace(GridSpace):
    """The lowest `memory["levels"]` levels and their corrections. Too few of them are doubled."""

    def __init__(self, problem: Problem, memory: dict[str, Any]) -> None:
        super().__init__(problem)
        self._memory, self._line, to_host = memory, Line(problem.hamiltonian), problem.backend.to_host
        self._absorber = 0j if problem.damping is None else -1j * to_host(problem.damping)
        self._operators = [to_host(operator) for operator in problem.operators]
        levels, rows = self._line.rough_levels(memory["levels"])
        self._bottom, self._top = levels[0], levels[-1]
        self._energies, self._rows = self._diagonalised(*self._completed(rows))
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
        rows, memory, line = self.backend.to_host(state), self._memory, self._line
        added = sum((f * o for f, o in zip(amplitudes, self._operators, strict=False)), self._absorber)
        inside = rows - (outside := _outside(self._rows, rows))
        # The levels just above the basis may be in resonance with those just below.
        shift = self._top + 0.1j * (self._top - self._bottom) - self._absorber
        coupled = line.roughly_solved(_outside(self._rows, line.apply(inside) + added * inside), shift)
        size = float(np.linalg.norm(outside) + np.linalg.norm(coupled))
        if size > _MISSING * self.problem.accuracy:
            memory["levels"] *= 2
            raise Inadequate
        before, memory["missed"] = memory.get("missed", 0.0), max(size, memory.get("missed", 0.0))
        return 2 * (memory["missed"] - before)

    def _completed(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add to the basis until (H − z)⁻¹ keeps random low states in it. Returns it, and H₀ in it."""
        from scipy.linalg import lu_factor, lu_solve

        line, random, wanted = self._line, np.random.default_rng(0), len(basis) // 2
        width, tolerance = (self._top - self._bottom) / 4, 0.1 * _MISSING * self.problem.accuracy
        shift = self._bottom + 1j * width
        # The absorber in full, and a little of each drive.
        added = self._absorber + sum(width * (o - o.mean()) / (np.ptp(o) or 1) for o in self._operators)
        matrix, other = basis @ line.apply(basis).T, _between(basis, added, basis)
        low = _HOST.eigh(matrix.copy())[1][:, :wanted]
        for _ in range(ROUNDS):
            probes = np.zeros((len(basis), PROBES), dtype=complex)
            probes[: len(low)] = low @ random.standard_normal((wanted, PROBES)) / math.sqrt(wanted)
            # Two solves, since the first leaves what the probe lacks in its result.
            factors = lu_factor(matrix + other - shift * np.eye(len(basis)), check_finite=False)
            found = _HOST.matmul(basis.T, lu_solve(factors, lu_solve(factors, probes * width) * width)).T
            missing = line.roughly_solved(
                _outside(basis, line.apply(found) + added * found), shift - self._absorber
            )
            if np.linalg.norm(missing, axis=1).max() < tolerance:
                break
            fresh = new_directions(_HOST, np.concatenate([missing.real, missing.imag]), basis, tolerance / 4)
            if not len(fresh):
                break
            basis = np.concatenate([basis, fresh])
            matrix = _bordered(matrix, line.apply(fresh) @ basis.T)
            other = _bordered(other, _between(fresh, added, basis))
            self.problem.context.advance(None)
        return basis, matrix

    def _diagonalised(self, basis: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels and their rows, without those in walls. Those round the rest, so it is done again."""
        energies, mixing = _HOST.eigh(matrix)
        kept = energies < _HIGHEST * self.problem.fastest + self._top
        basis = mixing[:, kept].T @ basis
        return (
            (energies, basis) if kept.all() else self._diagonalised(basis, basis @ self._line.apply(basis).T)
        )


def _outside(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows - _HOST.matmul(basis.T, _HOST.matmul(basis, rows.T)).T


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
