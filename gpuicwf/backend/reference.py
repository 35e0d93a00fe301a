"""Each fused operation in plain array code: the CPU path, and the reference for its CUDA kernel.

Arrays are float64 or complex128, in any memory order. Where inputs mix the two, the result is complex.
"""

import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend.linalg import checked_linalg
from gpuicwf.backend.minors import minors
from gpuicwf.backend.threads import side_by_side

# Rows of pair features formed at once are sized to stay within this many elements.
_FEATURE_ELEMENTS = 2**20
# One elementwise pass over a tile costs about as much as this many extra columns of a GEMM.
_PASS_COST = 24
# The number of tabulated phases. Between two, two terms of the series of cos and sin are exact to rounding.
_DIVISIONS = 2**14
_ANGLE = 2 * np.pi / _DIVISIONS
# Elements worked on at once, so that every pass stays in the cache.
_CHUNK = 2**13
# Diagonalising so many takes milliseconds, which is worth a thread.
_STACK_ELEMENTS = 2**14
# A norm below this has underflowed in its square.
_FAINT = 1e-150


class Reference:
    """The fused operations on the array namespace `xp`."""

    def __init__(self, xp: ModuleType) -> None:
        self.xp, self.linalg = xp, checked_linalg(xp)

    def conditional_potentials(self, out: Any, own: Any, others: Any, points: Any) -> None:
        """out[s, x] += Σ_l own[l, x] Π_p others[l, points[s, p]].

        out (S, n) is C-contiguous; own is (L, n); others (L, m) holds the partners' factors side by side,
        and the int64 points (S, P) index its columns.
        """
        out += others[:, points].prod(axis=2).T @ own

    def conditional_phase(self, slices: Any, own: Any, strengths: Any, dt: float) -> Any:
        """slices[s, x] · exp(−i dt Σ_l strengths[s, l] own[l, x]), as a new complex array.

        own (L, n) and strengths (S, L) are real.
        """
        if self.xp is np:
            return _times_phase(slices, -dt * strengths, own)
        return slices * self.xp.exp(-1j * dt * (strengths @ own))

    def bohmian_velocity(self, slices: Any, places: Any, shape: Sequence[int], floor: float) -> Any:
        """Im(ψ* ∇ψ)/(|ψ|² + floor) of each slice (S, Π shape) at its own position (S, axes), within ±π.

        Lengths are in grid spacings, and ψ is the sum of sinc functions through the slice's values.
        """
        xp = self.xp
        # Row 0 is the value, and row k the derivative along the k-th of the axes summed so far.
        parts = slices.reshape(len(slices), 1, -1)
        for axis, count in enumerate(shape):
            nearest = xp.rint(places[:, axis, None])
            rest, whole = places[:, axis, None] - nearest, nearest - xp.arange(count)
            sign, close = 1 - 2 * xp.mod(whole, 2), xp.abs(whole + rest) < 1e-4
            inverse = 1 / xp.where(close, 1.0, whole + rest)
            sine, cosine = xp.sin(np.pi * rest) / np.pi, xp.cos(np.pi * rest)
            weights = xp.where(close, 1 - (np.pi * rest) ** 2 / 6, sign * inverse * sine)
            slopes = xp.where(close, -(np.pi**2) / 3 * rest, (sign * cosine - weights) * inverse)
            rows = xp.stack([weights, slopes], axis=1).astype(slices.dtype)[:, None]
            both = rows @ parts.reshape(len(slices), axis + 1, count, -1)
            parts = xp.concatenate([both[:, :, 0], both[:, :1, 1]], axis=1)
        value, gradient = parts[:, :1, 0], parts[:, 1:, 0]
        return xp.clip((value.conj() * gradient).imag / (xp.abs(value) ** 2 + floor), -np.pi, np.pi)

    def lowest_eigenpairs(self, matrices: Any, count: int) -> tuple[Any, Any]:
        """The lowest `count` values (B, count), ascending, and vectors (B, count, d) of Hermitian (B, d, d).

        The phase of each vector is arbitrary.
        """

        def lowest(stack: Any) -> tuple[Any, Any]:
            values, vectors = self.linalg.eigh(stack)
            return values[:, :count].copy(), vectors[:, :, :count].transpose(0, 2, 1).copy()

        if self.xp is not np or matrices.size < 2 * _STACK_ELEMENTS:
            return lowest(matrices)
        stacks = np.array_split(matrices, min(len(matrices), matrices.size // _STACK_ELEMENTS))
        values, vectors = zip(*side_by_side(lowest, stacks), strict=True)
        return np.concatenate(values), np.concatenate(vectors)

    def overlap_tile(self, bras: Sequence[Any], kets: Sequence[Any]) -> Any:
        """tile[a, b] = Π_i ⟨bras[i][a] | kets[i][b]⟩, for bras[i] (A, d_i) and kets[i] (B, d_i)."""
        dtype = np.result_type(*(part.dtype for part in (*bras, *kets)))
        tile = (bras[0].conj() @ kets[0].T).astype(dtype, copy=False)
        for bra, ket in zip(bras[1:], kets[1:], strict=True):
            tile *= bra.conj() @ ket.T
        return tile

    def coupling_tile(self, out: Any, weight: Any | None, bras: Sequence[Any], kets: Sequence[Any]) -> None:
        """out[a, b] += weight[a, b] Σ_l Π_i ⟨bras[i][a] | kets[i][b, l]⟩.

        out (A, B) is C-contiguous; weight is (A, B), or None for 1.
        bras[i] is (A, d_i), and kets[i] is (B, L, d_i).
        """
        rank, sizes = kets[0].shape[1], [bra.shape[1] for bra in bras]
        if len(bras) == 2 and math.prod(sizes) < rank * (sum(sizes) + 2 * _PASS_COST):
            tile = self._pair_tile(bras, kets)
        else:
            tile = self.overlap_tile(bras, [ket[:, 0] for ket in kets])
            for term in range(1, rank):
                tile += self.overlap_tile(bras, [ket[:, term] for ket in kets])
        if weight is not None:
            tile = tile.astype(np.result_type(tile.dtype, weight.dtype), copy=False)
            tile *= weight
        out += tile

    def _pair_tile(self, bras: Sequence[Any], kets: Sequence[Any]) -> Any:
        """The tile for two particles as one GEMM, after the sum over l is taken in their product space."""
        summed = (kets[0].transpose(0, 2, 1) @ kets[1]).reshape(len(kets[0]), -1)
        dtype = np.result_type(summed.dtype, *(bra.dtype for bra in bras))
        tile = self.xp.empty((len(bras[0]), len(summed)), dtype=dtype)
        rows = max(1, _FEATURE_ELEMENTS // summed.shape[1])
        for start in range(0, len(tile), rows):
            first, second = (bra[start : start + rows].conj() for bra in bras)
            features = self.xp.einsum("ap,aq->apq", first, second).reshape(len(first), -1)
            self.xp.matmul(features, summed.T, out=tile[start : start + rows])
        return tile

    def minors(self, grams: Any, order: int, sign: int) -> Any:
        """out[I, J, m] = sign^(ΣI + ΣJ) · the minor of grams[:, :, m] without rows I and columns J.

        A minor is a determinant for sign −1 and a permanent for +1. grams is (n, n, M), and I and J run over
        `itertools.combinations(range(n), order)`, for an order up to 3 and n. Matrices may be singular.
        """
        return minors(self.xp, grams, order, sign)

    def pivoted_cholesky(self, block: Any, floor: float) -> tuple[Any, Any]:
        """Factor a Hermitian semidefinite block (b, b), largest pivot first, while pivots exceed `floor`.

        Returns the int64 pivots (r,) and the lower triangular L (r, r) with block[pivots][:, pivots] = L L†.
        Of equal pivots the first is taken. The block is left as it was.
        """
        xp = self.xp
        remaining = block.diagonal().real.copy()
        columns = xp.zeros(block.shape, dtype=block.dtype)
        pivots: list[int] = []
        for rank in range(len(block)):
            pivot = int(remaining.argmax())
            height = float(remaining[pivot])
            if not height > floor:
                break
            column = (block[:, pivot] - columns[:rank, pivot].conj() @ columns[:rank]) / math.sqrt(height)
            column[pivot] = math.sqrt(height)
            columns[rank] = column
            remaining -= (column * column.conj()).real
            remaining[pivot] = -math.inf
            pivots.append(pivot)
        order = xp.asarray(np.array(pivots, dtype=np.int64))
        return order, xp.tril(columns[: len(pivots), order].T)

    def downdate_diagonal(self, diagonal: Any, panel: Any) -> None:
        """diagonal[k] −= Σ_j |panel[k, j]|², for a real contiguous diagonal (K,) and a panel (K, b)."""
        diagonal -= (panel * panel.conj()).real.sum(axis=1)

    def unit_rows(self, rows: Any, instead: Any | None = None) -> tuple[Any, Any]:
        """The norms (R,) of rows (R, n), and the rows with norm 1.

        A row that vanishes stays so, or gives way to its unit row in `instead`.
        """
        norms = self.xp.linalg.norm(rows, axis=1)
        kept = rows if instead is None else rows + _FAINT * instead
        return norms, kept * (1 / (norms + _FAINT))[:, None]

    def gather_rows(self, rows: Any, index: Any, weights: Any) -> Any:
        """out[r] = Σ_k weights[r, k] rows[index[r, k]], for an int32 index and real weights, both (R, K)."""
        xp, (count, width) = self.xp, index.shape
        if xp is not np or count * rows.shape[1] <= _CHUNK // width:
            out = xp.zeros((count, rows.shape[1]), dtype=rows.dtype)
            for k in range(width):
                out += weights[:, k, None] * rows[index[:, k]]
            return out
        # SciPy's compiled loop makes one pass where array code makes three.
        from scipy.sparse import csr_array

        starts = np.arange(0, index.size + 1, width, dtype=np.int32 if index.size < 2**31 else np.int64)
        matrix = csr_array((weights.ravel(), index.ravel(), starts), shape=(count, len(rows)))
        return (matrix @ np.ascontiguousarray(rows).view(np.float64)).view(rows.dtype)

    def whiten(self, values: Any, vectors: Any, cutoff: float) -> Any:
        """X with X X† the Moore-Penrose inverse of the matrix with eigenvalues (K,) and vectors (K, K).

        X[:, k] = vectors[:, k] / √values[k], or zero where values[k] ≤ cutoff · max(values).
        """
        xp = self.xp
        kept = values > cutoff * values.max()
        return vectors * (kept / xp.sqrt(xp.where(kept, values, 1.0)))


@functools.cache
def _roots_of_unity() -> np.ndarray:
    return np.exp(1j * _ANGLE * np.fft.fftfreq(_DIVISIONS, 1 / _DIVISIONS))


def _times_phase(values: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """values · exp(i left @ right), as a tabulated phase times a short series in what remains."""
    angles = (left / _ANGLE) @ right
    out = np.empty(angles.shape, dtype=complex)
    flat = angles.ravel(), np.broadcast_to(values, out.shape).ravel(), out.ravel()
    # An angle that is not finite has no index, but its remainder still makes the result NaN.
    with np.errstate(invalid="ignore"):
        for start in range(0, out.size, _CHUNK):
            rest, amplitudes, result = (array[start : start + _CHUNK] for array in flat)
            nearest = np.rint(rest)
            rest -= nearest
            square = rest * rest
            np.subtract(1, square * (_ANGLE**2 / 2), out=result.real)
            np.multiply(rest, _ANGLE - square * (_ANGLE**3 / 6), out=result.imag)
            result *= _roots_of_unity().take(nearest.astype(np.int64) & (_DIVISIONS - 1))
            result *= amplitudes
    return out
