"""The verb `eigenstates`."""

import os
from collections.abc import Mapping
from typing import Any

from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.spin import spin_groups, spin_squared
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.formula.units import DIMENSIONS, PURE, Dimension
from gpuicwf.methods.interface import Request
from gpuicwf.methods.method import Method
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
