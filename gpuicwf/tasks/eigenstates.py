"""The verb `eigenstates`."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.observables import spin_groups, spin_squared
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import quantity
from gpuicwf.formula.units import DIMENSIONS, PURE, Dimension
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.outcome import EigenstateMeans, Outcome, StoredStates
from gpuicwf.results.result import Result
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated
from gpuicwf.tasks.resuming.checkpoint import EVERY, Checkpoint


def eigenstates(
    system: System,
    count: int | str = 1,
    *,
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
    """The lowest `count` states without the field: `energy[state]`, and each observable likewise.

    `observe` maps names to functions of the coordinates. `result.expect(formula)` measures more later,
    and `result.wavefunction(index)` gives a state for analysis.
    `repeats` averages independent runs, on an `executor` if given; see docs/ensembles.md.
    A long run saves itself in the file `checkpoint`, from which `resume` continues; see docs/checkpoints.md.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(eigenstates, locals())
    saving = Checkpoint(checkpoint, checkpoint_every, resume)
    call = Call("eigenstates", system, method, backend, strict, progress, saving)
    states = arguments.whole(system, count, "count")
    operators, request = arguments.observables(system, observe), Request(count=states)

    def compute(context: Context, method: Method) -> Outcome:
        limits = GridLimits(context, system)
        outcome = solve_states(context, method, system, request, operators, limits)
        limits.report()
        return outcome

    return call.run(compute, {"count": states}, observe, request.carried)


def solve_states(
    context: Context,
    method: Method,
    system: System,
    request: Request,
    operators: Mapping[str, Operator],
    limits: GridLimits,
) -> Outcome:
    to_host, count = context.backend.to_host, request.count
    energies, states = method.solver(context, system, request).lowest()
    outcome = Outcome(measure=EigenstateMeans(context.backend, system, states))
    outcome.wavefunction = StoredStates(system, count, 0, {k: states[k : k + 1] for k in range(count)})
    found = {"energy": energies}
    with context.stage("observables"):
        if (spins := spin_groups(system)) and "spin_squared" not in operators:
            found["spin_squared"] = spin_squared(states, spins)
        found |= {name: states.expect(operator) for name, operator in operators.items()}
        for name, values in found.items():
            outcome.add(name, to_host(values), level_dimensions(operators)[name], "state")
    limits.check(states)
    return outcome


def level_dimensions(operators: Mapping[str, Operator]) -> dict[str, Dimension | None]:
    """Of each array that `solve_states` may give."""
    own = {"energy": DIMENSIONS["energy"], "spin_squared": PURE}
    return own | {name: operator.dimension for name, operator in operators.items()}


def surfaces(
    system: System,
    clamp: str,
    positions: Any,
    count: int | str = 1,
    *,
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
    """The other particles' lowest states with `clamp` held at each position: `energy[position][state]`.

    `positions` is (first, last, count) or a NumPy array. In 2D and 3D each position is a point, and the
    coordinate `position` is the distance along the path.
    `repeats` averages independent runs, on an `executor` if given; see docs/ensembles.md.
    A long run saves itself in the file `checkpoint`, from which `resume` continues; see docs/checkpoints.md.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(surfaces, locals())
    saving = Checkpoint(checkpoint, checkpoint_every, resume)
    call = Call("surfaces", system, method, backend, strict, progress, saving)
    names = system.particles[system.particle_name(clamp, "clamp")].grid.coordinate_names(clamp)
    if len(system.particles) == 1:
        raise InputError(f"Clamping {clamp} leaves no particle to solve for. Add one, or use eigenstates.")
    states = arguments.whole(system, count, "count")
    path = _path(system, positions, len(names))
    for point in path.tolist():
        # A pole at the last position should not wait for all the others to be solved.
        held = system.clamped(clamp, tuple(point))
        _, dimensions = held.potential, level_dimensions(arguments.observables(held, observe))

    def compute(context: Context, method: Method) -> Outcome:
        limits, request = GridLimits(context, system.clamped(clamp, tuple(path[0]))), Request(count=states)

        def row(index: int) -> dict[str, np.ndarray]:
            held = system.clamped(clamp, tuple(path[index].tolist()))
            with context.within(f"position {index + 1} of {len(path)}"):
                operators = arguments.observables(held, observe)
                arrays = solve_states(context, method, held, request, operators, limits).arrays
                return {name: array.values for name, array in arrays.items()}

        with context.journal.following("surface", limits, request.carried):
            rows = [context.journal.once(f"position {k}", partial(row, k), True) for k in range(len(path))]
        limits.report()
        outcome = Outcome()
        walked = np.cumsum([0, *np.linalg.norm(np.diff(path, axis=0), axis=1)])
        outcome.add("position", path[:, 0] if len(names) == 1 else walked, DIMENSIONS["length"], "position")
        for name, values in zip(names, path.T, strict=True) if len(names) > 1 else ():
            outcome.add(name, values, DIMENSIONS["length"], "position")
        for name in rows[0]:
            outcome.add(name, [found[name] for found in rows], dimensions[name], "position", "state")
        return outcome

    return call.run(compute, {"clamp": clamp, "positions": positions, "count": states}, observe)


def _path(system: System, given: Any, dimensions: int) -> np.ndarray:
    """Shape (positions, dimensions)."""
    if dimensions == 1:
        return arguments.points(system, given, "positions", "length")[:, None]
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == dimensions and len(given):
        return np.array([[checks.real(x, "Each of the positions") for x in point] for point in given])
    is_triple = checks.is_list(given) and len(given) == 3
    if not is_triple or not all(checks.is_list(end) and len(end) == dimensions for end in given[:2]):
        raise InputError(
            f"The clamped particle has {dimensions} axes, so positions must be (first point, last point, "
            f"count) or an array of shape (positions, {dimensions}), not {given!r}."
        )
    first, last = ([quantity(x, system.parameters, "positions", "length") for x in end] for end in given[:2])
    return np.linspace(first, last, arguments.whole(system, given[2], "The count of positions"))
