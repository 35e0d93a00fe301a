"""Operators that follow the drives, O(t) = O₀ + Σ_k f_k(t) O_k, such as the Hamiltonian itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.states.interface import States
from gpuicwf.system.drives import Amplitudes
from gpuicwf.system.groups import species_of
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System


@dataclass(frozen=True)
class DrivenOperator:
    steady: Operator
    driven: list[Operator]
    amplitudes: Amplitudes | None

    @classmethod
    def potential(cls, system: System, for_all: bool = True) -> "DrivenOperator":
        """That of a run, with its field. Of a crowd it has a few members, which may stand `for_all`."""
        few, drives = system.few, system.few.drives
        found = cls(
            few.potential, list(drives.operators) if drives else [], drives.amplitudes if drives else None
        )
        return found.mapped(lambda part: part.weighted(system.multiplicity)) if for_all else found

    @classmethod
    def hamiltonian(cls, system: System) -> "DrivenOperator":
        potential, species = cls.potential(system), species_of(system.particles, system.groups)
        kinetic = system.few.assembler.kinetic_energy({names[0]: len(names) for names, _ in species})
        return cls(potential.steady.plus(kinetic), potential.driven, potential.amplitudes)

    @property
    def parts(self) -> list[Operator]:
        return [self.steady, *self.driven]

    def mapped(self, linear: Callable[[Operator], Operator]) -> "DrivenOperator":
        return DrivenOperator(linear(self.steady), list(map(linear, self.driven)), self.amplitudes)

    def strengths(self, times: np.ndarray) -> np.ndarray:
        """What multiplies each of the `parts`, as [time, part]."""
        driven = self.amplitudes(times) if self.amplitudes else np.zeros((len(times), 0))
        return np.hstack([np.ones((len(times), 1)), driven])

    def mean(self, states: States, strengths: np.ndarray) -> Array:
        """⟨Ψ(t)|O(t)|Ψ(t)⟩, with a row of `strengths` for each state."""
        total = states.backend.xp.zeros(len(states))
        for operator, own in zip(self.parts, strengths.T, strict=True):
            if operator and own.any():
                total = total + states.backend.to_device(own) * states.expect(operator)
        return total
