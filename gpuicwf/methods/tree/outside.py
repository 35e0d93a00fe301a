"""What a group's slices leave out: the residual with one or two particles outside them, to second order.

Its energy estimates the error, and its natural orbitals are the best slices to add.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.subspaces import new_directions
from gpuicwf.methods.tree.nodes import Aim
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.tree.leaves import GroupTerms, Words, with_far
from gpuicwf.states.tree.space import Kind, Space

# Functions outside the slices: the least for each slice and the most in all, and the residual's numbers.
_LEAST_PER_SLICE, _MOST, _ROOM = 2, 400, 2**25
# A symbol counts from this share of the strongest one's force. A contact has one for each point.
_FELT = 1e-2
_WEAKEST_GEMINAL = 1e-6


class Missing(NamedTuple):
    """The `energies` [state] that the slices leave out. Each of the `proposals` would bring its `shares`."""

    energies: np.ndarray
    proposals: Array
    shares: np.ndarray


def outside_count(space: Space, points: int, far: int, symbols: int = _MOST) -> int:
    """On how many functions outside the slices the residual is formed, if so many `symbols` matter."""
    holes = max(space.fewer(flavour).size for flavour in range(len(space.flavours)))
    more = min(max(symbols, 32), _MOST, _ROOM // (holes * far))
    return min(points - space.slices, max(_LEAST_PER_SLICE * space.slices, more))


def outside_functions(
    terms: GroupTerms,
    slices: Array,
    slopes: Array,
    field: GridHamiltonian,
    count: int,
    gap: float,
    random: np.random.Generator,
) -> Array:
    """Orthonormal, and outside the slices: all that there are, or random mixtures of the terms' effects."""
    backend, xp = terms.backend, terms.backend.xp
    if len(slices) + count == slices.shape[1]:
        return backend.linalg.qr(slices.T, mode="complete")[0].T[len(slices) :]
    part, sizes = field.separable_part(), xp.sqrt(xp.linalg.norm(slopes, axis=1))
    gaps, found = part.energies - part.energies.min() + 10 * gap, slices
    # In turns, since a block of smoothed rows is too nearly dependent to be made orthonormal at once.
    while (rows := min(len(slices) + count - len(found), max(16, len(slices)))) > 0:
        weights = backend.to_device(random.standard_normal((len(sizes), rows, len(slices))))
        raw = terms.symbols.combined(weights * sizes[:, None], slices)
        raw = part.divided(raw - (raw @ found.conj().T) @ found, gaps)
        fresh = new_directions(backend, raw / (xp.linalg.norm(raw, axis=1)[:, None] + 1e-300), found, 1e-7)
        if not len(fresh):
            break
        found = xp.concatenate([found, fresh])
    return found[len(slices) :]


def felt_symbols(terms: GroupTerms, slopes: Array) -> int:
    """How many of the diagonal symbols matter, by the energy's `slopes` against them."""
    tables = terms.symbols.tables
    sizes = terms.backend.xp.linalg.norm(slopes[: len(tables)].reshape(len(tables), slopes[0].size), axis=1)
    return int((sizes > _FELT * sizes.max()).sum()) if len(tables) else 0


class Outside:
    """H from a group's `slices` to some `functions` outside them, with the energies of a mean `field`."""

    def __init__(
        self,
        terms: GroupTerms,
        space: Space,
        slices: Array,
        functions: Array,
        far: Array,
        field: GridHamiltonian,
    ) -> None:
        self._terms, self._space, self._backend = terms, space, terms.backend
        self._levels, turn = self._backend.linalg.eigh(functions.conj() @ field.apply(functions).T)
        self._functions, self._field = turn.T @ functions, slices.conj() @ field.apply(slices).T
        inside, leaving = (terms.symbols.between(bras, slices) for bras in (slices, self._functions))
        factors = [
            (words, terms.factors(words, inside), terms.factors(words, leaving)) for words in terms.words
        ]
        self._singles = [
            [self._single(flavour, far, *own) for own in factors if own[0].kind[flavour]]
            for flavour in range(len(space.flavours))
        ]
        self._pairs = [
            (words, own) for words, _, own in factors if sum(words.kind) == 2 and not words.couples
        ]

    def missing(self, centre: Array, aim: Aim) -> Missing:
        """For amplitudes [state, far slice, way]."""
        backend, xp = self._backend, self._backend.xp
        energies, density, gains = [], 0.0, 0.0
        for state, weight in zip(centre, aim.weights.tolist(), strict=True):
            own, gained = (sum(parts) for parts in zip(*self._parts(state, aim.gap), strict=True))
            energies.append(xp.trace(gained).real)
            density, gains = density + weight * own, gains + weight * gained
        vectors = backend.linalg.eigh(density)[1][:, ::-1]
        shares = np.abs(backend.to_host((vectors.conj() * (gains @ vectors)).sum(axis=0).real))
        proposals = vectors.T @ self._functions
        return Missing(backend.to_host(xp.stack(energies)), proposals, shares / (shares.sum() or 1))

    def _parts(self, state: Array, least: float) -> Iterator[tuple[Array, Array]]:
        """Over the outside functions: the correction's density, and a matrix whose trace is its energy."""
        space, gaps = self._space, []
        for flavour in range(len(space.flavours)):
            filled = (space.density(space.one_of(flavour), state.T[:, None]) * self._field).sum().real
            gaps.append(self._backend.xp.maximum(self._levels - filled, 2 * least))
            single = self._one_outside(flavour, state.T[:, :, None]) / gaps[-1]
            yield single / gaps[-1][:, None], single
        for words, factors in self._pairs:
            pairs = self._two_outside(words, factors, state.T[:, None])
            first, second = (gaps[k] for k, count in enumerate(words.kind) for _ in range(count))
            amplitudes = pairs / (first[:, None] + second)[:, :, None]
            for order in ((0, 1, 2), (1, 0, 2)):
                bras, kets = (own.transpose(order).reshape(len(first), -1) for own in (amplitudes, pairs))
                yield bras @ bras.conj().T, kets @ bras.conj().T / 2

    def _single(
        self, flavour: int, far: Array, words: Words, inside: list[Array], leaving: list[Array]
    ) -> tuple[Kind, bool, Array]:
        """What some words do to the rest while they take one particle of a flavour outside."""
        slices, outside = self._space.slices, len(self._functions)
        kind = tuple(count - (k == flavour) for k, count in enumerate(words.kind))
        first, others = sum(words.kind[:flavour]), slices ** sum(kind)
        matrix: Array = sum(
            self._terms.summed(words.coefficients, [*inside[:j], *inside[j + 1 :], leaving[j]])
            for j in range(first, first + words.kind[flavour])
        )
        matrix = matrix.reshape(others, outside, others, slices, -1).swapaxes(1, 2)
        matrix = self._space.fewer(flavour).packed(kind, matrix).swapaxes(1, 2)
        matrix = matrix.reshape(len(matrix) * outside, -1, matrix.shape[-1])
        return kind, words.couples, with_far(self._backend, matrix, far) if words.couples else matrix[:, :, 0]

    def _one_outside(self, flavour: int, array: Array) -> Array:
        """The residual's density matrix over the outside functions, for one particle of a flavour there."""
        space, outside = self._space, len(self._functions)
        rest, taken, total = space.fewer(flavour), space.exposed(flavour, array), 0.0
        for kind, couples, matrix in self._singles[flavour]:
            own = taken if couples else taken.reshape(len(taken), space.slices, -1)
            total += rest.apply(kind, matrix, own).reshape(len(taken), outside, -1)
        lines = self._backend.xp.transpose(total, (0, 2, 1)).reshape(-1, outside)
        return lines.T @ lines.conj() / space.flavours[flavour].count

    def _two_outside(self, words: Words, factors: list[Array], array: Array) -> Array:
        """The residual as [outside function, outside function, geminal]."""
        backend, space = self._backend, self._space
        density = space.packed(words.kind, space.density(words.kind, array), back=True)
        pivots, lower = backend.fused.pivoted_cholesky(
            density, _WEAKEST_GEMINAL * float(density.trace().real)
        )
        geminals = backend.solve_lower(lower, density[pivots]).reshape(-1, space.slices, space.slices)
        weighted = words.coefficients[0][:, None, None] * factors[0]
        pairs = backend.contract("tap,tbq,hpq->abh", weighted, factors[1], geminals)
        if 2 in words.kind:
            pairs = (pairs + space.flavours[words.kind.index(2)].sign * pairs.swapaxes(0, 1)) / 2
        ways = math.prod(math.comb(own.count, k) for own, k in zip(space.flavours, words.kind, strict=True))
        return pairs / math.sqrt(ways)
