"""The lowest states of one Hamiltonian, with definite spins, and all that is measured in and between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf.analysis.couplings import COUPLINGS, aligned, couplings
from gpuicwf.analysis.grid_error.arrays import observables_of, of_eigenstates
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_error.verdict import Verdict
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.measurement import SECOND_STATE, ArrayLayout, difference
from gpuicwf.analysis.spin import SpinStates, conserves_spin, spin_groups
from gpuicwf.analysis.transitions import GAP, Transitions, with_fixed_phases
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, require_memory
from gpuicwf.formula.units import DIMENSIONS, PURE
from gpuicwf.methods.interface import Method, Request
from gpuicwf.results.outcome import Outcome
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.measuring import Measurements, add_array, joined_layouts, names_in_use


@dataclass(frozen=True)
class SolvedLevels:
    """The eigenstates of `system`, and the arrays `found` over them, on the host."""

    system: System
    operators: Mapping[str, Operator]
    states: States
    found: dict[str, np.ndarray]


class LevelReports:
    """What a verb's keywords `given` ask of the lowest `count` states. `listed` is as the record has it.

    `system` is the `whole` one, or that with some particles clamped. The verb adds the arrays in `more`, and
    the coordinates that are `taken`.
    """

    def __init__(
        self,
        whole: System,
        system: System,
        given: Mapping[str, Any],
        method: Method,
        count: int,
        more: Mapping[str, ArrayLayout] = {},
        taken: Sequence[str] = (),
    ) -> None:
        self._whole, self._observe = whole, given["observe"]
        self._measurements = Measurements(system, given, method)
        self._transitions = Transitions(system, self._observe, count, given)
        self.listed = self._measurements.listed | self._transitions.listed
        own = joined_layouts([self._measurements.layouts, self._transitions.layouts({}), more])
        self._taken = [*taken, *names_in_use(own)]
        # Complex numbers, with the working copies.
        needed = 48.0 * count * sum(layout.size for layout in self._measurements.layouts.values())
        what, fix = f"Reporting {', '.join(self._measurements.listed)}", "Ask for less, or use fewer points."
        require_memory(needed, free_host_bytes(), what, fix)
        self._own_operators = system, (operators := arguments.observables(system, self._observe, self._taken))
        self._layouts = own | self._transitions.layouts(operators)
        self._layouts |= {"energy": ArrayLayout(DIMENSIONS["energy"]), "spin_squared": ArrayLayout(PURE)}
        self._layouts |= {name: ArrayLayout(operator.dimension) for name, operator in operators.items()}

    @property
    def has_phases(self) -> bool:
        """Whether an array depends on the states' signs."""
        return any(SECOND_STATE in layout.axes for layout in self._layouts.values())

    def operators(self, system: System) -> Mapping[str, Operator]:
        first, known = self._own_operators
        return known if system is first else arguments.observables(system, self._observe, self._taken)

    def solve(
        self,
        method: Method,
        request: Request,
        system: System,
        limits: GridLimits,
        slopes: Sequence[Operator] = (),
        neighbours: States | None = None,
    ) -> SolvedLevels:
        """Along a surface the signs follow the `neighbours`, and `slopes` are the ∂H/∂R of the couplings."""
        context, to_host, operators = limits.context, limits.context.backend.to_host, self.operators(system)
        energies, states = (solver := method.solver(context, system, request)).lowest()
        found, definite_spins = {"energy": to_host(energies)}, None

        def measured(states: States) -> dict[str, np.ndarray]:
            means = {name: states.expect(operator) for name, operator in operators.items()}
            own = {
                name: to_host(values) for name, values in (means | self._measurements.measure(states)).items()
            }
            own |= self._transitions.measure(system, states, found["energy"], operators)
            if slopes:
                own |= couplings(
                    context, states, slopes, found["energy"], definite_spins, system.energy_scale
                )
            return own

        with context.stage("observables"):
            if spins := spin_groups(system):
                pure = SpinStates(spins, found["energy"], states)
                definite = pure.is_pure()
                if (
                    not definite
                    and not _breaks_spin(method, system, pure)
                    and conserves_spin(self._whole, spins)
                ):
                    pure.purify(context, system.energy_scale)
                    definite = True
                found["energy"], states = pure.energies, pure.states
                definite_spins = pure.squares if definite else None
                if "spin_squared" not in operators:
                    found["spin_squared"] = pure.squares
                    # A coarser run may find other states of the same level, which says nothing of these.
                    reruns = method.coarser(False) and (operators or "energy" not in context.estimates)
                    if definite and (reruns or getattr(solver, "earlier", None)):
                        context.estimate("spin_squared", pure.error)
            states = states if neighbours is None else aligned(context, states, neighbours)
            found |= measured(states)
            if earlier := getattr(solver, "earlier", None):
                for name, values in measured(earlier[0]).items():
                    change = earlier[1] * difference(self._layouts[name].axes, values, found[name])
                    context.estimate(name, float((change + self._from_gaps(context, name, found)).max()))
            if "gaps" in self.listed and "energy" in context.estimates:
                # Every level errs upwards, so a difference errs by no more than one of them.
                context.estimate(GAP, context.estimates["energy"])
        limits.check(states)
        return SolvedLevels(system, operators, states, found)

    def _from_gaps(self, context: Context, name: str, found: Mapping[str, np.ndarray]) -> Any:
        """What the energies' error does to a coupling, which is divided by their difference."""
        if name not in COUPLINGS or name in (self._observe or ()):
            return 0.0
        gaps, error = np.abs(found["energy"] - found["energy"][:, None]), context.estimates.get("energy", 0.0)
        return np.abs(found[name]) * error / np.maximum(gaps, error + 1e-300)

    def judge_grid(self, verdict: Verdict | None, context: Context, levels: SolvedLevels) -> None:
        if verdict:
            with context.stage("grid error"):
                (marginals := Marginals(levels.system)).add(levels.states)
                observables = observables_of(levels.operators, self._observe)
                of_eigenstates(verdict, marginals, levels.found, observables, self._measurements.shows)

    def fill(self, outcome: Outcome, found: Mapping[str, np.ndarray], *leading: str) -> None:
        """Add the arrays [*leading, state, …]."""
        between = {name: own for name, own in found.items() if SECOND_STATE in self._layouts[name].axes}
        taken = {*found, *self._taken, "state", "meta"}
        for name, values in {**found, **with_fixed_phases(between)}.items():
            add_array(outcome, name, values, self._layouts[name], (*leading, "state"), taken)


def _breaks_spin(method: Method, system: System, found: SpinStates) -> bool:
    """Whether mixed spins are the method's own answer, as they are in the mean field of an open shell."""
    if "restricted" not in method.settings() or not (system.potential.pairs or system.potential.products):
        return False
    return len(found.spins.up) != len(found.spins.down) or not found.is_pure(1)
