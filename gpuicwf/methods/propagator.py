"""exp(−iH dt) for one particle, or for any Hamiltonian on a product of axes."""

import functools
from collections.abc import Sequence

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.backend.tensors import along_axes, outer
from gpuicwf.linalg.integrators import chebyshev_series
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian

_SERIES_ERROR = 1e-14


class Propagator:
    """H = H₀ + remainder, where H₀ = Σ_k (T_k + v_k(x_k)) is applied exactly, axis by axis.

    `modes[k]` holds the eigenvalues and columns of term k. In a magnetic field, or with matrices,
    several axes do not commute: then there are no modes and no remainder, and a series applies H itself.
    Rows are [function, point].
    """

    def __init__(
        self, hamiltonian: GridHamiltonian, modes: list[tuple[Array, ...]], remainder: Array
    ) -> None:
        self.hamiltonian, self.modes, self.remainder = hamiltonian, modes, remainder
        self.backend, self.xp = hamiltonian.backend, hamiltonian.backend.xp
        self._bounds = (0.0, 0.0) if modes else hamiltonian.bounds()
        # Enough for a checked pair of split steps.
        self._matrices = functools.lru_cache(maxsize=12)(self._axis_matrices)
        self._kicks = functools.lru_cache(maxsize=8)(self._simpson_kicks)

    @classmethod
    def of(cls, hamiltonian: GridHamiltonian, potentials: Sequence[Array]) -> "Propagator":
        """The propagator whose H₀ has the one-axis `potentials` v_k."""
        xp = hamiltonian.backend.xp
        if (hamiltonian.phases is not None or hamiltonian.matrices) and len(potentials) > 1:
            return cls(hamiltonian, [], 0 * hamiltonian.potential)
        if hamiltonian.matrices:
            return cls(
                hamiltonian,
                [tuple(hamiltonian.backend.linalg.eigh(hamiltonian.matrix()))],
                0 * hamiltonian.potential,
            )
        terms = zip(hamiltonian.kinetic, potentials, strict=True)
        modes = [
            tuple(hamiltonian.backend.linalg.eigh(kinetic + xp.diag(potential)))
            for kinetic, potential in terms
        ]
        return cls(hamiltonian, modes, hamiltonian.potential - outer(xp.add, potentials))

    def separable(self, rows: Array, dt: float) -> Array:
        """exp(−iH₀ dt) rows."""
        # Modes that were found with matrices have the gauge in them.
        phases = None if self.hamiltonian.matrices else self.hamiltonian.phases
        if not self.modes:
            apply = self.hamiltonian.apply
            return chebyshev_series(self.backend, apply, self._bounds, rows, dt, _SERIES_ERROR)[0]
        if len(self.modes) > 1:
            return along_axes(self.backend, self.matrices(dt), rows)
        # Along a line every vector potential is a pure gauge.
        rows = self._on_line(rows if phases is None else rows * phases[0].conj(), dt)
        return rows if phases is None else rows * phases[0]

    def whole(self, rows: Array, dt: float) -> Array:
        """exp(−iH dt) rows, with the remainder by Simpson's rule. A line must have no remainder."""
        if len(self.modes) <= 1:
            return self.separable(rows, dt)
        ends, middle = self._kicks(rounded(dt))
        rows = self.separable(rows * ends, dt / 2) * middle
        return self.separable(rows, dt / 2) * ends

    def matrices(self, dt: float) -> list[Array]:
        """exp(−i (T_k + v_k) dt) for each axis."""
        return self._matrices(rounded(dt))

    def _axis_matrices(self, dt: float) -> list[Array]:
        backend, turned = self.backend, self._turned
        return [backend.matmul(v, turned(backend.ordered(v.conj().T), e[:, None], dt)) for e, v in self.modes]

    def _turned(self, amplitudes: Array, energies: Array, dt: float) -> Array:
        return self.backend.pointwise(phased, amplitudes, energies, dt)

    def _simpson_kicks(self, dt: float) -> tuple[Array, Array]:
        ends = self.xp.exp(-1j * dt / 6 * self.remainder)
        return ends, ends**4

    def _on_line(self, rows: Array, dt: float) -> Array:
        backend, xp, ((energies, vectors),) = self.backend, self.xp, self.modes
        if len(energies) <= len(rows) or len(energies) ** 3 <= backend.batch_elements:
            return rows @ self.matrices(dt)[0].T
        # Two real GEMMs, where forming the matrix for each new dt would take the cube of the points.
        amplitudes = backend.matmul(vectors.conj().T, xp.ascontiguousarray(rows.T, dtype=complex))
        moved = backend.matmul(vectors, self._turned(amplitudes, energies[:, None], dt))
        return xp.ascontiguousarray(moved.T, dtype=complex)


def phased(amplitudes: Array, energies: Array, dt: float) -> Array:
    """The formula of amplitudes · exp(−i energies dt)."""
    return amplitudes * np.exp(-1j * dt * energies)


def rounded(dt: float) -> float:
    """`dt` to 13 digits, so that steps which are equal but for rounding share their tables."""
    return float(f"{dt:.12e}")
