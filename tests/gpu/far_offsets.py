"""A small case at the far end of arrays of over 2³² elements, whose other pages are never touched."""

import math
import mmap
from typing import NamedTuple

import numpy as np

from gpuicwf.backend.cases import CASES, TOLERANCE, Draw, arrays_in, map_arrays
from gpuicwf.backend.launch import Kernels
from gpuicwf.backend.reference import Reference
from tests.gpu import emulator
from tests.gpu.device_array import COUNTERS, ndarray

# A whole number of any kernel's tiles, so that the case falls to the last blocks.
PADDING = 2**30
_NO_RESERVE = 0x4000


class Stretch(NamedTuple):
    """The case's size, and the axis to pad of some arguments, by position. One of them may index another."""

    size: tuple
    axes: dict
    index: int | None = None


STRETCHES = {
    "conditional_potentials": [
        Stretch((70, 67, 5, 5), {0: 0, 3: 0}),
        Stretch((9, 67, 19, 2), {0: 1, 1: 1}),
        Stretch((9, 7, 19, 2), {2: 1}, index=3),
    ],
    "conditional_phase": [Stretch((70, 67, 19, 0.3), {0: 0, 2: 0}), Stretch((9, 67, 19, 0.3), {0: 1, 1: 1})],
    "bohmian_velocity": [Stretch((7, (5, 9, 7)), {0: 0, 1: 0})],
    "lowest_eigenpairs": [Stretch((3, 19, 5), {0: 0})],
    "overlap_tile": [Stretch((70, 67, (19,)), {0: 0}), Stretch((9, 67, (19,)), {1: 0})],
    "coupling_tile": [
        Stretch((70, 67, 3, (19,), True), {0: 0, 1: 0, 2: 0}),
        Stretch((9, 67, 3, (19,), True), {0: 1, 1: 1, 3: 0}),
    ],
    "minors": [Stretch((5, 37, 2, -1), {0: 2})],
    "downdate_diagonal": [Stretch((19, 70), {0: 0, 1: 0})],
    "unit_rows": [Stretch((19, 70, True), {0: 0, 1: 0})],
    "gather_rows": [Stretch((70, 19, 5, 5), {1: 0, 2: 0}), Stretch((70, 19, 5, 3), {0: 0}, index=1)],
    "whiten": [Stretch((70, "C"), {1: 0}), Stretch((9, "C"), {0: 0, 1: 1})],
}


def untouched(shape, dtype=float):
    """Zeros that take no memory until they are written."""
    count = math.prod(np.atleast_1d(shape).tolist())
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE
    return np.frombuffer(mmap.mmap(-1, 1 + count * np.dtype(dtype).itemsize, flags), dtype, count).reshape(
        shape
    )


def far_end(array):
    return array[tuple(slice(PADDING * (length > PADDING), None) for length in array.shape)]


def padded(array, axis):
    whole = untouched([length + PADDING * (k == axis) for k, length in enumerate(array.shape)], array.dtype)
    far_end(whole)[...] = array
    return whole


def equals_reference(cupy, name):
    """It changes `cupy`, and so belongs in a process of its own."""
    cupy.empty = lambda shape, dtype=float: ndarray(untouched(shape, dtype))
    largest = ndarray.max
    ndarray.max = lambda array: largest(ndarray(far_end(array._host)))
    return all(_agrees(Kernels(cupy), name, stretch) for stretch in STRETCHES[name])


def _agrees(kernels, name, stretch):
    case, run = CASES[name], getattr(kernels, name)
    small = case.arguments(Draw(float), *stretch.size)
    emulator.SETTINGS.last_blocks = 0
    run(*map_arrays(kernels.xp.asarray, small))
    emulator.SETTINGS.last_blocks = COUNTERS.blocks
    huge = [
        map_arrays(
            lambda array, k=k: padded(array + PADDING * (k == stretch.index), stretch.axes.get(k)), part
        )
        for k, part in enumerate(small)
    ]
    result = map_arrays(lambda array: far_end(array._host), run(*map_arrays(ndarray, huge)))
    wanted = getattr(Reference(np), name)(*small)
    # A kernel without a result updates its first argument.
    found, wanted = (far_end(huge[0]), small[0]) if result is None else map(case.invariants, (result, wanted))
    pairs = zip(arrays_in(found), arrays_in(wanted), strict=True)
    return all(np.abs(a - b).max() <= TOLERANCE * np.abs(b).max() for a, b in pairs)
