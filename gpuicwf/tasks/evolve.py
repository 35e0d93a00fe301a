"""The verb `evolve`."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.grid_error.arrays import in_time, observables_of
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.occupations import NaturalOccupations
from gpuicwf.backend import Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, Progress, require_memory
from gpuicwf.errors import InputError
from gpuicwf.methods import METHODS, Auto
from gpuicwf.methods.interface import Method, Request
from gpuicwf.methods.limits import check_start
from gpuicwf.methods.schedule import Schedule
from gpuicwf.results.outcome import Outcome
from gpuicwf.results.result import Result
from gpuicwf.system.in_time import WallInTime
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.eigenstates import eigenstates
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.initial import identified, initial_state, misfits_of, portable
from gpuicwf.tasks.recording import Recording, Reports, Wanted
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.resuming.checkpoint import EVERY

# The state is checked this often at least, since it may touch an edge and return between two reports.
_LEAST_CHECKS = 16
_JUST_AFTER = 1e-14


@with_options
def evolve(
    system: System,
    initial: Any = "ground",
    *,
    until: float | str,
    every: float | str | None = None,
    step: float | str | None = None,
    densities: Sequence[str | Sequence[str]] = (),
    populations: Mapping[str, Any] | None = None,
    occupations: Sequence[str] = (),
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
    """Follow a state of `system` in time (Eq. 20), and report `norm[time]` and what is asked for.

    `initial` is "ground", that of the Hamiltonian at t = 0. Or it is a `result.wavefunction()` on the same
    grids, or {"file": path, "state": n} for what `save_states` wrote. Or it maps each particle to an
    amplitude (a formula, callable or array), to {"level": n} of its own well, or to {"surface": n}.
    The reported times are 0, `every`, 2·`every`, … and `until`; without `every`, only the two ends. `step`
    bounds the time step, which is otherwise chosen for you. A time may be text with a unit, as in "5 fs".

    `observe` maps names to observables, written like a potential, whose means are reported. `densities` lists
    particles and pairs of them, for `density_NAME[time, points]`. `populations` is {"of": particle, "count":
    surfaces}, for the adiabatic `population[time, surface]` and `coherence` (Eq. 57 and 58). `occupations`
    lists particles and families, for `occupation_NAME[time, orbital]`: their one-body density matrix's
    eigenvalues. `trajectories` adds the paths of a method that has them, and `autocorrelation` adds
    ⟨Ψ(0)|Ψ(t)⟩. `result.wavefunction()` is the last state, and with `keep` it takes the index of any time.

    `method` is by default Auto().
    """
    initial = portable(initial)
    if is_ensemble(repeats, members, executor, folder):
        return repeated(evolve, locals())
    if has_open_grids(system):
        return with_chosen_grids(evolve, locals())
    call = Call("evolve", locals())
    at_first, wanted = call.system, _wanted(call.method, trajectories, autocorrelation, keep)
    longest = None if step is None else arguments.duration(at_first, step, "step")
    system, given = _for_the_run(call, initial, arguments.duration(at_first, until, "until"), longest)
    call.system = system
    natural = NaturalOccupations(system, occupations)
    if natural.names and not call.method.has_wavefunction:
        raise InputError(
            f"The method {call.method.kind!r} has no wavefunction, which occupations needs. Use another."
        )
    reports = Reports(system, observe, densities, populations, natural, wanted.names(system))
    times = _times(system, until, every, reports.numbers_per_time)
    parts = math.ceil(_LEAST_CHECKS / (len(times) - 1))
    check_times = np.append(np.linspace(times[:-1], times[1:], parts, endpoint=False).T.ravel(), times[-1])
    schedule = Schedule.of(check_times, system.drives, longest)
    if schedule.operators and system.field and not any(p.charge for p in system.particles.values()):
        raise InputError("The system has a field and no charged particle to feel it. Give one a charge.")
    request = Request(in_time=True, kept=len(times) * wanted.keep)
    _check_limits(call, request, not isinstance(given, str), len(times) * wanted.trajectories)
    with call.context.backend.memory_guard():
        request = dataclasses.replace(request, start=initial_state(call.context, at_first, given))
        reports.prepare(call.context)

    def compute(context: Context, method: Method) -> Outcome:
        recording = Recording(context, reports, wanted, check_times, parts)
        marginals = Marginals(system) if call.verdict(context) else None
        outcome = recording.of(method.solver(context, system, request), schedule, marginals)
        if marginals and marginals.rows and (verdict := call.verdict(context)):
            with context.stage("grid error"):
                observables = observables_of(reports.operators, observe)
                start = misfits_of(system, initial)
                in_time(verdict, marginals, times[-1], start, outcome.values, observables, reports.densities)
        if context is call.context:
            recording.add_trajectories(outcome)
        return outcome

    listed = [names[0] if len(names) == 1 else names for names in reports.densities.values()]
    task = {"initial": identified(system, initial), "until": until, "every": every, "step": step}
    task["densities"] = listed
    optional = {"populations": populations, "occupations": natural.names, **wanted._asdict()}
    task |= {key: value for key, value in optional.items() if value}
    return call.run(compute, task, observe, request.carried)


def _for_the_run(call: Call, initial: Any, until: float, step: float | None) -> tuple[System, Any]:
    """The system with its terms in time as drives, and the start.

    From a given start H₀ is that just after t = 0, so a quench needs no drive. An infinite wall cannot be
    one, and so the ground state behind it is found first.
    """
    if isinstance(initial, str):
        with suppress(WallInTime):
            return call.system.during(until, step), initial
    system = call.system.during(until, step, base=_JUST_AFTER * until)
    if isinstance(initial, str) and initial == "ground":
        method = call.method.own
        method = method if "eigenstates" in method.verbs and not method.chooses else Auto()
        initial = portable(
            eigenstates(call.system, method=method, backend=call.context.backend).wavefunction()
        )
    return system, initial


def _check_limits(call: Call, request: Request, start_is_given: bool, traced_times: int) -> None:
    """Refuse before the start and the adiabatic states are worked out, since those may take long."""
    method = call.method.own
    if traced_times:
        needed = 16.0 * traced_times * method.settings().get("samples", 1) * len(call.system.particles)
        require_memory(needed, free_host_bytes(), "Storing the trajectories", "Raise `every`.")
    if not method.chooses:
        check_start(method, call.context.backend, call.system, request, start_is_given)


def _wanted(method: Method, trajectories: Any, autocorrelation: Any, keep: Any) -> Wanted:
    wanted = Wanted(*map(checks.flag, (trajectories, autocorrelation, keep), Wanted._fields))
    if wanted.trajectories and not method.has_trajectories:
        able = ", ".join(kind for kind, known in METHODS.items() if known.has_trajectories)
        raise InputError(f"The method {method.kind!r} has no trajectories. These have: {able}.")
    if not method.has_wavefunction and (wanted.autocorrelation or wanted.keep):
        key = "autocorrelation" if wanted.autocorrelation else "keep"
        raise InputError(f"The method {method.kind!r} has no wavefunction, which {key} needs. Use another.")
    return wanted


def _times(system: System, until: Any, every: Any, numbers_per_time: int) -> np.ndarray:
    last = arguments.duration(system, until, "until")
    spacing = last if every is None else arguments.duration(system, every, "every")
    needed = 40.0 * last / spacing * (numbers_per_time + 10)
    what = f"Reporting {last / spacing:.3g} times"
    require_memory(needed, free_host_bytes(), what, "Raise `every`, or ask for fewer densities.")
    return np.append(spacing * np.arange(max(1, math.ceil(last / spacing - 1e-9))), last)
