"""The energy of a product of blocks, and the field on each of its orbitals. No Fock matrix is formed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.mean_field.blocks import Average, Block, Orbitals, Permanent, averager, brackets, product
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.operator import LocalOperator

# For each coupling, the product of its classical particles' factors [row, term], or None if it has none.
Scales = Sequence[Array | None] | None


class Interaction(NamedTuple):
    """Orbital a of a block feels Σ_b fields[block][row, a, b, x] φ_b(x), which includes exchange.

    To that come the block's `operators`, each (O, w) with Σ_lb w[row, l, a, b] O_l φ_b.
    Each coupling has the `means` of its quantum factors [row, term], and its `energies` [row].
    """

    fields: list[Array]
    means: list[Array]
    energies: list[Array]
    operators: list[list[tuple[LocalOperator, Array]]]

    def image(self, block: int, orbitals: Array) -> Array:
        """What the fields and operators make of a block's orbitals, as [row, a, x]."""
        total = (self.fields[block] * orbitals[:, None]).sum(axis=2)
        for operator, weights in self.operators[block]:
            total = total + (weights @ _images(operator, orbitals)).sum(axis=1)
        return total

    def images(self, orbitals: Orbitals) -> Orbitals:
        return [self.image(block, part) for block, part in enumerate(orbitals)]


@dataclass(frozen=True)
class Fock:
    """The Fock operator, from each block's `own` one-body Hamiltonian and the `couplings`.

    These hold only the members' factors. One with neither factors nor a scale is absent.
    """

    backend: Backend
    blocks: Sequence[Block]
    own: Sequence[GridHamiltonian]
    couplings: Sequence[Mapping[str, LocalOperator]]

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, blocks: Sequence[Block]) -> "Fock":
        own, names = [], {name for block in blocks for name in block.names}
        for block in blocks:
            # Identical particles' own terms may differ, where a pair term hides part of one.
            parts = [hamiltonian.one_body[name] for name in block.names]
            own.append(parts[0].plus(sum(part.potential for part in parts) / len(parts) - parts[0].potential))
        couplings = [{i: f for i, f in c.factors.items() if i in names} for c in hamiltonian.couplings]
        return cls(hamiltonian.backend, blocks, own, couplings)

    @property
    def is_diagonal(self) -> bool:
        return all(factor.is_diagonal for factors in self.couplings for factor in factors.values())

    @property
    def dtype(self) -> np.dtype:
        factors = (factor for factors in self.couplings for factor in factors.values())
        return np.result_type(*{own.dtype for own in self.own}, *{factor.dtype for factor in factors})

    def interaction(self, kets: Orbitals, scales: Scales = None, bras: Orbitals | None = None) -> Interaction:
        """The couplings' mean fields, or transition fields with `bras` that are biorthonormal to the kets."""
        xp, rows = self.backend.xp, len(kets[0])
        pairs = [_pair_densities(bra, ket) for bra, ket in zip(bras or kets, kets, strict=True)]
        averagers = [averager(self.backend, block, ket) for block, ket in zip(self.blocks, kets, strict=True)]
        found = Interaction([xp.zeros_like(pair) for pair in pairs], [], [], [[] for _ in pairs])
        for factors, scale in zip(self.couplings, scales or [None] * len(self.couplings), strict=True):
            tables = {k: [factors[i] for i in b.names if i in factors] for k, b in enumerate(self.blocks)}
            matrices = {
                k: [self._matrix(f, pairs[k], (bras or kets)[k], kets[k]) for f in own]
                for k, own in tables.items()
            }
            averages = {k: averagers[k](own) for k, own in matrices.items() if own}
            for k, average in averages.items():
                rest = product([scale, *(other.mean for j, other in averages.items() if j != k)])
                weight = xp.ones(average.mean.shape) if rest is None else rest
                found.fields[k] = found.fields[k] + self._field(
                    k, tables[k], average, weight, found.operators[k]
                )
            mean = product([average.mean for average in averages.values()])
            found.means.append(xp.full((rows, 1), float(scale is not None)) if mean is None else mean.real)
            found.energies.append((found.means[-1] if scale is None else found.means[-1] * scale).sum(axis=1))
        return found

    def occupations(self, index: int, orbitals: Array) -> Array:
        """D, with which the sum of h over a block's members has the mean Σ D[row, a, b] ⟨a|h|b⟩."""
        block = self.blocks[index]
        if block.form == "permanent":
            return Permanent(self.backend, orbitals).occupations
        return block.occupancy * self.backend.xp.eye(block.orbitals)[None]

    def apply(self, orbitals: Orbitals, scales: Scales = None) -> tuple[Array, Orbitals]:
        """Each row's energy, and the Fock operator on each orbital."""
        found = self.interaction(orbitals, scales)
        energy, images = sum(found.energies), []
        for index, part in enumerate(orbitals):
            image = self.apply_own(index, part)
            energy = energy + (self.occupations(index, part) * brackets(part, image)).real.sum(axis=(1, 2))
            images.append(image + found.image(index, part))
        return energy, images

    def apply_own(self, index: int, vectors: Array) -> Array:
        return self.own[index].apply(vectors.reshape(-1, vectors.shape[2])).reshape(vectors.shape)

    def local(self, orbitals: Orbitals, scales: Scales = None) -> list[GridHamiltonian]:
        """Each block's own Hamiltonian in a local potential that resembles its field in all rows."""
        xp, fields = self.backend.xp, self.interaction(orbitals, scales).fields
        means = [xp.trace(field, axis1=1, axis2=2).real.mean(axis=0) / field.shape[1] for field in fields]
        parts = zip(self.blocks, self.own, means, strict=True)
        # The orbitals of a permanent have nothing in common to feel.
        return [own if block.form == "permanent" else own.plus(mean) for block, own, mean in parts]

    def preconditioners(self, orbitals: Orbitals, scales: Scales = None) -> list[Callable[[Array], Array]]:
        """About (F − ε)⁻¹ for each block."""
        local = self.local(orbitals, scales)
        for k, operators in enumerate(
            () if self.is_diagonal else self.interaction(orbitals, scales).operators
        ):
            for operator, weights in operators if self.blocks[k].form != "permanent" else ():
                mean = self.backend.xp.trace(weights, axis1=2, axis2=3).real.mean(axis=0) / weights.shape[2]
                local[k] = local[k].plus_operators("", operator, mean)
        return [h.preconditioner(block.orbitals) for h, block in zip(local, self.blocks, strict=True)]

    def _matrix(self, factor: LocalOperator, pairs: Array, bras: Array, kets: Array) -> Array:
        """⟨a|O_l|b⟩ as [row, term, a, b]."""
        if not factor.is_diagonal:
            return bras.conj()[:, None] @ _images(factor, kets).transpose(0, 1, 3, 2)
        flat = self.backend.matmul(factor.values, pairs.reshape(-1, factor.size).T)
        return flat.reshape(len(factor), *pairs.shape[:3]).swapaxes(0, 1)

    def _field(
        self,
        index: int,
        factors: Sequence[LocalOperator],
        average: Average,
        weight: Array,
        operators: list[Any],
    ) -> Array:
        """That of the functions among a block's `factors`. The others join its `operators`."""
        block, weight = self.blocks[index], weight[:, :, None, None] / self.blocks[index].occupancy
        total = 0.0 if average.spectators is None else (weight * average.spectators).sum(axis=1)[..., None]
        for factor, slope in zip(factors, average.slopes, strict=True):
            weights = weight if slope is None else weight * slope
            if not factor.is_diagonal:
                operators.append((factor, weights))
                continue
            flat = weights.swapaxes(0, 1).reshape(len(table := factor.values), -1)
            part = self.backend.matmul(table.T, flat).T if flat.dtype.kind == "c" else flat.T @ table
            total = total + part.reshape(len(weight), block.orbitals, block.orbitals, -1)
        return total


def _images(operator: LocalOperator, orbitals: Array) -> Array:
    """O_l φ_b as [row, l, b, x]."""
    images = operator.apply(orbitals.reshape(-1, orbitals.shape[2]))
    return images.reshape(len(operator), *orbitals.shape).swapaxes(0, 1)


def _pair_densities(bras: Array, kets: Array) -> Array:
    if bras is kets and kets.shape[1] == 1 and kets.dtype.kind == "c":
        return (kets.real**2 + kets.imag**2)[:, None]
    return bras.conj()[:, :, None] * kets[:, None]
