"""A contracted basis: localised sites of one slow particle, times the lowest states of the rest at each."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods.static.fixed_basis import probed
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import ReducedOperator, couplings_of
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Coupling, Operator

# Waves above this share of the highest kinetic energy show whether it is high enough.
_FAST = 0.7
# An operator Σ_l slow[l] ⊗ rest[l], as [l, site, site] and [l, span, span].
SlowRestOperator = tuple[Array, Array]


@dataclass(frozen=True)
class Sites:
    """Localised orthonormal `functions` [site, point], and the fastest waves in them, `fast` [wave, site]."""

    functions: Array
    fast: Array

    @staticmethod
    def count(own: GridHamiltonian, energy: float) -> int:
        return math.prod(len(values) for values, _ in _waves(own, energy))

    @classmethod
    def up_to(cls, own: GridHamiltonian, energy: float) -> "Sites":
        """The sites that span kinetic energies below `energy`. Made on the host, for equal signs anywhere."""
        functions, rotations, slow = [], [], []
        for values, waves in _waves(own, energy):
            rotation = np.linalg.eigh((waves.T * np.arange(len(waves))) @ waves)[1]
            functions.append((waves @ rotation).T)
            rotations.append(rotation)
            slow.append((values < _FAST * energy) | (len(values) == len(waves)))
        fast = functools.reduce(np.kron, rotations)[~functools.reduce(np.kron, slow)]
        return cls(own.backend.to_device(functools.reduce(np.kron, functions)), own.backend.to_device(fast))


def _waves(own: GridHamiltonian, energy: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each axis's kinetic energies below `energy`, two at least, and their waves [point, wave]."""
    solutions = [np.linalg.eigh(own.backend.to_host(kinetic)) for kinetic in own.kinetic]
    counts = [max(2, int(np.searchsorted(values, energy))) for values, _ in solutions]
    return [(values[:n], waves[:, :n]) for (values, waves), n in zip(solutions, counts, strict=True)]


class SiteFactors(Protocol):
    """The `sites` of the `slow` particle, and an orthonormal *span* of states of the others.

    A state's amplitudes are [site, span], and `order` has the system's particles.
    """

    @property
    def backend(self) -> Backend: ...

    @property
    def slow(self) -> str: ...

    @property
    def sites(self) -> Sites: ...

    def of_hamiltonian(self, hamiltonian: Hamiltonian) -> SlowRestOperator: ...

    def of_operator(self, operator: Operator) -> SlowRestOperator: ...

    def can_measure(self, operator: Operator) -> bool:
        """Whether `of_operator` gives this one's means, whatever its symmetry."""

    def overlap(self, earlier: Any) -> Array:
        """[span, earlier span], with factors from an earlier round."""

    def probabilities(self, name: str, amplitudes: Array) -> Array | None:
        """[state, point] for a particle of the rest, or None if single states are as quick."""

    def amplitudes(self, state: States) -> Array | None:
        """Those of one state of any form, or None if overlaps with single states are as quick."""

    def state(self, amplitudes: Array, order: Sequence[str]) -> States: ...

    def probe(self, amplitudes: Array, order: Sequence[str]) -> complex:
        """The state's overlap with a fixed function."""


@dataclass(frozen=True)
class Factors:
    """The `sites` of `slow`, and orthonormal states of the other particles: the columns `span` in `rest`."""

    slow: str
    sites: Sites
    rest: NestedBasis
    span: Array

    @property
    def backend(self) -> Backend:
        return self.rest.products.backend

    def of_hamiltonian(self, hamiltonian: Hamiltonian) -> SlowRestOperator:
        functions, products = self.sites.functions, self.rest.products
        own = functions @ hamiltonian.one_body[self.slow].apply(functions).T
        others = hamiltonian.without(self.slow).reduced(products)
        return self._terms(own, others, (c for c in hamiltonian.couplings if self.slow in c.factors))

    def of_operator(self, operator: Operator) -> SlowRestOperator:
        """The terms of an operator that is symmetric within each group, without its constant."""
        products, functions = self.rest.products, self.sites.functions
        table = products.backend.to_device(operator.one_body.get(self.slow, np.zeros(functions.shape[1])))
        others = ReducedOperator.of_operator(products, operator.among(products.slices))
        couplings = (c for c in couplings_of(products.backend, operator) if self.slow in c.factors)
        return self._terms((functions * table) @ functions.T, others, couplings)

    def _terms(self, own: Array, others: ReducedOperator, couplings: Iterable[Coupling]) -> SlowRestOperator:
        products, functions = self.rest.products, self.sites.functions
        xp, coefficients = products.backend.xp, self.rest.transform @ self.span

        def in_span(operator: ReducedOperator) -> Array:
            return coefficients.conj().T @ (operator.between(products, products) @ coefficients)

        slow, rest = [own, xp.eye(len(own))], [xp.eye(self.span.shape[1]), in_span(others)]
        for coupling in couplings:
            slow += list(coupling.factors[self.slow].between(products.backend, functions))
            partners = Coupling({i: f for i, f in coupling.factors.items() if i != self.slow})
            parts = (ReducedOperator.of_couplings(products, [partners.term(k)]) for k in range(coupling.rank))
            rest += map(in_span, parts) if partners.factors else [rest[0]] * coupling.rank
        return xp.stack(slow), xp.stack(rest)

    def overlap(self, earlier: "Factors") -> Array:
        """That of the two spans, where the earlier products of the rest lead these."""
        return self.span[: len(earlier.span)].conj().T @ earlier.span

    def can_measure(self, operator: Operator) -> bool:
        return not (operator.pairs or operator.products)

    def probabilities(self, name: str, amplitudes: Array) -> None:
        return None

    def amplitudes(self, state: States) -> None:
        return None

    def state(self, amplitudes: Array, order: Sequence[str]) -> ProductStates:
        """Each product of the rest, times a slice of the slow particle."""
        backend, own = self.backend, self.rest.products
        bases = own.bases | {self.slow: self.sites.functions}
        weights = backend.matmul(self.rest.transform, backend.matmul(self.span, amplitudes.T))
        slices = own.slices | {self.slow: weights}
        products = Products(backend, {i: bases[i] for i in order}, {i: slices[i] for i in order}, own.groups)
        return ProductStates(products, backend.xp.ones((len(own), 1)), (abs(amplitudes) ** 2).sum()[None])

    def probe(self, amplitudes: Array, order: Sequence[str]) -> complex:
        return probed(self.state(amplitudes, order))


@dataclass(frozen=True)
class ContractedBasis:
    """The orthonormal functions site k ⊗ `local[k, n]`, for n < `counts[k]`. `local` is [site, n, span]."""

    factors: SiteFactors
    local: Array
    counts: np.ndarray

    @property
    def backend(self) -> Backend:
        return self.factors.backend

    def matrix(self, terms: SlowRestOperator, kets: "ContractedBasis | None" = None) -> Array:
        """An operator's elements between this basis and `kets`, by default itself."""
        (slow, rest), kets, kept = terms, kets or self, self._kept()
        bras, blocks = self.local.conj(), []
        for site, count in enumerate(kets.counts.tolist()):
            images = (rest.reshape(-1, rest.shape[2]) @ kets.local[site, :count].T).reshape(len(rest), -1)
            mixed = (slow[:, :, site].T @ images).reshape(len(bras), -1, count)
            blocks.append((bras @ mixed).reshape(-1, count)[kept])
        return self.backend.xp.concatenate(blocks, axis=1)

    def overlap(self, earlier: "ContractedBasis") -> Array:
        """The overlaps [function, earlier function]."""
        new, old = self.factors, earlier.factors
        slow = new.sites.functions @ old.sites.functions.T
        return self.matrix((slow[None], new.overlap(old)[None]), earlier)

    def by_site(self, columns: Array) -> Array:
        """The columns' components as [site, local state, column], padded with zeros."""
        xp = self.backend.xp
        padded = xp.zeros((len(self.local) * self.local.shape[1], columns.shape[1]), dtype=columns.dtype)
        padded[self._kept()] = columns
        return padded.reshape(len(self.local), -1, columns.shape[1])

    def amplitudes(self, columns: Array) -> Array:
        """The columns' components as [site, span, column]."""
        return self.backend.matmul(self.local.transpose(0, 2, 1), self.by_site(columns))

    def column(self, amplitudes: Array) -> Array:
        """The part of one state's `amplitudes` [site, span] that lies in the basis."""
        return (self.local.conj() @ amplitudes[:, :, None]).ravel()[self._kept()]

    def _kept(self) -> Array:
        return self.backend.to_device(np.flatnonzero(np.arange(self.local.shape[1]) < self.counts[:, None]))


def contract(
    context: Context, hamiltonian: Hamiltonian, factors: SiteFactors, counts: list[int]
) -> tuple[ContractedBasis, Array]:
    """The basis of the rest's counts[k] lowest states at each site k, and H's matrix in it."""
    backend = context.backend
    with context.stage("matrix elements"):
        slow, rest = factors.of_hamiltonian(hamiltonian)
    with context.stage("conditional states"):
        kept = np.minimum(counts, rest.shape[1])
        matrices = (backend.xp.tensordot(slow[:, k, k], rest, axes=1) for k in range(len(kept)))
        local = [backend.eigh_lowest(matrix, int(kept.max()))[1] for matrix in matrices]
        basis = ContractedBasis(factors, backend.xp.stack(local), kept)
    with context.stage("matrix elements"):
        return basis, basis.matrix((slow, rest))
