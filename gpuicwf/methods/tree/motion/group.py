"""A group's leaf in time: its amplitudes move in fixed slices, and its slices at fixed amplitudes.

Both flows keep the norm and the energy, and leave an eigenstate at rest. The slices move only out of their
span, but for a capped condensate: there the first one follows the condensate, so that the caps hold.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpuicwf.backend import Array
from gpuicwf.linalg.exponentials import krogstad
from gpuicwf.methods.tree.model import Model
from gpuicwf.methods.tree.motion.flows import Apply, Follow, Modes, Pace, Stiffness, with_norm_of
from gpuicwf.methods.tree.motion.forces import PairPotentials, force_of
from gpuicwf.methods.tree.orbitals import Functional
from gpuicwf.states.tree.channels import AtLeaf
from gpuicwf.states.tree.junction import facing
from gpuicwf.states.tree.leaves import GroupTerms, OnOccupations
from gpuicwf.states.tree.space import Space

# The density matrix is inverted down to this share of the weight that matters.
_REGULAR = 1e-2


class Shared(NamedTuple):
    """The slices that a group's members share, and the ways to fill them."""

    slices: Array
    space: Space


class GroupFlow:
    """`damping` is the absorber's Γ [point], or None."""

    def __init__(self, model: Model, site: int, leaf: AtLeaf, damping: Array) -> None:
        self._model, self._site, self._damping, self._backend = model, site, damping, model.backend
        self.terms = GroupTerms(model.symbols[site], model.monomials.symbols, leaf, len(model.sites[site]))
        self._pairs, self._members = PairPotentials(self.terms), model.members(site)
        self._channels: tuple[Array, OnOccupations] | None = None
        self._top: tuple[Space, int, Array] | None = None
        self._modes = Modes(partial(model.mean_field, site))

    def channels(self, shared: Shared) -> OnOccupations:
        known = self._channels
        if not known or known[0] is not shared.slices or known[1].space is not shared.space:
            known = self._channels = shared.slices, OnOccupations(self.terms, shared.space, shared.slices)
        return known[1]

    def top_layer(self, space: Space, free: int, cap: int) -> Array:
        """1 for the ways with about `cap` bosons beyond the `free` slices. Pairs are excited together."""
        if not self._top or self._top[:2] != (space, cap):
            self._top = (
                space,
                cap,
                self._backend.to_device(1.0 * (space.flavours[0].tails[:, free] >= cap - 1)),
            )
        return self._top[2]

    def forward(
        self,
        far: Array,
        centre: Array,
        shared: Shared,
        stiffness: Stiffness,
        follow: Callable[..., Array],
        pace: Pace,
    ) -> tuple[Array, Shared, Stiffness]:
        """`follow` takes a time, a Hamiltonian and a tensor."""
        outer, half, gauge = facing(self._backend, far), pace.time / 2, None
        centre = self._backend.xp.ascontiguousarray(centre.T)
        if (caps := shared.space.caps[0])[1:] and caps[1] < caps[0] and self._model.is_condensate(self._site):
            gauge = self._gauge(outer, centre)
        centre = self._amplitudes(outer, centre, shared, gauge, partial(follow, half))
        centre, shared = self._damped(centre, shared, follow, half)
        shared, stiffness = self._moved(outer, centre, shared, stiffness, gauge, pace)
        centre, shared = self._damped(centre, shared, follow, half)
        return self._amplitudes(outer, centre, shared, gauge, partial(follow, half)).T, shared, stiffness

    def _amplitudes(
        self, outer: Array, centre: Array, shared: Shared, gauge: Apply | None, follow: Follow
    ) -> Array:
        less = None if gauge is None else self._members * gauge(shared.slices)
        return with_norm_of(
            self._backend, centre, follow(self.channels(shared).in_field_of(outer, less), centre)
        )

    def _gauge(self, outer: Array, centre: Array) -> Apply:
        """The mean field's matrix among some slices, between the first and the rest, if all are in that."""
        terms, xp = self.terms, self._backend.xp
        density = centre.conj().T @ centre
        means = (outer * (density / density.trace())[:, None]).sum(axis=(0, 2)).real
        coefficients = [means[words.channels] @ words.coefficients for words in terms.words]

        def matrix(slices: Array) -> Array:
            elements, column = terms.symbols.between(slices, slices[:1])[:, :, 0], 0.0
            for words, own in zip(terms.words, coefficients, strict=True):
                factors = terms.factors(words, elements)
                for j, factor in enumerate(factors):
                    others = (other[:, 0].real for k, other in enumerate(factors) if k != j)
                    column = column + math.prod(others, start=own) @ factor
            found = xp.zeros((len(slices),) * 2, dtype=complex)
            found[1:, 0] = xp.ravel(column)[1:] / self._members
            return found + found.conj().T

        return matrix

    def _damped(
        self, centre: Array, shared: Shared, follow: Callable[..., Array], time: float
    ) -> tuple[Array, Shared]:
        """The absorber acts on the slices, and the amplitudes take over what that does to their overlaps."""
        if self._damping is None:
            return centre, shared
        xp, space = self._backend.xp, shared.space
        left, values, right = self._backend.linalg.svd(
            shared.slices * xp.exp(-time * self._damping), full_matrices=False
        )
        rates = ((left * xp.log(values + 1e-9)) @ left.conj().T).T

        def apply(array: Array) -> Array:
            each = enumerate(space.flavours)
            return sum(
                space.apply(space.one_of(k), own.count * rates, array[:, None])[:, 0] for k, own in each
            )

        return follow(1j, apply, centre), shared._replace(slices=left @ right)

    def _moved(
        self,
        outer: Array,
        centre: Array,
        shared: Shared,
        stiffness: Stiffness,
        gauge: Apply | None,
        pace: Pace,
    ) -> tuple[Shared, Stiffness]:
        """The slices after the tour's time, with the mean field's modes taken exactly."""
        xp, slices = self._backend.xp, shared.slices
        if len(slices) == slices.shape[1] and gauge is None:
            return shared, stiffness
        norm = xp.vdot(centre, centre).real + 1e-300
        functional = Functional(self.terms, shared.space, outer, centre[:, :, None] / norm**0.5)
        if not stiffness.is_fresh:
            strengths = functional(slices)[1].trace(axis1=1, axis2=2).real
            stiffness = Stiffness(strengths, 0, stiffness.halvings)
        part, force = self._modes.of(stiffness.strengths), force_of(functional, self._pairs)
        occupations, natural = functional.occupations.clip(0), functional.natural
        floor = _REGULAR * pace.weight
        regular = occupations + floor * xp.exp(-occupations / floor)
        inverse = (natural / regular) @ natural.conj().T
        # An empty slice just follows the mean field.
        empty = (natural * (1 - occupations / regular)) @ natural.conj().T

        def pulled(modes: Array) -> tuple[Array, Array]:
            """i times the velocity of the slices, and the multipliers that keep it out of their span."""
            rows, bras = part.from_modes(modes), modes.conj().T
            pull = inverse @ part.to_modes(force(rows)) + empty @ (modes * part.energies)
            multipliers = self._backend.linalg.solve((modes @ bras).T, (pull @ bras).T).T
            held = multipliers if gauge is None else multipliers - gauge(rows).T
            return pull - held @ modes, held

        velocity, multipliers = pulled(start := part.to_modes(slices))
        # Only a fuller slice's multiplier for an emptier one is bounded.
        levels, turn = self._backend.linalg.eigh(natural.conj().T @ multipliers @ natural, UPLO="L")
        sizes = xp.sqrt(occupations + pace.weight)[:, None] * turn / pace.accuracy
        turn, frequencies = natural @ turn, part.energies - levels[:, None]
        back = turn.conj().T
        found, halvings = krogstad(
            self._backend,
            frequencies,
            lambda y: -1j * (back @ pulled(turn @ y)[0] - frequencies * y),
            back @ start,
            pace.time,
            lambda error: xp.linalg.norm(sizes @ error),
            stiffness.halvings,
            -1j * (back @ velocity - frequencies * (back @ start)),
        )
        found = turn @ found
        # The fuller slices change least as they are made orthonormal again.
        rows, lower = self._backend.orthonormalised((natural.conj().T @ found)[::-1])
        phases = lower.diagonal() / abs(lower.diagonal())
        slices = part.from_modes(natural @ (phases[:, None] * rows)[::-1])
        return shared._replace(slices=slices), Stiffness(stiffness.strengths, stiffness.age + 1, halvings)
