"""The examples with levels, rings, boxes, momenta and terms in time, by the exact method; reading a crowd."""

import statistics
import timeit
from functools import partial

import gpuicwf as gw
from perf.process import run_example

_SMALL = "pendulum tilted-box hydrogen-radial rotor rabi contact-pair tully-dual breathing-pair tweezer"
# Each job's target in seconds, and its number of runs.
_JOBS = dict.fromkeys(_SMALL.split(), (3, 3)) | {"pyrazine-4": (90, 1)}
_CROWDS = (3, 1000, 100_000)


def report() -> None:
    print("| job | seconds | target | MB | largest grid_error |\n" + "| --- " * 5 + "|")
    for name, (target, repeats) in _JOBS.items():
        runs = [run_example(name, ['method={kind="exact"}']) for _ in range(repeats)]
        seconds, errors = statistics.median(run.seconds for run in runs), runs[0].result.meta["grid_error"]
        worst = max(errors, key=errors.get)
        cells = name, f"{seconds:.1f}", target, f"{runs[0].megabytes:.0f}", f"{errors[worst]:.0e} in {worst}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    for count in _CROWDS:
        print(f"reading {count} bosons: {min(timeit.repeat(partial(_crowd, count), number=1)) * 1e3:.1f} ms")


def _crowd(count: int) -> gw.System:
    bosons = gw.Particle(grid=(-6, 6, 32), count=count, statistics="bosons")
    return gw.System({"x": bosons}, "sum(x**2/2) + sum_pairs(0.1*(x - x')**2)")
