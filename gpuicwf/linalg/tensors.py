"""Operations along the axes of functions on a product of grids, which are stored as flat rows."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

from gpuicwf.backend import Array, Backend


def along_axis(backend: Backend, matrix: Array, vectors: Array, shape: Sequence[int], axis: int) -> Array:
    """Apply a square matrix along one axis of flat rows (k, Π shape)."""
    if axis == len(shape) - 1:
        return (vectors.reshape(-1, shape[axis]) @ matrix.T).reshape(vectors.shape)
    stacked = vectors.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
    return backend.matmul(matrix, stacked).reshape(vectors.shape)


def along_axes(backend: Backend, matrices: Sequence[Array], vectors: Array) -> Array:
    """Apply the Kronecker product of one matrix for each axis."""
    shape = [len(matrix) for matrix in matrices]
    for axis, matrix in enumerate(matrices):
        vectors = along_axis(backend, matrix, vectors, shape, axis)
    return vectors


def outer(operation: Callable[[Array, Array], Array], tables: Iterable[Array]) -> Array:
    """The flat outer sum or product of one table for each axis."""
    return functools.reduce(lambda left, right: operation(left[:, None], right).ravel(), tables)
