"""Orthogonalisers X, with X†SX = 1 for the products' overlap S, and the pseudoinverse S⁺ = XX†.

A column v among the orthonormal combinations stands for the state Σ_a (Xv)_a products[a].
"""

from dataclasses import dataclass
from typing import Protocol

from gpuicwf.backend import Array, Backend

# Eigenvalues below this share of the largest are noise.
_ROUNDING = 1e-14


class Orthogonaliser(Protocol):
    """A matrix X [product, combination] with X†SX = 1, known by what it does."""

    def matrix(self, elements: Array) -> Array:
        """X† M X. M may be overwritten."""

    def coefficients(self, columns: Array) -> Array:
        """X v."""

    def columns(self, overlaps: Array) -> Array:
        """X† b: the projection of states whose overlaps with the products are the columns b."""


@dataclass(frozen=True)
class CholeskyOrthogonaliser:
    """X = L⁻†, for the Cholesky factor L of the overlap."""

    backend: Backend
    lower: Array

    def matrix(self, elements: Array) -> Array:
        return self.backend.congruence(self.lower, elements)

    def coefficients(self, columns: Array) -> Array:
        return self.backend.solve_lower(self.lower, columns, adjoint=True)

    def columns(self, overlaps: Array) -> Array:
        return self.backend.solve_lower(self.lower, overlaps)


@dataclass(frozen=True)
class DenseOrthogonaliser:
    """X = `transform`."""

    backend: Backend
    transform: Array

    def matrix(self, elements: Array) -> Array:
        return self.transform.conj().T @ (elements @ self.transform)

    def coefficients(self, columns: Array) -> Array:
        return self.backend.matmul(self.transform, columns)

    def columns(self, overlaps: Array) -> Array:
        return self.backend.matmul(self.transform.conj().T, overlaps)


def canonical_orthogonaliser(backend: Backend, overlap: Array, cutoff: float) -> DenseOrthogonaliser:
    """X = U s^(−1/2) over the overlap's eigenvalues s above `cutoff`. XX† is its Moore-Penrose inverse."""
    values, vectors = backend.eigh(overlap)
    share = max(cutoff / float(values[-1]), _ROUNDING)
    dropped = int((values <= share * values[-1]).sum())
    return DenseOrthogonaliser(backend, backend.fused.whiten(values, vectors, share)[:, dropped:].copy())


def pseudoinverse_times(
    backend: Backend, matrix: Array, columns: Array, cutoff: float, relative: bool = False
) -> Array:
    """S⁺B for a Hermitian S, less its eigenvalues of a size below `cutoff`, or that share of the largest."""
    values, vectors = backend.eigh(matrix.copy())
    sizes = abs(values)
    share = cutoff if relative else cutoff / float(sizes.max())
    transform = backend.fused.whiten(sizes, vectors, max(share, _ROUNDING))
    signed = backend.contract("ak,k,ab->kb", transform.conj(), backend.xp.sign(values), columns)
    return backend.matmul(transform, signed)
