"""Reading, compiling and calling the `.cu` files."""

import re
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf import clock

# The template argument of a kernel for each dtype.
SCALAR_TYPES = {np.dtype(np.float64): "double", np.dtype(np.complex128): "Complex"}
# A launch may take this much shared memory without asking.
DEFAULT_SHARED_BYTES = 48 * 1024

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


def kernel_directory() -> Path:
    """The folder of the `.cu` files: inside this package in a wheel, and at the top of a checkout."""
    here = Path(__file__).resolve().parent
    return here / "kernels" if (here / "kernels").is_dir() else here.parents[1] / "kernels"


def kernel_source(name: str) -> str:
    """`name`.cu with its headers pasted in once each: CuPy's disk cache does not notice an edited header."""
    pasted = set()

    def expand(filename: str) -> str:
        if filename in pasted:
            return ""
        pasted.add(filename)
        text = (kernel_directory() / filename).read_text(encoding="utf-8")
        return _INCLUDE.sub(lambda include: expand(include[1]), text)

    return expand(f"{name}.cu")


class Long(int):
    """An argument for a kernel's `long long`."""


class Modules:
    """The kernels of one backend, each compiled when it is first launched."""

    def __init__(self, cupy: ModuleType, shared_limit: int) -> None:
        self._cupy, self._shared_limit = cupy, shared_limit
        self._functions: dict[tuple[str, np.dtype], Any] = {}

    def launch(
        self, name: str, dtype: np.dtype, blocks: int, threads: tuple[int, ...], *args: Any, shared: int = 0
    ) -> None:
        """Queue a kernel on a flat grid. Arrays must be C-contiguous. Python ints go as 32-bit ints."""
        if (name, dtype) not in self._functions:
            with clock.compiling():
                self._functions[name, dtype] = self._compiled(name, dtype, is_shared=shared > 0)
        self._functions[name, dtype]((blocks,), threads, tuple(map(_typed, args)), shared_mem=shared)

    def _compiled(self, name: str, dtype: np.dtype, is_shared: bool) -> Any:
        expressions = {key: f"{name}<{scalar}>" for key, scalar in SCALAR_TYPES.items()}
        module = self._cupy.RawModule(code=kernel_source(name), name_expressions=(*expressions.values(),))
        function = module.get_function(expressions[dtype])
        if is_shared:
            # CuPy gives every thread the same function, so none may lower the limit under another's launch.
            function.max_dynamic_shared_size_bytes = self._shared_limit
        return function


def _typed(argument: Any) -> Any:
    """The argument as its C type. CuPy would pass any int as long long; np.int32 raises on overflow."""
    if isinstance(argument, Long):
        return np.int64(argument)
    if isinstance(argument, int | np.integer):
        return np.int32(int(argument))
    return np.float64(argument) if isinstance(argument, float) else argument
