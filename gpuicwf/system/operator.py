"""Operators: on one particle, as sums of products of those, and as a whole Hamiltonian's potential."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axis
from gpuicwf.errors import InputError
from gpuicwf.formula.units import Dimension


class LocalOperator(ABC):
    """A stack of Hermitian operators O_l on one particle's amplitudes, on the host or on a device."""

    is_diagonal: ClassVar[bool] = False
    # Real or complex, with the operators along its first axis.
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def size(self) -> int:
        """The number of the particle's points."""
        return self.values.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def on(self, backend: Backend) -> Self:
        return self._with(backend.to_device(self.values))

    def term(self, index: int) -> Self:
        return self._with(self.values[index : index + 1])

    def scaled(self, factor: float) -> Self:
        return self._with(self.values * factor)

    def key(self, index: int) -> Hashable:
        """Equal for operators on the host that are known to be equal."""
        return id(self), index

    def direction(self, index: int) -> tuple[Hashable, float]:
        """A key that operators on the host share if they are known to be multiples, and this one's size."""
        return self.key(index), 1.0

    def bounds(self) -> np.ndarray:
        """Each one's least and greatest eigenvalue or a bound on them, as [l, 2], if it is on the host."""
        raise NotImplementedError

    def _with(self, values: Any) -> Self:
        changed = copy.copy(self)
        changed.values = values
        return changed

    @abstractmethod
    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        """O_l on slices [slice, point], as [l, slice, point], at the chosen points only."""

    def means(self, rows: Array) -> Array:
        """⟨row| O_l |row⟩ as [l, row]."""
        return (rows.conj() * self.apply(rows)).real.sum(axis=2)

    def between(self, backend: Backend, functions: Array) -> Array:
        """⟨functions[a]| O_l |functions[b]⟩ as [l, a, b]."""
        return functions.conj() @ self.apply(functions).transpose(0, 2, 1)


@dataclass(eq=False)
class Diagonal(LocalOperator):
    """Real functions of the particle's position. `values` is [l, point]."""

    is_diagonal: ClassVar[bool] = True
    values: Array

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        return self.values[:, None, points] * slices[:, points]

    def between(self, backend: Backend, functions: Array) -> Array:
        if len(self) * functions.size <= backend.batch_elements:
            return super().between(backend, functions)
        return backend.contract("lx,px,qx->lpq", self.values, functions.conj(), functions)

    def means(self, rows: Array) -> Array:
        return self.values @ abs(rows.T) ** 2

    def direction(self, index: int) -> tuple[Hashable, float]:
        return _direction(self.values[index])

    def bounds(self) -> np.ndarray:
        return np.stack([self.values.min(axis=1), self.values.max(axis=1)], axis=1)


@dataclass(eq=False)
class Matrix(LocalOperator):
    """Any operators, such as momenta. `values` is [l, point, point]."""

    values: Array

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        return slices @ self.values[:, points].transpose(0, 2, 1)

    def key(self, index: int) -> Hashable:
        return self.values[index].tobytes()

    def direction(self, index: int) -> tuple[Hashable, float]:
        return _direction(self.values[index])

    def bounds(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.values)[:, [0, -1]]


def _direction(values: np.ndarray) -> tuple[Hashable, float]:
    numbers = np.ascontiguousarray(values, dtype=np.result_type(values, float)).view(float).ravel()
    sizes = np.abs(numbers)
    if not (largest := float(sizes.max())):
        return None, 0.0
    # The sign is that of the first large entry, since the largest may have a twin of the other sign.
    size = math.copysign(largest, numbers[(sizes > 0.61 * largest).argmax()])
    return (values.shape, ((numbers / size).round(13) + 0.0).tobytes()), size


class Step(NamedTuple):
    """A matrix along an `axis`. With None, `values` are a table [point] or a matrix over all the points."""

    axis: int | None
    values: Array


# Steps in the order in which they act.
Word = tuple[Step, ...]


@dataclass(eq=False)
class AlongAxes(LocalOperator):
    """Operators on a grid of several axes, which a matrix would not fit. `values[l]` is a sum of words."""

    shape: tuple[int, ...]
    values: Sequence[Sequence[Word]]
    backend: Backend = field(default_factory=Backend)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{s.values.dtype for words in self.values for word in words for s in word})

    def on(self, backend: Backend) -> "AlongAxes":
        moved = [
            [tuple(Step(a, backend.to_device(v)) for a, v in word) for word in own] for own in self.values
        ]
        return AlongAxes(self.shape, moved, backend)

    def scaled(self, factor: float) -> "AlongAxes":
        return self._with([[(Step(a, v * factor), *rest) for (a, v), *rest in own] for own in self.values])

    def key(self, index: int) -> Hashable:
        return id(self.values[index])

    def direction(self, index: int) -> tuple[Hashable, float]:
        return self.key(index), float(self.term(index).bounds()[0, 1])

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        images = [sum(self._after(word, slices) for word in words) for words in self.values]
        return self.backend.xp.stack(images)[:, :, points]

    def bounds(self) -> np.ndarray:
        def norm(values: np.ndarray) -> float:
            return np.abs(values).max() if values.ndim == 1 else float(np.linalg.norm(values, 2))

        norms = [sum(math.prod(norm(s.values) for s in word) for word in words) for words in self.values]
        return np.outer(norms, [-1.0, 1.0])

    def _after(self, word: Word, rows: Array) -> Array:
        shape = list(self.shape)
        for axis, values in word:
            if axis is None:
                rows = rows * values if values.ndim == 1 else rows @ values.T
            else:
                rows, shape[axis] = along_axis(self.backend, values, rows, shape, axis), len(values)
        return rows


@dataclass(frozen=True, eq=False)
class Coupling:
    """Σ_l Π_i factors[i]_l, for l below its `rank`. The particles are in the system's order."""

    factors: dict[str, LocalOperator]

    @classmethod
    def of(cls, tables: Mapping[str, Array]) -> "Coupling":
        """A diagonal coupling, from functions [l, point] of each particle's position."""
        return cls({name: Diagonal(table) for name, table in tables.items()})

    @property
    def rank(self) -> int:
        return len(next(iter(self.factors.values())))

    @property
    def is_diagonal(self) -> bool:
        return all(factor.is_diagonal for factor in self.factors.values())

    @cached_property
    def tables(self) -> dict[str, Array]:
        """The factors as [l, point], for work that needs functions of the positions."""
        if not self.is_diagonal:
            raise InputError(
                f"A term in {', '.join(self.factors)} is a matrix, where only a function of the positions "
                "has a meaning. Leave out the term, or what was asked of it."
            )
        return {name: factor.values for name, factor in self.factors.items()}

    def on(self, backend: Backend) -> "Coupling":
        return Coupling({i: f.on(backend) for i, f in self.factors.items()})

    def term(self, index: int) -> "Coupling":
        return Coupling({i: f.term(index) for i, f in self.factors.items()})

    def scaled(self, factor: float) -> "Coupling":
        name = min(self.factors, key=lambda i: not self.factors[i].is_diagonal)
        return Coupling(self.factors | {name: self.factors[name].scaled(factor)})

    def bounds(self) -> tuple[float, float]:
        """An interval that holds its spectrum, if it is on the host."""
        corners = np.ones((self.rank, 1))
        for factor in self.factors.values():
            corners = (corners[:, :, None] * factor.bounds()[:, None]).reshape(self.rank, -1)
            corners = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
        return float(corners[:, 0].sum()), float(corners[:, 1].sum())


@dataclass(frozen=True, eq=False)
class LazyTable:
    """A pair's table too large to store. `entries(rows, columns)` gives a block, and `np.asarray` all."""

    shape: tuple[int, int]
    what: str
    entries: Callable[[np.ndarray, np.ndarray], np.ndarray]
    whole: Callable[[], np.ndarray]
    # Factorisations by threshold, since an observable's is wanted again at every time.
    factors: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    @property
    def T(self) -> "LazyTable":
        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return self.entries(columns, rows).T

        return LazyTable(self.shape[::-1], self.what, entries, lambda: self.whole().T)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Whole rows, chosen by an array of indices."""
        return self.entries(rows, np.arange(self.shape[1]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.whole(), dtype=dtype)


@dataclass(eq=False)
class Operator:
    """constant + Σ_i one_body[i](x_i) + Σ_ij pairs[i, j](x_i, x_j) + Σ products: Hermitian, on the host.

    Keys are particle names in the system's order. Tables are real, and flat in each particle. Pairs with the
    same terms and grids share one table, the same object. Only `products` may hold what is not diagonal.
    """

    constant: float = 0.0
    one_body: dict[str, np.ndarray] = field(default_factory=dict)
    pairs: dict[tuple[str, ...], np.ndarray | LazyTable] = field(default_factory=dict)
    products: list[Coupling] = field(default_factory=list)
    # The physical dimension, if it is known.
    dimension: Dimension | None = None

    def __bool__(self) -> bool:
        return bool(self.constant or self.one_body or self.pairs or self.products)

    def plus(self, other: "Operator", factor: float = 1.0) -> "Operator":
        """This operator and `factor` times another. Pairs that share both their tables go on sharing."""
        if not other or not factor:
            return self
        one_body = {name: self.one_body.get(name, 0.0) + factor * t for name, t in other.one_body.items()}
        pairs, shared = dict(self.pairs), dict[tuple[int, int], np.ndarray | LazyTable]()
        for names, table in other.pairs.items():
            if (key := (id(own := self.pairs.get(names)), id(table))) not in shared:
                shared[key] = _sum_of_tables(own, table, factor)
            pairs[names] = shared[key]
        products = [term if factor == 1 else term.scaled(factor) for term in other.products]
        return Operator(
            self.constant + factor * other.constant, self.one_body | one_body, pairs, self.products + products
        )

    def weighted(self, weight: Callable[[Collection[str]], float]) -> "Operator":
        """Each term times the `weight` of its particles. Pairs that are alike go on sharing a table."""
        pairs, shared = {}, dict[tuple[int, float], np.ndarray | LazyTable]()
        for names, table in self.pairs.items():
            if (key := (id(table), weight(names))) not in shared:
                shared[key] = _sum_of_tables(None, table, key[1])
            pairs[names] = shared[key]
        one_body = {name: weight([name]) * table for name, table in self.one_body.items()}
        products = [term if (w := weight(term.factors)) == 1 else term.scaled(w) for term in self.products]
        return replace(self, one_body=one_body, pairs=pairs, products=products)

    def span(self) -> float:
        """A bound on the width of its spectrum. Of a table that is not stored, some rows are read."""
        pairs = (
            t if isinstance(t, np.ndarray) else t[np.arange(0, t.shape[0], t.shape[0] // 8)]
            for t in self.pairs.values()
        )
        parts: tuple[Any, ...] = (*self.one_body.values(), *pairs, *(term.bounds() for term in self.products))
        return float(sum(np.ptp(part) for part in parts))

    def among(self, names: Collection[str]) -> "Operator":
        """The terms that involve only these particles, without the constant."""
        return Operator(
            one_body={name: table for name, table in self.one_body.items() if name in names},
            pairs={key: table for key, table in self.pairs.items() if set(key) <= set(names)},
            products=[term for term in self.products if term.factors.keys() <= set(names)],
        )

    def split(self) -> tuple["Operator", list[Coupling]]:
        """The part that is a function of the positions, and the other terms."""
        diagonal = replace(self, products=[term for term in self.products if term.is_diagonal])
        return diagonal, [term for term in self.products if not term.is_diagonal]


def _sum_of_tables(first: Any, second: np.ndarray | LazyTable, factor: float) -> np.ndarray | LazyTable:
    if first is None and factor == 1:
        return second
    if not isinstance(second, LazyTable) and not isinstance(first, LazyTable):
        return factor * second + (0.0 if first is None else first)
    parts = [(second, factor)] + [(first, 1.0)] * (first is not None)
    what = next(table.what for table, _ in parts if isinstance(table, LazyTable))
    return LazyTable(second.shape, what, partial(_summed_blocks, parts), partial(_summed_tables, parts))


def block_of(table: np.ndarray | LazyTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return table[np.ix_(rows, columns)] if isinstance(table, np.ndarray) else table.entries(rows, columns)


def _summed_blocks(parts: Sequence[tuple[Any, float]], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.sum([factor * block_of(table, rows, columns) for table, factor in parts], axis=0)


def _summed_tables(parts: Sequence[tuple[Any, float]]) -> np.ndarray:
    return np.sum([factor * np.asarray(table) for table, factor in parts], axis=0)
