"""Fourier transforms on either device. Only a run that makes one needs cuFFT, and it can do without."""

import functools
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend import probe
from gpuicwf.errors import BackendWarning, RunError


def transforms(xp: ModuleType, strict: bool = False) -> Any:
    """The namespace `xp.fft`. Where cuFFT fails, NumPy does the work on the host, unless `strict`."""
    if xp is np or (fault := _fault(xp)) is None:
        return xp.fft
    if strict:
        raise RunError(f"The run needs Fourier transforms, and strict is set. {fault}")
    warnings.warn(f"Fourier transforms run on the host. {fault}", BackendWarning, stacklevel=2)
    return _OnHost(xp)


@functools.lru_cache(maxsize=1)
def _fault(cupy: ModuleType) -> str | None:
    return probe.fault_of_cufft(cupy)


class _OnHost:
    def __init__(self, cupy: ModuleType) -> None:
        self._cupy = cupy

    def __getattr__(self, name: str) -> Any:
        transform, cupy = getattr(np.fft, name), self._cupy
        return lambda array, **keywords: cupy.asarray(transform(cupy.asnumpy(array), **keywords))
