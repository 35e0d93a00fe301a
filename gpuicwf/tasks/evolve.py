"""The verb `evolve`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.grid_error.arrays import in_time, observables_of
from gpuicwf.analysis.grid_error.marginals import Marginals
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
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.in_time import WallInTime
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.eigenstates import eigenstates
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.initial import identified, initial_state, misfits_of, portable
from gpuicwf.tasks.measuring import require_wavefunction
from gpuicwf.tasks.recording import Recording, Wanted
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.reports import Reports
from gpuicwf.tasks.resuming.checkpoint import EVERY
from gpuicwf.tasks.timetable import note_on_the_last_interval, timetable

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
    entropies: Sequence[str] = (),
    momenta: Sequence[str] = (),
    density_matrices: Sequence[str] = (),
    orbitals: Sequence[str] | Mapping[str, Any] = (),
    energy: bool = False,
    harmonics: float | str | Mapping[str, Any] | None = None,
    flux: Sequence[str] | Mapping[str, Any] = (),
    trajectories: bool = False,
    autocorrelation: bool | Mapping[str, Any] = False,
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

    `observe` maps names to observables, written like a potential, whose means are reported. `densities`,
    `momenta`, `density_matrices`, `occupations`, `entropies` and `orbitals` are as for `eigenstates`, with
    the time in place of the state. `populations` is {"of": particle, "count": surfaces}, for the adiabatic
    `population[time, surface]` and `coherence` (Eq. 57 and 58). `energy` adds ⟨H(t)⟩ and any `field`.

    `harmonics` is the carrier's frequency or wavelength, or {"frequency": that, "highest": order}, for
    `harmonics[order]` and the dipole's `acceleration`. `flux` lists particles with an absorber, for the rate
    `flux_NAME[time, end]` and its integral `absorbed_NAME`. As {"of": particles, "energies": (first, last,
    count)} it adds `flux_spectrum_NAME[kinetic_energy, end]`. `autocorrelation` adds ⟨Ψ(0)|Ψ(t)⟩, and as
    {"frequencies": (first, last, count)} also `autocorrelation_spectrum[frequency]`.

    `trajectories` adds the paths of a method that has them. `result.wavefunction()` is the last state, and
    with `keep` it takes the index of any time. `method` is by default Auto().
    """
    initial = portable(initial)
    if is_ensemble(repeats, members, executor, folder):
        return repeated(evolve, locals())
    if has_open_grids(system):
        return with_chosen_grids(evolve, locals())
    call = Call("evolve", keywords := dict(locals()))
    at_first, wanted = call.system, _wanted(call.method, trajectories, autocorrelation, keep)
    longest = None if step is None else arguments.duration(at_first, step, "step")
    last = arguments.duration(at_first, until, "until")
    spacing = last if every is None else arguments.duration(at_first, every, "every")
    system, given = _for_the_run(call, initial, last, longest)
    call.system = system
    reports = Reports(system, keywords, call.method, last, wanted.names(system))
    table = timetable(last, spacing, reports.numbers_per_time, reports.band)
    call.notes += note_on_the_last_interval(table)
    schedule, count = Schedule.of(table.times, system.drives, longest), len(table.reported)
    if schedule.operators and system.field and not any(p.charge for p in system.particles.values()):
        raise InputError("The system has a field and no charged particle to feel it. Give one a charge.")
    request = Request(in_time=True, kept=count * wanted.keep)
    call.place(partial(_outline, system, request, schedule, given))
    _check_limits(call, request, not isinstance(given, str), count * wanted.trajectories)
    with call.context.backend.memory_guard():
        request = dataclasses.replace(request, start=initial_state(call.context, at_first, given))
        reports.prepare(call.context, table)

    def compute(context: Context, method: Method) -> Outcome:
        recording = Recording(context, reports, wanted)
        marginals = Marginals(system) if call.verdict(context) else None
        outcome = recording.of(method.solver(context, system, request), schedule, marginals)
        if marginals and marginals.rows and (verdict := call.verdict(context)):
            with context.stage("grid error"):
                observables, shows = observables_of(reports.operators, observe), reports.measurements.shows
                in_time(
                    verdict, marginals, last, misfits_of(system, initial), outcome.values, observables, shows
                )
                for signal in reports.signals:
                    verdict.add_of_flights(signal.box_errors(recording.samples))
        if context is call.context:
            recording.add_trajectories(outcome)
        return outcome

    task = {"initial": identified(system, initial), "until": until, "every": every, "step": step}
    optional = wanted._asdict() | ({"autocorrelation": autocorrelation} if wanted.autocorrelation else {})
    task |= {"densities": [], **reports.listed, **{key: value for key, value in optional.items() if value}}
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
        initial = portable(eigenstates(call.system, method=method, backend=call.backend).wavefunction())
    return system, initial


def _outline(
    system: System, request: Request, schedule: Schedule, given: Any, context: Context, method: Method
) -> None:
    """Ask for the run from any one product. The real start may be slow, and must wait for the backend."""
    if not isinstance(given, str):
        flat = {name: np.full((1, p.grid.size), p.grid.size**-0.5) for name, p in system.particles.items()}
        request = dataclasses.replace(request, start=ProductStates.of(context.backend, flat, np.ones(1)))
    method.solver(context, system, request).evolve(schedule)


def _check_limits(call: Call, request: Request, start_is_given: bool, traced_times: int) -> None:
    """Refuse before the start and the adiabatic states are worked out, since those may take long."""
    method = call.method.own
    if traced_times:
        needed = 16.0 * traced_times * method.settings().get("samples", 1) * len(call.system.particles)
        require_memory(needed, free_host_bytes(), "Storing the trajectories", "Raise `every`.")
    if not method.chooses:
        check_start(method, call.context.backend, call.system, request, start_is_given)


def _wanted(method: Method, trajectories: Any, autocorrelation: Any, keep: Any) -> Wanted:
    autocorrelation = isinstance(autocorrelation, Mapping) or autocorrelation
    wanted = Wanted(*map(checks.flag, (trajectories, autocorrelation, keep), Wanted._fields))
    if wanted.trajectories and not method.has_trajectories:
        able = ", ".join(kind for kind, known in METHODS.items() if known.has_trajectories)
        raise InputError(f"The method {method.kind!r} has no trajectories. These have: {able}.")
    require_wavefunction(method, "autocorrelation", wanted.autocorrelation)
    require_wavefunction(method, "keep", wanted.keep)
    return wanted
