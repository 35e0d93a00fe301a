"""The factors of a contracted basis whose span lies on the rest's full grid, and a state in them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.subspaces import leading_rows
from gpuicwf.methods.static.contracted import Sites, SlowRestOperator
from gpuicwf.methods.static.rest_grid import RestGrid
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import couplings_of
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.tree import conversion
from gpuicwf.states.tree.building import network_of
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.groups import species_of
from gpuicwf.system.operator import Coupling, Operator

_CHUNK_ELEMENTS = 2**24
# The weight that a state may lose as a tree.
_DROPPED = 1e-10


@dataclass(frozen=True)
class GridFactors:
    """The `sites` of the slow particle, and orthonormal states of the `rest`: the rows of `span`."""

    rest: RestGrid
    sites: Sites
    span: Array

    @property
    def backend(self) -> Backend:
        return self.rest.backend

    @property
    def slow(self) -> str:
        return self.rest.slow

    def of_hamiltonian(self, hamiltonian: Hamiltonian) -> SlowRestOperator:
        functions = self.sites.functions
        own = functions @ hamiltonian.one_body[self.slow].apply(functions).T
        others = self.span.conj() @ self.rest.hamiltonian(hamiltonian).apply(self.span).T
        return self._terms(own, others, hamiltonian.couplings)

    def of_operator(self, operator: Operator) -> SlowRestOperator:
        """The terms of an operator, without its constant."""
        functions = self.sites.functions
        table = self.backend.to_device(operator.one_body.get(self.slow, np.zeros(functions.shape[1])))
        others = self.rest.own_elements(operator, self.span, self.span)
        return self._terms((functions * table) @ functions.T, others, couplings_of(self.backend, operator))

    def _terms(self, own: Array, others: Array, couplings: Iterable[Coupling]) -> SlowRestOperator:
        xp, coupled = self.backend.xp, self.rest.coupled(couplings)
        slow = [c.factors[self.slow].between(self.backend, self.sites.functions) for c in coupled]
        rest = self.rest.elements(coupled, self.span, self.span)
        return (
            xp.concatenate([own[None], xp.eye(len(own))[None], *slow]),
            xp.concatenate([xp.eye(len(others))[None], others[None], *rest]),
        )

    def overlap(self, earlier: "GridFactors") -> Array:
        """That of the two spans, where the earlier one leads this."""
        return self.backend.xp.eye(len(self.span), len(earlier.span))

    def can_measure(self, operator: Operator) -> bool:
        return True

    def probabilities(self, name: str, amplitudes: Array) -> Array:
        """Those of a particle of the rest, as [state, point], from `amplitudes` [state, site, span]."""
        xp, chunk = self.backend.xp, max(1, _CHUNK_ELEMENTS // len(self.span) ** 2)
        found = xp.zeros((len(amplitudes), self.rest.sizes[name]))
        for states in (slice(first, first + chunk) for first in range(0, len(amplitudes), chunk)):
            densities = amplitudes[states].conj().transpose(0, 2, 1) @ amplitudes[states]
            densities = densities.reshape(len(densities), -1)
            densities = densities if self.span.dtype.kind == "c" else xp.ascontiguousarray(densities.real)
            for points, own in self.rest.transitions(name, self.span, self.span):
                found[states, points] = (densities @ own.reshape(len(own), -1).T).real
        return xp.maximum(found, 0.0)

    def amplitudes(self, state: States) -> Array | None:
        """A tree's, with its slow particle taken to the sites first."""
        if state.as_tree() is None:
            return None
        at_sites = state.transformed({self.slow: lambda rows: rows @ self.sites.functions.T}).as_tree()
        rows = conversion.on_grid(at_sites, [*self.rest.sizes, self.slow]).reshape(self.span.shape[1], -1)
        return self.backend.matmul(self.span.conj(), rows).T

    def state(self, amplitudes: Array, order: Sequence[str]) -> TreeStates:
        return SiteState(self, amplitudes, order)

    def probe(self, amplitudes: Array, order: Sequence[str]) -> complex:
        """The state's overlap with a fixed function."""
        random, functions = np.random.default_rng(0), self.sites.functions
        slow, rest = (
            self.backend.to_device(random.standard_normal(f.shape[1])) for f in (functions, self.span)
        )
        return complex((functions @ slow) @ amplitudes @ (self.span @ rest))


class SiteState(TreeStates):
    """One state. Making its tree costs more than most measurements, so that waits until it is needed."""

    def __init__(self, factors: GridFactors, amplitudes: Array, order: Sequence[str]) -> None:
        self.factors, self.amplitudes, self.order = factors, amplitudes, order
        self._one_body, self._probabilities, self._reduced = {}, {}, dict[str, Array]()

    def __reduce__(self) -> tuple[Any, ...]:
        return TreeStates, (self.network, self.order)

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        rest, (functions, state) = self.factors.rest, self._schmidt_form()
        leaves = tuple((group,) for group in species_of([*rest.sizes, rest.slow], rest.system.groups))
        joined = [0, *range(len(leaves), 2 * len(leaves) - 2)]
        shape = Shape(leaves, tuple(zip(joined, range(1, len(leaves)), strict=True)))
        network = network_of(self.backend, state, shape, _DROPPED)
        states = TreeStates(network.with_root(network.tensors[-1] * self.norm() ** 0.5), self.order)
        return states.transformed({rest.slow: lambda rows: rows @ functions}).network

    @property
    def backend(self) -> Backend:
        return self.factors.backend

    def __len__(self) -> int:
        return 1

    def norm(self) -> Array:
        return (abs(self.amplitudes) ** 2).sum()[None]

    def reduced_density(self, particle: str) -> Array:
        factors = self.factors
        if particle == factors.slow:
            return (self.backend.linalg.qr(self.amplitudes.T)[1] @ factors.sites.functions)[None]
        if (first := factors.rest.first_of(particle)) not in self._reduced:
            rows = self._schmidt_form()[1].reduced_density(first)[0]
            weights, functions = leading_rows(self.backend, rows, _DROPPED)
            self._reduced[first] = (weights[:, None] ** 0.5 * functions)[None]
        return self._reduced[first]

    def pair_probabilities(self, first: str, second: str) -> Array:
        if self.factors.slow in (first, second):
            return super().pair_probabilities(first, second)
        return self._schmidt_form()[1].pair_probabilities(first, second)

    def footprint(self) -> tuple[int, float]:
        return len(self.factors.span), 16.0 * self.amplitudes.size

    def _schmidt_form(self) -> tuple[Array, GridStates]:
        """The slow particle's natural orbitals, and the state with those in place of its points."""
        backend, factors = self.backend, self.factors
        left, values, right = backend.linalg.svd(self.amplitudes, full_matrices=False)
        kept = max(1, int((values**2 > _DROPPED / len(values)).sum()))
        rows = backend.matmul(factors.span.T, right[:kept].T * values[:kept])
        state = GridStates(backend, factors.rest.sizes | {factors.slow: kept}, rows.reshape(1, -1))
        return left[:, :kept].T @ factors.sites.functions, state
