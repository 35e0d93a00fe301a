"""The software and hardware that a run uses: versions, BLAS, devices and measured speed."""

import importlib
import os
import platform
import sys
from pathlib import Path
from types import ModuleType

from gpuicwf import clock
from gpuicwf.backend import probe
from gpuicwf.backend.core import Backend
from gpuicwf.backend.threads import scipy_routines
from gpuicwf.version import __version__

# A timed product grows until it takes this many seconds, or has this many rows.
_LONG_ENOUGH, _LARGEST = 0.02, 4096


def package_versions(backend: Backend) -> dict[str, str]:
    """The versions of the packages that compute on `backend`, for a result's metadata."""
    versions = {"gpuicwf": __version__}
    versions |= {name: importlib.import_module(name).__version__ for name in ("numpy", "scipy", "opt_einsum")}
    return versions | {backend.name: backend.xp.__version__}


def environment() -> dict[str, str]:
    """The software and hardware here, as `gpuicwf info` prints them: a dict from label to a line of text.

    "python", "platform", "gpuicwf", "numpy", "scipy", "opt_einsum" and "cupy" are versions. "cpu" gives cores
    and free memory, and "blas" each BLAS library with its threads. "gpu" names the device in use or says why
    none is usable, and "default backend" is what `backend="auto"` takes for a large job. A usable GPU adds
    "cuda", the driver and runtime versions, and "device 0", "device 1", ..., each with its name,
    architecture and memory.
    """
    host = Backend()
    lines = {"python": platform.python_version(), "platform": platform.platform(), **package_versions(host)}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    lines |= {"cpu": f"{cores} cores, {host.free_bytes() / 2**30:.1f} GiB free", "blas": _blas()}
    try:
        cupy = probe.working_cupy()
    except probe.GpuUnusable as cause:
        version = getattr(sys.modules.get("cupy"), "__version__", "unavailable")
        return lines | {"cupy": version, "gpu": f"unusable. {cause}", "default backend": "numpy"}
    return lines | {"cupy": cupy.__version__, **_devices(cupy), "default backend": "cupy"}


def _blas() -> str:
    from threadpoolctl import threadpool_info

    # SciPy's wheels bring a BLAS of their own, which is listed only once it is loaded.
    scipy_routines("blas")
    libraries = [
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture') or 'unnamed'} kernel, "
        f"{pool['num_threads']} threads, in {Path(pool['filepath']).parent.name})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return "; ".join(libraries) or "not identified"


def _devices(cupy: ModuleType) -> dict[str, str]:
    runtime = cupy.cuda.runtime
    versions = runtime.driverGetVersion(), runtime.runtimeGetVersion()
    driver, library = (f"{version // 1000}.{version % 1000 // 10}" for version in versions)
    lines = {"cuda": f"driver {driver}, runtime {library}", "gpu": f"device {runtime.getDevice()} is in use"}
    for index in range(runtime.getDeviceCount()):
        device = runtime.getDeviceProperties(index)
        name, memory = device["name"].decode(), device["totalGlobalMem"] / 2**30
        lines[f"device {index}"] = f"{name}, sm_{device['major']}{device['minor']}, {memory:.1f} GiB"
    return lines


def gemm_rate(backend: Backend) -> float:
    """The backend's speed in flop/s, from the best of a few matrix products just large enough to time."""

    def seconds(size: int) -> float:
        matrix = backend.xp.ones((size, size))
        backend.synchronize()
        start = clock.now()
        backend.matmul(matrix, matrix)
        backend.synchronize()
        return clock.now() - start

    size = 256
    seconds(size)
    # A CPU is at full speed on small matrices, and large ones would raise the process's peak.
    while (taken := min(seconds(size) for _ in range(5))) < _LONG_ENOUGH and size < _LARGEST:
        if backend.name == "numpy" and size >= 512:
            break
        size *= 2
    return 2.0 * size**3 / taken
