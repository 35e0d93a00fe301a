"""Matrix elements between products (Eq. 14 and 59), as Hadamard products of small factors, tile by tile."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.low_rank import THRESHOLD, low_rank
from gpuicwf.states.products import Products
from gpuicwf.system.groups import exchanges
from gpuicwf.system.offsets import some_entries
from gpuicwf.system.operator import Coupling, LazyTable, Operator

_TILE_ROWS = 2048
_TILE_COLUMNS = 384
_WIDER = 4
# Each tile forms its kets' images anew, so tiles are taller where few particles leave the room.
_SLICE_ROWS = 2**14
# The minors of one tile hold at most about this many numbers.
_MINOR_ELEMENTS = 2**23

# Σ_l Π_i term[i][l], with term[i] of shape (rank, d_i, d_i) in particle i's basis.
ReducedTerm = dict[str, Array]


@dataclass(frozen=True)
class ReducedOperator:
    """A Hermitian operator in the small bases of a set of products. Matrices leave out the constant."""

    constant: float
    terms: list[ReducedTerm]

    @classmethod
    def of_operator(cls, products: Products, operator: Operator) -> "ReducedOperator":
        """`operator` in the bases of `products`, averaged over the exchanges of identical particles."""
        terms = _reduce(products, terms_of(products.backend, operator))
        return cls(operator.constant, _averaged_over_exchanges(products, terms) if products.groups else terms)

    @classmethod
    def of_couplings(cls, products: Products, couplings: Iterable[Coupling]) -> "ReducedOperator":
        """Part of a symmetric operator. With groups only `between` applies, and only the parts' sum holds."""
        return cls(0.0, _reduce(products, couplings))

    def matrix(self, products: Products, advance: Callable[[float], None] = lambda share: None) -> Array:
        """⟨a|O|b⟩ as [product, product], from its lower triangle. `advance` gets the finished share."""
        size = len(products)
        matrix = products.backend.xp.zeros((size, size), dtype=self._dtype(products, products))
        for rows, columns, tile in self._tiles(products, products, lower=True):
            matrix[rows, columns] = tile
            advance(1 - (1 - columns.start / size) ** 2)
        return products.backend.mirror_lower(matrix)

    def between(self, bras: Products, kets: Products) -> Array:
        """⟨a|O|b⟩ as [bra, ket], for two sets of products in the same bases."""
        matrix = bras.backend.xp.zeros((len(bras), len(kets)), dtype=self._dtype(bras, kets))
        for rows, columns, tile in self._tiles(bras, kets, lower=False):
            matrix[rows, columns] = tile
        return matrix

    def expect(self, products: Products, coefficients: Array) -> Array:
        """C† O C (Eq. 15) for each column C of normalised `coefficients`, without storing O."""
        backend = products.backend
        total = backend.xp.full(coefficients.shape[1], self.constant, dtype=float)
        for rows, columns, tile in self._tiles(products, products, lower=True):
            if rows.start == columns.start:
                tile[: tile.shape[1]] *= 0.5
            bras = backend.matmul(tile.conj().T, coefficients[rows])
            total += 2 * (bras.conj() * coefficients[columns]).real.sum(axis=0)
        return total

    def _tiles(self, bras: Products, kets: Products, lower: bool) -> Iterator[tuple[slice, slice, Array]]:
        area = tile_area(bras, max(map(len, self.terms), default=0))
        # A GPU takes wider tiles, as it does larger batches.
        larger = 1 if bras.backend.batch_elements <= Backend.batch_elements else _WIDER
        width = min(larger * _TILE_COLUMNS, math.isqrt(area))
        if lower:
            # Wide tiles waste work above the diagonal, and narrow ones repeat the work on the bras.
            width = min(width, max(larger * _TILE_COLUMNS // 2, 5 * math.isqrt(len(kets))))
        height = min(max(_TILE_ROWS, _SLICE_ROWS // len(bras.slices)), area // min(width, len(kets)))
        places = [
            (slice(start, start + height), slice(first, first + width))
            for first in range(0, len(kets) if self.terms else 0, width)
            for start in range(first if lower else 0, len(bras), height)
        ]

        def tile(place: tuple[slice, slice]) -> tuple[slice, slice, Array]:
            work = functools.partial(self._in_strips, bras[place[0]], kets[place[1]])
            return *place, bras.backend.in_tiles(work, width)

        return bras.backend.side_by_side(tile, places)

    def _in_strips(self, bras: Products, kets: Products, width: int) -> Array:
        strips = [self._tile(bras, kets[first : first + width]) for first in range(0, len(kets), width)]
        return strips[0] if len(strips) == 1 else bras.backend.xp.concatenate(strips, axis=1)

    def _tile(self, bras: Products, kets: Products) -> Array:
        backend = bras.backend
        tile = backend.xp.zeros((len(bras), len(kets)), dtype=self._dtype(bras, kets))
        for index, pairings in bras.overlaps(kets).pairings([list(term) for term in self.terms]):
            term, images = self.terms[index], dict[tuple[str, str], Array]()
            for met, weight in pairings:
                pairs = list(zip(term, met, strict=True))
                for i, j in set(pairs) - set(images):
                    images[i, j] = _images(term[i], kets.slices[j])
                own = [bras.slices[i] for i in term]
                backend.fused.coupling_tile(
                    tile, backend.product(weight) if weight else None, own, [images[p] for p in pairs]
                )
        return tile

    def _dtype(self, bras: Products, kets: Products) -> type:
        kinds = {factor.dtype.kind for term in self.terms for factor in term.values()}
        return complex if "c" in kinds or complex in (bras.dtype, kets.dtype) else float


def with_one_body(
    terms: Iterable[Mapping[str, Array]], one_body: Mapping[str, Array], unit: Callable[[str], Array]
) -> list[dict[str, list[Array]]]:
    """The terms with each factor in pieces, and each one-body operator as a further piece of some pair's.

    Its partner there gets the `unit` operator. That costs far less than a term of its own.
    """
    whole = [{name: [factor] for name, factor in term.items()} for term in terms]
    pairs = {name: term for term in reversed(whole) if len(term) == 2 for name in term}
    for name, operator in one_body.items():
        if name not in pairs:
            whole.append({name: [operator]})
        for other, pieces in pairs.get(name, {}).items():
            pieces.append(operator if other == name else unit(other))
    return whole


def tile_area(products: Products, order: int) -> int:
    """How many pairs of products to take at once, when a term holds up to `order` particles."""
    sizes = [len(group.names) for group in products.groups]
    minors = sum(math.comb(size, k) ** 2 for size in sizes for k in range(order + 1))
    return max(64, _MINOR_ELEMENTS // (1 + minors))


def _images(factors: Array, slices: Array) -> Array:
    """images[b, l] = factors[l] @ slices[b]. `contract` would scatter each ket's block in memory."""
    rank, rows, columns = factors.shape
    return (slices @ factors.reshape(rank * rows, columns).T).reshape(len(slices), rank, rows)


def _reduce(products: Products, couplings: Iterable[Coupling]) -> list[ReducedTerm]:
    backend, bases = products.backend, products.bases
    return [{i: f.between(backend, bases[i]) for i, f in c.factors.items()} for c in couplings]


def _averaged_over_exchanges(products: Products, terms: list[ReducedTerm]) -> list[ReducedTerm]:
    """The operator's symmetric part, which has the same elements between (anti)symmetric states."""
    parts: dict[frozenset[str], list[ReducedTerm]] = defaultdict(list)
    for term in terms:
        images = exchanges(products.groups, list(term))
        first, *rest = term.values()
        for names in images:
            parts[frozenset(names)].append(dict(zip(names, [first / len(images), *rest], strict=True)))
    join = products.backend.xp.concatenate
    return [{name: join([part[name] for part in alike]) for name in alike[0]} for alike in parts.values()]


def couplings_of(backend: Backend, operator: Operator, threshold: float | None = None) -> list[Coupling]:
    """An operator's terms on the device, without its constant and its one-body tables.

    A pair's table is factorised as in Eq. 60. The diagonal terms of one set of particles make one coupling.
    Without a `threshold`, as for an observable of any size, each table's own entries set it.
    """
    diagonal, couplings = operator.split()
    parts: dict[tuple[str, ...], list[Iterable[np.ndarray]]] = defaultdict(list)
    for term in diagonal.products:
        parts[tuple(term.factors)].append(term.tables.values())
    for names, table in operator.pairs.items():
        parts[names].append(low_rank(table, own_threshold(table) if threshold is None else threshold))
    joined = []
    for names, stacks in parts.items():
        tables = map(np.concatenate, zip(*stacks, strict=True))
        joined.append(Coupling.of(dict(zip(names, tables, strict=True))))
    return [coupling.on(backend) for coupling in (*joined, *couplings) if coupling.rank]


def own_threshold(table: np.ndarray | LazyTable) -> float:
    """A stored table is kept down to its rounding. For the others each digit is dear."""
    return THRESHOLD * float(np.abs(some_entries(table)).max()) if isinstance(table, LazyTable) else 0.0


def terms_of(backend: Backend, operator: Operator) -> list[Coupling]:
    """All of an operator's terms but the constant, as couplings on the device."""
    one_body = [Coupling.of({name: table[None]}).on(backend) for name, table in operator.one_body.items()]
    return one_body + couplings_of(backend, operator)
