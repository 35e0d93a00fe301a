"""Two workers against one, and the client's memory over many members. Run `python -m perf.ensembles`."""

import argparse
import gc
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil

import gpuicwf as gw
from gpuicwf.backend import environment
from gpuicwf.tasks.ensembles.cluster import THREAD_VARIABLES, local_client

_SPEEDUP = 1.7
# A member's record and bookkeeping, with room for the allocator's own steps.
_KILOBYTES_EACH = 10


def speedup(members: int, samples: int, client: Any) -> None:
    """The same members on one worker and on two. Starting the cluster is not counted."""
    system, method = gw.models.h2(), gw.Static(samples=samples, levels=3, estimate=False)
    seconds, energies = {}, {}
    for workers in (2, 1):
        client.cluster.scale(workers)
        while len(client.nthreads()) != workers:
            time.sleep(0.05)
        start = time.perf_counter()
        result = gw.eigenstates(system, method=method, repeats=members, executor=client, backend="numpy")
        seconds[workers], energies[workers] = time.perf_counter() - start, result.energy
        each = statistics.median(member["seconds"] for member in result.meta["members"])
        threads = max(member["threads"] for member in result.meta["members"])
        print(f"  {workers} worker(s) of {threads} thread(s)  {seconds[workers]:.1f} s, {each:.2f} s each")
    ratio = seconds[1] / seconds[2]
    print(f"  speed-up {ratio:.2f}, target {_SPEEDUP}: {'met' if ratio >= _SPEEDUP else 'MISSED'}")
    print(f"  the two means differ by {np.abs(energies[1] - energies[2]).max():.1e} hartree")


def memory(members: int, client: Any) -> None:
    """Resident memory of this process, which also holds the scheduler, as the members arrive."""
    process, marks, read = psutil.Process(), [members // 5 * k for k in range(1, 6)], {}

    def watch(_: str, share: float | None) -> None:
        if (done := round((share or 0) * members)) in marks and done not in read:
            gc.collect()
            read[done] = process.memory_info().rss

    with tempfile.TemporaryDirectory() as folder:
        _small(client, members, folder=folder, progress=watch)
    for done, size in read.items():
        print(f"  after {done:5} members  {size / 1e6:6.1f} MB")
    growth = (read[marks[-1]] - read[marks[0]]) / 1e3 / (marks[-1] - marks[0])
    verdict = "met" if growth <= _KILOBYTES_EACH else "MISSED"
    print(f"  growth {growth:.1f} kB a member, target {_KILOBYTES_EACH} kB: {verdict}")


def _small(client: Any, members: int, **options: Any) -> None:
    well = gw.System({"x": gw.Particle((-7, 7, 32))}, "x**2/2")
    method = gw.Static(samples=2, levels=1, estimate=False)
    gw.eigenstates(well, method=method, repeats=members, executor=client, backend="numpy", **options)


@contextmanager
def _single_threaded_pair() -> Iterator[Any]:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    start = time.perf_counter()
    with local_client(2) as client:
        # The workers import the library with their first member.
        _small(client, 8)
        print(f"starting two workers: {time.perf_counter() - start:.1f} s")
        yield client


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m perf.ensembles", description=__doc__)
    parser.add_argument("--members", type=int, default=16, help="for the speed-up")
    parser.add_argument("--samples", type=int, default=640, help="of each of those, on 1D H2")
    parser.add_argument("--small", type=int, default=1000, help="members for the memory")
    options = parser.parse_args()
    if options.members < 2 or options.small < 5:
        parser.error("--members must be at least 2, and --small at least 5")
    lines = environment()
    print(*(f"{name}: {lines[name]}" for name in ("platform", "cpu", "blas")), sep="\n")
    warnings.simplefilter("ignore", gw.AccuracyWarning)
    with _single_threaded_pair() as client:
        print(f"\n{options.small} small members, each saved as it arrives")
        memory(options.small, client)
        print(f"\n{options.members} members of 1D H2 with {options.samples} samples × 3 levels")
        speedup(options.members, options.samples, client)


if __name__ == "__main__":
    main()
