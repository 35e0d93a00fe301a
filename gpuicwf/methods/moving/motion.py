"""What the stepper asks of a moving basis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from gpuicwf.backend import Array
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.one_body import Drift
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.expansion import Expansion
from gpuicwf.states.interface import States

_PROBES = 6


class TrialSlices(NamedTuple):
    """A few slices of one particle, (P, n), whose squares sum to 1, and the couplings that each feels."""

    slices: Array
    potentials: Array


class Motion(Protocol):
    """The state is kept normalised. `survival` is the share not absorbed, `lost` what fits dropped."""

    survival: Array
    lost: Array

    def __len__(self) -> int:
        """The number of products."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None: ...

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        """Apply the couplings for `dt`, and multiply by each particle's one-body factor.

        Every second kick runs `backward`, which makes the whole step symmetric in time. Each gate may err by
        `slack` in norm for each unit of time.
        """

    def density(self, name: str) -> Array: ...

    def trial_slices(self) -> dict[str, TrialSlices]: ...

    def energy(self) -> float | None:
        """⟨H⟩ without the field, if the method should conserve it."""

    def kinetic_energy(self) -> float:
        """The scale against which a drift of `energy` is judged."""

    def states(self, phase: complex) -> States: ...


class CoherentMotion(ABC):
    state: Expansion

    def __init__(self, hamiltonian: Hamiltonian, gates: list[Gate], absorbs: bool, fitted: Expansion) -> None:
        self.hamiltonian, self.gates, self.absorbs = hamiltonian, gates, absorbs
        self.backend = hamiltonian.backend
        self.survival, self.lost = self.backend.xp.ones(()), self.backend.xp.zeros(())
        self._accept(fitted)

    def __len__(self) -> int:
        return len(self.state)

    @abstractmethod
    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> Expansion:
        """The fit of the state after one gate."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        state = self.state
        self.state = state.rotated(
            {i: drifts[i].apply(s, dt, state.schmidt) for i, s in state.slices.items()}
        )

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        for gate in reversed(self.gates) if backward else self.gates:
            self._accept(self._couple(gate, dt, backward, slack))
        slices = {name: part * factors[name] for name, part in self.state.slices.items()}
        if self.absorbs:
            self.replace(Expansion(self.backend, slices, self.state.weights))
        else:
            self.state = self.state.rotated(slices)

    def replace(self, state: Expansion) -> None:
        """Take the state after a change that only an absorber should have made smaller."""
        state = state.with_unit_slices()
        if not self.absorbs:
            self._accept(state)
            return
        kept = state.squared_norm()
        self.state, self.survival = state.reweighted(state.weights / kept**0.5), self.survival * kept

    def density(self, name: str) -> Array:
        return self.state.density(name)

    def trial_slices(self) -> dict[str, TrialSlices]:
        """The state's slices with the others at quantiles of their densities."""
        xp, state = self.backend.xp, self.state
        points, values = {}, {}
        for index, (name, part) in enumerate(state.slices.items()):
            density = xp.abs(state.density(name))
            # Irrational offsets keep a quantile off the boundary between two points of a symmetric density.
            quantiles = ((xp.arange(_PROBES) + 0.47) / _PROBES + 0.618 * index) % 1
            points[name] = xp.searchsorted(xp.cumsum(density), quantiles * density.sum())
            values[name] = (part[:, points[name]] / xp.sqrt(density[points[name]])).T
        probes = {}
        for name, part in state.slices.items():
            others = (value for other, value in values.items() if other != name)
            slices = math.prod(others, start=xp.ones((_PROBES, 1)) * state.weights) @ part
            potentials = self.hamiltonian.conditional_potentials(name, points, _PROBES)
            probes[name] = TrialSlices(slices / xp.linalg.norm(slices), potentials)
        return probes

    def energy(self) -> float | None:
        return float(self.state.energy(self.hamiltonian))

    def kinetic_energy(self) -> float:
        return float(self.state.kinetic_energy(self.hamiltonian))

    def states(self, phase: complex) -> States:
        return self.state.reweighted(self.state.weights * phase).states(
            self.survival, self.hamiltonian.groups
        )

    def _accept(self, fitted: Expansion) -> None:
        """A fit projects a state of norm 1, so what its norm lacks is what it missed."""
        kept = fitted.squared_norm()
        self.lost = self.lost + self.survival * self.backend.xp.abs(1 - kept)
        self.state = fitted.reweighted(fitted.weights / kept**0.5)
