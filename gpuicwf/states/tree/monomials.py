"""An operator as a polynomial in *symbols*: distinct operators of unit size, on one particle each."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.linalg.low_rank import low_rank
from gpuicwf.states.elements import own_threshold
from gpuicwf.states.tree.shape import Shape
from gpuicwf.system.operator import Diagonal, LocalOperator, Operator

Place = tuple[int, int]
Factor = tuple[Place, LocalOperator]


class Symbol(NamedTuple):
    site: int
    flavour: int
    operator: LocalOperator


class Monomials:
    """Σ coefficient Π symbols, with the `terms` by their symbols' numbers.

    Within a group each symbol of a term acts on another member, and it does not matter on which.
    """

    def __init__(self, shape: Shape) -> None:
        self.places = shape.places
        self.symbols: list[Symbol] = []
        self.terms: dict[tuple[int, ...], float] = defaultdict(float)
        self._numbers: dict[Hashable, int] = {}
        # Operators that are known by their identity must outlive their keys.
        self._seen: list[LocalOperator] = []

    def add_operator(
        self, operator: Operator, threshold: float | None = None, times: Sequence[Factor] = ()
    ) -> "Monomials":
        """All but its constant, `times` some factors. The pairs change by `threshold`, or by rounding."""
        for name, table in operator.one_body.items():
            self.add([(self.places[name], Diagonal(table[None]))], 1.0, times)
        tables = {id(table): table for table in operator.pairs.values()}
        alike = Counter((id(t), self.places[a], self.places[b]) for (a, b), t in operator.pairs.items())
        factors = {
            key: low_rank(table, threshold / len(operator.pairs) if threshold else own_threshold(table))
            for key, table in tables.items()
        }
        for (key, *places), count in alike.items():
            self.add(zip(places, map(Diagonal, factors[key]), strict=True), count, times)
        for coupling in operator.products:
            self.add(((self.places[name], factor) for name, factor in coupling.factors.items()), 1.0, times)
        return self

    def add(self, factors: Iterable[Factor], number: float = 1.0, times: Sequence[Factor] = ()) -> None:
        """`number` times Σ_l Π factors[l], `times` some single factors."""
        common = tuple(self._symbol(place, own, 0) for place, own in times)
        each = [[self._symbol(place, own, k) for k in range(len(own))] for place, own in factors]
        for parts in zip(*each, strict=True):
            coefficient, parts = number, parts + common
            for _, size in parts:
                coefficient *= size
            if coefficient:
                self.terms[tuple(sorted(symbol for symbol, _ in parts))] += coefficient

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients [term], and the symbols [term, factor] with one past the last to fill."""
        index = np.full((len(self.terms), max(map(len, self.terms), default=1)), len(self.symbols))
        for row, symbols in zip(index, self.terms, strict=True):
            row[: len(symbols)] = symbols
        return np.array(list(self.terms.values())), index

    def _symbol(self, place: Place, factor: LocalOperator, index: int) -> tuple[int, float]:
        key, size = factor.direction(index)
        if size and (place, key) not in self._numbers:
            self._numbers[place, key] = len(self.symbols)
            self._seen.append(factor)
            own = factor.term(index) if len(factor) > 1 else factor
            self.symbols.append(Symbol(*place, own if size == 1 else own.scaled(1 / size)))
        return self._numbers.get((place, key), -1), size
