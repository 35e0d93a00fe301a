"""How much memory this process may still take."""

import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from gpuicwf.backend import Backend

# A batch system or container limits a job through its control group, which psutil does not see.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_LONG_ENOUGH = 0.02
_LARGEST = 4096


def free_host_bytes() -> int:
    process = psutil.Process()
    usage = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - usage.rss for limit in _cgroup_limits())]
    if hasattr(process, "rlimit"):
        address_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_limit != psutil.RLIM_INFINITY:
            free.append(address_limit - usage.vms)
    return max(0, int(min(free)))


def _cgroup_limits() -> list[int]:
    """The memory limits of this process's control group and its ancestors, in either cgroup version."""
    limits = []
    for line in _read(_OWN_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        texts = (_read(_CGROUP_ROOT / controllers / level / name) for level in (group, *group.parents))
        limits += [int(text) for text in texts if text.isdigit()]
    return limits


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def gemm_rate(backend: Backend) -> float:
    """Flops each second, in the best of a few products that are just large enough to be timed."""

    def seconds(size: int) -> float:
        matrix = backend.xp.ones((size, size))
        backend.synchronize()
        start = time.perf_counter()
        backend.matmul(matrix, matrix)
        backend.synchronize()
        return time.perf_counter() - start

    size = 256
    seconds(size)
    # A CPU is at full speed on small matrices, and large ones would raise the process's peak.
    while (taken := min(seconds(size) for _ in range(5))) < _LONG_ENOUGH and size < _LARGEST:
        if backend.name == "numpy" and size >= 512:
            break
        size *= 2
    return 2.0 * size**3 / taken


def resident_bytes() -> int:
    """With the libraries that every run loads."""
    import scipy.linalg  # noqa: F401

    return psutil.Process().memory_info().rss


def peak_bytes() -> int:
    """The most that this process has ever held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":
        # Here getrusage would also count what the parent held when it started this process.
        with suppress(OSError, IndexError):
            return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
