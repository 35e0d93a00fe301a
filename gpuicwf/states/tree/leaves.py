"""A leaf's channels on the device: on the grid of one particle, or on a group's occupation numbers.

Both act on rows over the leaf's points or ways. `far` is the `facing` environment of the rest of the tree.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.tree.channels import AtLeaf
from gpuicwf.states.tree.monomials import Symbol
from gpuicwf.states.tree.occupations import Entries, Gather
from gpuicwf.states.tree.space import Kind, Space

# In the backend's batches: the images that are formed at once.
_BATCHES = 8
# Beyond so many channels, a matrix for each point is quicker, if all of them have no more numbers than this.
_FEW_CHANNELS, _MOST_NUMBERS = 6, 2**25


def packed_products(backend: Backend, rows: Array) -> Array:
    """conj(rows[p]) rows[q] as [point, (p, q)]. Real plus imaginary part holds all of a Hermitian matrix."""
    columns = backend.xp.ascontiguousarray(rows.T)
    first, second = (
        own.view(rows.real.dtype).reshape(-1, len(rows), 2) for own in (columns, columns * (1 - 1j))
    )
    return (first @ backend.xp.ascontiguousarray(second.swapaxes(1, 2))).reshape(len(columns), -1)


def hermitian(packed: Array) -> Array:
    """The matrices again, from such sums over the last two axes."""
    return (1 + 1j) / 2 * packed + (1 - 1j) / 2 * packed.swapaxes(-1, -2)


class Symbols:
    """Some `symbols` on a grid of that `size`, by their `numbers`. Diagonal ones come first, as tables."""

    def __init__(
        self, backend: Backend, symbols: Sequence[Symbol], numbers: Iterable[int], size: int
    ) -> None:
        self.backend = backend
        self.numbers = sorted(set(numbers), key=lambda k: (not symbols[k].operator.is_diagonal, k))
        operators = [symbols[k].operator for k in self.numbers]
        tables = [own.values[0] for own in operators if own.is_diagonal]
        self.tables = backend.to_device(np.reshape(tables, (len(tables), size)))
        self.others = [own.on(backend) for own in operators[len(tables) :]]

    def between(self, bras: Array, kets: Array) -> Array:
        """⟨bras[p]| O |kets[q]⟩ as [symbol, p, q]."""
        pairs = (bras.conj()[:, None] * kets).reshape(-1, kets.shape[1])
        diagonal = self.backend.matmul(self.tables, pairs.T).reshape(len(self.tables), len(bras), len(kets))
        others = (bras.conj() @ own.apply(kets).transpose(0, 2, 1) for own in self.others)
        return self.backend.xp.concatenate([diagonal, *others])

    def combined(self, matrices: Array, kets: Array) -> Array:
        """Σ matrices[symbol, p, q] O kets[q], as [p, point]."""
        count, (_, rows, columns) = len(self.tables), matrices.shape
        potentials = self.backend.matmul(self.tables.T, matrices[:count].reshape(count, rows * columns))
        total = (potentials.reshape(-1, rows, columns) * kets.T[:, None]).sum(axis=2).T
        for matrix, own in zip(matrices[count:], self.others, strict=True):
            total = total + matrix @ own.apply(kets)[0]
        return total


class OnPoints:
    """The channels of one particle: functions in `tables` [channel, point], and so many `matrices`."""

    def __init__(self, own: Symbols, leaf: AtLeaf) -> None:
        self.backend = backend = own.backend
        columns = {word[0]: column for column, word in enumerate(leaf.words)}
        coefficients = backend.to_device(leaf.coefficients[:, [columns[k] for k in own.numbers]])
        self.tables = coefficients[:, : len(own.tables)] @ own.tables
        self.tables[0] = 1
        self._others = [(op, coefficients[:, k]) for k, op in enumerate(own.others, len(own.tables))]
        self.matrices = len(self._others)

    def images(self, rows: Array, mixing: Array) -> Array:
        """Combinations [combination, channel] of the channels, as [combination, row, point]."""
        total = (mixing @ self.tables)[:, None] * rows
        for operator, coefficients in self._others:
            total = total + (mixing @ coefficients)[:, None, None] * operator.apply(rows)
        return total

    def environment(self, rows: Array) -> Array:
        xp, bras, count = self.backend.xp, rows.conj(), len(rows)
        tables = self.tables_in(rows.real.dtype)
        if (
            rows.dtype.kind == "c"
            and len(tables) > max(_FEW_CHANNELS, count // 2)
            and self.fits_by_points(count)
        ):
            total = hermitian((tables @ packed_products(self.backend, rows)).reshape(-1, count, count))
            total = xp.ascontiguousarray(total.swapaxes(0, 1), dtype=rows.dtype)
        else:
            images = (tables[part, None] * rows for part in self._parts(rows))
            parts = [bras @ own.reshape(-1, rows.shape[1]).T for own in images]
            total = xp.concatenate(parts, axis=1).reshape(count, -1, count)
        for operator, coefficients in self._others:
            total = total + coefficients[:, None] * operator.between(self.backend, rows)[0][:, None]
        return total

    def apply(self, far: Array, tensors: Array) -> Array:
        """The whole operator on [state, far slice, point]."""
        return self.in_field_of(far, is_lasting=False)(tensors)

    def in_field_of(self, far: Array, is_lasting: bool = True) -> Callable[[Array], Array]:
        """The same as a function. One that `is_lasting` is worth some work beforehand."""
        count, size, tables = len(far), self.tables.shape[1], self.tables_in(far.real.dtype)
        is_worth = is_lasting and len(tables) > _FEW_CHANNELS and self.fits_by_points(count)
        potentials = self.by_points(far) if is_worth else None
        others = [(operator, own @ far) for operator, own in self._others]
        if far.dtype == np.complex64:
            others = [(operator, matrix.astype(far.dtype)) for operator, matrix in others]

        def apply(tensors: Array) -> Array:
            if potentials is not None:
                total = (potentials @ tensors.swapaxes(-1, -2)[..., None])[..., 0].swapaxes(-1, -2)
            else:
                total = 0.0
                for part in self._parts(tensors):
                    images = tables[part, None] * tensors[..., None, :, :]
                    images = images.reshape(*tensors.shape[:-2], -1, size)
                    total = total + far[:, part].reshape(count, -1) @ images
            for operator, matrix in others:
                total = matrix @ operator.apply(tensors.reshape(-1, size)).reshape(tensors.shape) + total
            return total

        return apply

    def by_points(self, far: Array) -> Array:
        """The operator without the particle's matrices, as [point, far slice′, far slice]."""
        matrices = far.swapaxes(0, 1).reshape(len(self.tables), -1)
        return self.backend.matmul(self.tables_in(far.real.dtype).T, matrices).reshape(-1, len(far), len(far))

    def fits_by_points(self, count: int) -> bool:
        return count**2 * self.tables.shape[1] <= _MOST_NUMBERS

    def tables_in(self, precision: np.dtype) -> Array:
        return self._single if precision.itemsize < 8 else self.tables

    @cached_property
    def _single(self) -> Array:
        return self.tables.astype(np.float32)

    def _parts(self, rows: Array) -> Iterator[slice]:
        step = max(1, _BATCHES * self.backend.batch_elements // rows.size)
        return (slice(start, start + step) for start in range(0, len(self.tables), step))


class Words(NamedTuple):
    """Those of one `kind`, with their `symbols` [factor, word] and `coefficients` [channel, word].

    They make up the leaf's own terms, or with `couples` the channels from 2 on. `places` are the symbols on
    the device, and `scatter` sums over each symbol's uses.
    """

    kind: Kind
    couples: bool
    symbols: np.ndarray
    coefficients: Array
    places: Array
    scatter: Gather

    @property
    def channels(self) -> slice:
        return slice(2, None) if self.couples else slice(1, 2)


class GroupTerms:
    """A group's channels before any slices are chosen: its `symbols`, and their `words` by kind."""

    def __init__(self, own: Symbols, symbols: Sequence[Symbol], leaf: AtLeaf, flavours: int) -> None:
        self.backend, self.symbols = own.backend, own
        self.width = len(leaf.coefficients)
        places, columns = {number: k for k, number in enumerate(self.symbols.numbers)}, defaultdict(list)
        for column, word in enumerate(leaf.words):
            kind = tuple(sum(symbols[k].flavour == flavour for k in word) for flavour in range(flavours))
            for couples, rows in ((False, slice(1, 2)), (True, slice(2, None))):
                if leaf.coefficients[rows, column].any():
                    columns[kind, couples].append(column)
        self.words = []
        for (kind, couples), chosen in columns.items():
            index = np.array([[places[k] for k in leaf.words[column]] for column in chosen]).T
            coefficients = (leaf.coefficients[2:] if couples else leaf.coefficients[1:2])[:, chosen]
            uses = np.arange(index.size)
            scatter = Gather(self.backend, Entries(index.ravel(), uses, 1.0 + 0 * uses), len(places))
            to_device = self.backend.to_device
            self.words.append(Words(kind, couples, index, to_device(coefficients), to_device(index), scatter))
        self.kinds = {words.kind for words in self.words}

    def summed(self, coefficients: Array, factors: Sequence[Array]) -> Array:
        """Σ_word coefficients[·, word] ⊗ factors [word, p, q], as [every factor's p, every factor's q, ·]."""
        count, shapes = len(factors), [factor.shape[1:] for factor in factors]
        lines = coefficients.T
        for factor in factors[:-1]:
            lines = (lines[:, :, None] * factor.reshape(len(factor), 1, -1)).reshape(len(factor), -1)
        tensor = (lines.T @ factors[-1].reshape(len(lines), -1)).reshape(
            -1, *(n for own in shapes for n in own)
        )
        tensor = tensor.transpose(*range(1, 2 * count + 1, 2), *range(2, 2 * count + 1, 2), 0)
        return tensor.reshape(-1, int(np.prod([own[1] for own in shapes])), len(coefficients))

    def factors(self, words: Words, matrices: Array) -> list[Array]:
        return [matrices[words.places[k]] for k in range(len(words.symbols))]


class OnOccupations:
    """A group's channels in some `slices`. Each kind of word is one matrix [set, set, channel]."""

    def __init__(self, terms: GroupTerms, space: Space, slices: Array) -> None:
        self.backend, self.terms, self.space = terms.backend, terms, space
        matrices = terms.symbols.between(slices, slices)
        self._matrices = [
            (
                words,
                space.packed(words.kind, terms.summed(words.coefficients, terms.factors(words, matrices))),
            )
            for words in terms.words
        ]

    def images(self, rows: Array, mixing: Array) -> Array:
        """Combinations [combination, channel] of the channels, as [combination, row, way]."""
        total = mixing[:, :1, None] * rows
        for words, matrix in self._matrices:
            mixed = (matrix @ mixing[:, words.channels].T).transpose(0, 2, 1).reshape(-1, len(matrix))
            total = total + self.space.apply(words.kind, mixed, rows.T[:, None]).transpose(1, 2, 0)
        return total

    def environment(self, rows: Array) -> Array:
        xp, count = self.backend.xp, len(rows)
        dtype = np.result_type(rows.dtype, *(matrix.dtype for _, matrix in self._matrices))
        total = xp.zeros((count, self.terms.width, count), dtype=dtype)
        total[:, 0] = rows.conj() @ rows.T
        for words, matrix in self._matrices:
            if words.couples:
                density = self.space.density(words.kind, rows.T[:, :, None]).reshape((len(matrix), count) * 2)
                total[:, 2:] += self.backend.contract("iajb,ijw->awb", density, matrix)
            else:
                total[:, 1] += (
                    rows.conj() @ self.space.apply(words.kind, matrix[:, :, 0], rows.T[:, None])[:, 0]
                )
        return total

    def joined(self, far: Array) -> list[tuple[Kind, Array]]:
        """The matrices with which `apply` works."""
        return [
            (words.kind, with_far(self.backend, matrix, far) if words.couples else matrix[:, :, 0].copy())
            for words, matrix in self._matrices
        ]

    def apply(self, far: Array, joined: list[tuple[Kind, Array]], tensors: Array) -> Array:
        """The whole operator on [state, far slice, way]."""
        array = self.backend.xp.ascontiguousarray(tensors.transpose(2, 1, 0))
        total = (far[:, 0] @ tensors).transpose(2, 1, 0)
        for (words, _), (kind, matrix) in zip(self._matrices, joined, strict=True):
            own = array if words.couples else array.reshape(len(array), 1, -1)
            total += self.space.apply(kind, matrix, own).reshape(array.shape)
        return total.transpose(2, 1, 0)

    def in_field_of(self, far: Array, less: Array = None) -> Callable[[Array], Array]:
        """The whole operator on [way, far slice], `less` a matrix on one of the first flavour."""
        parts: dict[tuple[Kind, bool], Array] = defaultdict(float)
        for (words, _), (kind, matrix) in zip(self._matrices, self.joined(far), strict=True):
            parts[kind, words.couples and len(far) > 1] += matrix.astype(complex)
        if less is not None:
            parts[self.space.one_of(0), False] -= less
        own = far[:, 0].T

        def apply(array: Array) -> Array:
            total = array @ own
            for (kind, couples), matrix in parts.items():
                image = self.space.apply(kind, matrix, array[:, :, None] if couples else array[:, None])
                total += image.reshape(array.shape)
            return total

        return apply

    def diagonal(self, far: Array) -> Array:
        """As [far slice, way]."""
        levels = far.diagonal(axis1=0, axis2=2).real
        total = levels[0][:, None] + self.backend.xp.zeros(self.space.size)
        for words, matrix in self._matrices:
            total += self.space.diagonal(words.kind, matrix.diagonal().real.T @ levels[words.channels]).T
        return total


def with_far(backend: Backend, matrix: Array, far: Array) -> Array:
    """Σ_w matrix[i, j, w] times the far side's coupling channel w, over (i, far slice) and (j, far slice)."""
    return backend.contract("ijw,awb->iajb", matrix, far[:, 2:]).reshape(len(matrix) * len(far), -1)
