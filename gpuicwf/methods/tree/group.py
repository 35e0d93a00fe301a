"""The leaf of a group: its occupation problem, in turns with its slices, which grow as the residual asks."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.eigensolvers import Improved, improved
from gpuicwf.methods.tree.model import Model
from gpuicwf.methods.tree.nodes import Aim
from gpuicwf.methods.tree.orbitals import Functional, optimised
from gpuicwf.methods.tree.outside import Missing, Outside, felt_symbols, outside_count, outside_functions
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.tree.channels import AtLeaf
from gpuicwf.states.tree.junction import facing
from gpuicwf.states.tree.leaves import GroupTerms, OnOccupations
from gpuicwf.states.tree.space import Space

_TURNS, _ITERATIONS, _DENSE = 12, 40, 200
# A turn is worth making while it gains this share of what the slices leave out.
_WORTH = 0.02
# New slices aim to leave this share of the error. The ways grow by the factor at most, or up to the count.
_LEFT, _GROWTH, _FEW_WAYS = 0.15, 16, 5000
# Bosons in a new slice and those after it.
FIRST_CAP = 2


class GroupNode:
    """`missing` [state] is the energy that the `slices` and `caps` left out at the last visit.

    The `proposals` would each bring their `shares` of the slices' part, and `capped` has each cap's part.
    """

    def __init__(
        self, model: Model, site: int, leaf: AtLeaf, random: np.random.Generator, advance: Callable[[], None]
    ) -> None:
        self._model, self._site, self._random, self._advance = model, site, random, advance
        self.site = model.sites[site]
        self.terms = GroupTerms(model.symbols[site], model.monomials.symbols, leaf, len(self.site))
        self.slices: Array = None
        self.caps: Sequence[Sequence[int]] = ()
        self.missing: list[float] = []
        self.proposals: Array = None
        self.shares: list[float] = []
        self.capped: list[float] = []
        self._space: Space | None = None

    @property
    def space(self) -> Space:
        if self._space is None or self._space.caps != tuple(map(tuple, self.caps)):
            self._space = self.space_with(self.caps)
        return self._space

    def space_with(self, caps: Sequence[Sequence[int]]) -> Space:
        return Space(self._model.backend, self.site, caps)

    def side(self, leg: int, far: Sequence[Array]) -> OnOccupations:
        return OnOccupations(self.terms, self.space, self.slices)

    def amplitudes(self, far: Array, centre: Array, goals: np.ndarray, gap: float) -> Improved:
        """The occupation problem in the present slices."""
        channels, shape = OnOccupations(self.terms, self.space, self.slices), centre.shape[1:]
        joined, diagonal = channels.joined(far), channels.diagonal(far).ravel()

        def apply(rows: Array) -> Array:
            self._advance()
            return channels.apply(far, joined, rows.reshape(-1, *shape)).reshape(len(rows), -1)

        def precondition(residuals: Array, values: Array) -> Array:
            return residuals / (abs(diagonal - values[:, None]) + gap)

        start = centre.reshape(len(centre), -1)
        found = improved(self._model.backend, apply, precondition, start, goals, _ITERATIONS, _DENSE)
        return found._replace(vectors=found.vectors.reshape(-1, *shape))

    def solve(self, far: Sequence[Array], levels: Array, centre: Array, aim: Aim) -> Improved:
        backend, outer = self._model.backend, facing(self._model.backend, far[0])
        goals = np.maximum(aim.goals, _LEFT * _WORTH * max(self.missing[:1], default=0.0) / aim.weights)
        roots = backend.to_device(np.sqrt(aim.weights / aim.weights.sum()))
        found = self.amplitudes(outer, centre, 10 * goals, aim.gap)
        before = found.before
        for _ in range(_TURNS):
            functional = Functional(self.terms, self.space, outer, found.vectors.transpose(2, 1, 0) * roots)
            self.slices, slopes, gain = optimised(functional, self.slices, self._field, goals[0] / 3, aim.gap)
            is_last = gain < 5 * goals[0]
            found = self.amplitudes(
                outer, found.vectors, np.maximum(goals, 0.1 * gain * (not is_last)), aim.gap
            )
            if is_last:
                break
        field = self._field(slopes)
        energies, self.proposals, shares = self._outside(outer, found.vectors, slopes, field, aim)
        capped = self._beyond_caps(found.vectors, field, aim.gap)
        self.missing = (energies + capped.sum(axis=1)).tolist()
        self.shares = (shares * (aim.weights * energies).max()).tolist()
        self.capped = (aim.weights[:, None] * capped).max(axis=0).tolist()
        return found._replace(before=before)

    def wanted(self, allowed: float, most: int) -> list[Sequence[Sequence[int]]]:
        """The caps that should bring the error to `allowed` with up to `most` slices, then smaller ones."""
        remainders = np.cumsum([0, *self.shares[::-1]])[::-1]
        count = int((remainders > max(0.6 * allowed, _LEFT * remainders[0])).sum()) * (
            remainders[0] > 0.7 * allowed
        )
        count, caps = min(count, most - len(self.slices), max(4, len(self.slices))), list(self.caps[0])
        for m, error in enumerate(self.capped):
            if error > 0.3 * allowed / len(caps):
                caps[m] += max(2, caps[m] // (1 if error > 100 * allowed else 3))
        caps = np.maximum.accumulate(caps[::-1])[::-1].clip(None, self.caps[0][0]).tolist()
        steps = [self.with_more([caps, *self.caps[1:]], more) for more in range(max(count, 0), -1, -1)]
        limit = max(_GROWTH * self.space.size, _FEW_WAYS)
        steps = [
            own for k, own in enumerate(steps) if k >= len(steps) - 2 or self.space_with(own).size <= limit
        ]
        return [own for own in steps if list(map(list, own)) != list(map(list, self.caps))]

    def with_more(self, caps: Sequence[Sequence[int]], count: int) -> list[list[int]]:
        """The caps for so many more slices. Fermions are never capped, so that they keep their spin."""
        each = zip(self.site, caps, strict=True)
        return [
            [*own, *[len(names) if sign < 0 else min(FIRST_CAP, own[-1])] * count]
            for (names, sign), own in each
        ]

    def grow(self, caps: Sequence[Sequence[int]], rows: Array) -> Array:
        """Take on these caps. Returns the amplitudes [row, way] in the larger space."""
        smaller, self.caps = self.space, caps
        fresh = self.proposals[: len(caps[0]) - len(self.slices)]
        self.slices = self._model.backend.xp.concatenate([self.slices, fresh])
        return self.space.embedded(smaller, rows)

    def _field(self, slopes: Array) -> GridHamiltonian:
        return self._model.mean_field(self._site, slopes.trace(axis1=1, axis2=2).real)

    def _outside(self, far: Array, centre: Array, slopes: Array, field: GridHamiltonian, aim: Aim) -> Missing:
        terms, slices = self.terms, self.slices
        count = outside_count(self.space, slices.shape[1], len(far), felt_symbols(terms, slopes))
        functions = outside_functions(terms, slices, slopes, field, count, aim.gap, self._random)
        if not len(functions):
            return Missing(np.zeros(len(centre)), functions, np.zeros(0))
        return Outside(terms, self.space, slices, functions, far, field).missing(centre, aim)

    def _beyond_caps(self, centre: Array, field: GridHamiltonian, gap: float) -> np.ndarray:
        """The energy [state, slice] that each cap costs, if the weights go on falling as they do below it."""
        to_host, flavour = self._model.backend.to_host, self.space.flavours[0]
        found = np.zeros((len(centre), len(flavour.caps)))
        if not flavour.is_capped:
            return found
        weights = to_host((abs(centre) ** 2).sum(axis=1))
        levels = to_host((self.slices.conj() * field.apply(self.slices)).sum(axis=1).real)
        for m, cap in enumerate(flavour.caps):
            # By twos, since pairs are excited together.
            layers = (cap - flavour.tails[:, m]) // 2
            top, below = (weights @ (layers == k) for k in (0, 1))
            energy = (cap + 2) * max(levels[m] - levels.min(), 5 * gap)
            found[:, m] = (cap < flavour.count) * energy * top * np.minimum(1.0, top / (below + 1e-300))
        return found
