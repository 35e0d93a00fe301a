"""Signed minors of many small matrices, with no division, so that singular ones come out right."""

import functools
import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend.linalg import checked_linalg

# Beyond this size the n³ of a decomposition beats the 2ⁿ of an expansion. Permanents have no such route.
_LARGEST_EXPANDED_DETERMINANT = 8
# A link of the kernel's plan is rank * _MEMBERS + member, as in minors.cu.
_MEMBERS = 32
# A chunk's largest array stays near the size of a core's cache, unless its rows would get too short.
_CHUNK_BYTES = 2**19
_SHORTEST_CHUNK = 32
_DEVICE_CHUNK_BYTES = 2**26


class Level(NamedTuple):
    """Index tables that give the k × k minors from the next smaller ones, by expansion along the last row.

    Sets of rows and of columns are in colexicographic order. The sets of rows that end in row r are then
    adjacent, and what is left of them without r is the first C(r, k − 1) sets of the level below.
    """

    columns: np.ndarray  # (k, C(n, k)): each set's t-th column
    without: np.ndarray  # (k, C(n, k)): the set's rank in the level below, once that column is gone


def _colex_rank(members: tuple[int, ...]) -> int:
    return sum(math.comb(member, t + 1) for t, member in enumerate(members))


@functools.lru_cache(maxsize=64)
def level(size: int, k: int) -> Level:
    sets = sorted(itertools.combinations(range(size), k), key=_colex_rank)
    without = [[_colex_rank(s[:t] + s[t + 1 :]) for s in sets] for t in range(k)]
    return Level(np.array(sets, dtype=np.int64).T.copy(), np.array(without, dtype=np.int64))


@functools.lru_cache(maxsize=64)
def complements(size: int, order: int) -> np.ndarray:
    """For each set of `order` left out, the colexicographic rank of what remains."""
    removed = itertools.combinations(range(size), order)
    return np.array([_colex_rank(tuple(i for i in range(size) if i not in s)) for s in removed], np.int64)


def level_sizes(size: int, order: int) -> list[int]:
    """The number of k × k minors that the expansion forms, for k from 0."""
    return [math.comb(k + order, k) * math.comb(size, k) for k in range(size - order + 1)]


def is_expanded(size: int, sign: int) -> bool:
    return sign > 0 or size <= _LARGEST_EXPANDED_DETERMINANT


def kernel_plan(size: int, order: int) -> np.ndarray:
    """The expansion in the form that minors.cu describes, with its last level in the order of the result."""
    parts = []
    for k in range(1, size - order + 1):
        rows, columns = (s.without * _MEMBERS + s.columns for s in (level(k + order, k), level(size, k)))
        if k == size - order:
            rows = columns = columns[:, complements(size, order)]
        parts += [np.array([rows.shape[1], columns.shape[1]]), rows[-1], columns.ravel()]
    return np.concatenate(parts).astype(np.int32)


def minors(xp: ModuleType, grams: Any, order: int, sign: int) -> Any:
    """The signed minors (C(n, order), C(n, order), M) of grams (n, n, M). See `Reference.minors`."""
    size, _, batch = grams.shape
    count = math.comb(size, order)
    if order == size:
        return xp.ones((1, 1, batch), dtype=grams.dtype)
    if size == 2 and order == 0:
        out = grams[0, 0] * grams[1, 1]
        (xp.add if sign > 0 else xp.subtract)(out, grams[0, 1] * grams[1, 0], out=out)
        return out.reshape(1, 1, batch)
    checkerboard = float(sign) ** np.add.outer(range(size), range(size))[:, :, None]
    if order == size - 1:
        out = xp.empty(grams.shape, grams.dtype)
        return xp.multiply(grams[::-1, ::-1], xp.asarray(checkerboard), out=out)

    route: _Expansion | _Decomposition
    if not is_expanded(size, sign):
        route, largest = _Decomposition(xp, size, order), max(count, size) ** 2
    else:
        route, largest = _Expansion(xp, checkerboard, order, sign), max(level_sizes(size, order))
    budget = _CHUNK_BYTES if xp is np else _DEVICE_CHUNK_BYTES
    chunk = max(budget // (largest * grams.dtype.itemsize), min(_SHORTEST_CHUNK, 2**21 // largest), 1)
    out = xp.empty((count, count, batch), dtype=grams.dtype)
    for start in range(0, batch, chunk):
        out[:, :, start : start + chunk] = route(grams[:, :, start : start + chunk])
    return out


class _Expansion:
    """Laplace's expansion, with each smaller minor formed once."""

    def __init__(self, xp: ModuleType, checkerboard: np.ndarray, order: int, sign: int) -> None:
        size = len(checkerboard)
        self.xp, self.order, self.sign = xp, order, sign
        # These signs on the entries give each minor the sign of its cofactor.
        self.checkerboard = xp.asarray(checkerboard) if sign < 0 and order else None
        self.levels = [[xp.asarray(table) for table in level(size, k)] for k in range(2, size - order + 1)]
        ranks = xp.asarray(complements(size, order))
        self.ranks = ranks[:, None], ranks[None, :]

    def __call__(self, grams: Any) -> Any:
        xp, order = self.xp, self.order
        if self.checkerboard is not None:
            grams = grams * self.checkerboard
        below = grams[: order + 1]
        for k, (columns, without) in enumerate(self.levels, 2):
            rows = range(k - 1, k + order)
            total = xp.empty((math.comb(k + order, k), columns.shape[1], grams.shape[2]), dtype=grams.dtype)
            term = xp.empty_like(total)
            for t in reversed(range(k)):
                smaller = below.take(without[t], axis=1)
                entries = grams[rows.start : rows.stop].take(columns[t], axis=1)
                target = total if t == k - 1 else term
                for r in rows:
                    ending = target[math.comb(r, k) : math.comb(r + 1, k)]
                    xp.multiply(smaller[: len(ending)], entries[r - rows.start], out=ending)
                if target is term:
                    (xp.add if self.sign ** (k - 1 - t) > 0 else xp.subtract)(total, term, out=total)
            below = total
        return below[self.ranks] if order else below


class _Decomposition:
    """Cofactors from the SVD U s V, as the product of its factors'. A unitary's are its conjugate minors."""

    def __init__(self, xp: ModuleType, size: int, order: int) -> None:
        self.xp, self.linalg, self.order = xp, checked_linalg(xp), order
        sets = list(itertools.combinations(range(size), order))
        self.sets = xp.asarray(np.array(sets, dtype=np.int64))
        self.rests = xp.asarray(np.array([[i for i in range(size) if i not in s] for s in sets], np.int64))

    def __call__(self, grams: Any) -> Any:
        stack = grams.transpose(2, 0, 1)
        if self.order == 0:
            return self.linalg.det(stack)
        left, values, right = self.linalg.svd(stack)
        weights = values[:, self.rests].prod(axis=2) * self.linalg.det(left @ right)[:, None]
        weighted = self._compound(left.conj()) * weights[:, None, :]
        return (weighted @ self._compound(right.conj())).transpose(1, 2, 0)

    def _compound(self, stack: Any) -> Any:
        """All minors with `order` rows, by Leibniz's formula."""
        rows = [stack.take(self.sets[:, t], axis=1) for t in range(self.order)]
        total: Any = 0
        for columns in itertools.permutations(range(self.order)):
            term = math.prod(row.take(self.sets[:, t], axis=2) for row, t in zip(rows, columns, strict=True))
            odd = sum(a > b for a, b in itertools.combinations(columns, 2)) % 2
            total = total - term if odd else total + term
        return total
