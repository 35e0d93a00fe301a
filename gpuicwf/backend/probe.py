"""Diagnosis of GPU failures, with cause and fix: CuPy cannot compute, or the device is out of memory."""

import contextlib
import ctypes
import importlib
import os
import sys
import traceback
import weakref
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from gpuicwf import clock
from gpuicwf.errors import RunError

_OLDEST_CUPY = 14
_INSTALL = 'From a checkout of gpuicwf, run pip install ".[cuda13]" (".[cuda12]" for a CUDA 12 driver).'
# The driver and the libraries allocate outside CuPy's pool, and report failure by these statuses.
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED")
_OPENED_BY = weakref.WeakKeyDictionary[ModuleType, int]()


class GpuUnusable(Exception):
    """CuPy cannot compute here. The message gives the cause, followed by the fix."""


class Forked(GpuUnusable):
    """The GPU works, but not in this process."""

    def __init__(self) -> None:
        super().__init__(
            "This process was forked from one that had used the GPU, and CUDA does not survive a fork. "
            'Start workers with multiprocessing.get_context("spawn"), or before the first use of the GPU.'
        )


def driver_loads() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@clock.compiling()
def working_cupy() -> ModuleType:
    """The `cupy` module, after a trial of the libraries that every run needs. Raises GpuUnusable."""
    cupy = _import_cupy()
    _require_device(cupy)
    _stop_clock_for_compiler(cupy)
    # CuPy loads each library at its first use, which would otherwise be in the middle of a run.
    with _trial("The device cannot be opened", "Check with nvidia-smi that it is free and has memory left."):
        cupy.empty(1)
    with _trial("CuPy cannot compile for the device with NVRTC"):
        matrix = 2.0 * cupy.eye(2)
    with _trial("cuBLAS is missing or does not work"):
        cupy.matmul(matrix, matrix)
        importlib.import_module("cupyx.scipy.linalg")
    with _trial("cuSOLVER is missing or does not work"):
        cupy.linalg.cholesky(matrix)
    return cupy


@clock.compiling()
def fault_of_cufft(cupy: ModuleType) -> str | None:
    try:
        cupy.fft.fft(cupy.ones(2))
    except Exception as error:
        if is_exhaustion(error):
            raise
        return f"cuFFT is missing or does not work ({summary(error)}). {_INSTALL}"
    return None


def _stop_clock_for_compiler(cupy: ModuleType) -> None:
    """CuPy compiles a kernel for each new kind of array call, and has no public hook for that."""
    compiler: Any = getattr(cupy.cuda, "compiler", None)
    compile_module = getattr(compiler, "_compile_module_with_cache", None)
    if compile_module is not None and not hasattr(compile_module, "__wrapped__"):
        compiler._compile_module_with_cache = clock.compiling()(compile_module)


def _import_cupy() -> ModuleType:
    try:
        cupy = importlib.import_module("cupy")
        major = int(cupy.__version__.split(".")[0])
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise GpuUnusable(f"CuPy is not installed. {_INSTALL}") from error
        raise GpuUnusable(f"CuPy fails on import ({summary(error)}). {_INSTALL}") from error
    if major < _OLDEST_CUPY:
        raise GpuUnusable(f"CuPy {cupy.__version__} is older than version {_OLDEST_CUPY}. {_INSTALL}")
    return cupy


def _require_device(cupy: ModuleType) -> None:
    no_device = "No CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
    if _OPENED_BY.get(cupy, os.getpid()) != os.getpid():
        raise Forked
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        # The parent may also have used the GPU through another library.
        if "cudaErrorInitializationError" in str(error) and _is_worker():
            raise Forked from error
        if "cudaErrorNoDevice" in str(error):
            raise GpuUnusable(no_device) from error
        if not driver_loads():
            raise GpuUnusable("No NVIDIA driver was found. Install one, or use the numpy backend.") from error
        fix = "Update the driver, or install the CuPy built for its CUDA version."
        raise GpuUnusable(f"The NVIDIA driver does not work with CuPy ({summary(error)}). {fix}") from error
    if count == 0:
        raise GpuUnusable(no_device)
    _OPENED_BY[cupy] = os.getpid()


def _is_worker() -> bool:
    import multiprocessing

    return multiprocessing.parent_process() is not None


@contextlib.contextmanager
def _trial(cause: str, fix: str = _INSTALL) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise GpuUnusable(f"{cause} ({summary(error)}). {fix}") from error


def summary(error: BaseException) -> str:
    """An exception's type and first line. CuPy's messages run to whole directory listings."""
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalnum, line))]
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


def is_exhaustion(error: BaseException) -> bool:
    """Whether the device ran out of memory. The host's own MemoryError does not count."""
    if isinstance(error, MemoryError):
        return type(error).__name__ == "OutOfMemoryError"
    is_foreign = isinstance(error, RuntimeError) and not isinstance(error, RunError)
    return is_foreign and any(status in str(error) for status in _OUT_OF_MEMORY)


def drop_frames(error: BaseException) -> None:
    """Keep the traceback as text only. A notebook holds the last one, and so every array in its frames."""
    outermost = error.__traceback__
    error.add_note("".join(traceback.format_tb(outermost)).rstrip())
    # Clearing a frame leaves its function's closure, so the links between frames are cut too.
    traceback.clear_frames(outermost)
    while outermost is not None:
        outermost.tb_next, outermost = None, outermost.tb_next
