"""The verb `surfaces`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.couplings import COUPLINGS, slope
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.measurement import SECOND_STATE, ArrayLayout
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.errors import InputError
from gpuicwf.formula.units import Dimension
from gpuicwf.methods import checked_method
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.dataset import spaced
from gpuicwf.results.outcome import Outcome
from gpuicwf.results.result import Result
from gpuicwf.states.interface import States
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.levels import LevelReports
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.resuming.checkpoint import EVERY
from gpuicwf.tasks.surface_points import AXES, SurfacePoints, surface_points

# The grid's error of a surface is the largest at so many positions.
_JUDGED_POSITIONS = 12


@with_options
def surfaces(
    system: System,
    clamp: str | Sequence[str],
    positions: Any,
    count: int | str = 1,
    *,
    observe: Mapping[str, Any] | None = None,
    gaps: bool = False,
    matrix_elements: Sequence[str] = (),
    oscillator_strengths: bool = False,
    couplings: bool = False,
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

    `gaps`, `matrix_elements` and `oscillator_strengths` are as for `eigenstates`, at each position.
    `couplings` adds the nonadiabatic `coupling[position, state, state2]` = ⟨state|∂/∂position|state2⟩, and on
    a mesh also `coupling2`. Signs are continuous from each position to the next.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(surfaces, locals())
    if has_open_grids(system):
        return with_chosen_grids(surfaces, locals())
    call = Call("surfaces", keywords := dict(locals()))
    system = call.system
    held, states = surface_points(system, clamp, positions), arguments.whole(system, count, "count")
    call.notes += [f"{axis} is {label}." for axis, label in zip(AXES, held.scanned, strict=False)]
    path, more = held.points, _coupling_layouts(held, states) if checks.flag(couplings, "couplings") else {}
    checked_method(call.method.own, "surfaces", first := system.holding(path[0]))
    reports = LevelReports(system, first, keywords, call.method, states, more, list(held.arrays))
    for clamped in map(system.holding, path):
        # A pole at the last position should not wait for all the others to be solved.
        _ = clamped.few.potential, reports.operators(clamped)

    def compute(context: Context, method: Method) -> Outcome:
        limits, request = GridLimits(context, first), Request(count=states)
        # The states at the position before, and at the start of a mesh's line.
        neighbours: dict[str, States] = {}

        def row(index: int) -> dict[str, np.ndarray]:
            starts_line = index % held.shape[-1] == 0
            with context.within(f"position {index + 1} of {len(path)}"):
                slopes = [slope(system, path[index], way) for way in held.directions(index)] if more else []
                before = neighbours.get("line" if starts_line else "last")
                levels = reports.solve(method, request, system.holding(path[index]), limits, slopes, before)
                if index in spaced(len(path), _JUDGED_POSITIONS):
                    reports.judge_grid(call.verdict(context), context, levels)
            if reports.has_phases:
                neighbours.update(dict.fromkeys(["last", "line"][: 1 + starts_line], levels.states))
            return levels.found

        with (
            context.journal.following("surface", limits, request.carried),
            context.journal.following("neighbours", neighbours),
        ):
            rows = [context.journal.once(f"position {k}", partial(row, k), True) for k in range(len(path))]
        limits.report()
        outcome = Outcome(dict(held.arrays))
        stacks = {name: np.array([own[name] for own in rows]) for name in rows[0]}
        found = {name: own.reshape(*held.shape, *own.shape[1:]) for name, own in stacks.items()}
        reports.fill(outcome, found, *AXES[: len(held.shape)])
        return outcome

    task = {"clamp": clamp, "positions": positions, "count": states} | reports.listed
    return call.run(compute, task | ({"couplings": True} if more else {}), observe)


def _coupling_layouts(held: SurfacePoints, count: int) -> dict[str, ArrayLayout]:
    if count < 2:
        raise InputError("couplings needs two states or more. Raise count.")
    lengths = (held.arrays[axis].dimension for axis in AXES[: len(held.shape)])
    each = zip(COUPLINGS, cast(Iterable[Dimension], lengths), strict=False)
    return {name: ArrayLayout((0, -length), {SECOND_STATE: count}) for name, (_, length) in each}
