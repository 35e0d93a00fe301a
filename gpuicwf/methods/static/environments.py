"""What trial products see of a residual: its bracket with all of a product's slices but one."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import product
from gpuicwf.backend.tensors import joined
from gpuicwf.states.elements import with_one_body
from gpuicwf.states.lowdin import Pairing
from gpuicwf.states.products import Products
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.operator import Coupling, Diagonal, LocalOperator

_CHUNK_ELEMENTS = 2**21
# One pass over a tile costs as much as this many multiplications in a matrix product.
_PASS_COST = 20

# Operators that are yet to act on a particle's basis, or the result of one as [function, point].
Piece = LocalOperator | Array


@dataclass(frozen=True)
class Residuals:
    """Residuals r_t = Σ_b (applied[b, t] O + plain[b, t]) products[b].

    O is the couplings plus one-body terms, of which `images` holds the action on each basis function.
    """

    products: Products
    images: Mapping[str, Array]
    couplings: Sequence[Coupling]
    applied: Array
    plain: Array


class _Images:
    """One particle's basis and its images under each term, as the rows of one matrix.

    A term of rank L has the L times len(basis) rows in its entry of `spans`. The basis comes last. The matrix
    is formed only if it has no more than `room` elements.
    """

    def __init__(self, backend: Backend, basis: Array, terms: Mapping[int, list[Piece]], room: int) -> None:
        self.backend, self.basis, self.spans, height = backend, basis, dict[int, slice](), 0
        for index, pieces in terms.items():
            self.spans[index] = slice(height, height := height + sum(map(self._height, pieces)))
        self._pieces = [*(piece for pieces in terms.values() for piece in pieces), basis]
        if (height + len(basis)) * basis.shape[1] <= room:
            self._pieces = [joined(backend, [self._rows(piece, slice(None)) for piece in self._pieces])]

    def brackets(self, trials: Array) -> Array:
        """⟨trial|row⟩ as [trial, row]."""
        bras, parts = trials.conj(), []
        for piece in self._pieces:
            each = (
                self._brackets(piece, bras[:, points], points) for points in self._strips(piece, len(bras))
            )
            parts.append(functools.reduce(self.backend.xp.add, each))
        return joined(self.backend, parts, axis=1)

    def combined(self, weights: Array) -> Array:
        """Σ_row weights[trial, row] row, as [trial, point]."""
        parts, start = [], 0
        for piece in self._pieces:
            own = weights[:, start : (start := start + self._height(piece))]
            each = [self._combined(piece, own, points) for points in self._strips(piece, len(own))]
            parts.append(joined(self.backend, each, axis=1))
        return functools.reduce(self.backend.xp.add, parts)

    def _brackets(self, piece: Piece, bras: Array, points: slice) -> Array:
        if not _outnumbers(piece, len(bras)):
            return bras @ self._rows(piece, points).T
        pairs = (bras[:, None] * self.basis[:, points]).reshape(-1, bras.shape[1])
        found = self.backend.matmul(piece.values[:, points], pairs.T).reshape(len(piece), len(bras), -1)
        return found.transpose(1, 0, 2).reshape(len(bras), -1)

    def _combined(self, piece: Piece, weights: Array, points: slice) -> Array:
        if not _outnumbers(piece, len(weights)):
            return weights @ self._rows(piece, points)
        mixing = weights.reshape(len(weights), len(piece), -1).mT.reshape(-1, len(piece))
        fields = (mixing @ piece.values[:, points]).reshape(len(weights), len(self.basis), -1)
        return self.backend.summed(product, [fields, self.basis[:, points]], axis=1)

    def _height(self, piece: Piece) -> int:
        return len(piece) * len(self.basis) if isinstance(piece, LocalOperator) else len(piece)

    def _strips(self, piece: Piece, trials: int) -> list[slice]:
        if not isinstance(piece, LocalOperator):
            return [slice(None)]
        height = trials * len(self.basis) if _outnumbers(piece, trials) else self._height(piece)
        width = max(1, _CHUNK_ELEMENTS // height)
        return [slice(start, start + width) for start in range(0, self.basis.shape[1], width)]

    def _rows(self, piece: Piece, points: slice) -> Array:
        rows = piece.apply(self.basis, points) if isinstance(piece, LocalOperator) else piece[:, points]
        return rows.reshape(-1, rows.shape[-1])


def _outnumbers(piece: Piece, trials: int) -> bool:
    """Whether its functions outnumber the trials, which are then the cheaper to multiply with the basis."""
    return isinstance(piece, Diagonal) and len(piece) > trials


class Environments:
    """⟨all of a trial product's slices but one | r⟩ on that one's grid, for its `assigned` residual r."""

    def __init__(self, residuals: Residuals, assigned: Array, trials: Mapping[str, Array]) -> None:
        self.kets, self.backend = residuals.products, residuals.products.backend
        backend, bases = self.backend, self.kets.bases
        self._applied = backend.xp.ascontiguousarray(residuals.applied.T[assigned])
        self._plain = backend.xp.ascontiguousarray(residuals.plain.T[assigned])
        terms = with_one_body([c.factors for c in residuals.couplings], residuals.images, bases.__getitem__)
        self._terms, room = [tuple(term) for term in terms], 8 * backend.batch_elements // len(bases)
        self._images = {
            name: _Images(backend, basis, {k: own[name] for k, own in enumerate(terms) if name in own}, room)
            for name, basis in bases.items()
        }
        self._brackets = {name: self._images[name].brackets(trials[name]) for name in bases}
        self._overlaps = self.kets.with_slices({i: self._in_basis(i) for i in bases}).overlaps(self.kets)
        self._values: dict[tuple[int, tuple[str, ...]], Array] = {}
        self._known_pairs: dict[tuple[str, str], Array] = {}

    def renew(self, name: str, trials: Array) -> None:
        """Replace one particle's trial slices, and forget what depended on them."""
        self._brackets[name] = self._images[name].brackets(trials)
        self._overlaps.renew(name, self._in_basis(name))
        self._values = {key: value for key, value in self._values.items() if name not in self._terms[key[0]]}

    def of(self, name: str) -> Array:
        """The environment of the particle `name`, as [trial, point]."""
        backend, acted = self.backend, dict[int, Array]()
        # For each of the kets' slices that the particle meets untouched, the products that weigh it.
        untouched: dict[str, list[list[Array]]] = defaultdict(list)
        wanted = [(name, *(i for i in term if i != name)) for term in [*self._terms, ()]]
        for index, pairings in self._overlaps.pairings(wanted):
            if index in self._images[name].spans:
                acted[index] = self._acted(index, wanted[index], pairings)
                continue
            for (j, *met), weight in pairings:
                own = [self._applied, self._value(index, tuple(met))] if met else [self._plain]
                backend.accumulate(untouched[j], [*own, *weight])
        plain = (backend.sum_of_products(terms) @ self.kets.slices[j] for j, terms in untouched.items())
        weights = [
            *(acted[index] for index in self._images[name].spans),
            functools.reduce(backend.xp.add, plain),
        ]
        return self._images[name].combined(joined(backend, weights, axis=1))

    def _acted(self, index: int, names: tuple[str, ...], pairings: Iterable[Pairing]) -> Array:
        """The weights [trial, row] of a term's images of the first particle's basis."""
        backend, slices = self.backend, self.kets.slices
        moments, sizes = [self._moments(index, i) for i in names[1:]], [slices[i].shape[1] for i in names]
        is_paired = self._is_paired(index)

        def part(j: str, met: list[str], weights: Array) -> Array:
            if is_paired:
                return weights @ self._pairs(met[0], j)
            work = functools.partial(self._strengths, weights, moments, [slices[k] for k in met], slices[j])
            return backend.in_tiles(work, backend.batch_elements) if met else weights @ slices[j]

        parts = (part(j, met, backend.product([self._applied, *w])) for (j, *met), w in pairings)
        strengths = functools.reduce(backend.xp.add, parts)
        if is_paired:
            strengths = moments[0] @ strengths.reshape(-1, *sizes[::-1])
        return strengths.reshape(len(strengths), -1)

    def _is_paired(self, index: int) -> bool:
        """Whether a term is cheaper in its pair's product space, where no sum over its factors is left."""
        names = self._terms[index]
        sizes, span = [len(self.kets.bases[name]) for name in names], self._images[names[0]].spans[index]
        rank = (span.stop - span.start) // sizes[0]
        return len(names) == 2 and math.prod(sizes) < rank * (sum(sizes) + 2 * _PASS_COST)

    def _pairs(self, first: str, second: str) -> Array:
        """The outer products of two particles' kets, as [ket, pair of functions]."""
        if (found := self._known_pairs.get((first, second))) is None:
            slices = self.kets.slices
            found = row_products([slices[first], slices[second]])
            if found.size * len(slices) ** 2 <= self.backend.batch_elements:
                self._known_pairs[first, second] = found
        return found

    def _strengths(
        self, weights: Array, moments: list[Array], kets: list[Array], own: Array, elements: int
    ) -> Array:
        """Σ_b weights[t, b] Π_i ⟨moments[i][t, l] | kets[i][b]⟩ own[b], for several terms l at a time."""
        (trials, size), step, parts = weights.shape, max(1, elements // weights.size), []
        for start in range(0, moments[0].shape[1], step):
            factors = [weights[:, None]]
            for moment, ket in zip(moments, kets, strict=True):
                bras = moment[:, start : start + step].reshape(-1, ket.shape[1])
                factors.append((bras @ ket.T).reshape(trials, -1, size))
            parts.append(
                (self.backend.product(factors).reshape(-1, size) @ own).reshape(trials, -1, own.shape[1])
            )
        return joined(self.backend, parts, axis=1)

    def _in_basis(self, name: str) -> Array:
        return self._brackets[name][:, -len(self.kets.bases[name]) :].conj()

    def _moments(self, index: int, name: str) -> Array:
        """⟨trial | factor l | basis function⟩, as [trial, l, function]."""
        own = self._brackets[name][:, self._images[name].spans[index]]
        return own.reshape(len(own), -1, len(self.kets.bases[name]))

    def _value(self, index: int, met: tuple[str, ...]) -> Array:
        """A term between the trials and the kets' slices that it meets, as [trial, ket]."""
        if (index, met) in self._values:
            return self._values[index, met]
        moments = [self._moments(index, name) for name in self._terms[index]]
        if self._is_paired(index):
            value = (moments[0].mT @ moments[1]).reshape(len(moments[0]), -1) @ self._pairs(*met).T
        else:
            kets = [self.kets.slices[name].conj() for name in met]
            is_complex = any(part.dtype.kind == "c" for part in (*kets, *moments))
            tile = self.backend.xp.zeros(self._applied.shape[::-1], dtype=complex if is_complex else float)
            self.backend.fused.coupling_tile(tile, None, kets, moments)
            value = self.backend.ordered(tile.T)
        return self._values.setdefault((index, met), value)
