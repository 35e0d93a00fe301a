"""Orthonormal local functions of one particle that span its low kinetic energies."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.methods.static.routes import Eigenbasis, FastRoute
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import ReducedOperator, couplings_of
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.system import System

# Waves above this share of the highest kinetic energy show whether it is high enough.
_FAST = 0.7
# Σ_l slow[l] ⊗ rest[l], with shapes (L, sites, sites) and (L, span, span).
Terms = tuple[Array, Array]


@dataclass(frozen=True)
class Sites:
    """`functions` is (sites, points). `fast` takes amplitudes at the sites to those of the fastest waves."""

    functions: Array
    fast: Array

    @staticmethod
    def count(own: GridHamiltonian, energy: float) -> int:
        return math.prod(len(values) for values, _ in _waves(own, energy))

    @classmethod
    def up_to(cls, own: GridHamiltonian, energy: float) -> "Sites":
        """Made on the host, so that every backend gets the same signs."""
        functions, rotations, slow = [], [], []
        for values, waves in _waves(own, energy):
            rotation = np.linalg.eigh((waves.T * np.arange(len(waves))) @ waves)[1]
            functions.append((waves @ rotation).T)
            rotations.append(rotation)
            slow.append((values < _FAST * energy) | (len(values) == len(waves)))
        fast = functools.reduce(np.kron, rotations)[~functools.reduce(np.kron, slow)]
        return cls(own.backend.to_device(functools.reduce(np.kron, functions)), own.backend.to_device(fast))

    def __len__(self) -> int:
        return len(self.functions)


def _waves(own: GridHamiltonian, energy: float) -> list[tuple[np.ndarray, np.ndarray]]:
    solutions = (np.linalg.eigh(own.backend.to_host(kinetic)) for kinetic in own.kinetic)
    return [
        (v[:n], waves[:, :n]) for v, waves in solutions for n in [max(2, int(np.searchsorted(v, energy)))]
    ]


@dataclass(frozen=True)
class Factors:
    """The `sites` of `slow`, and orthonormal states of the other particles: the columns `span` in `rest`."""

    slow: str
    sites: Sites
    rest: NestedBasis
    span: Array

    def of_hamiltonian(self, hamiltonian: Hamiltonian) -> Terms:
        functions, products = self.sites.functions, self.rest.products
        own = functions @ hamiltonian.one_body[self.slow].apply(functions).T
        others = hamiltonian.without(self.slow).reduced(products)
        return self._terms(own, others, (c for c in hamiltonian.couplings if self.slow in c.factors))

    def of_operator(self, operator: Operator) -> Terms:
        """Of an operator that is symmetric within each group, without its constant."""
        products, functions = self.rest.products, self.sites.functions
        table = products.backend.to_device(operator.one_body.get(self.slow, np.zeros(functions.shape[1])))
        others = ReducedOperator.of_operator(products, operator.among(products.slices))
        couplings = (c for c in couplings_of(products.backend, operator) if self.slow in c.factors)
        return self._terms((functions * table) @ functions.T, others, couplings)

    def _terms(self, own: Array, others: ReducedOperator, couplings: Iterable[Coupling]) -> Terms:
        products, functions = self.rest.products, self.sites.functions
        xp, coefficients = products.backend.xp, self.rest.transform @ self.span

        def in_span(operator: ReducedOperator) -> Array:
            return coefficients.conj().T @ (operator.between(products, products) @ coefficients)

        slow, rest = [own, xp.eye(len(own))], [xp.eye(self.span.shape[1]), in_span(others)]
        for coupling in couplings:
            slow += list(coupling.factors[self.slow].between(products.backend, functions, functions))
            partners = Coupling({i: f for i, f in coupling.factors.items() if i != self.slow})
            terms = ([partners.term(k)] for k in range(coupling.rank))
            rest += [
                in_span(ReducedOperator.of_couplings(products, t)) if partners.factors else rest[0]
                for t in terms
            ]
        return xp.stack(slow), xp.stack(rest)


@dataclass(frozen=True)
class ContractedBasis:
    """The orthonormal functions site k times `local[k, n]`, in the span, for n below `counts[k]`."""

    factors: Factors
    local: Array
    counts: np.ndarray

    @classmethod
    def of(cls, factors: Factors, hamiltonian: Terms, counts: np.ndarray) -> "ContractedBasis":
        backend, (slow, rest) = factors.rest.products.backend, hamiltonian
        counts = np.minimum(counts, rest.shape[1])
        matrices = (backend.xp.tensordot(slow[:, k, k], rest, axes=1) for k in range(len(counts)))
        local = [backend.eigh_lowest(matrix, int(counts.max()))[1] for matrix in matrices]
        return cls(factors, backend.xp.stack(local), counts)

    def __len__(self) -> int:
        return int(self.counts.sum())

    def matrix(self, terms: Terms, kets: "ContractedBasis | None" = None) -> Array:
        (slow, rest), kets, kept = terms, kets or self, self._kept()
        bras, blocks = self.local.conj(), []
        for site, count in enumerate(kets.counts.tolist()):
            images = (rest.reshape(-1, rest.shape[2]) @ kets.local[site, :count].T).reshape(len(rest), -1)
            mixed = (slow[:, :, site].T @ images).reshape(len(bras), -1, count)
            blocks.append((bras @ mixed).reshape(-1, count)[kept])
        return self.factors.rest.products.backend.xp.concatenate(blocks, axis=1)

    def overlap(self, earlier: "ContractedBasis") -> Array:
        """With a basis whose products of the rest lead this one's."""
        new, old = self.factors, earlier.factors
        rest = new.span[: len(old.span)].conj().T @ old.span
        return self.matrix(((new.sites.functions @ old.sites.functions.T)[None], rest[None]), earlier)

    def by_site(self, columns: Array) -> Array:
        """The columns' components with shape (sites, local states, columns)."""
        xp = self.factors.rest.products.backend.xp
        padded = xp.zeros((len(self.local) * self.local.shape[1], columns.shape[1]), dtype=columns.dtype)
        padded[self._kept()] = columns
        return padded.reshape(len(self.local), -1, columns.shape[1])

    def amplitudes(self, columns: Array) -> Array:
        """Shape (sites, span, columns)."""
        return self.local.transpose(0, 2, 1) @ self.by_site(columns)

    def products(self, column: Array, order: Iterable[str]) -> Products:
        """The state is their plain sum: each product of the rest, times a slice of the slow particle."""
        factors, products = self.factors, self.factors.rest.products
        backend = products.backend
        orthonormal = backend.matmul(factors.span, self.amplitudes(column[:, None])[:, :, 0].T)
        bases = products.bases | {factors.slow: factors.sites.functions}
        slices = products.slices | {factors.slow: backend.matmul(factors.rest.transform, orthonormal)}
        return Products(backend, {i: bases[i] for i in order}, {i: slices[i] for i in order}, products.groups)

    def _kept(self) -> Array:
        kept = np.flatnonzero(np.arange(self.local.shape[1]) < self.counts[:, None])
        return self.factors.rest.products.backend.to_device(kept)


class ContractedRoute(FastRoute):
    """For runs from the ground state. Its states come one at a time, since each has slices of its own."""

    def __init__(
        self,
        context: Context,
        system: System,
        hamiltonian: Hamiltonian,
        request: Request,
        factors: Factors,
        counts: np.ndarray,
    ) -> None:
        with context.stage("matrix elements"):
            terms = factors.of_hamiltonian(hamiltonian)
        with context.stage("conditional states"):
            self.basis = ContractedBasis.of(factors, terms, counts)
        with context.stage("matrix elements"):
            matrix = self.basis.matrix(terms)
        solved = Eigenbasis.of(context, request, factors.rest.products, None, matrix)
        super().__init__(context, system, hamiltonian, request, solved)

    def _orthonormalised(self, operator: Operator) -> Array:
        return self.orthogonaliser.matrix(self.basis.matrix(self.basis.factors.of_operator(operator)))

    def _states(self, columns: Array) -> ProductStates:
        return next(self._split(columns))

    def _split(self, columns: Array) -> Iterator[ProductStates]:
        for column, coefficients in zip(columns.T, self.orthogonaliser.coefficients(columns).T, strict=True):
            yield _State(self, column, coefficients)


class _State(ProductStates):
    """One state. One-body observables come from the route's matrices, so most never need their products."""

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
