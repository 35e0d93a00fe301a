"""Measuring each point and each kernel on the CPU and, where there is one, on the GPU."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

import gpuicwf as gw
from gpuicwf.backend import Backend, select_backend
from gpuicwf.backend.cases import CASES, TOLERANCE, Draw, discrepancy, map_arrays
from gpuicwf.backend.reference import Reference
from perf.gpu.counting import Count, counted
from perf.gpu.timing import Timing, timed
from perf.gpu.workloads import Point

# Energies and positions are of order 1, and both backends build the same basis.
AGREEMENT = 1e-6
_KERNEL_CALLS = 5


@dataclass(frozen=True)
class Gpu:
    """The CuPy backend if it works, and why it gives no times if it does not."""

    backend: Backend | None
    not_measured: str | None

    @classmethod
    def find(cls) -> "Gpu":
        try:
            backend = select_backend("cupy", strict=True)
        except gw.RunError as error:
            return cls(None, str(error.__cause__))
        if "standin" in backend.xp.__version__:
            return cls(backend, "CuPy is the tests' stand-in, so its times were discarded.")
        return cls(backend, None)

    def kept(self, timing: Timing) -> Timing | None:
        return None if self.not_measured else timing


@dataclass
class Run:
    point: Point
    rank: int
    cpu: Timing
    count: Count | None
    gpu: Timing | None = None
    difference: float | None = None
    failure: str | None = None


@dataclass
class KernelRun:
    name: str
    dtype: str
    sizes: tuple[Any, ...]
    cpu: Timing
    kernel: Timing | None = None
    reference: Timing | None = None
    difference: float | None = None
    failure: str | None = None


def measure_point(point: Point, gpu: Gpu, repeats: int, project: bool) -> Run:
    work, host = functools.partial(point.run, point.system()), Backend()
    expected, timing = timed(host, lambda: work(host), repeats)
    run = Run(point, expected.meta["rank"], timing, counted(work) if project else None)
    if (device := gpu.backend) is None:
        return run
    try:
        with device.memory_guard():
            found, timing = timed(device, lambda: work(device), repeats)
    except (gw.InputError, gw.RunError) as error:
        run.failure = str(error)
        return run
    run.difference = float(np.max([np.abs(found[name] - expected[name]).max() for name in expected]))
    run.failure = _disagreement(run.difference, AGREEMENT)
    if not run.failure:
        run.gpu = gpu.kept(timing)
    return run


def measure_kernel(name: str, dtype: str, sizes: tuple[Any, ...], gpu: Gpu, repeats: int) -> KernelRun:
    arguments = CASES[name].arguments(Draw(dtype), *sizes)

    def time(backend: Backend, fused: Reference) -> Timing:
        # Some arguments are updated in place.
        own = map_arrays(lambda array: backend.to_device(np.copy(array)), arguments)
        return timed(backend, lambda: getattr(fused, name)(*own), repeats, _KERNEL_CALLS)[1]

    run = KernelRun(name, dtype, sizes, time(Backend(), Reference(np)))
    if (device := gpu.backend) is None:
        return run
    try:
        with device.memory_guard():
            run.difference = discrepancy(device.fused, name, arguments)
            run.failure = _disagreement(run.difference, TOLERANCE)
            if not run.failure:
                run.kernel, run.reference = (
                    gpu.kept(time(device, f)) for f in (device.fused, Reference(device.xp))
                )
    except gw.RunError as error:
        run.failure = str(error)
    return run


def _disagreement(difference: float, bound: float) -> str | None:
    return (
        None if difference <= bound else f"The GPU differs from the CPU by {difference:.1e}, over {bound:g}."
    )
