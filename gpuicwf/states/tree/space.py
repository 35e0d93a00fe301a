"""Amplitudes over the occupation numbers of a leaf's flavours, and matrices on a few of its particles.

Arrays here are [way, row, column]. A matrix may act on the rows too, and never on the columns.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.tree.occupations import Entries, Gather, Occupations, packing
from gpuicwf.states.tree.shape import Site

# How many particles of each flavour an operator acts on.
Kind = tuple[int, ...]
Caps = tuple[tuple[int, ...], ...]

# With fewer columns, one GEMM on a transposed copy beats a batch of them.
_NARROW = 16
# In the backend's batches: the work arrays of one pass.
_BATCHES, _LARGEST_PASS = 32, 2**25


class Holes(NamedTuple):
    """B and B† for one flavour. They have `size` holes times `sets` of slices as their rows."""

    remove: Gather
    restore: Gather
    size: int
    sets: int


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

    def holes(self, flavour: int, count: int = 1) -> Holes:
        own = self.flavours[flavour]
        if (own, count) not in self._tables:
            entries, holes = replace(own).removals(count), own.fewer(count).size
            sets = Occupations(count, own.sign, (count,) * self.slices).size
            maps = Gather(self.backend, entries, holes * sets), Gather(self.backend, entries.T, own.size)
            self._tables[own, count] = Holes(*maps, holes, sets)
        return self._tables[own, count]

    def exposed(self, flavour: int, count: int, array: Array) -> Array:
        """B on an array: the result is [way of the rest, (set of slices, row), column]."""
        holes, (first, second), (_, rows, columns) = self.holes(flavour, count), self.sizes, array.shape
        if flavour == 0:
            taken = holes.remove(array.reshape(first, -1)).reshape(holes.size, holes.sets, second, -1)
            return taken.transpose(0, 2, 1, 3).reshape(-1, holes.sets * rows, columns)
        taken = holes.remove(array.reshape(first, second, -1).transpose(1, 0, 2))
        return taken.transpose(1, 0, 2).reshape(-1, holes.sets * rows, columns)

    def covered(self, flavour: int, count: int, array: Array) -> Array:
        """B† on such an array."""
        holes, (first, second), columns = self.holes(flavour, count), self.sizes, array.shape[2]
        if flavour == 0:
            taken = array.reshape(holes.size, second, holes.sets, -1).transpose(0, 2, 1, 3)
            return holes.restore(taken.reshape(holes.size * holes.sets, -1)).reshape(self.size, -1, columns)
        whole = holes.restore(array.reshape(first, holes.size * holes.sets, -1).transpose(1, 0, 2))
        return whole.transpose(1, 0, 2).reshape(self.size, -1, columns)

    def apply(self, kind: Kind, matrix: Array, array: Array) -> Array:
        """B† matrix B. Its indices are (each flavour's set of slices, row), and it need not be square."""
        backend, xp = self.backend, self.backend.xp
        if not any(kind):
            return _times(backend, matrix, array)
        if all(kind) and len(kind) == 2:
            inner = self.fewer(1, kind[1]).apply((kind[0], 0), matrix, self.exposed(1, kind[1], array))
            return self.covered(1, kind[1], inner)
        flavour = int(not kind[0])
        holes, size = self.holes(flavour, kind[flavour]), self.sizes[flavour]
        rows, others = len(matrix) // holes.sets, self.sizes[1 - flavour]
        out = xp.empty((size, rows, others * array.shape[2]), dtype=np.result_type(matrix.dtype, array.dtype))
        for part, taken in self._passes(flavour, holes, array, len(matrix)):
            out[:, :, part] = holes.restore(_times(backend, matrix, taken).reshape(-1, rows, taken.shape[2]))
        out = out.reshape(size, rows, others, -1).transpose((2, 0, 1, 3) if flavour else (0, 2, 1, 3))
        return out.reshape(self.size, rows, -1)

    def density(self, kind: Kind, array: Array) -> Array:
        """Γ[i, j] = Σ conj(BΨ)[i] (BΨ)[j] over holes and columns, so that Σ Γ · matrix is the mean."""
        if all(kind) and len(kind) == 2:
            return self.fewer(1, kind[1]).density((kind[0], 0), self.exposed(1, kind[1], array))
        flavour, total = int(not kind[0]), 0.0
        for _, taken in self._passes(flavour, self.holes(flavour, kind[flavour]), array, 0):
            lines = taken.transpose(1, 0, 2).reshape(taken.shape[1], -1)
            total = total + lines.conj() @ lines.T
        return total

    def diagonal(self, kind: Kind, entries: Array) -> Array:
        """That of B† matrix B as [way, column], from diagonals [each flavour's set of slices, column]."""
        for flavour, own in enumerate(self.flavours):
            before, entries = math.prod(self.sizes[:flavour]), entries.reshape(-1, entries.shape[-1])
            columns = entries.shape[-1]
            if kind[flavour]:
                holes = self.holes(flavour, kind[flavour])
                rows = entries.reshape(before, holes.sets, -1).transpose(1, 0, 2).reshape(holes.sets, -1)
                index, weights = holes.restore.index % holes.sets, holes.restore.weights**2
                found = self.backend.fused.gather_rows(rows, index, weights).reshape(own.size, before, -1)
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
                part, more = (
                    packing(self.slices, count, own.sign),
                    math.comb(self.slices + (count - 1) * (own.sign > 0), count),
                )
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

    def _passes(self, flavour: int, holes: Holes, array: Array, height: int) -> Iterator[tuple[slice, Array]]:
        """B on one flavour as [hole, (set, row), column], for some of the other's ways and the columns."""
        whole = array.reshape(*self.sizes, *array.shape[1:]).transpose(
            (1, 2, 0, 3) if flavour else (0, 2, 1, 3)
        )
        whole = whole.reshape(*whole.shape[:2], -1)
        room = min(_BATCHES * self.backend.batch_elements, _LARGEST_PASS)
        width = max(1, room // (holes.size * max(holes.sets * whole.shape[1], height)))
        for start in range(0, whole.shape[2], width):
            taken = holes.remove(whole[:, :, (part := slice(start, start + width))])
            yield part, taken.reshape(holes.size, -1, taken.shape[2])


def _times(backend: Backend, matrix: Array, stack: Array) -> Array:
    if stack.shape[2] >= _NARROW:
        return backend.matmul(matrix, stack)
    product = stack.transpose(0, 2, 1).reshape(-1, stack.shape[1]) @ matrix.T
    return product.reshape(len(stack), stack.shape[2], -1).transpose(0, 2, 1)
