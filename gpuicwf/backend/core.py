"""The interface between solvers and a device, and its implementation on the CPU."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuicwf.backend import contraction, lapack, threads
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.backend.pointwise import Formula, product, sum_of_products
from gpuicwf.backend.reference import Reference

# An array on the backend's device. Host arrays are annotated `np.ndarray`.
Array: TypeAlias = Any
T = TypeVar("T")

_RECURSIVE_QR_SIZE = 5000
# From so many rows on, half the arithmetic outweighs mirroring the triangle.
_HALF_GRAM_ROWS = 192


class Backend:
    """The CPU backend. Solvers use `xp` for array code, `linalg` for factorisations and `fused` for kernels.

    The methods do the rest.
    """

    name = "numpy"
    # Small jobs are joined into arrays of about this many elements: here, what stays in a core's cache.
    batch_elements = 2**16
    # Up to this size, a few eigenpairs come sooner from a direct solver than from an iteration.
    direct_size = 400
    # So many factors, or terms, are gathered for one pass. Here each takes a pass of its own anyway.
    gathered = 1

    def __init__(self) -> None:
        self.xp: ModuleType = np
        self.linalg: Any = np.linalg
        self.fused = Reference(np)

    @cached_property
    def fft(self) -> Any:
        """The namespace of Fourier transforms. All arguments but the array go by keyword."""
        return np.fft

    def to_device(self, array: Any) -> Array:
        return self.xp.asarray(array)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def synchronize(self) -> None:
        """Wait for queued work, so that a clock read afterwards includes it."""

    def mark(self) -> Any:
        """A timestamp for when the work queued so far is done, taken without waiting for that work."""
        return time.perf_counter()

    def seconds_between(self, start: Any, stop: Any) -> float:
        """The time from one mark to a later one, on the device's clock."""
        return stop - start

    def pool_bytes(self) -> int:
        """The size of the device's memory pool. It keeps freed blocks, so it is the peak since a release."""
        return 0

    def release_memory(self) -> None:
        """Return the pool's unused blocks to the device."""

    @contextlib.contextmanager
    def memory_guard(self) -> Iterator[None]:
        """If a GPU runs out of memory inside, free the work's arrays and raise a RunError that says so."""
        yield

    def in_tiles(self, work: Callable[[int], T], elements: int) -> T:
        """work(elements), tried again with fewer elements to a tile while a GPU runs out of memory.

        `work` must be safe to repeat: it changes none of its inputs, and draws no random numbers.
        """
        return work(elements)

    def side_by_side(self, work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """map(work, items), for independent items. The CPU shares them among its BLAS's threads."""
        return threads.side_by_side(work, items)

    def free_bytes(self) -> int:
        """The memory that a run can still take on this device."""
        return free_host_bytes()

    def contract(self, subscripts: str, *operands: Array) -> Array:
        """An einsum along a cached opt_einsum path, with every pairwise sum lowered to BLAS."""
        return self.in_tiles(
            lambda limit: contraction.contract(self.xp, subscripts, *operands, memory_limit=limit),
            contraction.MEMORY_LIMIT,
        )

    def matmul(self, a: Array, b: Array) -> Array:
        """a @ b for a matrix or stack b. Real a times complex b is one real GEMM, with no copy of a."""
        if a.dtype.kind == "c" or b.dtype.kind != "c":
            return a @ b
        b = self.xp.ascontiguousarray(b, dtype=np.result_type(a.dtype, b.dtype))
        return (a @ b.view(b.real.dtype)).view(b.dtype)

    def pointwise(self, formula: Formula, *operands: Any) -> Array:
        """formula(*operands), which a GPU does in one launch. The module `pointwise` says what it may use."""
        return formula(*operands)

    def summed(self, formula: Formula, *operands: Any, axis: int | None = None) -> Array:
        """formula(*operands) summed along an axis or all, likewise in one launch."""
        return formula(*operands).sum(axis=axis)

    def product(self, factors: Sequence[Array]) -> Array:
        """The elementwise product of arrays. A single one is returned as it is."""
        return factors[0] if len(factors) == 1 else self.pointwise(product, factors)

    def sum_of_products(self, terms: Sequence[Sequence[Array]]) -> Array:
        return self.product(terms[0]) if len(terms) == 1 else self.pointwise(sum_of_products, terms)

    def accumulate(self, terms: list[list[Array]], factors: list[Array]) -> None:
        """Append a product to the `terms` of a sum, which are added up whenever enough have gathered."""
        terms.append(factors)
        if len(terms) > self.gathered:
            terms[:] = [[self.sum_of_products(terms)]]

    def factorised(self, work: Callable[..., tuple[Array, ...]], *matrices: Array) -> tuple[Array, ...]:
        """work(backend, *matrices), for work that factorises them. A GPU leaves small ones to the host."""
        return work(self, *matrices)

    def ordered(self, array: Array) -> Array:
        """An operand for `pointwise` that leaves the result in C order. A GPU's always is."""
        return np.ascontiguousarray(array)

    def brackets(self, bras: Array, kets: Array) -> Array:
        """⟨bras[a]|kets[b]⟩ as [a, b]."""
        if bras is kets and bras.dtype.kind == "c" and len(bras) >= _HALF_GRAM_ROWS:
            return self.mirror_lower(lapack.gram(bras.T).T)
        return bras.conj() @ kets.T

    def orthonormalised(self, rows: Array) -> tuple[Array, Array]:
        """Q with orthonormal rows and lower triangular L, with rows = L Q, also for dependent rows."""
        count = len(rows)
        if not 0 < count <= rows.shape[1] or rows.size < _RECURSIVE_QR_SIZE:
            return self._orthonormalised_by_qr(rows)
        # For few long rows, LAPACK's recursive QR is over twice as fast as its usual one.
        packed, block = lapack.recursive_qr(rows.T)
        lower, head = np.triu(packed[:count]).T, np.tril(packed[:count], -1) + np.eye(count)
        packed[:count] = head
        basis = (-block @ head.conj().T).T @ packed.T
        basis[:, :count] += np.eye(count)
        return basis, lower

    def _orthonormalised_by_qr(self, rows: Array) -> tuple[Array, Array]:
        span, triangle = self.linalg.qr(rows.T)
        return span.T, triangle.T

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """The ascending eigenvalues and column eigenvectors of a Hermitian matrix. It may be overwritten."""
        # The transpose is Fortran-ordered, so LAPACK works in place; it is also the conjugate.
        values, vectors = lapack.eigh(matrix.T)
        return values, vectors.conj()

    def eigh_lowest(self, matrix: Array, count: int) -> tuple[Array, Array]:
        """The lowest values (count,) and vectors, as rows (count, n), of a Hermitian matrix."""
        values, vectors = lapack.eigh_lowest(matrix, count)
        return values, vectors.T

    def cholesky(self, matrix: Array) -> Array | None:
        """The lower factor L of matrix = L L†, or None if the matrix is not positive definite."""
        upper = lapack.cholesky(matrix.T)
        return None if upper is None else upper.T

    def solve_positive(self, matrix: Array, b: Array) -> Array | None:
        """matrix⁻¹ b for a matrix b, or None if `matrix` is not positive definite."""
        lower = self.cholesky(matrix)
        return None if lower is None else self.solve_lower(lower, self.solve_lower(lower, b), adjoint=True)

    def solve_lower(self, lower: Array, b: Array, adjoint: bool = False) -> Array:
        """L⁻¹ b, or L⁻† b, for a lower triangular L and a matrix b."""
        if lower.dtype.kind != "c" and b.dtype.kind == "c":
            interleaved = self.xp.ascontiguousarray(b).view(np.float64)
            return self.xp.ascontiguousarray(self._solve_lower(lower, interleaved, adjoint)).view(b.dtype)
        return self._solve_lower(lower, b.astype(lower.dtype, copy=False), adjoint)

    def _solve_lower(self, lower: Array, b: Array, adjoint: bool) -> Array:
        # Solved as xᵀ Lᵀ = bᵀ, whose operands are already Fortran-ordered.
        return lapack.divide(b.T, lower.T, adjoint).T

    def congruence(self, lower: Array, matrix: Array) -> Array:
        """L⁻¹ M L⁻† for a Hermitian M of L's type. M may be overwritten."""
        return self.mirror_lower(lapack.congruence(matrix.T, lower.T).T)

    def mirror_lower(self, matrix: Array) -> Array:
        """Make a matrix Hermitian in place from its lower triangle."""
        strip = math.isqrt(self.batch_elements)
        for start in range(0, len(matrix), strip):
            rows, below = slice(start, start + strip), slice(start + strip, None)
            corner = matrix[rows, rows]
            matrix[rows, rows] = self.xp.tril(corner) + self.xp.tril(corner, -1).conj().T
            matrix[rows, below] = matrix[below, rows].conj().T
        return matrix
