"""Counts what a run asks of a GPU, by running the CuPy backend on the tests' stand-in. Nothing is timed."""

import contextlib
import functools
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.backend.cases import CASES, map_arrays
from gpuicwf.backend.cuda import CupyBackend
from gpuicwf.backend.launch import Kernels
from gpuicwf.backend.reference import Reference
from perf.gpu.costs import Cost, array_cost, kernel_cost
from perf.gpu.stages import OUTSIDE, following_stages


@dataclass
class Tally:
    calls: Counter[Cost] = field(default_factory=Counter)
    waits: int = 0
    transfers: int = 0
    transfer_bytes: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def totals(self) -> dict[str, float]:
        return {
            "flops": float(sum(cost.flops * times for cost, times in self.calls.items())),
            "bytes": float(sum(cost.bytes * times for cost, times in self.calls.items())),
            "launches": self.calls.total(),
            "waits": self.waits,
            "transfers": self.transfers,
            "transfer_bytes": self.transfer_bytes,
        }


@dataclass
class Count:
    stages: dict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    peak_bytes: int = 0
    stage: str = OUTSIDE

    def whole(self) -> Tally:
        return sum(self.stages.values(), Tally())

    def note(self, name: str, arguments: Any, result: Any) -> None:
        tally = self.stages[self.stage]
        if name in ("upload", "download", "synchronize"):
            tally.waits += name != "upload"
            tally.transfers += name != "synchronize"
            tally.transfer_bytes += result or 0
        elif cost := (kernel_cost if name in CASES else array_cost)(name, arguments, result):
            tally.calls[cost] += 1


def counted(work: Callable[[Backend], Any]) -> Count:
    count, counters = Count(), import_module("tests.gpu.device_array").COUNTERS
    with _standin() as cupy, following_stages(functools.partial(setattr, count, "stage")):
        backend, pool = CupyBackend(cupy, strict=True), cupy.get_default_memory_pool()
        backend.fused = _CountedKernels(cupy, count)
        backend.release_memory()
        before, counters.observer = backend.pool_bytes(), count.note
        pool.set_limit(size=sys.maxsize)
        try:
            work(backend)
        finally:
            counters.observer = None
            pool.set_limit(size=0)
        count.peak_bytes = backend.pool_bytes() - before
    return count


class _CountedKernels(Reference):
    """Runs the real launch code for its copies. The reference gives the numbers, as emulation is slow."""

    def __init__(self, cupy: ModuleType, count: Count) -> None:
        super().__init__(cupy)
        self._count, self._kernels, self._launched = count, Kernels(cupy), False
        self._kernels._launch = self._skip_launch
        for name in CASES:
            setattr(self, name, functools.partial(self._call, name))

    def _skip_launch(
        self, name: str, dtype: Any, blocks: int, threads: Any, *arrays: Any, shared: int = 0
    ) -> None:
        self._launched = True
        if name == "pivoted_cholesky":
            arrays[2]._host.fill(0)  # the rank, which the launch code reads

    def _call(self, name: str, *arguments: Any) -> Any:
        self._launched = False
        result = getattr(self._kernels, name)(*arguments)
        if not self._launched:
            return result
        on_host = map_arrays(lambda array: array._host, arguments)
        result = getattr(Reference(np), name)(*on_host)
        self._count.note(name, on_host, result)
        return map_arrays(self.xp.ndarray, result)


@contextlib.contextmanager
def _standin() -> Iterator[ModuleType]:
    """The stand-in in place of CuPy, which comes back afterwards if it was loaded."""
    modules = import_module("tests.gpu.standin").modules()
    replaced = {name: sys.modules[name] for name in modules if name in sys.modules}
    sys.modules.update(modules)
    try:
        yield modules["cupy"]
    finally:
        for name in modules:
            del sys.modules[name]
        sys.modules.update(replaced)
