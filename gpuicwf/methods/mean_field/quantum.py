"""The quantum particles of Ehrenfest's method: on their joint grid, or in a Hartree-Fock state."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.mean_field.blocks import Block, Orbitals, as_state, brackets, normalised
from gpuicwf.methods.mean_field.fock import Fock
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.grid import GridStates, on_full_grid
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# The one particle that stands for all quantum ones on their joint grid. No formula can use this name.
_JOINT = "(joint)"


class InOrbitals:
    """Rows of Hartree-Fock states."""

    def __init__(self, hamiltonian: Hamiltonian, system: System, blocks: Sequence[Block]) -> None:
        self.backend, self.fock = hamiltonian.backend, Fock.of(hamiltonian, blocks)
        self.system = _only(system, [name for block in blocks for name in block.names])

    def tables(self, operator: Operator) -> list[Array]:
        """A sum of one-body potentials, as each block's orbitals feel it."""
        own = zip(self.fock.blocks, self.fock.own, strict=True)
        return [self.backend.to_device(operator.one_body.get(b.names[0], np.zeros(h.size))) for b, h in own]

    def nearest(self, slices: Mapping[str, Array], weights: Array) -> tuple[Orbitals, Array]:
        """For each row of `weights`, the product nearest to Σ_a weights[a] Π_i slices[i][a], and its share.

        One pass from the first term is exact if the terms differ in one particle or are orthogonal in all.
        """
        xp, names = self.backend.xp, list(self.system.particles)
        first = {i: slices[i] @ slices[i][0].conj() for i in names}
        best = {i: (weights * math.prod(first[j] for j in names if j != i)) @ slices[i] for i in names}
        best = {i: part / xp.linalg.norm(part, axis=1, keepdims=True) for i, part in best.items()}
        overlap = (weights * math.prod(best[i].conj() @ slices[i].T for i in names)).sum(axis=1)
        grams = math.prod(slices[i].conj() @ slices[i].T for i in names)
        overlap = overlap / ((weights.conj() @ grams) * weights).sum(axis=1).real ** 0.5
        orbitals = []
        for block in self.fock.blocks:
            members = xp.stack([best[name] for name in block.names], axis=1)
            if block.form == "shared":
                overlap = overlap * brackets(members[:, :1], members)[:, 0].prod(axis=1)
            orbitals.append(normalised(self.backend, block, members[:, : block.orbitals]))
        return orbitals, overlap

    def means(self, orbitals: Orbitals, factors: Mapping[str, Array]) -> Array:
        return self.fock.means(orbitals, factors)

    def reduced_density(self, orbitals: Orbitals, name: str) -> Array:
        ((k, block),) = ((k, b) for k, b in enumerate(self.fock.blocks) if name in b.names)
        values, vectors = self.backend.xp.linalg.eigh(
            self.fock.occupations(k, orbitals[k]) / len(block.names)
        )
        return (vectors * abs(values[:, None]) ** 0.5).conj().transpose(0, 2, 1) @ orbitals[k]

    def pair_probabilities(self, orbitals: Orbitals, first: str, second: str) -> Array:
        return self.backend.xp.concatenate(
            [s.pair_probabilities(first, second) for s in self.states(orbitals)]
        )

    def on_grid(self, orbitals: Orbitals) -> GridStates:
        sizes = {name: particle.grid.size for name, particle in self.system.particles.items()}
        return GridStates(
            self.backend, sizes, self.backend.xp.concatenate([s.on_grid() for s in self.states(orbitals)])
        )

    def states(self, orbitals: Orbitals, amplitude: Array = None) -> list[ProductStates]:
        amplitude = self.backend.xp.ones(len(orbitals[0])) if amplitude is None else amplitude
        made = functools.partial(as_state, self.backend, list(self.system.particles), self.system.groups)
        rows = (slice(k, k + 1) for k in range(len(amplitude)))
        return [made(self.fock.blocks, [part[row] for part in orbitals], amplitude[row]) for row in rows]


class OnJointGrid:
    """Rows of exact wavefunctions, each as the one orbital of a particle with all the axes."""

    def __init__(self, hamiltonian: Hamiltonian, system: System, names: Sequence[str]) -> None:
        self.backend: Backend = hamiltonian.backend
        self.system = _only(system, names)
        self._sizes = {name: system.particles[name].grid.size for name in names}
        own = GridHamiltonian.of(self.backend, system, system.potential.among(names), names)
        # A coupling among the quantum particles is now part of `own`, and only keeps its place in the list.
        couplings = [
            self._joined(c.tables) if c.tables.keys() - set(names) else {} for c in hamiltonian.couplings
        ]
        self.fock = Fock(self.backend, [Block((_JOINT,), "shared")], [own], couplings)

    def tables(self, operator: Operator) -> list[Array]:
        return [on_full_grid(self.backend, self._sizes, operator.among(self._sizes))]

    def nearest(self, slices: Mapping[str, Array], weights: Array) -> tuple[Orbitals, Array]:
        rows, subspace = weights @ self._joined(slices)[_JOINT], self.fock.own[0].subspace
        rows = subspace.project(rows) if subspace else rows
        return [normalised(self.backend, self.fock.blocks[0], rows[:, None])], self.backend.xp.ones(len(rows))

    def means(self, orbitals: Orbitals, factors: Mapping[str, Array]) -> Array:
        if len(factors) > 2:
            return self.fock.means(orbitals, self._joined(factors))
        states, contract = self.on_grid(orbitals), self.backend.contract
        if len(factors) == 1:
            return contract("sa,la->sl", states.probabilities(*factors), *factors.values())
        return contract("sab,la,lb->sl", states.pair_probabilities(*factors), *factors.values())

    def reduced_density(self, orbitals: Orbitals, name: str) -> Array:
        return self.on_grid(orbitals).reduced_density(name)

    def pair_probabilities(self, orbitals: Orbitals, first: str, second: str) -> Array:
        return self.on_grid(orbitals).pair_probabilities(first, second)

    def on_grid(self, orbitals: Orbitals) -> GridStates:
        return GridStates(self.backend, self._sizes, orbitals[0][:, 0])

    def _joined(self, factors: Mapping[str, Array]) -> dict[str, Array]:
        """The product of the quantum particles' factors on the joint grid, term by term."""
        if not factors.keys() & self._sizes.keys():
            return {}
        ones, rank = self.backend.xp.ones, len(next(iter(factors.values())))
        return {
            _JOINT: row_products(
                factors[i] if i in factors else ones((rank, n)) for i, n in self._sizes.items()
            )
        }


Quantum = InOrbitals | OnJointGrid


def _only(system: System, names: Sequence[str]) -> System:
    """For its particles and groups. The potential still names the others."""
    part = copy.copy(system)
    part.particles = {name: particle for name, particle in system.particles.items() if name in names}
    part.groups = tuple(group for group in system.groups if group.names[0] in names)
    return part
