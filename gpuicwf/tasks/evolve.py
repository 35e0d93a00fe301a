"""The verb `evolve`."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, Progress, require_memory
from gpuicwf.errors import InputError
from gpuicwf.methods import METHODS, usual_method
from gpuicwf.methods.interface import Method, Request
from gpuicwf.methods.schedule import Schedule
from gpuicwf.results.outcome import Outcome
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated
from gpuicwf.tasks.initial import identified, initial_state
from gpuicwf.tasks.recording import Recording, Reports, Wanted
from gpuicwf.tasks.resuming.checkpoint import EVERY, Checkpoint

# The state is looked at this often at least, since it may touch an edge and return between two reports.
_LOOKS = 16


def evolve(
    system: System,
    initial: Any = "ground",
    *,
    until: float | str,
    every: float | str | None = None,
    step: float | str | None = None,
    densities: Sequence[str | Sequence[str]] = (),
    populations: Mapping[str, Any] | None = None,
    trajectories: bool = False,
    autocorrelation: bool = False,
    keep: bool = False,
    observe: Mapping[str, Any] | None = None,
    method: Method | None = None,
    repeats: int = 1,
    members: bool = False,
    executor: Any = None,
    folder: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = EVERY,
    resume: bool = False,
    backend: str | Backend = "auto",
    strict: bool | None = None,
    progress: Progress | None = None,
) -> Result:
    """Follow a state under the system's field: `norm[time]`, each observable, and whatever else is asked for.

    `initial` is "ground", or maps each particle to an amplitude, {"level": n} or {"surface": n}, or is
    {"file": path, "state": n} for what `save_states` wrote. Times are 0, `every`, 2·`every`, … and `until`.
    `step` bounds the time step, which is otherwise chosen for you.
    `densities` lists particles and pairs of them; `populations` is {"of": particle, "count": surfaces}.
    `result.wavefunction()` is the last state, and with `keep` it takes the index of any reported time.
    The usual `method` is Static() from the ground state, and otherwise Relaxed(tolerance=1e-3).
    `repeats` averages independent runs, on an `executor` if given; see docs/ensembles.md.
    A long run saves itself in the file `checkpoint`, from which `resume` continues; see docs/checkpoints.md.
    """
    if is_ensemble(repeats, members, executor, folder):
        method = usual_method(system, initial) if method is None else method
        return repeated(evolve, locals())
    call = Call(
        "evolve",
        system,
        usual_method(system, initial) if method is None else method,
        backend,
        strict,
        progress,
        Checkpoint(checkpoint, checkpoint_every, resume),
    )
    wanted = _wanted(call.method, trajectories, autocorrelation, keep)
    reports = Reports(system, observe, densities, populations, wanted.names(system))
    times = _times(system, until, every, reports.numbers_per_time)
    parts = math.ceil(_LOOKS / (len(times) - 1))
    looks = np.append(np.linspace(times[:-1], times[1:], parts, endpoint=False).T.ravel(), times[-1])
    schedule = Schedule.of(
        looks, system.drives, None if step is None else arguments.duration(system, step, "step")
    )
    if schedule.operators and system.field and not any(p.charge for p in system.particles.values()):
        raise InputError("The system has a field and no charged particle to feel it. Give one a charge.")
    with call.context.backend.memory_guard():
        request = Request(in_time=True, start=initial_state(call.context, system, initial))
        reports.prepare(call.context)

    def compute(context: Context, method: Method) -> Outcome:
        recording = Recording(context, reports, wanted, looks, parts)
        outcome = recording.of(method.solver(context, system, request), schedule)
        if context is call.context:
            recording.add_trajectories(outcome)
        return outcome

    listed = [names[0] if len(names) == 1 else names for names in reports.densities.values()]
    task = {
        "initial": identified(system, initial),
        "until": until,
        "every": every,
        "step": step,
        "densities": listed,
    }
    task |= {key: value for key, value in {"populations": populations, **wanted._asdict()}.items() if value}
    return call.run(compute, task, observe, request.carried)


def _wanted(method: Method, trajectories: Any, autocorrelation: Any, keep: Any) -> Wanted:
    wanted = Wanted(*map(checks.flag, (trajectories, autocorrelation, keep), Wanted._fields))
    if wanted.trajectories and not method.has_trajectories:
        able = ", ".join(kind for kind, known in METHODS.items() if known.has_trajectories)
        raise InputError(f"The method {method.kind!r} has no trajectories. These have: {able}.")
    if not method.has_wavefunction and (wanted.autocorrelation or wanted.keep):
        key = "autocorrelation" if wanted.autocorrelation else "keep"
        raise InputError(
            f"The method {method.kind!r} has no wavefunction, which {key} needs. "
            "Leave that out, or use another method."
        )
    return wanted


def _times(system: System, until: Any, every: Any, numbers_per_time: int) -> np.ndarray:
    last = arguments.duration(system, until, "until")
    spacing = last if every is None else arguments.duration(system, every, "every")
    needed = 40.0 * last / spacing * (numbers_per_time + 10)
    what = f"Reporting {last / spacing:.3g} times"
    require_memory(needed, free_host_bytes(), what, "Raise `every`, or ask for fewer densities.")
    return np.append(spacing * np.arange(max(1, math.ceil(last / spacing - 1e-9))), last)
