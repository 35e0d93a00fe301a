"""The kinetic energy, and functions of it, along one axis of the full grid: by FFT or by matrix products."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axis
from gpuicwf.methods.exact.route import Problem, axes_of

AlongAxis = Callable[[Array], Array]

# From so many points, folding a matrix saves more than its passes over the state cost.
FOLDED_POINTS = 160
# An FFT beats the matrix from so many points: on a line, and where there are other axes.
_FFT_POINTS = (200, 700)


def fft_length(points: int) -> int:
    """A length with small factors, in which a circular convolution of so many points does not wrap."""
    return min(odd << max(0, math.ceil(math.log2((2 * points - 1) / odd))) for odd in (1, 3, 5, 9, 15, 25))


def uses_fft(shape: Sequence[int], axis: int) -> bool:
    return shape[axis] >= _FFT_POINTS[len(shape) > 1]


def toeplitz(backend: Backend, row: Array, shape: Sequence[int], axis: int) -> AlongAxis:
    """The symmetric Toeplitz matrix with this first row, exactly: it is a corner of a larger circulant."""
    xp, points, later = backend.xp, len(row), math.prod(shape[axis + 1 :])
    length = fft_length(points)
    symbol = backend.fft.fft(xp.concatenate([row, xp.zeros(length - 2 * points + 1), row[:0:-1]])).real + 0j

    def apply(rows: Array) -> Array:
        waves = backend.fft.fft(rows.reshape(-1, points, later), n=length, axis=1)
        waves *= symbol[:, None]
        image = backend.fft.ifft(waves, axis=1)[:, :points].reshape(rows.shape)
        return image if rows.dtype.kind == "c" else image.real

    return apply


def dense(
    backend: Backend, matrix: Array, shape: Sequence[int], axis: int, mirrored: bool, real_rows: bool = False
) -> AlongAxis:
    """Any matrix. One that is `mirrored` keeps even and odd parts apart, at half the work."""
    xp, points, later = backend.xp, len(matrix), math.prod(shape[axis + 1 :])
    matrix = matrix.astype(complex, copy=False) if later == 1 and not real_rows else matrix
    if not mirrored or points < FOLDED_POINTS:
        return lambda rows: along_axis(backend, matrix, rows, shape, axis)
    half = (points + 1) // 2
    near, far = matrix[:half, :half], matrix[:half, ::-1][:, :half]
    even, odd, folded = (near + far) / 2, (near - far) / 2, [*shape[:axis], half, *shape[axis + 1 :]]
    # A middle point belongs to both halves.
    even[:, -1] /= 1 + points % 2

    def apply(rows: Array) -> Array:
        stack = rows.reshape(-1, points, later)
        left, right, result = stack[:, :half], stack[:, ::-1][:, :half], xp.empty_like(stack)
        evens = along_axis(backend, even, left + right, folded, axis).reshape(left.shape)
        odds = along_axis(backend, odd, left - right, folded, axis).reshape(left.shape)
        xp.add(evens, odds, out=result[:, :half])
        xp.subtract(evens, odds, out=result[:, ::-1][:, :half])
        return result.reshape(rows.shape)

    return apply


def in_gauge(problem: Problem, axis: int, operator: AlongAxis) -> AlongAxis:
    """A function of p along an axis becomes that function of p − qA."""
    if (phases := problem.hamiltonian.phases) is None:
        return operator
    return lambda rows: operator(rows * phases[axis].conj()) * phases[axis]


class Sweep:
    """Applies a diagonal, the kinetic energy and the matrices of H₀ to rows [row, point].

    Those are complex, unless `real_rows`. The last axes are done in blocks that stay in the cache.
    """

    def __init__(self, problem: Problem, real_rows: bool = False) -> None:
        backend, hamiltonian, shape = problem.backend, problem.hamiltonian, problem.hamiltonian.shape
        fitting = (k for k in range(len(shape)) if math.prod(shape[k:]) <= backend.batch_elements // 2)
        first = next(fitting, 0) if hamiltonian.phases is None else 0
        self._xp, self._width = backend.xp, math.prod(shape[first:])
        self._block = max(1, backend.batch_elements // 2 // self._width)
        self._whole: list[AlongAxis] = [term.apply for term in hamiltonian.matrices]
        self._blocked: list[AlongAxis] = []
        for k, ((axis, _), matrix) in enumerate(
            zip(axes_of(problem.system), hamiltonian.kinetic, strict=True)
        ):
            if axis.discrete:
                continue
            if axis.toeplitz and uses_fft(shape, k):
                term = toeplitz(backend, matrix[0], shape, k)
            else:
                term = dense(backend, matrix, shape, k, axis.even, real_rows)
            (self._whole if k < first else self._blocked).append(in_gauge(problem, k, term))

    def __call__(self, rows: Array, diagonal: Array) -> Array:
        if rows.size <= self._block * self._width:
            image = rows * diagonal
            for term in (*self._blocked, *self._whole):
                image += term(rows)
            return image
        xp, shape = self._xp, (-1, self._width)
        lines, others = rows.reshape(shape), [term(rows).reshape(shape) for term in self._whole]
        diagonal = xp.broadcast_to(xp.asarray(diagonal), rows.shape).reshape(shape)
        image = xp.empty(
            lines.shape, dtype=np.result_type(rows.dtype, diagonal.dtype, *(o.dtype for o in others))
        )
        for block in (slice(k, k + self._block) for k in range(0, len(lines), self._block)):
            part = xp.multiply(lines[block], diagonal[block], out=image[block])
            for term in self._blocked:
                part += term(lines[block])
            for other in others:
                part += other[block]
        return image.reshape(rows.shape)
