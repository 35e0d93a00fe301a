"""The verbs `eigenstates` and `surfaces`: the lowest states, of all particles or with one clamped."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuicwf.analysis.grid_error.arrays import Observable, observables_of, of_eigenstates
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_error.verdict import Verdict
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.occupations import AXIS, NaturalOccupations
from gpuicwf.analysis.spin import SpinStates, conserves_spin, spin_groups
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.formula.units import DIMENSIONS, PURE, Dimension
from gpuicwf.methods import checked_method
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.dataset import spaced
from gpuicwf.results.outcome import EigenstateMeans, Outcome, StoredStates
from gpuicwf.results.result import Result
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.resuming.checkpoint import EVERY
from gpuicwf.tasks.surface_points import AXES, surface_points

# The grid's error of a surface is the largest at so many positions.
_JUDGED_POSITIONS = 12


@with_options
def eigenstates(
    system: System,
    count: int | str = 1,
    *,
    observe: Mapping[str, Any] | None = None,
    occupations: Sequence[str] = (),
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
    """The lowest `count` eigenstates of `system`, at t = 0 and without its field (Eq. 1).

    `observe` maps names to observables, written like a potential. `method` is by default
    Auto(). The result has `energy[state]`, and each observable's mean likewise. `result.expect(formula)`
    measures more later, and `result.wavefunction(index)` gives a state for analysis. `occupations` lists
    particles and families, for `occupation_NAME[state, orbital]`: their density matrix's eigenvalues.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(eigenstates, locals())
    if has_open_grids(system):
        return with_chosen_grids(eigenstates, locals())
    call = Call("eigenstates", locals())
    system = call.system
    states = arguments.whole(system, count, "count")
    natural, request = NaturalOccupations(system, occupations), Request(count=states)
    operators = arguments.observables(system, observe, natural.taken)

    def compute(context: Context, method: Method) -> Outcome:
        limits = GridLimits(context, system)
        outcome = _lowest_states(method, request, system, system, operators, limits, natural)
        _judge_grid(call.verdict(context), context, outcome, observables_of(operators, observe))
        limits.report()
        return outcome

    task = {"count": states} | ({"occupations": natural.names} if natural.names else {})
    return call.run(compute, task, observe, request.carried)


def _lowest_states(
    method: Method,
    request: Request,
    system: System,
    whole: System,
    operators: Mapping[str, Operator],
    limits: GridLimits,
    natural: NaturalOccupations | None = None,
) -> Outcome:
    """The states of `system`, which is the `whole` one or that with a particle clamped."""
    context, to_host = limits.context, limits.context.backend.to_host
    energies, states = (solver := method.solver(context, system, request)).lowest()
    found, count = {"energy": to_host(energies)}, len(states)

    def measured(states: States) -> dict[str, np.ndarray]:
        means = {name: states.expect(operator) for name, operator in operators.items()}
        return {
            name: to_host(own) for name, own in (means | (natural.measure(states) if natural else {})).items()
        }

    with context.stage("observables"):
        if spins := spin_groups(system):
            pure = SpinStates(spins, found["energy"], states)
            definite = pure.is_pure()
            if not definite and not _breaks_spin(method, system, pure) and conserves_spin(whole, spins):
                pure.purify(context, system.energy_scale)
                definite = True
            found["energy"], states = pure.energies, pure.states
            if "spin_squared" not in operators:
                found["spin_squared"] = pure.squares
                # A coarser run may find other states of the same level, which says nothing of these.
                reruns = method.coarser(False) and (operators or "energy" not in context.estimates)
                if definite and (reruns or getattr(solver, "earlier", None)):
                    context.estimate("spin_squared", pure.error)
        found |= measured(states)
        if earlier := getattr(solver, "earlier", None):
            for name, values in measured(earlier[0]).items():
                context.estimate(name, earlier[1] * float(np.abs(values - found[name]).max()))
    outcome = Outcome(measure=EigenstateMeans(context.backend, system, states))
    outcome.wavefunction = StoredStates(system, count, 0, {k: states[k : k + 1] for k in range(count)})
    for name, values in found.items():
        outcome.add(name, values, _dimensions(operators).get(name, PURE), *("state", AXIS)[: values.ndim])
    limits.check(states)
    return outcome


def _judge_grid(
    verdict: Verdict | None, context: Context, outcome: Outcome, observables: Mapping[str, Observable]
) -> None:
    if verdict and isinstance(found := outcome.measure, EigenstateMeans):
        with context.stage("grid error"):
            (marginals := Marginals(found.system)).add(found.states)
            of_eigenstates(verdict, marginals, outcome.values, observables)


def _breaks_spin(method: Method, system: System, found: SpinStates) -> bool:
    """Whether mixed spins are the method's own answer, as they are in the mean field of an open shell."""
    if "restricted" not in method.settings() or not (system.potential.pairs or system.potential.products):
        return False
    return len(found.spins.up) != len(found.spins.down) or not found.is_pure(1)


def _dimensions(operators: Mapping[str, Operator]) -> dict[str, Dimension | None]:
    """The physical dimension of each array over the states."""
    own = {"energy": DIMENSIONS["energy"], "spin_squared": PURE}
    return own | {name: operator.dimension for name, operator in operators.items()}


@with_options
def surfaces(
    system: System,
    clamp: str | Sequence[str],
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
    """Born-Oppenheimer surfaces: the lowest `count` states of `system` with some particles held (Eq. 19).

    `clamp` names one. `positions` is then (first, last, count) or a NumPy array, on or off its grid. In 2D
    and 3D each position is a point, and the result's `position` is the distance along the path.
    Or `positions` maps each of one or more clamped particles to such a range or to a number, in 2D and 3D
    to a list of one for each axis. One or two coordinates have a range, and a second is `position2`.
    `observe` maps names to observables, and `method` is by default Auto(). The result has
    `energy[position, state]` or `energy[position, position2, state]`, and each observable's mean likewise.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(surfaces, locals())
    if has_open_grids(system):
        return with_chosen_grids(surfaces, locals())
    call = Call("surfaces", locals())
    system = call.system
    held, states = surface_points(system, clamp, positions), arguments.whole(system, count, "count")
    call.notes += [f"{axis} is {label}." for axis, label in zip(AXES, held.scanned, strict=False)]
    path = held.points
    checked_method(call.method.own, "surfaces", system.holding(path[0]))
    for point in path:
        # A pole at the last position should not wait for all the others to be solved.
        clamped = system.holding(point)
        _, dimensions = (
            clamped.few.potential,
            _dimensions(arguments.observables(clamped, observe, held.arrays)),
        )

    def compute(context: Context, method: Method) -> Outcome:
        limits, request = GridLimits(context, system.holding(path[0])), Request(count=states)

        def row(index: int) -> dict[str, np.ndarray]:
            clamped = system.holding(path[index])
            with context.within(f"position {index + 1} of {len(path)}"):
                operators = arguments.observables(clamped, observe)
                outcome = _lowest_states(method, request, clamped, system, operators, limits)
                if index in spaced(len(path), _JUDGED_POSITIONS):
                    _judge_grid(call.verdict(context), context, outcome, observables_of(operators, observe))
                return outcome.values

        with context.journal.following("surface", limits, request.carried):
            rows = [context.journal.once(f"position {k}", partial(row, k), True) for k in range(len(path))]
        limits.report()
        outcome = Outcome(dict(held.arrays))
        for name in rows[0]:
            values = np.reshape([found[name] for found in rows], (*held.shape, -1))
            outcome.add(name, values, dimensions[name], *AXES[: len(held.shape)], "state")
        return outcome

    return call.run(compute, {"clamp": clamp, "positions": positions, "count": states}, observe)
