"""The map B that takes particles out of one flavour's occupation numbers, on the device."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.tree.occupations import Entries, Gather, Occupations, rising_sets

# With fewer columns, one GEMM on a transposed copy beats a batch of them.
NARROW = 8
# Fewer rows than this are not worth splitting.
_FEW_ROWS = 2**12


class _Block(NamedTuple):
    """So many `holes` in some `rows`, which have room for the `sets` of these numbers alone. None is all."""

    rows: slice
    holes: int
    sets: Array


class Holes:
    """B for `count` particles, whose `rows` are (hole, set of slices), and B†.

    Most holes of a capped space have room in the first few slices only. If `compact`, the holes are sorted
    into blocks by that, and have no rows for the other sets.
    """

    def __init__(self, backend: Backend, ways: Occupations, count: int, compact: bool) -> None:
        self.backend, self.size = backend, ways.fewer(count).size
        last = rising_sets(len(ways.caps), count, ways.sign)[0][:, -1]
        self.sets, (rows, columns, values) = len(last), ways.removals(count)
        holes, sets = np.divmod(rows, self.sets)
        self.rows = self.size * self.sets
        self._blocks = [_Block(slice(None), self.size, None)]
        if compact and ways.is_capped and self.rows > _FEW_ROWS:
            tops, self.rows, self._blocks = np.zeros(self.size, dtype=last.dtype), 0, []
            np.maximum.at(tops, holes, last[sets])
            for top in np.unique(tops):
                own, room, chosen = tops == top, last <= top, tops[holes] == top
                places = own.cumsum()[holes[chosen]] - 1, room.cumsum()[sets[chosen]] - 1
                rows[chosen] = self.rows + places[0] * room.sum() + places[1]
                span = slice(self.rows, self.rows + int(own.sum() * room.sum()))
                self._blocks.append(_Block(span, int(own.sum()), backend.to_device(np.flatnonzero(room))))
                self.rows = span.stop
        entries = Entries(rows, columns, values)
        self.remove, self.restore = Gather(backend, entries, self.rows), Gather(backend, entries.T, ways.size)

    def apply(self, matrix: Array, array: Array) -> Array:
        """B† matrix B on [way, row, column], for a matrix [set, row, set, row]."""
        taken, (_, rows, _, inner), parts = self.remove(array), matrix.shape, []
        for span, holes, sets in self._blocks:
            own = matrix if sets is None else matrix.take(sets, axis=0).take(sets, axis=2)
            own = own.reshape(len(own) * rows, len(own) * inner)
            product = times(self.backend, own, taken[span].reshape(holes, own.shape[1], -1))
            parts.append(product.reshape(-1, rows, array.shape[2]))
        return self.restore(parts[0] if len(parts) == 1 else self.backend.xp.concatenate(parts))

    def density(self, array: Array) -> Array:
        """Σ conj(BΨ) BΨ over holes and columns, as [set, row, set, row]."""
        xp, taken, rows = self.backend.xp, self.remove(array), array.shape[1]
        total = xp.zeros((self.sets * rows,) * 2, dtype=array.dtype)
        for span, holes, sets in self._blocks:
            lines = taken[span].reshape(holes, -1, array.shape[2]).transpose(1, 0, 2)
            lines = lines.reshape(len(lines), -1)
            if sets is None:
                total += lines.conj() @ lines.T
            else:
                places = (sets[:, None] * rows + xp.arange(rows)).ravel()
                total[places[:, None], places] += lines.conj() @ lines.T
        return total.reshape(self.sets, rows, self.sets, rows)

    def diagonal(self, entries: Array) -> Array:
        """That of B† matrix B as [way, column], from the matrices' diagonals [set, column]."""
        return self.backend.fused.gather_rows(entries, self._sets_of_ways, self.restore.weights**2)

    @cached_property
    def _sets_of_ways(self) -> Array:
        xp = self.backend.xp
        each = [xp.tile(xp.arange(self.sets) if sets is None else sets, n) for _, n, sets in self._blocks]
        return xp.concatenate(each).astype(np.int32)[self.restore.index]


def times(backend: Backend, matrix: Array, stack: Array) -> Array:
    """matrix @ stack, also for few columns at the rate of a GEMM."""
    if stack.shape[2] >= NARROW:
        return backend.matmul(matrix, stack)
    product = stack.transpose(0, 2, 1).reshape(-1, stack.shape[1]) @ matrix.T
    return product.reshape(len(stack), stack.shape[2], -1).transpose(0, 2, 1)
