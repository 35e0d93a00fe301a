"""The host's memory: how much this process uses, and how much it may still take."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from gpuicwf.backend.threads import scipy_routines

# A batch system or container limits a job through its control group, which psutil does not see.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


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


def resident_bytes() -> int:
    """The resident memory of this process, once it has loaded the libraries that every run needs."""
    scipy_routines("lapack")
    return psutil.Process().memory_info().rss


def peak_bytes() -> int:
    """The peak resident memory of this process."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":
        # Here getrusage would also count what the parent held when it started this process.
        with suppress(OSError, IndexError):
            return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
