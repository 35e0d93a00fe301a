"""No kernel touches a run's data before it has matched its twin on the device in hand."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuicwf.backend.cases import CASES, TOLERANCE, Draw, arrays_in, discrepancy
from gpuicwf.backend.exhaustion import is_exhaustion
from gpuicwf.backend.launch import scalar_type
from gpuicwf.backend.probe import summary
from gpuicwf.backend.reference import Reference
from gpuicwf.errors import BackendWarning, RunError


class CheckedKernels(Reference):
    """Routes each fused operation, for each dtype, to its kernel if that passes and else to its twin."""

    def __init__(self, kernels: Reference, strict: bool) -> None:
        super().__init__(kernels.xp)
        self._kernels, self._strict = kernels, strict
        self._chosen: dict[tuple[str, np.dtype], Callable[..., Any]] = {}
        for name in CASES:
            setattr(self, name, functools.partial(self._call, name))

    def _call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        key = name, scalar_type(*arrays_in([*arguments, *keywords.values()]))
        if key not in self._chosen:
            self._chosen[key] = self._choose(*key)
        return self._chosen[key](*arguments, **keywords)

    def _choose(self, name: str, dtype: np.dtype) -> Callable[..., Any]:
        case, cause = CASES[name], None
        try:
            difference = discrepancy(self._kernels, name, case.arguments(Draw(dtype), *case.sizes[0]))
        except Exception as error:
            if isinstance(error, MemoryError) or is_exhaustion(error):  # says nothing about the kernel
                raise
            fault, cause = f"could not be compiled or launched ({summary(error)})", error
        else:
            if difference <= TOLERANCE:
                return getattr(self._kernels, name)
            fault = f"differs from its array-code twin by {difference:.1e}"

        problem = f"The {dtype} CUDA kernel {name} {fault}."
        request = "Please report this, with the output of `gpuicwf info`."
        if self._strict:
            raise RunError(f"{problem} Without strict, the twin would run instead. {request}") from cause
        warnings.warn(f"{problem} The twin runs instead, on the GPU. {request}", BackendWarning, stacklevel=3)
        return getattr(Reference(self.xp), name)
