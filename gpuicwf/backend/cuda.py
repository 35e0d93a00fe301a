"""The backend on a CUDA device: CuPy, cuBLAS, cuSOLVER and the raw kernels."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend.cases import CheckedKernels
from gpuicwf.backend.core import Array, Backend, T
from gpuicwf.backend.fourier import transforms
from gpuicwf.backend.launch import Kernels
from gpuicwf.backend.linalg import checked, checked_linalg
from gpuicwf.backend.pointwise import Formula, Formulas
from gpuicwf.backend.probe import drop_frames, is_exhaustion, summary
from gpuicwf.errors import RunError

# While the device runs out of memory, the size of a tile is divided by each of these in turn.
_DIVISORS = (1, 4, 16, 64, 256, 1024)
# cuSOLVER takes a step for each column, and the host waits for it anyway. Up to here LAPACK is done sooner.
_HOST_SIZE = 64


class CupyBackend(Backend):
    """The backend on CuPy's current device. With `strict`, a kernel that fails its check is an error."""

    name = "cupy"
    # A pass over this many elements takes much longer than its launch.
    batch_elements = 2**23
    # An iteration makes hundreds of launches and waits, and cuSOLVER about one launch for each column.
    direct_size = 1024
    # Each count of operands is another kernel to compile.
    gathered = 4

    def __init__(self, cupy: ModuleType, strict: bool) -> None:
        self.xp, self._strict = cupy, strict
        self.linalg = checked_linalg(cupy, self._twice)
        self.fused = CheckedKernels(Kernels(cupy), strict)
        self._formulas = Formulas(cupy)

    @cached_property
    def fft(self) -> Any:
        return transforms(self.xp, self._strict)

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def synchronize(self) -> None:
        self.xp.cuda.runtime.deviceSynchronize()

    def mark(self) -> Any:
        event = self.xp.cuda.Event()
        event.record()
        return event

    def seconds_between(self, start: Any, stop: Any) -> float:
        stop.synchronize()
        return self.xp.cuda.get_elapsed_time(start, stop) / 1000

    def pool_bytes(self) -> int:
        return self.xp.get_default_memory_pool().total_bytes()

    def release_memory(self) -> None:
        gc.collect()
        if "fft" in vars(self) and self.fft is self.xp.fft:
            # Each cached plan keeps a workspace.
            self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()

    @contextlib.contextmanager
    def memory_guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._recovered(error):
                raise
            raise RunError(
                f"The GPU ran out of memory ({summary(error).rstrip('.')}). Without this run's work arrays, "
                f"{self.free_bytes() / 2**30:.3g} GiB is free. Use fewer samples, levels or grid points, or "
                "a larger tolerance. Or free the device (see nvidia-smi and CUPY_GPU_MEMORY_LIMIT), or use "
                "the numpy backend."
            ) from error

    def in_tiles(self, work: Callable[[int], T], elements: int) -> T:
        return self._retried(work, [max(1, elements // divisor) for divisor in _DIVISORS])

    def side_by_side(self, work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        return map(work, items)

    def _twice(self, work: Callable[[], T]) -> T:
        # cuSOLVER also allocates for itself, and gets the pool's idle blocks only once they are freed.
        return self._retried(lambda _: work(), [None, None])

    def _retried(self, function: Callable[[Any], T], arguments: list[Any]) -> T:
        """function(argument) for the first of `arguments` with which the device's memory suffices."""
        for argument in arguments[:-1]:
            try:
                return function(argument)
            except Exception as error:
                if not self._recovered(error):
                    raise
        return function(arguments[-1])

    def _recovered(self, error: Exception) -> bool:
        """Whether memory ran out. If so, what the failed work held is freed."""
        if not is_exhaustion(error):
            return False
        drop_frames(error)
        self.release_memory()
        return True

    def free_bytes(self) -> int:
        pool = self.xp.get_default_memory_pool()
        # The driver counts the blocks that the pool keeps for reuse as taken.
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return max(0, min(free, limit - pool.used_bytes())) if limit else free

    def pointwise(self, formula: Formula, *operands: Any) -> Array:
        return self._formulas(formula, operands)

    def summed(self, formula: Formula, *operands: Any, axis: int | None = None) -> Array:
        return self._formulas(formula, operands, axis=axis)

    def factorised(self, work: Callable[..., tuple[Array, ...]], *matrices: Array) -> tuple[Array, ...]:
        if max(matrix.shape[-1] for matrix in matrices) > _HOST_SIZE:
            return work(self, *matrices)
        return tuple(map(self.to_device, work(Backend(), *map(self.to_host, matrices))))

    def ordered(self, array: Array) -> Array:
        return array

    def brackets(self, bras: Array, kets: Array) -> Array:
        # The kernel spares the launch that conjugates. For large arrays cuBLAS's speed counts for more.
        if bras.dtype.kind == "c" and bras.size * len(kets) <= self.batch_elements:
            return self.fused.overlap_tile([bras], [kets])
        return bras.conj() @ kets.T

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        return self.linalg.eigh(matrix)

    def eigh_lowest(self, matrix: Array, count: int) -> tuple[Array, Array]:
        # CuPy has no solver for part of a spectrum.
        values, vectors = self.eigh(matrix)
        return values[:count], vectors[:, :count].T.copy()

    def orthonormalised(self, rows: Array) -> tuple[Array, Array]:
        return self._orthonormalised_by_qr(rows)

    def cholesky(self, matrix: Array) -> Array | None:
        try:
            return self.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None

    def solve_positive(self, matrix: Array, b: Array) -> Array | None:
        from cupyx.lapack import posv

        try:
            return checked(posv, self._twice, matrix, b)
        except np.linalg.LinAlgError:
            return None

    def _solve_lower(self, lower: Array, b: Array, adjoint: bool) -> Array:
        """L⁻¹ b or L⁻† b. b must have L's dtype, since CuPy would cast it and drop an imaginary part."""
        from cupyx.scipy.linalg import solve_triangular

        if b.size == 0:
            return b.copy()
        # Lᵀ is already Fortran-ordered, so cuBLAS reads it uncopied. L† x = b is Lᵀ x* = b*.
        if adjoint:
            solution = solve_triangular(lower.T, b.conj(), lower=False).conj()
        else:
            solution = solve_triangular(lower.T, b, trans="T", lower=False)
        return self.xp.ascontiguousarray(solution)

    def congruence(self, lower: Array, matrix: Array) -> Array:
        # Like LAPACK's hegst, which CuPy lacks, this reads one triangle and is exactly Hermitian.
        matrix[...] = self._solve_lower(lower, self.mirror_lower(matrix), adjoint=False)
        reduced = self.mirror_lower(self._solve_lower(lower, matrix.conj().T, adjoint=False))
        self.xp.fill_diagonal(reduced, reduced.diagonal().real.copy())
        return reduced
