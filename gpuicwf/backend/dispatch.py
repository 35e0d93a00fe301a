"""From the name of a backend to one that works."""

import contextlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpuicwf.backend import probe
from gpuicwf.backend.core import Backend
from gpuicwf.errors import BackendWarning, InputError, RunError, unknown

NAMES = ("auto", "numpy", "cupy")
STRICT_VARIABLE = "GPUICWF_STRICT"
_ON, _OFF = ("1", "true", "yes", "on"), ("", "0", "false", "no", "off")
_KEPT: dict[Any, dict[tuple[int, bool | None], Backend]] = {}


def select_backend(name: str | Backend = "auto", strict: bool | None = None) -> Backend:
    """The backend called `name`; a `Backend` is returned as it is.

    "auto" takes a working GPU and is otherwise quiet. "cupy" warns and falls back to NumPy. `strict` turns
    that fallback, and a kernel's fallback to array code, into a RunError; None reads GPUICWF_STRICT.
    """
    if isinstance(name, Backend):
        return name
    if name not in NAMES:
        raise unknown("backend", name, NAMES)
    # Importing CuPy is slow and large, and pointless without a driver.
    if name == "numpy" or (name == "auto" and "cupy" not in sys.modules and not probe.driver_loads()):
        return Backend()
    if strict is None:
        strict = _strict_from_environment()
    try:
        cupy = probe.working_cupy()
    except probe.GpuUnusable as cause:
        # Where the parent has a GPU, a worker that quietly had none would only look slow.
        if name == "cupy" or isinstance(cause, probe.Forked):
            if strict:
                raise RunError(f"The cupy backend cannot run, and strict is set. {cause}") from cause
            warnings.warn(f"Running on NumPy instead of the GPU. {cause}", BackendWarning, stacklevel=2)
        return Backend()

    from gpuicwf.backend.cuda import CupyBackend

    return CupyBackend(cupy, strict)


def may_have_gpu() -> bool:
    """Whether "auto" would find a GPU, as far as can be told without importing CuPy."""
    if sys.modules.get("cupy") is None:
        return probe.driver_loads() and importlib.util.find_spec("cupy") is not None
    try:
        probe.working_cupy()
    except probe.GpuUnusable as cause:
        return isinstance(cause, probe.Forked)
    return True


def _strict_from_environment() -> bool:
    value = os.environ.get(STRICT_VARIABLE, "")
    if value.lower() not in _ON + _OFF:
        raise InputError(f"{STRICT_VARIABLE} is {value!r}. Set it to 1 or 0.")
    return value.lower() in _ON


def backend_for(name: str | Backend | None, strict: bool | None, arrays: Iterable[Any]) -> Backend:
    """For an operation that users call in a loop: the backend called `name`, or else that of its arguments.

    Each GPU's backend is kept, so that its kernels are compiled and checked once. It holds no arrays.
    """
    if name is None:
        name = "cupy" if any(map(is_on_gpu, arrays)) else "numpy"
    if strict is None and name != "numpy":
        strict = _strict_from_environment()
    cupy: Any = sys.modules.get("cupy")
    if name in ("auto", "cupy") and (cupy, os.getpid()) in _KEPT:
        with contextlib.suppress(KeyError):
            return _KEPT[cupy, os.getpid()][cupy.cuda.runtime.getDevice(), strict]
    backend = select_backend(name, strict)
    if backend.xp is not np and backend is not name:
        kept = _KEPT.setdefault((backend.xp, os.getpid()), {})
        kept[backend.xp.cuda.runtime.getDevice(), strict] = backend
    return backend


def on_host(array: Any) -> Any:
    """A CuPy array as NumPy's. Anything else stays as it is."""
    return array.get() if is_on_gpu(array) else array


def is_on_gpu(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))
