"""The verb `spectrum`."""

import os
from typing import Any

import numpy as np

from gpuicwf import checks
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
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated
from gpuicwf.tasks.resuming.checkpoint import EVERY, Checkpoint

# A weaker kick leaves a signal that rounding would swamp.
_WEAKEST_KICK = 1e-7
_MOST_CYCLES = 1e7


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
    """`absorption[frequency]` of the ground state, from its dipole after the field kick·δ(t).

    In 2D and 3D `kick` is a list with one entry for each axis. `frequencies` is (first, last, count) or a
    NumPy array. Lines are about 2π/until wide.
    `repeats` averages independent runs, on an `executor` if given; see docs/ensembles.md.
    A long run saves itself in the file `checkpoint`, from which `resume` continues; see docs/checkpoints.md.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(spectrum, locals())
    saving = Checkpoint(checkpoint, checkpoint_every, resume)
    call = Call("spectrum", system, method, backend, strict, progress, saving)
    strength, dipole = _kick(system, kick)
    length = arguments.duration(system, until, "until")
    omegas = arguments.points(system, frequencies, "frequencies", "energy")
    highest = float(np.abs(omegas).max())
    if length * highest > 2 * np.pi * _MOST_CYCLES:
        raise InputError(f"until spans over {_MOST_CYCLES:g} cycles of the highest frequency. Shorten it.")

    request = Request(in_time=True)

    def compute(context: Context, method: Method) -> Outcome:
        solver = method.solver(context, system, request)
        response = solver.respond(dipole, strength, length, highest)
        limits = GridLimits(context, system)
        limits.check(response.ground)
        limits.report()
        outcome = Outcome()
        outcome.add("frequency", omegas, DIMENSIONS["energy"], "frequency")
        outcome.add(
            "absorption",
            absorption(response.times, response.change, strength, omegas),
            DIMENSIONS["area"],
            "frequency",
        )
        return outcome

    return call.run(
        compute, {"kick": kick, "until": length, "frequencies": frequencies}, None, request.carried
    )


def _kick(system: System, given: Any) -> tuple[float, Operator]:
    """The kick's size, and the dipole along it."""
    dipoles = system.dipoles()
    parts = [
        quantity(p, system.parameters, "kick", "momentum")
        for p in (given if checks.is_list(given) else [given])
    ]
    if len(parts) != len(dipoles):
        raise InputError(
            f"The kick has {len(parts)} component(s) and the particles move in {len(dipoles)} dimension(s). "
            "Give a list with one entry for each axis."
        )
    strength = float(np.linalg.norm(parts))
    if strength < _WEAKEST_KICK:
        raise InputError(f"The kick must be at least {_WEAKEST_KICK:g} in size, not {strength:g}. Try 1e-4.")
    along = Operator()
    for part, dipole in zip(parts, dipoles, strict=True):
        for name, table in dipole.one_body.items() if part else ():
            along.one_body[name] = along.one_body.get(name, 0.0) + part / strength * table
    if not along.one_body:
        raise InputError("No charged particle moves along the kick, so nothing absorbs. Give one a charge.")
    return strength, along
