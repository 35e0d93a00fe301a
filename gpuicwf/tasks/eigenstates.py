"""The verb `eigenstates`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.backend import Backend
from gpuicwf.context import Context, Progress
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.outcome import EigenstateMeans, Outcome, StoredStates
from gpuicwf.results.result import Result
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.call import Call
from gpuicwf.tasks.ensembles.ensemble import is_ensemble, repeated, with_options
from gpuicwf.tasks.levels import LevelReports
from gpuicwf.tasks.refining import has_open_grids, with_chosen_grids
from gpuicwf.tasks.resuming.checkpoint import EVERY


@with_options
def eigenstates(
    system: System,
    count: int | str = 1,
    *,
    observe: Mapping[str, Any] | None = None,
    gaps: bool = False,
    matrix_elements: Sequence[str] = (),
    oscillator_strengths: bool = False,
    densities: Sequence[str | Sequence[str]] = (),
    momenta: Sequence[str] = (),
    density_matrices: Sequence[str] = (),
    occupations: Sequence[str] = (),
    entropies: Sequence[str] = (),
    orbitals: Sequence[str] | Mapping[str, Any] = (),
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

    `observe` maps names to observables, written like a potential. `method` is by default Auto(). The result
    has `energy[state]`, and each observable's mean likewise. `result.expect(formula)` measures more later,
    and `result.wavefunction(index)` gives a state for analysis.

    `gaps` adds `gap[state]`, the energy above the ground state, and `oscillator_strengths` adds
    `oscillator_strength[state]`, from the ground state. `matrix_elements` lists names in `observe`, for
    `NAME_matrix[state, state2]`.

    The rest list particles, where a name with a count stands for the sum over its members. `densities` gives
    `density_NAME[state, points]`, and takes pairs of names too. `momenta` gives `momentum_density_NAME`, and
    `density_matrices` the one-body `density_matrix_NAME`. Of that matrix, `occupations` gives the eigenvalues
    `occupation_NAME[state, orbital]`, `entropies` the entanglement `entropy_NAME[state]`, and `orbitals` the
    first four eigenfunctions `orbital_NAME`, or as {"of": particles, "count": n} so many.
    """
    if is_ensemble(repeats, members, executor, folder):
        return repeated(eigenstates, locals())
    if has_open_grids(system):
        return with_chosen_grids(eigenstates, locals())
    call = Call("eigenstates", keywords := dict(locals()))
    system = call.system
    request = Request(count=arguments.whole(system, count, "count"))
    reports = LevelReports(system, system, keywords, call.method, request.count)

    def compute(context: Context, method: Method) -> Outcome:
        limits = GridLimits(context, system)
        levels = reports.solve(method, request, system, limits)
        reports.judge_grid(call.verdict(context), context, levels)
        limits.report()
        each = {k: levels.states[k : k + 1] for k in range(len(levels.states))}
        outcome = Outcome(measure=EigenstateMeans(context.backend, system, levels.states))
        outcome.wavefunction = StoredStates(system, len(each), 0, dict(each))
        reports.fill(outcome, levels.found)
        return outcome

    return call.run(compute, {"count": request.count} | reports.listed, observe, request.carried)
