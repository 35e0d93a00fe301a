"""Amplitudes over the occupation numbers of a leaf's flavours, and matrices on a few of its particles.

Arrays here are [way, row, column]. A matrix may act on the rows too, and never on the columns.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.tree.holes import Holes, times
from gpuicwf.states.tree.occupations import Entries, Gather, Occupations, packing
from gpuicwf.states.tree.shape import Site
from gpuicwf.system.groups import ways_to_fill

# How many particles of each flavour an operator acts on.
Kind = tuple[int, ...]
Caps = tuple[tuple[int, ...], ...]

# In the backend's batches: the work arrays of one pass. It has so many columns if that takes no more room.
_BATCHES, _COLUMNS, _LARGEST_PASS = 16, 32, 2**24


class Space:
    """The product of the ways of one or two `flavours`. Its tables are made once, and shared with copies."""

    def __init__(self, backend: Backend, site: Site, caps: Sequence[Sequence[int]]) -> None:
        each = zip(site, caps, strict=True)
        self.backend, self.site = backend, site
        self.flavours = tuple(Occupations(len(names), sign, tuple(own)) for (names, sign), own in each)
        self._tables: dict[Any, Any] = {}

    @property
    def caps(self) -> Caps:
        return tuple(flavour.caps for flavour in self.flavours)

    @property
    def slices(self) -> int:
        return len(self.flavours[0].caps)

    @property
    def size(self) -> int:
        return math.prod(flavour.size for flavour in self.flavours)

    @property
    def sizes(self) -> tuple[int, int]:
        """Those of two flavours, of which the second may be absent."""
        return self.flavours[0].size, self.size // self.flavours[0].size

    def one_of(self, flavour: int) -> Kind:
        return tuple(int(flavour == other) for other in range(len(self.flavours)))

    def fewer(self, flavour: int, count: int = 1) -> "Space":
        rest = copy.copy(self)
        rest.flavours = tuple(
            own.fewer(count) if k == flavour else own for k, own in enumerate(self.flavours)
        )
        return rest

    def holes(self, flavour: int, count: int = 1, compact: bool = False) -> Holes:
        own = self.flavours[flavour]
        if (key := (own, count, compact and own.is_capped)) not in self._tables:
            # Of a copy, which takes its cached ways along when it goes.
            self._tables[key] = Holes(self.backend, replace(own), count, compact)
        return self._tables[key]

    def exposed(self, flavour: int, array: Array) -> Array:
        """B for one particle: the result is [way of the rest, (slice, row), column]."""
        holes, (first, second), (_, rows, columns) = self.holes(flavour), self.sizes, array.shape
        if flavour == 0:
            taken = holes.remove(array.reshape(first, -1)).reshape(holes.size, holes.sets, second, -1)
            return taken.transpose(0, 2, 1, 3).reshape(-1, holes.sets * rows, columns)
        taken = holes.remove(array.reshape(first, second, -1).transpose(1, 0, 2))
        return taken.transpose(1, 0, 2).reshape(-1, holes.sets * rows, columns)

    def apply(self, kind: Kind, matrix: Array, array: Array) -> Array:
        """B† matrix B. Its indices are (each flavour's set of slices, row), and it need not be square."""
        if not any(kind):
            return times(self.backend, matrix, array)
        outer, inner, view = self._opened(kind, array)
        (count, sets, size, rows, columns), last = view.shape, inner.sets
        matrix = matrix.reshape(sets, last, -1, sets, last, rows).transpose(1, 0, 2, 4, 3, 5)
        matrix, rows = matrix.reshape(last, -1, last, sets * rows), matrix.shape[2]
        dtype, is_first = np.result_type(matrix.dtype, array.dtype), not any(kind[1:])
        out = self.backend.xp.empty((count * sets * size, rows, columns), dtype=dtype)
        target = _as_passed(out, count, sets, size, is_first)
        for part, block in self._passes(view, inner.rows * max(matrix.shape[1::2])):
            image = inner.apply(matrix, block).reshape(size, sets, rows, -1, view[part].shape[4])
            target[part] = image.transpose(3, 1, 0, 2, 4)
        return (outer.restore(out.reshape(outer.rows, -1)) if outer else out).reshape(-1, rows, columns)

    def density(self, kind: Kind, array: Array) -> Array:
        """Γ[i, j] = Σ conj(BΨ)[i] (BΨ)[j] over holes and columns, so that Σ Γ · matrix is the mean."""
        _, inner, view = self._opened(kind, array)
        sets, rows = view.shape[1], view.shape[3]
        total: Array = sum(inner.density(block) for _, block in self._passes(view, inner.rows * sets * rows))
        total = total.reshape((inner.sets, sets, rows) * 2).transpose(1, 0, 2, 4, 3, 5)
        return total.reshape(inner.sets * sets * rows, -1)

    def diagonal(self, kind: Kind, entries: Array) -> Array:
        """That of B† matrix B as [way, column], from diagonals [each flavour's set of slices, column]."""
        for flavour, own in enumerate(self.flavours):
            before, entries = math.prod(self.sizes[:flavour]), entries.reshape(-1, entries.shape[-1])
            columns = entries.shape[-1]
            if kind[flavour]:
                holes = self.holes(flavour, kind[flavour], compact=True)
                rows = entries.reshape(before, holes.sets, -1).transpose(1, 0, 2).reshape(holes.sets, -1)
                found = holes.diagonal(rows).reshape(own.size, before, -1)
                entries = found.transpose(1, 0, 2).reshape(-1, columns)
            else:
                entries = entries.reshape(before, 1, -1).repeat(own.size, axis=1).reshape(-1, columns)
        return entries

    def packed(self, kind: Kind, matrices: Array, back: bool = False) -> Array:
        """Matrices [i, j, ·] over a slice for each particle, as those over sets of slices, or `back`."""
        if max(kind, default=0) <= 1:
            return matrices
        if (kind, back) not in self._tables:
            entries, sets = Entries(np.zeros(1, int), np.zeros(1, int), np.ones(1)), 1
            for own, count in (entry for entry in zip(self.flavours, kind, strict=True) if entry[1]):
                part, more = packing(self.slices, count, own.sign), ways_to_fill(self.slices, count, own.sign)
                entries = Entries(
                    np.add.outer(entries.rows * more, part.rows).ravel(),
                    np.add.outer(entries.columns * self.slices**count, part.columns).ravel(),
                    np.outer(entries.values, part.values).ravel(),
                )
                sets *= more
            shown = (entries.T, self.slices ** sum(kind)) if back else (entries, sets)
            self._tables[kind, back] = Gather(self.backend, *shown)
        gather = self._tables[kind, back]
        return gather(gather(matrices).swapaxes(0, 1)).swapaxes(0, 1)

    def embedded(self, smaller: "Space", rows: Array) -> Array:
        """Amplitudes [row, way] of a space with fewer slices or lower caps."""
        places = np.zeros(1, dtype=np.int64)
        for own, old in zip(self.flavours, smaller.flavours, strict=True):
            places = np.add.outer(places * own.size, own.places(old.tails)).ravel()
        found = self.backend.xp.zeros((len(rows), self.size), dtype=rows.dtype)
        found[:, self.backend.to_device(places)] = rows
        return found

    def _opened(self, kind: Kind, array: Array) -> tuple[Holes | None, Holes, Array]:
        """B on the first of two flavours that both take part, B for the last one, and what that acts on.

        That is [hole or way of the other flavour, its set of slices, way, row, column].
        """
        flavour = int(any(kind[1:]))
        outer = self.holes(0, kind[0]) if flavour and kind[0] else None
        inner, size = self.holes(flavour, kind[flavour], compact=True), self.sizes[flavour]
        count, sets = (outer.size, outer.sets) if outer else (self.sizes[1 - flavour], 1)
        if outer:
            array = outer.remove(array.reshape(self.sizes[0], -1)).reshape(-1, *array.shape[1:])
        return outer, inner, _as_passed(array, count, sets, size, not flavour)

    def _passes(self, view: Array, height: int) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Parts of such a view, each as [way, (set, row), column]. A column becomes `height` numbers."""
        count, sets, size, rows, columns = view.shape
        width = max(_BATCHES * self.backend.batch_elements // height, _COLUMNS)
        width, every = max(1, min(width, _LARGEST_PASS // height)), slice(None)
        step = max(1, width // columns)
        for first, column in itertools.product(range(0, count, step), range(0, columns, width)):
            part = slice(first, first + step), every, every, every, slice(column, column + width)
            yield part, view[part].transpose(2, 1, 3, 0, 4).reshape(size, sets * rows, -1)


def _as_passed(array: Array, count: int, sets: int, size: int, is_first: bool) -> Array:
    """A view of [way, row, column], where `size` is that of the flavour that `is_first`, or else last."""
    if is_first:
        return array.reshape(size, count, 1, *array.shape[1:]).transpose(1, 2, 0, 3, 4)
    return array.reshape(count, sets, size, *array.shape[1:])
