"""Operators: on one particle, as sums of products of those, and as a whole Hamiltonian's potential."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import InputError
from gpuicwf.formula.units import Dimension


class LocalOperator(ABC):
    """A stack of operators O_l on one particle's amplitudes, on the host or on a device."""

    is_diagonal: ClassVar[bool] = False
    # Real or complex, with the operators along its first axis.
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def with_values(self, values: Array) -> Self:
        changed = copy.copy(self)
        changed.values = values
        return changed

    @abstractmethod
    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        """O_l on slices [slice, point], as [l, slice, point], at the chosen points only."""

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
        return backend.contract("lx,px,qx->lpq", self.values, functions.conj(), functions)


@dataclass(eq=False)
class Matrix(LocalOperator):
    """Any operators, such as momenta. `values` is [l, point, point]."""

    values: Array

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        return slices @ self.values[:, points].transpose(0, 2, 1)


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
        return Coupling({i: f.with_values(backend.to_device(f.values)) for i, f in self.factors.items()})

    def term(self, index: int) -> "Coupling":
        return Coupling({i: f.with_values(f.values[index : index + 1]) for i, f in self.factors.items()})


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
