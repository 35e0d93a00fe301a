"""The verb `spectrum`."""

import os
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.grid_error.absorption import of_spectrum
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.observables import absorption
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import quantity
from gpuicwf.formula.units import DIMENSIONS
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.outcome import Outcome
from gpuicwf.results.result import Result
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.resuming.checkpoint import EVERY

# A kick that turns the ground state's phase by less leaves a signal that rounding would swamp.
_WEAKEST_KICK = 3e-8
_MOST_CYCLES = 1e7


@with_options
def spectrum(
    system: System,
    kick: Any,
    until: float | str,
    frequencies: Any,
    *,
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
    """The absorption cross-section of the ground state of `system`, from its dipole after a kick (Eq. 22).

    The field is `kick`·δ(t), with a list of one entry for each axis in 2D and 3D; 1e-4 is linear for an
    atom. The dipole is followed up to the time `until`, so lines are about 2π/until wide. `frequencies`
    is (first, last, count) or a NumPy array. A number may be text with a unit, as in "5 fs". `method` is by
    default Auto(). The result has `absorption[frequency]`.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(spectrum, locals())
    if has_open_grids(system):
        return with_chosen_grids(spectrum, locals())
    call = Call("spectrum", locals())
    system = call.system
    parts, strength, dipole = _kick(system, kick)
    duration = arguments.duration(system, until, "until")
    omegas = arguments.points(system, frequencies, "frequencies", "energy")
    highest = float(np.abs(omegas).max())
    if duration * highest > 2 * np.pi * _MOST_CYCLES:
        raise InputError(f"until spans over {_MOST_CYCLES:g} cycles of the highest frequency. Shorten it.")

    request = Request(in_time=True)

    def compute(context: Context, method: Method) -> Outcome:
        solver = method.solver(context, system, request)
        response = solver.respond(dipole, strength, duration, highest)
        limits = GridLimits(context, system)
        limits.check(response.ground)
        limits.report()
        outcome = Outcome()
        outcome.add("frequency", omegas, DIMENSIONS["energy"], "frequency")
        cross_section = absorption(response.times, response.change, strength, omegas)
        outcome.add("absorption", cross_section, DIMENSIONS["area"], "frequency")
        if verdict := call.verdict(context):
            with context.stage("grid error"):
                (marginals := Marginals(system)).add(response.ground)
                of_spectrum(verdict, marginals, parts, duration, omegas, cross_section)
        return outcome

    task = {"kick": kick, "until": duration, "frequencies": frequencies}
    return call.run(compute, task, None, request.carried)


def _kick(system: System, given: Any) -> tuple[list[float], float, Operator]:
    """The kick's components and size, and the dipole along it."""
    dipoles, listed = system.dipoles(), given if checks.is_list(given) else [given]
    parts = [quantity(part, system.parameters, "kick", "momentum") for part in listed]
    if len(parts) != len(dipoles):
        raise InputError(
            f"The kick has {len(parts)} component(s) and the particles move in {len(dipoles)} dimension(s). "
            "Give a list with one entry for each axis."
        )
    for axis in np.flatnonzero(parts).tolist():
        system.check_dipole(axis, "kick")
    strength = float(np.linalg.norm(parts))
    # The dipole of a zero-point motion.
    size = max(abs(p.charge) / (p.mass * system.energy_scale) ** 0.5 for p in system.particles.values()) or 1
    if strength * size < _WEAKEST_KICK:
        raise InputError(
            f"The kick must be at least {_WEAKEST_KICK / size:.2g} for this system, not {strength:g}. "
            f"Try {1e-4 / size:.0e}."
        )
    along = Operator()
    for part, dipole in zip(parts, dipoles, strict=True):
        for name, table in dipole.one_body.items() if part else ():
            along.one_body[name] = along.one_body.get(name, 0.0) + part / strength * table
    if not along.one_body:
        raise InputError("No charged particle moves along the kick, so nothing absorbs. Give one a charge.")
    return parts, strength, along
