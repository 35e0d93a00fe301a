"""The force on a group's slices at fixed amplitudes, quick enough to be formed several times in each step.

A Hermitian matrix over the slices is held as the sum of its real and imaginary parts, so that the work on
the grid is in real GEMMs.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.tree.orbitals import Functional
from gpuicwf.states.tree.leaves import GroupTerms, hermitian, packed_products

# Pair terms that differ between more channels than this are summed symbol by symbol.
_MOST_CHANNELS = 4
_ALIKE = 1e-10
# Such a sum r stands for the matrix _HALF r + conj(_HALF) rᵀ.
_HALF = (1 + 1j) / 2


class _Use(NamedTuple):
    """A potential is `factor` times that of some `words` in a `channel`, acting on their first or second."""

    words: int
    channel: int
    on_second: bool
    factor: float


class PairPotentials:
    """The distinct pair potentials W(x, y) of a group, each as a chain of `factors`, and their `uses`."""

    def __init__(self, terms: GroupTerms) -> None:
        backend, tables = terms.backend, terms.backend.to_host(terms.symbols.tables)
        self.factors, self.uses, self.covered = list[list[Array]](), list[list[_Use]](), set[int]()
        probe, images = np.random.default_rng(0).standard_normal(tables.shape[1]), list[np.ndarray]()
        for number, words in enumerate(terms.words):
            coefficients = backend.to_host(words.coefficients)
            channels = np.flatnonzero(coefficients.any(axis=1)).tolist()
            if (
                len(words.symbols) != 2
                or words.symbols.max() >= len(tables)
                or len(channels) > _MOST_CHANNELS
            ):
                continue
            self.covered.add(number)
            for channel, on_second in itertools.product(channels, (False, True)):
                left, right = tables[words.symbols[:: -1 if on_second else 1]]
                left = left.T * coefficients[channel]
                image = left @ (right @ probe)
                for k, known in enumerate(images):
                    factor = float(image @ known / (known @ known))
                    if np.linalg.norm(image - factor * known) <= _ALIKE * np.linalg.norm(image):
                        self.uses[k].append(_Use(number, channel, on_second, factor))
                        break
                else:
                    chain = [left @ right] if 2 * len(right) > tables.shape[1] else [right, left]
                    images.append(image)
                    self.factors.append([backend.to_device(own) for own in chain])
                    self.uses.append([_Use(number, channel, on_second, 1.0)])


def force_of(functional: Functional, between: PairPotentials) -> Callable[[Array], Array]:
    """The energy's derivative by the conjugates of the slices [slice, point]."""
    terms, xp, count = functional.terms, functional.backend.xp, len(functional.natural)
    symbols, densities = terms.symbols, functional.densities
    single = [k for k, words in enumerate(terms.words) if len(words.symbols) == 1]
    rest = sorted(set(range(len(densities))) - set(single) - between.covered)
    slopes, diagonal = functional.slopes(None, single), len(symbols.tables)
    flat = slopes[:diagonal].reshape(diagonal, count**2)
    steady = symbols.tables.T @ (flat.real + flat.imag)
    others: dict[int, tuple[Array, Array]] = {}
    for matrix, own in zip(slopes[diagonal:], symbols.others, strict=True):
        others[id(own)] = own, matrix + others[id(own)][1] if id(own) in others else matrix
    pairs = []
    for uses in between.uses:
        each = ((use, densities[use.words][use.channel]) for use in uses)
        total: Array = sum(use.factor * (own.T if use.on_second else own) for use, own in each)
        total = hermitian(total.reshape(-1, count, count)).reshape(count**2, -1)
        pairs.append((total.real + total.imag).T)

    def force(slices: Array) -> Array:
        columns, potentials = xp.ascontiguousarray(slices.T), steady
        parts = columns.view(float).reshape(-1, count, 2)
        products = packed_products(functional.backend, slices) if pairs else None
        for chain, density in zip(between.factors, pairs, strict=True):
            felt = chain[0] @ products @ density
            potentials = potentials + (chain[1] @ felt if len(chain) > 1 else felt)
        potentials = potentials.reshape(-1, count, count)
        straight, across = (
            (own @ parts).view(complex)[:, :, 0] for own in (potentials, potentials.swapaxes(1, 2))
        )
        total = (_HALF * straight + _HALF.conjugate() * across).T
        for operator, matrix in others.values():
            total = total + matrix @ operator.apply(slices)[0]
        if rest:
            total = total + symbols.combined(functional.slopes(symbols.between(slices, slices), rest), slices)
        return total

    return force
