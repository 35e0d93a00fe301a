"""Diagnosis of GPU failures, with cause and fix: CuPy cannot compute, or the device is out of memory."""

import contextlib
import ctypes
import importlib
import sys
import traceback
from collections.abc import Iterator
from types import ModuleType

from gpuicwf.errors import RunError

_OLDEST_CUPY = 14
_INSTALL = 'From a checkout of gpuicwf, run pip install ".[cuda13]" (".[cuda12]" for a CUDA 12 driver).'
# The driver and the libraries allocate outside CuPy's pool, and report failure by these statuses.
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED")


class GpuUnusable(Exception):
    """CuPy cannot compute here. The message gives the cause, followed by the fix."""


def driver_loads() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def working_cupy() -> ModuleType:
    """The `cupy` module, after a trial of each CUDA library on the current device. Raises GpuUnusable."""
    cupy = _import_cupy()
    _require_device(cupy)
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
    with _trial("cuFFT is missing or does not work"):
        cupy.fft.fft(matrix)
    return cupy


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
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if "cudaErrorNoDevice" in str(error):
            raise GpuUnusable(no_device) from error
        if not driver_loads():
            raise GpuUnusable("No NVIDIA driver was found. Install one, or use the numpy backend.") from error
        fix = "Update the driver, or install the CuPy built for its CUDA version."
        raise GpuUnusable(f"The NVIDIA driver does not work with CuPy ({summary(error)}). {fix}") from error
    if count == 0:
        raise GpuUnusable(no_device)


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
