"""Occupation numbers of identical particles in a few slices, and the tables that take particles out of them.

Taking k particles out of Ψ leaves amplitudes over their slices and the *holes*, the occupations of the rest.
That map is an isometry B, and the mean of an operator O on any k members is that of B† O B.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.lowdin import parity
from gpuicwf.system.groups import ways_to_fill


class Entries(NamedTuple):
    """A sparse matrix on the host."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def T(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def padded(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns and values of `count` rows, as [row, entry] with zeros to fill."""
        order, lengths = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=count)
        rows = self.rows[order]
        places = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        shape = count, max(1, lengths.max(initial=0))
        index, weights = np.zeros(shape, dtype=np.int32), np.zeros(shape)
        index[rows, places], weights[rows, places] = self.columns[order], self.values[order]
        return index, weights


class Gather:
    """A sparse matrix of `count` rows on the device, which acts on an array's first axis."""

    def __init__(self, backend: Backend, entries: Entries, count: int) -> None:
        self.backend = backend
        self.index, self.weights = map(backend.to_device, entries.padded(count))

    def __call__(self, array: Array) -> Array:
        rows = self.backend.fused.gather_rows(array.reshape(len(array), -1), self.index, self.weights)
        return rows.reshape(len(rows), *array.shape[1:])


@dataclass(frozen=True)
class Occupations:
    """The ways to put `count` particles in some slices, with at most `caps[m]` in those from m on.

    A *tail* is that number of particles. Caps keep a condensate's ways few, however many its particles.
    """

    count: int
    sign: int
    caps: tuple[int, ...]

    @property
    def is_capped(self) -> bool:
        return min(self.caps) < self.count

    @cached_property
    def size(self) -> int:
        if not self.is_capped:
            return ways_to_fill(len(self.caps), self.count, self.sign)
        return int(self._below[0][-1])

    def fewer(self, count: int = 1) -> "Occupations":
        return replace(self, count=self.count - count)

    @cached_property
    def _below(self) -> list[np.ndarray]:
        """For each slice m from 1 on, the ways to fill the slices from there with fewer than t, as [t]."""
        tables = [np.array([0.0, 1.0])]
        for cap in self.caps[:0:-1]:
            tails = np.arange(min(cap, self.count) + 1)
            ways = _at(tables[0], tails + 1) - _at(tables[0], self._least(tails))
            tables.insert(0, np.concatenate([[0], np.cumsum(ways)]))
        return tables

    def _least(self, tails: np.ndarray) -> np.ndarray:
        """The least tail that can follow."""
        return np.maximum(tails - 1, 0) if self.sign < 0 else 0 * tails

    @cached_property
    def tails(self) -> np.ndarray:
        """As [way, slice], with a last column of zeros."""
        tails = np.full((1, 1), self.count, dtype=np.int32)
        for below in self._below:
            least = self._least(tails[:, -1])
            choices = np.maximum(np.minimum(tails[:, -1], len(below) - 2) - least + 1, 0)
            origins = np.repeat(np.arange(len(tails)), choices)
            following = least[origins] + np.arange(len(origins)) - (np.cumsum(choices) - choices)[origins]
            possible = np.diff(below)[following] > 0
            tails = np.column_stack([tails[origins[possible]], following[possible].astype(np.int32)])
        return tails

    @property
    def numbers(self) -> np.ndarray:
        """The particles in each slice, as [way, slice]."""
        return self.tails[:, :-1] - self.tails[:, 1:]

    def places(self, tails: np.ndarray) -> np.ndarray:
        """Where ways with these `tails` stand. They may be those of fewer slices."""
        total = np.zeros(len(tails))
        for m, below in enumerate(self._below[: tails.shape[1] - 1]):
            total += below[tails[:, m + 1]] - _at(below, self._least(tails[:, m]))
        return total.astype(np.int64)

    def removal(self) -> Entries:
        """B for one particle. Its rows are (hole, slice)."""
        slices, holes, parts = len(self.caps), self.fewer(), []
        for p, numbers in enumerate(self.numbers.T):
            tails = self.tails[ways := np.flatnonzero(numbers)]
            signs = np.where((self.count - tails[:, p]) % 2, self.sign, 1)
            tails[:, : p + 1] -= 1
            parts.append(
                (holes.places(tails) * slices + p, ways, signs * np.sqrt(numbers[ways] / self.count))
            )
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def removals(self, count: int) -> Entries:
        """B for `count` particles. Its rows are (hole, one of the `rising_sets` of their slices)."""
        slices, (rows, ways, values) = len(self.caps), self.removal()
        holes, keys = np.divmod(rows, slices)
        for taken in range(1, count):
            rest = self.fewer(taken)
            index, weights = rest.removal().T.padded(rest.size)
            entry, column = np.nonzero(
                (weights[holes] != 0) & (index[holes] % slices >= keys[:, None] % slices)
            )
            ways, values = ways[entry], values[entry] * weights[holes[entry], column]
            holes, last = np.divmod(index[holes[entry], column].astype(np.int64), slices)
            keys = keys[entry] * slices + last
        sets, orders = rising_sets(slices, count, self.sign)
        packed = np.searchsorted(np.ravel_multi_index(tuple(sets.T), [slices] * count), keys)
        return Entries(holes * len(sets) + packed, ways, values * np.sqrt(orders[packed]))


def rising_sets(slices: int, count: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The slices that `count` particles can take, as [set, particle], and each set's number of orders."""
    choose = itertools.combinations if sign < 0 else itertools.combinations_with_replacement
    sets = list(choose(range(slices), count))
    orders = [math.factorial(count) / math.prod(map(math.factorial, Counter(own).values())) for own in sets]
    return np.array(sets, dtype=np.int64).reshape(len(sets), count), np.array(orders)


def packing(slices: int, count: int, sign: int) -> Entries:
    """The isometry between the `rising_sets` and the (anti)symmetric amplitudes over `count` slices each."""
    (sets, orders), parts = rising_sets(slices, count, sign), []
    for order in itertools.permutations(range(count)):
        columns = sets[:, list(order)] @ slices ** np.arange(count)[::-1]
        values = sign ** parity(order) * np.sqrt(orders) / math.factorial(count)
        parts.append((np.arange(len(sets)), columns, values))
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _at(below: np.ndarray, tails: np.ndarray) -> np.ndarray:
    return below[np.minimum(tails, len(below) - 1)]
