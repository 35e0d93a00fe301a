"""An operator compressed on a tree. Across each bond it is a short sum of products, its *channels*.

Seen from one side of a bond, channel 0 is the identity, 1 is all that acts on that side alone, and the
others couple to the channel of their number on the far side. An SVD over the terms' coefficients finds them.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuicwf.states.tree.monomials import Monomials
from gpuicwf.states.tree.shape import Shape

# The symbols of one term on one leaf.
Word = tuple[int, ...]
_ROUNDING = 1e-15


class AtLeaf(NamedTuple):
    """A leaf's channels as `coefficients` [channel, word]. The first row is empty."""

    words: list[Word]
    coefficients: np.ndarray


class _Open(NamedTuple):
    """The `terms` that cross a bond, rising, with their parts inside as `rows` [term, coupling channel].

    `hashes` identify those parts, and `sites` counts their leaves.
    """

    terms: np.ndarray
    rows: np.ndarray
    hashes: np.ndarray
    sites: np.ndarray


_NONE = _Open(np.zeros(0, int), np.zeros((0, 0)), np.zeros(0, np.uint64), np.zeros(0, int))


class Compression:
    """Drops singular values below `threshold`, which changes the operator by about as much on each bond.

    The first `least` channels stay however weak they are, and so do all above that `share` of the strongest.
    """

    def __init__(
        self,
        shape: Shape,
        monomials: Monomials,
        threshold: float = 0.0,
        least: int = 0,
        share: float = math.inf,
    ) -> None:
        self._shape, self._threshold, self._least, self._share = shape, threshold, least, share
        self._coefficients = np.array(list(monomials.terms.values()))
        self._words: dict[int, dict[Word, list[int]]] = defaultdict(lambda: defaultdict(list))
        for number, symbols in enumerate(monomials.terms):
            parts = defaultdict(list)
            for symbol in symbols:
                parts[monomials.symbols[symbol].site].append(symbol)
            for site, word in parts.items():
                self._words[site][tuple(sorted(word, key=lambda k: monomials.symbols[k].flavour))].append(
                    number
                )
        # A term's hash is the sum of its words', so the part outside a subtree is known by a difference.
        random, self._leaves = np.random.default_rng(0), {}
        self._hashes, self._sites = (
            np.zeros(len(monomials.terms), np.uint64),
            np.zeros(len(monomials.terms), int),
        )
        for site, words in self._words.items():
            terms = np.concatenate(list(words.values()))
            own = np.repeat(np.arange(len(words)), list(map(len, words.values())))[order := terms.argsort()]
            hashes = random.integers(2**64, size=len(words), dtype=np.uint64)[own]
            self._leaves[site] = terms[order], own, hashes
            self._hashes[terms[order]] += hashes
            self._sites[terms] += 1
        self._open: dict[int, _Open] = {}

    def leaves(self) -> Iterator[tuple[int, AtLeaf]]:
        """Those on which the operator acts."""
        for site, (terms, words, hashes) in self._leaves.items():
            rows = np.zeros((len(terms), len(self._words[site])))
            rows[np.arange(len(terms)), words] = 1
            closed = self._sites[terms] == 1
            own = self._coefficients[terms[closed]] @ rows[closed]
            crossing = _Open(terms, rows, hashes, np.ones(len(terms), int))
            basis = self._compressed(site, _Open(*(part[~closed] for part in crossing)))
            yield site, AtLeaf(list(self._words[site]), np.vstack([0 * own, own, basis]))

    def cores(self) -> Iterator[tuple[int, np.ndarray]]:
        """After the `leaves`, each node that a coupling passes, children first.

        The operator is Σ core[i, j, k] O_i O_j O_k, over the channels of the far sides of the node's legs.
        """
        waiting = sorted({self._shape.parents[site] for site in self._open})
        while waiting:
            node = heapq.heappop(waiting)
            yield node, self._core(node, *(self._open.pop(child, _NONE) for child in self._shape.below(node)))
            if node in self._open and self._shape.sibling(node) not in self._open:
                heapq.heappush(waiting, self._shape.parents[node])

    def _core(self, node: int, left: _Open, right: _Open) -> np.ndarray:
        terms = np.union1d(left.terms, right.terms)
        sides, hashes, sites = [], np.zeros(len(terms), np.uint64), np.zeros(len(terms), int)
        for side in (left, right):
            places, rows = np.searchsorted(terms, side.terms), np.zeros((len(terms), 1 + side.rows.shape[1]))
            rows[:, 0], rows[places, 0], rows[places, 1:] = 1, 0, side.rows
            hashes[places] += side.hashes
            sites[places] += side.sites
            sides.append(rows)
        closed = self._sites[terms] == sites
        own = (self._coefficients[terms[closed]] * sides[0][closed].T) @ sides[1][closed]
        first, second = (rows[~closed] for rows in sides)
        # Only a term on both children and beyond them needs the products of their channels.
        used = np.argwhere((first != 0).T.astype(float) @ (second != 0))
        rows = first[:, used[:, 0]] * second[:, used[:, 1]]
        basis = self._compressed(node, _Open(terms[~closed], rows, hashes[~closed], sites[~closed]))
        core = uncoupled_core(len(basis), *(rows.shape[1] - 1 for rows in sides))
        core[0, 2:, 2:] = own[1:, 1:]
        core[2:, *(used + (used > 0)).T] = basis
        return core

    def _compressed(self, node: int, crossing: _Open) -> np.ndarray:
        """Orthonormal combinations of the columns of `rows` that carry the terms across the node's bond."""
        if not len(crossing.terms):
            return crossing.rows
        outside, partner = np.unique(self._hashes[crossing.terms] - crossing.hashes, return_inverse=True)
        matrix = np.zeros((len(outside), crossing.rows.shape[1]))
        np.add.at(matrix, partner, self._coefficients[crossing.terms, None] * crossing.rows)
        _, values, basis = np.linalg.svd(matrix, full_matrices=False)
        largest = values.max(initial=0) or 1.0
        floors = min(self._threshold, self._share * largest) * (np.arange(len(values)) >= self._least)
        basis = basis[values > np.maximum(floors, _ROUNDING * largest)]
        self._open[node] = crossing._replace(rows=crossing.rows @ basis.T)
        return basis


def uncoupled_core(*couplings: int) -> np.ndarray:
    """With so many coupling channels on each leg, of which none is used."""
    core = np.zeros([2 + count for count in couplings])
    core[1, 0, 0] = core[0, 1, 0] = core[0, 0, 1] = 1
    return core
