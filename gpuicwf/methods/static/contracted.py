"""A contracted basis: localised sites of one slow particle, times the lowest states of the rest at each."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.methods.static.routes import FastRoute
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import ReducedOperator, couplings_of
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


@dataclass(frozen=True)
class Factors:
    """The `sites` of `slow`, and orthonormal states of the other particles: the columns `span` in `rest`."""

    slow: str
    sites: Sites
    rest: NestedBasis
    span: Array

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


@dataclass(frozen=True)
class ContractedBasis:
    """The orthonormal functions site k ⊗ `local[k, n]`, for n < `counts[k]`. `local` is [site, n, span]."""

    factors: Factors
    local: Array
    counts: np.ndarray

    @property
    def backend(self) -> Backend:
        return self.factors.rest.products.backend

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
        """The overlaps [function, earlier function], where the earlier products of the rest lead these."""
        new, old = self.factors, earlier.factors
        rest = new.span[: len(old.span)].conj().T @ old.span
        return self.matrix(((new.sites.functions @ old.sites.functions.T)[None], rest[None]), earlier)

    def by_site(self, columns: Array) -> Array:
        """The columns' components as [site, local state, column], padded with zeros."""
        xp = self.backend.xp
        padded = xp.zeros((len(self.local) * self.local.shape[1], columns.shape[1]), dtype=columns.dtype)
        padded[self._kept()] = columns
        return padded.reshape(len(self.local), -1, columns.shape[1])

    def amplitudes(self, columns: Array) -> Array:
        """The columns' components as [site, span, column]."""
        return self.local.transpose(0, 2, 1) @ self.by_site(columns)

    def products(self, column: Array, order: Iterable[str]) -> Products:
        """Products whose plain sum is the state: each one of the rest, times a slice of the slow particle."""
        factors, products, backend = self.factors, self.factors.rest.products, self.backend
        orthonormal = backend.matmul(factors.span, self.amplitudes(column[:, None])[:, :, 0].T)
        bases = products.bases | {factors.slow: factors.sites.functions}
        slices = products.slices | {factors.slow: backend.matmul(factors.rest.transform, orthonormal)}
        return Products(backend, {i: bases[i] for i in order}, {i: slices[i] for i in order}, products.groups)

    def _kept(self) -> Array:
        return self.backend.to_device(np.flatnonzero(np.arange(self.local.shape[1]) < self.counts[:, None]))


def contract(
    context: Context, hamiltonian: Hamiltonian, factors: Factors, counts: list[int]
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


@dataclass(eq=False)
class ContractedRoute(FastRoute):
    """The fast route for runs from the ground state. States come singly, since each has slices of its own."""

    basis: ContractedBasis = field(kw_only=True)

    def _orthonormalised(self, operator: Operator) -> Array:
        return self.orthogonaliser.matrix(self.basis.matrix(self.basis.factors.of_operator(operator)))

    def _states(self, columns: Array) -> ProductStates:
        return next(self._split(columns))

    def _split(self, columns: Array) -> Iterator[ProductStates]:
        for column, coefficients in zip(columns.T, self.orthogonaliser.coefficients(columns).T, strict=True):
            yield _ContractedState(self, column, coefficients)


class _ContractedState(ProductStates):
    """One state. One-body means come from the route's matrices, so its products are made only on demand."""

    def __init__(self, route: ContractedRoute, column: Array, at_sites: Array) -> None:
        self.route, self.column, self._at_sites = route, column, at_sites

    @cached_property
    def products(self) -> Products:
        return self.route.basis.products(self._at_sites, list(self.route.system.particles))

    @cached_property
    def coefficients(self) -> Array:
        return self.route.backend.xp.ones((len(self.route.products), 1))

    @cached_property
    def norms(self) -> Array:
        return (abs(self._at_sites) ** 2).sum()[None]

    @property
    def backend(self) -> Backend:
        return self.route.backend

    def __getitem__(self, chosen: slice) -> ProductStates:
        return self if range(1)[chosen] else super().__getitem__(chosen)

    def expect(self, operator: Operator) -> Array:
        if operator.pairs or operator.products:
            return super().expect(operator)
        image = self.route.backend.matmul(self.route.matrix(operator), self.column[:, None])
        return (self.column.conj() @ image).real + operator.constant * self.norms
