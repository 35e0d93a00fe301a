"""A pair's table that is too large to store."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.formula.units import Dimension


@dataclass(frozen=True, eq=False)
class LazyTable:
    """`entries(rows, columns)` evaluates a block. `np.asarray` evaluates all, if memory allows."""

    shape: tuple[int, int]
    what: str
    entries: Callable[[np.ndarray, np.ndarray], np.ndarray]
    whole: Callable[[], np.ndarray]
    # Factorisations by threshold, since an observable's is wanted again at every time.
    factors: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)

    @property
    def T(self) -> "LazyTable":
        return LazyTable(
            self.shape[::-1],
            self.what,
            lambda rows, columns: self.entries(columns, rows).T,
            lambda: self.whole().T,
        )

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Whole rows, chosen by an array of indices."""
        return self.entries(rows, np.arange(self.shape[1]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.whole(), dtype=dtype)


@dataclass(eq=False)
class Operator:
    """constant + Σ one_body[i](x_i) + Σ pairs[i, j](x_i, x_j) + Σ_l Π_i products[…][i][l](x_i).

    Keys are particle names in the system's order. Tables are real, flat in each particle. Pairs
    with the same terms and grids share one table, the same object.
    """

    constant: float = 0.0
    one_body: dict[str, np.ndarray] = field(default_factory=dict)
    pairs: dict[tuple[str, ...], np.ndarray | LazyTable] = field(default_factory=dict)
    products: dict[tuple[str, ...], list[np.ndarray]] = field(default_factory=dict)

    dimension: Dimension | None = None

    def among(self, names: Collection[str]) -> "Operator":
        """The terms that involve only these particles, without the constant."""
        return Operator(
            one_body={name: table for name, table in self.one_body.items() if name in names},
            pairs={key: table for key, table in self.pairs.items() if set(key) <= set(names)},
            products={key: rows for key, rows in self.products.items() if set(key) <= set(names)},
        )

    def __bool__(self) -> bool:
        return bool(self.constant or self.one_body or self.pairs or self.products)


@dataclass(frozen=True)
class Coupling:
    """Σ_l Π_i factors[i][l](x_i), with factors[i] of shape (rank, points of particle i)."""

    factors: dict[str, Array]

    @property
    def rank(self) -> int:
        return len(next(iter(self.factors.values())))
