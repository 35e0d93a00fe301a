"""Each fused operation as a launch of its CUDA kernel. `Reference` states what they compute.

A raw kernel ignores strides and checks nothing, so types, shapes and contiguity are settled here.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend.minors import is_expanded, kernel_plan, level_sizes
from gpuicwf.backend.modules import DEFAULT_SHARED_BYTES, Long, Modules
from gpuicwf.backend.reference import Reference

_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)

# These must equal the constants in the kernels.
_WARP = 32
_MOST_WARPS = 16
_TILE_THREADS = (16, 16)
_TILE_SHAPES = {_REAL: (64, 64), _COMPLEX: (64, 32)}
_WHITEN_PATCH = 64
_VELOCITY_WARPS = 8
_MINORS_THREADS = 256
_GATHER_THREADS = 256
_ROWS_PER_BLOCK = 8
STATIC_SHARED_BYTES = 1024  # a bound, for the kernels that also take dynamic shared memory

# Global memory moves in sectors of this size.
_SECTOR_BYTES = 32
# With this much shared memory to a block, several blocks fit on a multiprocessor.
_MODEST_SHARED_BYTES = 16 * 1024

# Beyond these sizes a single matrix is work enough for cuSOLVER or cuBLAS on the whole device.
LARGEST_JACOBI_SIZE = 256
LARGEST_CHOLESKY_SIZE = (DEFAULT_SHARED_BYTES - STATIC_SHARED_BYTES) // (_COMPLEX.itemsize + _REAL.itemsize)


class Kernels(Reference):
    """The fused operations on CuPy's current device. Only `pivoted_cholesky` waits for its result."""

    def __init__(self, cupy: ModuleType, multiprocessors: int | None = None) -> None:
        super().__init__(cupy)
        self._starts: dict[tuple[int, ...], Any] = {}
        self._plans: dict[tuple[int, int], Any] = {}
        attributes = cupy.cuda.Device().attributes
        self._shared_limit = attributes["MaxSharedMemoryPerBlockOptin"] - STATIC_SHARED_BYTES
        self._multiprocessors = multiprocessors or attributes["MultiProcessorCount"]
        self._launch = Modules(cupy, self._shared_limit).launch

    def conditional_potentials(self, out: Any, own: Any, others: Any, points: Any) -> None:
        dtype = scalar_type(out, own, others)
        (samples, partners), (terms, size) = points.shape, own.shape
        _require_shapes((out, (samples, size)), (others, (terms, others.shape[1])))
        if out.size == 0 or terms == 0:
            return
        inputs = self._dense(own, dtype), self._dense(others, dtype), self._dense(points, np.dtype(np.int64))
        sizes = samples, size, terms, others.shape[1], partners
        with self._updating(out, dtype) as target:
            self._launch_tiles("conditional_potentials", target, *inputs, *sizes)

    def conditional_phase(self, slices: Any, own: Any, strengths: Any, dt: float) -> Any:
        dtype, (samples, size), terms = scalar_type(slices), slices.shape, len(own)
        _require_shapes((own, (terms, size)), (strengths, (samples, terms)))
        if scalar_type(own, strengths) != _REAL:
            raise TypeError("A conditional phase takes a real potential.")
        out = self.xp.empty((samples, size), dtype=_COMPLEX)
        if out.size:
            inputs = self._dense(slices, dtype), self._dense(own, _REAL), self._dense(strengths, _REAL)
            grid = _cover(out.shape, _TILE_SHAPES[_REAL]), _TILE_THREADS
            turn = float(dt) / math.pi
            self._launch("conditional_phase", dtype, *grid, out, *inputs, turn, samples, size, terms)
        return out

    def bohmian_velocity(self, slices: Any, places: Any, shape: Sequence[int], floor: float) -> Any:
        dtype, samples, axes, size = scalar_type(slices), len(slices), len(shape), math.prod(shape)
        _require_shapes((slices, (samples, size)), (places, (samples, axes)))
        counts = (*shape, 1, 1)[:3]
        shared = 2 * _REAL.itemsize * sum(counts)
        if axes > len(counts) or shared > self._shared_limit:
            return super().bohmian_velocity(slices, places, shape, floor)
        out = self.xp.empty((samples, axes))
        if out.size:
            threads = (_WARP * min(_VELOCITY_WARPS, _ceil_divide(size, 4 * _WARP)),)
            arguments = out, self._dense(slices, dtype), self._dense(places, _REAL), float(floor), axes
            self._launch("bohmian_velocity", dtype, samples, threads, *arguments, *counts, shared=shared)
        return out

    def lowest_eigenpairs(self, matrices: Any, count: int) -> tuple[Any, Any]:
        xp, dtype = self.xp, scalar_type(matrices)
        batch, size, _ = matrices.shape
        _require_shapes((matrices, (batch, size, size)))
        count = min(count, size)
        values, vectors = xp.empty((batch, count)), xp.empty((batch, count, size), dtype=dtype)
        if values.size == 0:
            return values, vectors
        if (resident := resident_squares(self, size, dtype)) is None:
            # One at a time, since CuPy sends a stack to a solver meant for small matrices.
            for item in range(batch):
                all_values, all_vectors = self.linalg.eigh(matrices[item])
                values[item], vectors[item] = all_values[:count], all_vectors[:, :count].T
            return values, vectors

        square, rotation_bytes = _jacobi_sizes(size)
        # Blocks that need a workspace take several matrices in turn, which keeps it small and in cache.
        blocks = batch if resident == 2 else min(batch, 2 * self._multiprocessors)
        workspace = xp.empty((blocks, 2 - resident, square), dtype=dtype)
        threads = (_WARP * min(_MOST_WARPS, _ceil_divide(size, 8)),)
        arguments = values, vectors, self._dense(matrices, dtype), workspace, batch, size, count, resident
        shared = rotation_bytes + resident * square * dtype.itemsize
        self._launch("lowest_eigenpairs", dtype, blocks, threads, *arguments, shared=shared)
        return values, vectors

    def overlap_tile(self, bras: Sequence[Any], kets: Sequence[Any]) -> Any:
        dtype = scalar_type(*bras, *kets)
        out = self.xp.empty((len(bras[0]), len(kets[0])), dtype=dtype)
        if out.size:
            self._launch_tiles("overlap_tile", out, *self._particles(bras, kets, dtype), *out.shape)
        return out

    def coupling_tile(self, out: Any, weight: Any | None, bras: Sequence[Any], kets: Sequence[Any]) -> None:
        weighted, terms = weight is not None, kets[0].shape[1]
        weight = out if weight is None else weight
        dtype = scalar_type(out, weight, *bras, *kets)
        _require_shapes((out, (len(bras[0]), len(kets[0]))), (weight, out.shape))
        if out.size == 0 or terms == 0:
            return
        particles = self._particles(bras, kets, dtype)
        with self._updating(out, dtype) as target:
            weight = self._dense(weight, dtype) if weighted else target
            self._launch_tiles("coupling_tile", target, weight, weighted, *particles, *out.shape, terms)

    def minors(self, grams: Any, order: int, sign: int) -> Any:
        dtype, (size, _, batch) = scalar_type(grams), grams.shape
        _require_shapes((grams, (size, size, batch)))
        stored = level_sizes(size, order)[:-1]
        even_room, odd_room = max(stored[::2], default=0), max(stored[1::2], default=0)
        each = (size * size + even_room + odd_room) * dtype.itemsize
        if not stored or not is_expanded(size, sign) or each > self._shared_limit:
            return super().minors(grams, order, sign)
        out = self.xp.empty((math.comb(size, order), math.comb(size, order), batch), dtype=dtype)
        if batch:
            if (size, order) not in self._plans:
                self._plans[size, order] = self.xp.asarray(kernel_plan(size, order))
            whole_sector = min(_SECTOR_BYTES // dtype.itemsize, self._shared_limit // each)
            fitting = min(_MINORS_THREADS, max(_MODEST_SHARED_BYTES // each, whole_sector))
            lanes = 1 << (fitting.bit_length() - 1)
            grid = _ceil_divide(batch, lanes), (lanes, _MINORS_THREADS // lanes)
            arrays = out, self._dense(grams, dtype), self._plans[size, order]
            numbers = size, len(stored), even_room, Long(batch), float(sign)
            self._launch("minors", dtype, *grid, *arrays, *numbers, shared=lanes * each)
        return out

    def pivoted_cholesky(self, block: Any, floor: float) -> tuple[Any, Any]:
        xp, dtype, size = self.xp, scalar_type(block), len(block)
        _require_shapes((block, (size, size)))
        if size > LARGEST_CHOLESKY_SIZE:
            return super().pivoted_cholesky(block, floor)
        pivots, columns = xp.empty(size, dtype=np.int64), xp.empty((size, size), dtype=dtype)
        if size == 0:
            return pivots, columns
        rank = xp.empty((), dtype=np.int32)
        threads = (_WARP * min(_MOST_WARPS, _ceil_divide(size, _WARP)),)
        arguments = columns, pivots, rank, self._dense(block, dtype), size, float(floor)
        shared = size * (dtype.itemsize + _REAL.itemsize)
        self._launch("pivoted_cholesky", dtype, 1, threads, *arguments, shared=shared)
        pivots = pivots[: int(rank)]
        return pivots, xp.ascontiguousarray(columns[: len(pivots), pivots].T)

    def downdate_diagonal(self, diagonal: Any, panel: Any) -> None:
        dtype, (rows, columns) = scalar_type(panel), panel.shape
        _require_shapes((diagonal, (rows,)))
        if panel.size == 0:
            return
        with self._updating(diagonal, _REAL) as target:
            arguments = target, self._dense(panel, dtype), rows, columns
            self._launch("downdate_diagonal", dtype, *_warp_for_each(rows), *arguments)

    def unit_rows(self, rows: Any, instead: Any | None = None) -> tuple[Any, Any]:
        given = [rows] if instead is None else [rows, instead]
        dtype, (count, columns) = scalar_type(*given), rows.shape
        _require_shapes((given[-1], rows.shape))
        norms, out = self.xp.empty(count), self.xp.empty(rows.shape, dtype=dtype)
        if count:
            dense = [self._dense(part, dtype) for part in given]
            arguments = norms, out, dense[0], dense[-1], instead is not None, count, columns
            self._launch("unit_rows", dtype, *_warp_for_each(count), *arguments)
        return norms, out

    def gather_rows(self, rows: Any, index: Any, weights: Any) -> Any:
        dtype, (count, width), columns = scalar_type(rows), index.shape, rows.shape[1]
        _require_shapes((weights, (count, width)))
        if scalar_type(weights) != _REAL:
            raise TypeError("Rows are gathered with real weights.")
        out = self.xp.empty((count, columns), dtype=dtype)
        if out.size:
            tables = self._dense(index, np.dtype(np.int32)), self._dense(weights, _REAL)
            grid = _ceil_divide(out.size, _GATHER_THREADS), (_GATHER_THREADS,)
            sizes = Long(count), Long(columns), width
            self._launch("gather_rows", dtype, *grid, out, self._dense(rows, dtype), *tables, *sizes)
        return out

    def whiten(self, values: Any, vectors: Any, cutoff: float) -> Any:
        dtype = scalar_type(vectors)
        _require_shapes((values, vectors.shape[1:]))
        transposed = not vectors.flags.c_contiguous and vectors.flags.f_contiguous
        source = self._dense(vectors.T if transposed else vectors, dtype)
        out = self.xp.empty(source.shape, dtype=dtype)
        if out.size:
            values = self._dense(values, _REAL)
            blocks = _cover(out.shape, (_WHITEN_PATCH, _WHITEN_PATCH))
            arguments = out, source, values, values.max(), float(cutoff), *out.shape, transposed
            self._launch("whiten", dtype, blocks, (_WHITEN_PATCH, 4), *arguments)
        return out.T if transposed else out

    def _launch_tiles(self, name: str, out: Any, *arguments: Any) -> None:
        blocks = _cover(out.shape, _TILE_SHAPES[out.dtype])
        self._launch(name, out.dtype, blocks, _TILE_THREADS, out, *arguments)

    def _dense(self, array: Any, dtype: np.dtype) -> Any:
        return self.xp.ascontiguousarray(array, dtype=dtype)

    @contextlib.contextmanager
    def _updating(self, out: Any, dtype: np.dtype) -> Iterator[Any]:
        """Yield `out` itself if it is contiguous, or else a contiguous copy that is written back."""
        if out.dtype != dtype:
            raise TypeError(f"A {dtype} result cannot be added to a {out.dtype} array.")
        target = out if out.flags.c_contiguous else self._dense(out, dtype)
        yield target
        if target is not out:
            out[...] = target

    def _particles(self, bras: Sequence[Any], kets: Sequence[Any], dtype: np.dtype) -> tuple[Any, ...]:
        """Bras and kets with their particles side by side, where each particle starts, and their number."""
        starts = (0, *itertools.accumulate(bra.shape[1] for bra in bras))
        if starts not in self._starts:
            self._starts[starts] = self.xp.asarray(np.array(starts, dtype=np.int32))
        packed = self._pack(bras, starts, dtype), self._pack(kets, starts, dtype)
        return *packed, self._starts[starts], len(bras)

    def _pack(self, parts: Sequence[Any], starts: tuple[int, ...], dtype: np.dtype) -> Any:
        leading, spans = parts[0].shape[:-1], zip(parts, itertools.pairwise(starts), strict=True)
        _require_shapes(*((part, (*leading, end - start)) for part, (start, end) in spans))
        if len(parts) == 1:
            return self._dense(parts[0], dtype)
        return self._dense(self.xp.concatenate(list(parts), axis=-1), dtype)


def resident_squares(kernels: Kernels, size: int, dtype: np.dtype) -> int | None:
    """How many of a Jacobi block's two matrices fit in shared memory. None leaves the size to cuSOLVER."""
    square, rotation_bytes = _jacobi_sizes(size)
    fitting = (kernels._shared_limit - rotation_bytes) // max(1, square * dtype.itemsize)
    return None if size > LARGEST_JACOBI_SIZE else min(2, fitting)


def _jacobi_sizes(size: int) -> tuple[int, int]:
    """The elements of a padded matrix, and the bytes of a round's rotations."""
    even = size + size % 2
    return even * (even + 1), 2 * even * _REAL.itemsize


def scalar_type(*arrays: Any) -> np.dtype:
    """The dtype in which a kernel works on these arrays."""
    return _COMPLEX if any(array.dtype.kind == "c" for array in arrays) else _REAL


def _require_shapes(*expectations: tuple[Any, tuple[int, ...]]) -> None:
    for array, shape in expectations:
        if array.shape != shape:
            raise ValueError(f"A kernel expected an array of shape {shape}, and was given {array.shape}.")


def _warp_for_each(rows: int) -> tuple[int, tuple[int, int]]:
    return _ceil_divide(rows, _ROWS_PER_BLOCK), (_WARP, _ROWS_PER_BLOCK)


def _cover(shape: tuple[int, int], patch: tuple[int, int]) -> int:
    """The number of patches that cover a matrix."""
    return _ceil_divide(shape[0], patch[0]) * _ceil_divide(shape[1], patch[1])


def _ceil_divide(total: int, part: int) -> int:
    return -(-total // part)
