"""Orthonormal bases for sets of vectors, which are rows, and batches of a matrix's diagonal blocks."""

from collections import defaultdict
from functools import partial

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import over_root

# A Gram matrix cannot resolve directions weaker than this, relative to the strongest.
_RESOLUTION = 1e-14
# Unit vectors whose Gram matrix has no lower eigenvalue are made orthonormal to rounding in one pass.
_INDEPENDENT = 1e-2
# cuSOLVER's eigensolver for stacks is fast only up to this size.
_LARGEST_STACKED = 32


def row_norms(backend: Backend, vectors: Array) -> Array:
    return backend.xp.linalg.norm(vectors, axis=-1)


def new_directions(backend: Backend, vectors: Array, basis: Array, floor: float) -> Array:
    """Orthonormal rows for what `vectors` add to the orthonormal `basis`, where that exceeds `floor`."""
    vectors = vectors.astype(np.result_type(vectors.dtype, basis.dtype), copy=False)
    # The second pass removes what rounding left of the basis after the first one's rescaling.
    for least in (floor, 0.5):
        if not len(vectors):
            break
        vectors = vectors - (vectors @ basis.conj().T) @ basis if len(basis) else vectors
        (mixing,) = backend.factorised(partial(_whitening, least**2), backend.brackets(vectors, vectors))
        vectors = mixing.T @ vectors if mixing.size else vectors[:0]
    return vectors


def _whitening(floor: float, backend: Backend, gram: Array) -> tuple[Array]:
    weights, mixing = backend.linalg.eigh(gram)
    found = backend.to_host(weights)
    kept = slice(np.count_nonzero(found <= max(floor, _RESOLUTION * found[-1])), None)
    return (backend.pointwise(over_root, mixing[:, kept], weights[kept]),)


def added_directions(backend: Backend, vectors: Array, basis: Array) -> Array:
    """The `new_directions` of vectors of any length, in one pass if they are far from dependent."""
    if not len(vectors):
        return vectors
    norms = row_overlaps(vectors, vectors) ** 0.5 + 1e-300
    rest = vectors - (vectors @ basis.conj().T) @ basis if len(basis) else vectors
    weights, mixing = backend.linalg.eigh(rest.conj() @ rest.T / norms / norms[:, None])
    if not float(weights[0]) > _INDEPENDENT:
        return new_directions(backend, vectors / norms[:, None], basis, 1e-10)
    return (mixing / (norms[:, None] * weights**0.5)).T @ rest


def row_overlaps(bras: Array, kets: Array) -> Array:
    """The real part of each row's with its partner."""
    return (bras.conj()[:, None] @ kets[:, :, None])[:, 0, 0].real


def leading_rows(backend: Backend, matrix: Array, dropped: float) -> tuple[Array, Array]:
    """Squared singular values, falling, and their rows. Those left out sum to `dropped` at most."""
    is_wide = matrix.shape[0] < matrix.shape[1]
    if min(matrix.shape) <= _LARGEST_STACKED or dropped < 100 * _RESOLUTION:
        left, values, rows = backend.linalg.svd(matrix.T if is_wide else matrix, full_matrices=False)
        weights, rows, is_wide = values**2, left.T if is_wide else rows, False
    else:
        weights, vectors = backend.eigh(matrix.conj() @ matrix.T if is_wide else matrix.T @ matrix.conj())
        weights, rows = abs(weights[::-1]), vectors.T[::-1]
    count = max(1, int((weights[::-1].cumsum() > dropped).sum()))
    if is_wide:
        rows = backend.orthonormalised(rows[:count] @ matrix)[0]
    return weights[:count], rows[:count]


def sketched_rows(
    backend: Backend, matrix: Array, count: int, floor: float, random: np.random.Generator
) -> Array:
    """About the `count` leading right singular vectors, as far as their squared values exceed `floor`."""
    if len(matrix) > (width := 2 * count + 8):
        sketch = backend.to_device(random.standard_normal((width, len(matrix)))) @ matrix
        matrix = backend.orthonormalised(sketch @ matrix.conj().T)[0] @ matrix
    weights, vectors = backend.linalg.eigh(matrix.conj() @ matrix.T)
    kept = min(count, int((weights > floor + _RESOLUTION * weights[-1]).sum()))
    return (vectors[:, ::-1][:, :kept] / weights[::-1][:kept] ** 0.5).T @ matrix


def tie_break(backend: Backend, size: int) -> Array:
    """Weights just below 1 that favour earlier items, so that rounding never decides between equals.

    Without them, mirror-image samples would be chosen differently on each backend.
    """
    return backend.xp.linspace(1, 1 - 1e-3, size + 1)[:-1]


def most_independent(backend: Backend, vectors: Array, count: int) -> Array:
    """Indices of up to `count` rows, each the farthest from the span of those before it."""
    vectors = vectors * tie_break(backend, len(vectors))[:, None]
    gram = vectors.conj() @ vectors.T
    pivots, _ = backend.fused.pivoted_cholesky(gram, 1e-4 * float(gram.diagonal().real.max()))
    return pivots[:count]


class Batch:
    """Blocks of similar size as one stack, padded with zeros to the largest. A lone block stays a view."""

    def __init__(self, backend: Backend, starts: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> None:
        offsets = np.arange(sizes.max())
        inside = offsets < sizes[:, None]
        # For each row of the flattened stack, its row of the matrix, or −1 for padding.
        self.sources = np.where(inside, starts[:, None] + offsets, -1).ravel()
        self._mask: Array | None = None
        if len(sizes) == 1:
            self._rows: Array = slice(int(starts[0]), int(starts[0] + sizes[0]))
            self.values: Array = float(values[0])
        else:
            self._rows = backend.to_device(np.maximum(self.sources, 0).reshape(inside.shape))
            self._mask = backend.to_device(1.0 * inside[:, :, None])
            self._square_mask = self._mask * self._mask.mT
            self.values = backend.to_device(values[:, None, None])

    def rows(self, matrix: Array) -> Array:
        """The blocks' rows of a matrix, as [block, row, column]."""
        return matrix[self._rows] if self._mask is None else matrix[self._rows] * self._mask

    def squares(self, matrix: Array) -> Array:
        """The diagonal blocks of a matrix, as [block, row, row]."""
        if self._mask is None:
            return matrix[self._rows, self._rows]
        return matrix[self._rows[:, :, None], self._rows[:, None, :]] * self._square_mask


class Blocks:
    """Consecutive blocks of the given `sizes`, sorted into `batches`. `values` has a number for each."""

    def __init__(self, backend: Backend, sizes: np.ndarray, values: np.ndarray) -> None:
        starts, alike = np.cumsum(sizes) - sizes, defaultdict(list)
        for index, size in enumerate(sizes.tolist()):
            if size:
                # Within a batch, sizes differ by less than a factor of two.
                alike[(size - 1).bit_length() if size <= _LARGEST_STACKED else -1 - index].append(index)
        self.batches = [Batch(backend, starts[k], sizes[k], values[k]) for k in alike.values()]
        sources = np.concatenate([batch.sources for batch in self.batches])
        order = np.argsort(sources)[np.count_nonzero(sources < 0) :]
        self._xp = backend.xp
        self._order = None if np.array_equal(sources, np.arange(len(sources))) else backend.to_device(order)

    def joined(self, stacks: list[Array]) -> Array:
        """The inverse of taking each batch's `rows`."""
        parts = [stack.reshape(-1, stack.shape[-1]) for stack in stacks]
        rows = parts[0] if len(parts) == 1 else self._xp.concatenate(parts)
        return rows if self._order is None else rows[self._order]
