"""The quantum particles of a mean-field method, as `QuantumRows`: in orbitals, or on their joint grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.mean_field.blocks import Block, Orbitals, brackets, normalised, squared_norm
from gpuicwf.methods.mean_field.fock import Fock
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.grid import GridStates, on_full_grid, on_particle
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.operator import Coupling, Diagonal, LocalOperator, Operator
from gpuicwf.system.system import System

# The one particle that stands for all quantum ones on their joint grid. No formula can use this name.
_JOINT = "(joint)"


class QuantumParticles:
    """The particles `names` of a system, with their own grid `sizes` and `groups`."""

    fock: Fock

    def __init__(self, hamiltonian: Hamiltonian, system: System, names: Sequence[str]) -> None:
        self.backend, self.hamiltonian, self.system = hamiltonian.backend, hamiltonian, system
        self.sizes = {name: p.grid.size for name, p in system.particles.items() if name in names}
        self.groups = tuple(group for group in system.groups if group.names[0] in names)

    def means(self, orbitals: Orbitals, factors: Mapping[str, LocalOperator]) -> Array:
        return replace(self.fock, couplings=[self.own_factors(factors)]).interaction(orbitals).means[0]

    def own_factors(self, factors: Mapping[str, LocalOperator]) -> dict[str, LocalOperator]:
        """A coupling's factors on the quantum particles, as `fock` takes them."""
        return {name: factor for name, factor in factors.items() if name in self.sizes}


class InOrbitals(QuantumParticles):
    """A Hartree-Fock state in each row."""

    def __init__(self, hamiltonian: Hamiltonian, system: System, blocks: Sequence[Block]) -> None:
        super().__init__(hamiltonian, system, [name for block in blocks for name in block.names])
        self.fock = Fock.of(hamiltonian, blocks)

    def tables(self, operator: Operator) -> list[Array]:
        """A sum of one-body potentials, as one table [point] for each block."""
        own = zip(self.fock.blocks, self.fock.own, strict=True)
        return [self.backend.to_device(operator.one_body.get(b.names[0], np.zeros(h.size))) for b, h in own]

    def nearest(self, slices: Mapping[str, Array], weights: Array) -> tuple[Orbitals, Array]:
        """Each row's product nearest to Σ_a weights[a] Π_i slices[i][a], and its overlap.

        One pass from the first term is exact if the terms differ in one particle or are orthogonal in all.
        """
        xp, names = self.backend.xp, list(self.sizes)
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

    def reduced_density(self, orbitals: Orbitals, name: str) -> Array:
        ((k, block),) = ((k, b) for k, b in enumerate(self.fock.blocks) if name in b.names)
        occupations = self.fock.occupations(k, orbitals[k]) / len(block.names)
        values, vectors = self.backend.linalg.eigh(occupations)
        return (vectors * abs(values[:, None]) ** 0.5).conj().transpose(0, 2, 1) @ orbitals[k]

    def pair_probabilities(self, orbitals: Orbitals, first: str, second: str) -> Array:
        each = [state.pair_probabilities(first, second) for state in self.states(orbitals)]
        return self.backend.xp.concatenate(each)

    def on_grid(self, orbitals: Orbitals) -> GridStates:
        amplitudes = self.backend.xp.concatenate([state.on_grid() for state in self.states(orbitals)])
        return GridStates(self.backend, self.sizes, amplitudes)

    def products(self, orbitals: Orbitals) -> Products:
        """One product for each row. A block has either one orbital for all members or one for each."""
        pairs = zip(self.fock.blocks, orbitals, strict=True)
        slices = {i: part[:, k % part.shape[1]] for b, part in pairs for k, i in enumerate(b.names)}
        return Products.of(self.backend, {name: slices[name] for name in self.sizes}, self.groups)

    def state(self, row: Orbitals, amplitude: Array = None) -> ProductStates:
        """The normalised state of a single row, times any `amplitude` [1]."""
        amplitude = self.backend.xp.ones(1) if amplitude is None else amplitude
        size: Array = math.prod(
            squared_norm(self.backend, block, part) * float(math.factorial(block.occupancy))
            for block, part in zip(self.fock.blocks, row, strict=True)
        )
        return ProductStates(self.products(row), (amplitude / size**0.5)[:, None], abs(amplitude) ** 2)

    def states(self, orbitals: Orbitals) -> list[ProductStates]:
        return [self.state([part[k : k + 1] for part in orbitals]) for k in range(len(orbitals[0]))]


class OnJointGrid(QuantumParticles):
    """An exact wavefunction in each row, as the one orbital of a particle with all the axes."""

    def __init__(self, hamiltonian: Hamiltonian, system: System, names: Sequence[str]) -> None:
        super().__init__(hamiltonian, system, names)
        own = GridHamiltonian.of(self.backend, system, hamiltonian.operator.among(names), names)
        # A coupling among the quantum particles is now part of `own`, and only keeps its place in the list.
        every = [coupling.factors for coupling in hamiltonian.couplings]
        couplings = [self.own_factors(factors) if factors.keys() - set(names) else {} for factors in every]
        self.fock = Fock(self.backend, [Block((_JOINT,), "shared")], [own], couplings)

    def tables(self, operator: Operator) -> list[Array]:
        return [
            on_full_grid(self.backend, self.sizes, Operator(one_body=operator.among(self.sizes).one_body))
        ]

    def nearest(self, slices: Mapping[str, Array], weights: Array) -> tuple[Orbitals, Array]:
        rows, subspace = weights @ self._joined(slices), self.fock.own[0].subspace
        rows = subspace.project(rows) if subspace else rows
        return [normalised(self.backend, self.fock.blocks[0], rows[:, None])], self.backend.xp.ones(len(rows))

    def means(self, orbitals: Orbitals, factors: Mapping[str, LocalOperator]) -> Array:
        if len(factors) > 2 or not all(factor.is_diagonal for factor in factors.values()):
            return super().means(orbitals, factors)
        states, contract, tables = (
            self.on_grid(orbitals),
            self.backend.contract,
            [f.values for f in factors.values()],
        )
        if len(factors) == 1:
            return contract("sa,la->sl", states.probabilities(*factors), *tables)
        return contract("sab,la,lb->sl", states.pair_probabilities(*factors), *tables)

    def own_factors(self, factors: Mapping[str, LocalOperator]) -> dict[str, LocalOperator]:
        if not (own := Coupling(super().own_factors(factors))).factors:
            return {}
        if len(self.sizes) == 1:
            return {_JOINT: next(iter(own.factors.values()))}
        return {
            _JOINT: Diagonal(self._joined(own.tables))
            if own.is_diagonal
            else _OnJointGrid(self.backend, self.sizes, own)
        }

    def reduced_density(self, orbitals: Orbitals, name: str) -> Array:
        return self.on_grid(orbitals).reduced_density(name)

    def pair_probabilities(self, orbitals: Orbitals, first: str, second: str) -> Array:
        return self.on_grid(orbitals).pair_probabilities(first, second)

    def on_grid(self, orbitals: Orbitals) -> GridStates:
        return GridStates(self.backend, self.sizes, orbitals[0][:, 0])

    def _joined(self, tables: Mapping[str, Array]) -> Array:
        """The product of the quantum particles' functions on the joint grid, term by term."""
        ones, rank = self.backend.xp.ones, len(next(iter(tables.values())))
        return row_products(tables[i] if i in tables else ones((rank, n)) for i, n in self.sizes.items())


@dataclass(eq=False)
class _OnJointGrid(LocalOperator):
    """A coupling of the particles that have these `sizes`, as an operator on the one that stands for them."""

    backend: Backend
    sizes: dict[str, int]
    values: Coupling

    def __len__(self) -> int:
        return self.values.rank

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(factor.dtype for factor in self.values.factors.values()))

    def term(self, index: int) -> "_OnJointGrid":
        return _OnJointGrid(self.backend, self.sizes, self.values.term(index))

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        images = [slices] * len(self)
        for name, factor in self.values.factors.items():
            images = [
                on_particle(self.sizes, name, factor.term(k).apply, own) for k, own in enumerate(images)
            ]
        return self.backend.xp.stack(images)[:, :, points]


Quantum = InOrbitals | OnJointGrid
