"""Natural occupations: the eigenvalues of the one-body density matrix of a particle or a family."""

from typing import Any

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.states.interface import States
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System

PREFIX, AXIS = "occupation_", "orbital"
_MOST_ORBITALS = 1024


class NaturalOccupations:
    """Of the particles and families named in `given`. `species` has theirs, by the name in the result."""

    def __init__(self, system: System, given: Any) -> None:
        if not checks.is_list(given) and not isinstance(given, str):
            raise InputError(f"occupations must be a list of particles, not {shown(given)}.")
        self.names, self.species, sizes = [given] if isinstance(given, str) else list(given), {}, [0]
        for name in self.names:
            if not (members := system.members_of(name)):
                raise unknown("particle in occupations:", name, system.particles)
            each = species_of(members, system.groups) if len(members) > 1 else species_of(members, ())
            self.species[PREFIX + name] = each
            sizes.append(system.particles[members[0]].grid.size)
        # One axis serves all.
        self.orbitals = min(max(sizes), _MOST_ORBITALS)

    @property
    def taken(self) -> list[str]:
        """The names that these add to a result."""
        return [*self.species, AXIS] if self.species else []

    def measure(self, states: States) -> dict[str, Array]:
        """Each as [state, orbital], falling. They sum to the number of particles times the norm."""
        xp, found = states.backend.xp, {}
        for label, species in self.species.items():
            factors = [len(names) ** 0.5 * states.reduced_density(names[0]) for names, _ in species]
            rows = xp.concatenate(factors, axis=1)
            rows = rows if rows.shape[1] <= rows.shape[2] else rows.transpose(0, 2, 1)
            values = xp.linalg.eigvalsh(rows @ rows.conj().transpose(0, 2, 1))[:, ::-1][:, : self.orbitals]
            found[label] = xp.zeros((len(states), self.orbitals))
            found[label][:, : values.shape[1]] = xp.maximum(values, 0.0)
        return found
