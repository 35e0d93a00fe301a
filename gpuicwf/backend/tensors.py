"""Operations along the axes of functions on a product of grids, which are stored as flat rows."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpuicwf.backend.core import Array, Backend

# From so many points on, a real GEMM on a transposed copy beats a complex one.
_LONG_AXIS = 64


def along_axis(backend: Backend, matrix: Array, vectors: Array, shape: Sequence[int], axis: int) -> Array:
    """Apply a matrix along one axis of rows [row, Π shape]. It need not be square."""
    if axis == len(shape) - 1:
        if matrix.dtype.kind != "c" and vectors.dtype.kind == "c" and len(matrix) >= _LONG_AXIS:
            return backend.matmul(matrix, vectors.reshape(-1, matrix.shape[1]).T).T.reshape(
                *vectors.shape[:-1], -1
            )
        return (vectors.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*vectors.shape[:-1], -1)
    stacked = vectors.reshape(-1, matrix.shape[1], math.prod(shape[axis + 1 :]))
    return backend.matmul(matrix, stacked).reshape(*vectors.shape[:-1], -1)


def along_axes(backend: Backend, matrices: Sequence[Array], vectors: Array) -> Array:
    """Apply the Kronecker product of one square matrix for each axis to rows [row, point]."""
    shape = [len(matrix) for matrix in matrices]
    for axis, matrix in enumerate(matrices):
        vectors = along_axis(backend, matrix, vectors, shape, axis)
    return vectors


def sine_transform(backend: Backend, rows: Array) -> Array:
    """Amplitudes of the sines that vanish one spacing beyond the rows' ends. It is its own inverse."""
    xp, node = backend.xp, backend.xp.zeros_like(rows[..., :1])
    odd, waves = xp.concatenate([node, -rows, node, rows[..., ::-1]], axis=-1), slice(1, rows.shape[-1] + 1)
    if rows.dtype.kind == "c":
        return -1j * backend.fft.fft(odd, axis=-1, norm="ortho")[..., waves]
    return xp.ascontiguousarray(backend.fft.rfft(odd, axis=-1, norm="ortho")[..., waves].imag)


def joined(backend: Backend, parts: Sequence[Array], axis: int = 0) -> Array:
    """The parts concatenated. A single one is not copied."""
    return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts, axis=axis)


def outer(operation: Callable[[Array, Array], Array], tables: Iterable[Array]) -> Array:
    """The flat outer sum or product of one table for each axis."""
    return functools.reduce(lambda left, right: operation(left[:, None], right).ravel(), tables)


def schmidt_products(tensor: np.ndarray, dropped: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """A tensor as a sum of orthonormal products: descending weights, and [product, point] for each axis.

    Schmidt decompositions split off one axis after another. The part left out has at most the norm `dropped`.
    """
    factors: list[np.ndarray] = []
    weights, rest = np.ones(1), tensor.reshape(1, -1)
    for size in tensor.shape[:-1]:
        left, values, right = np.linalg.svd(rest.reshape(len(rest), size, -1), full_matrices=False)
        values = weights[:, None] * values
        ascending = np.sort(values.ravel())
        floor = ascending[np.searchsorted(np.cumsum(ascending**2), dropped**2 / (tensor.ndim - 1))]
        parent, child = np.nonzero(values >= floor)
        factors = [*(factor[parent] for factor in factors), left[parent, :, child]]
        weights, rest = values[parent, child], right[parent, child]
    order = np.argsort(-weights, kind="stable")
    return weights[order], [factor[order] for factor in (*factors, rest)]
