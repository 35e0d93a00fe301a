"""The fast route on a contracted basis, and its states."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.static.contracted import ContractedBasis
from gpuicwf.methods.static.routes import FastRoute
from gpuicwf.states.interface import Exchange, States, Surfaces, Transform
from gpuicwf.system.operator import Operator

_TIMES_AT_ONCE = 2048
# So many single states are remembered, since several measurements may ask for the same ones.
_KEPT = 16


@dataclass(eq=False)
class ContractedRoute(FastRoute):
    """For runs from the ground state. `vectors` holds the eigenstates in the functions of `basis`."""

    basis: ContractedBasis = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.order, self._in_basis = list(self.system.particles), WeakKeyDictionary[Operator, Array]()

    def overlap(self, earlier: "ContractedRoute") -> Array:
        """The overlaps [eigenstate, earlier eigenstate]."""
        return self.vectors.conj().T @ (self.basis.overlap(earlier.basis) @ earlier.vectors)

    def in_basis(self, operator: Operator) -> Array:
        """An operator's elements among the basis's functions. They are cached for as long as it lives."""
        if operator not in self._in_basis:
            self._in_basis[operator] = self.basis.matrix(self.basis.factors.of_operator(operator))
        return self._in_basis[operator]

    def _orthonormalised(self, operator: Operator) -> Array:
        return self.orthogonaliser.matrix(self.basis.matrix(self.basis.factors.of_operator(operator)))

    def _states(self, columns: Array) -> States:
        return next(self._split(columns[:, :1])).single(0)

    def _split(self, columns: Array) -> Iterator[States]:
        for first in range(0, columns.shape[1], _TIMES_AT_ONCE):
            own = columns[:, first : first + _TIMES_AT_ONCE]
            yield ContractedStates(self, self.orthogonaliser.coefficients(own))

    def _probe(self, column: Array) -> complex:
        amplitudes = self.basis.amplitudes(self.orthogonaliser.coefficients(column[:, None]))
        return self.basis.factors.probe(amplitudes[:, :, 0], self.order)


class ContractedStates(States):
    """States as `columns` [function of the basis, state], which are measured together where the basis can.

    For all else, and to be kept, each one takes the form that the basis's factors give it.
    """

    def __init__(self, route: ContractedRoute, columns: Array) -> None:
        self.route, self.columns, self._factors = route, columns, route.basis.factors
        self._last: dict[int, States] = {}

    @property
    def backend(self) -> Backend:
        return self.route.backend

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __getitem__(self, chosen: slice) -> "ContractedStates":
        return ContractedStates(self.route, self.columns[:, chosen])

    def single(self, index: int) -> States:
        if index not in self._last:
            amplitudes = self.route.basis.amplitudes(self.columns[:, index : index + 1])[:, :, 0]
            kept = self._last if len(self._last) < _KEPT else {}
            self._last = kept | {index: self._factors.state(amplitudes, self.route.order)}
        return self._last[index]

    def norm(self) -> Array:
        return (abs(self.columns) ** 2).sum(axis=0)

    def expect(self, operator: Operator) -> Array:
        if not self._factors.can_measure(operator):
            return self._each(lambda state: state.expect(operator))
        images = self.backend.matmul(self.route.in_basis(operator), self.columns)
        return (self.columns.conj() * images).real.sum(axis=0) + operator.constant * self.norm()

    def reduced_density(self, particle: str) -> Array:
        each = [self.single(k).reduced_density(particle)[0] for k in range(len(self))]
        found = self.backend.xp.zeros((len(each), max(map(len, each)), each[0].shape[1]), dtype=complex)
        for index, factors in enumerate(each):
            found[index, : len(factors)] = factors
        return found

    def probabilities(self, particle: str) -> Array:
        amplitudes, functions = self.route.basis.amplitudes(self.columns), self._factors.sites.functions
        amplitudes = self.backend.xp.ascontiguousarray(amplitudes.transpose(2, 0, 1))
        if particle == self._factors.slow:
            reduced = (amplitudes @ amplitudes.conj().transpose(0, 2, 1)).real
            return abs((reduced @ functions * functions).sum(axis=1))
        found = self._factors.probabilities(particle, amplitudes)
        return self._each(lambda state: state.probabilities(particle)) if found is None else found

    def pair_probabilities(self, first: str, second: str) -> Array:
        return self._each(lambda state: state.pair_probabilities(first, second))

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        return self.single(0).surface_shares(surfaces)

    def overlaps(self, bra: States) -> Array:
        if (amplitudes := self._factors.amplitudes(bra)) is None:
            return self._each(lambda state: state.overlaps(bra))
        return self.route.basis.column(amplitudes).conj() @ self.columns

    def exchange(self, exchange: Exchange) -> Array:
        return self._only().exchange(exchange)

    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> States:
        return self._only().combined(terms)

    def slices_through(self, rows: Mapping[str, Array], free: Iterable[str]) -> dict[str, Array]:
        return self.single(0).slices_through(rows, free)

    def transformed(self, transforms: Mapping[str, Transform]) -> States:
        return self._only().transformed(transforms)

    def draw(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        return self.single(0).draw(count, random)

    def on_grid(self) -> Array:
        return self._each(lambda state: state.on_grid())

    def as_products(self) -> Any:
        return self.single(0).as_products()

    def record(self, named: Callable[[Array], str]) -> dict[str, Any]:
        return self._only().record(named)

    def footprint(self) -> tuple[int, float]:
        # The last state has spread furthest.
        return self.single(len(self) - 1).footprint()

    def _each(self, measure: Callable[[States], Array]) -> Array:
        return self.backend.xp.concatenate([measure(self.single(k)) for k in range(len(self))])

    def _only(self) -> States:
        assert len(self) == 1, "Each of these states has slices of its own."
        return self.single(0)
