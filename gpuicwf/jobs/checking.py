"""`check_job`: a job's input errors, the split of its potential, and its likely cost, by a dry run."""

import itertools
import math
import random
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf import clock
from gpuicwf.backend import Backend, select_backend
from gpuicwf.backend.machine import peak_bytes, resident_bytes
from gpuicwf.backend.report import gemm_rate
from gpuicwf.errors import InputError
from gpuicwf.jobs.job import Job
from gpuicwf.methods.interface import Range, Split
from gpuicwf.system.system import System
from gpuicwf.tasks import VERBS
from gpuicwf.tasks.dry_run import DryRun
from gpuicwf.tasks.ensembles.plan import Run
from gpuicwf.tasks.placement import placed
from gpuicwf.tasks.surface_points import surface_points

# A scan's points get dry runs for this long at most, though all are read.
_SCAN_SECONDS = 20.0
# Bytes for each reported number, with the copies made in joining and saving.
_REPORTED = 24

Point = dict[str, Any]
_Counted = tuple[Point, float, float]


@dataclass(frozen=True)
class Checked:
    """What `check_job` found. Each Range has a `low`, a `likely` and a `high` value.

    `task`, `method` and `backend` name what would run, and `split` shows the potential's terms. `size` is the
    number of independent products, or None without such a forecast. `memory` is the peak and `available` the
    limit, in bytes: of the process for NumPy, and of the device's arrays for CuPy. `seconds` is for all
    `runs` in turn at `rate` flop/s, and `grounds` says what the forecast rests on. Of a scan's `points`,
    `checked` had a dry run, and the split, size and memory are those of the costliest, `point`. `notes` and
    `warnings` are messages for the user, and `reason` says why `Auto` chose the method.
    """

    task: str
    method: str
    backend: str
    split: Split
    size: Range | None
    memory: Range
    available: float
    seconds: Range
    rate: float
    grounds: str
    runs: int
    points: int
    checked: int
    point: Point
    notes: list[str]
    warnings: list[str]
    reason: str = ""


def check_job(job: Job, *, backend: str = "auto", strict: bool | None = None, trial: bool = True) -> Checked:
    """Check `job` by a dry run, and return its forecast memory and time as a Checked.

    Raises the InputError that `job.run` would begin with. `backend` is "numpy", "cupy", or "auto" to choose
    as the run would. `strict` makes a fallback from the GPU an error; None reads GPUICWF_STRICT. `trial`
    allows some seconds of the real work, for a closer forecast.
    """
    notes = dict.fromkeys(job.notes)
    points = _points(job, notes)
    device = _placed(job, points[0], strict, notes) if backend == "auto" else select_backend(backend, strict)
    rate = gemm_rate(device)
    resident, peak, free = resident_bytes(), peak_bytes(), device.free_bytes()
    tried = _dry_runs(job, points, device, rate) if len(points) > 1 else []
    point = max(tried, key=lambda entry: entry[1:])[0] if tried else points[0]
    run = _run_at(job, point, notes)
    dry_run = _dry_run(run, point, device, rate, trial)

    runs = len(points) * len(run.seeds(job.repeats))
    # The other points keep their proportion to the one that was tried.
    counted = [seconds for _, _, seconds in tried] or [1.0]
    own = next((seconds for other, _, seconds in tried if other is point), 1.0)
    scale, solvers = runs * float(np.mean(counted)) / own, _solvers(run)
    seconds = dry_run.cost.seconds.map(lambda each: scale * (dry_run.prepared + solvers * each))
    memory, available = dry_run.cost.arrays, float(free)
    if device.name == "numpy":
        # An earlier peak of this process would hide that of the trial.
        seen = peak_bytes() if peak_bytes() > peak else 0
        memory, available = _process_memory(run, dry_run, resident, seen), available + resident
    warnings = list(dry_run.warnings)
    if memory.likely > available:
        warnings.append("The run will probably need more memory than is free. Use a smaller basis or grid.")
    return Checked(
        task=job.task,
        method=dry_run.method.kind,
        backend=device.name,
        split=dry_run.work.split,
        size=dry_run.cost.size,
        memory=memory,
        available=available,
        seconds=seconds,
        rate=rate,
        grounds=dry_run.cost.grounds,
        runs=runs,
        points=len(points),
        checked=max(1, len(tried)),
        point=point,
        notes=list(notes),
        warnings=warnings,
        reason=dry_run.reason,
    )


def _points(job: Job, notes: dict[str, None]) -> list[Point]:
    """The scan's points, all read: first the two ends, which most often fail, then the rest shuffled."""
    if job.is_ensemble or job.output.members:
        job._ensemble(notes)
    keys = [axis.key for axis in job.axes]
    every = [dict(zip(keys, row, strict=True)) for row in itertools.product(*(a.values for a in job.axes))]
    inner = random.Random(0).sample(every[1:-1], max(0, len(every) - 2))
    return [every[0], *every[1:][-1:], *inner]


def _placed(job: Job, point: Point, strict: bool | None, notes: dict[str, None]) -> Backend:
    run = _run_at(job, point, notes)
    device, said = placed(
        strict, run.method, run.verb.__name__, lambda host: _dry_run(run, point, host, 1.0, trial=False).work
    )
    notes |= dict.fromkeys(said)
    return device


def _run_at(job: Job, point: Point, notes: dict[str, None]) -> Run:
    return job._plan(notes)(point) if job.axes else Run.of(VERBS[job.task], job.system, job.arguments)


def _dry_run(run: Run, point: Point, device: Backend, rate: float, trial: bool) -> DryRun:
    try:
        return DryRun(run, device, rate, trial)
    except InputError as error:
        where = ", ".join(f"{key} = {value}" for key, value in point.items())
        raise InputError(f"With {where}: {error}") if point else error from None


def _dry_runs(job: Job, points: list[Point], device: Backend, rate: float) -> list[_Counted]:
    """Each point that there is time for, with its bytes and seconds as counted without a trial."""
    found, deadline = list[_Counted](), clock.now() + _SCAN_SECONDS
    for point in points:
        if len(found) >= 2 and clock.now() > deadline:
            break
        run = _run_at(job, point, {})
        cost = _dry_run(run, point, device, rate, trial=False).cost
        found.append((point, cost.arrays.likely, _solvers(run) * cost.seconds.likely))
    return found


def _solvers(run: Run) -> int:
    """The number of solvers in a run: one, or for `surfaces` one at each position."""
    if "positions" not in run.arguments:
        return 1
    return len(surface_points(run.system, run.arguments["clamp"], run.arguments["positions"]).points)


def _process_memory(run: Run, dry_run: DryRun, resident: float, seen: float) -> Range:
    """The peak bytes of the whole process. `seen` is the peak during the dry run, or 0 if unknown."""
    work = dry_run.work
    reported = _REPORTED * work.times * _density_points(work.system, run.arguments.get("densities", ()))
    pairs = {id(table): table for table in work.system.few.potential.pairs.values()}
    tables = sum(table.nbytes for table in pairs.values() if isinstance(table, np.ndarray))
    low, likely, high = (max(seen, resident + tables + arrays) for arrays in dry_run.cost.arrays)
    if seen and len(dry_run.steps) > 1:
        # Steps repeat each other, so the trial has seen nearly all, unless the basis grows.
        low, high = seen, max(high, 1.4 * seen)
        likely = math.sqrt(low * high) if dry_run.method.finer() else 1.1 * seen
    elif work.request.in_time and dry_run.cost.size is None:
        # The steps' own tables were not reached, and no method counts them.
        high = max(high, 1.5 * seen)
    return Range(low, likely, high).map(lambda peak: peak + reported)


def _density_points(system: System, densities: Any) -> float:
    listed = [densities] if isinstance(densities, str) else densities
    groups = ([entry] if isinstance(entry, str) else entry for entry in listed)
    return sum(math.prod(system.particles[name].grid.size for name in names) for names in groups)
