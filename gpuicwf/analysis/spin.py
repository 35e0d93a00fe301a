"""The electrons' total spin, and eigenstates of S² from states of mixed spin.

A state is held as the spatial function that goes with spins ↑…↑↓…↓. On it a spin operator is a combination of
the sums X_k over all ways to exchange the positions of k up with k down electrons. For example,
S² = Sz² + N/2 − X_1.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.states.interface import Exchange, States
from gpuicwf.system.groups import Group, electrons_of
from gpuicwf.system.system import System

# A state counts as pure if other spins have no more than this share of its norm.
_PURE = 1e-9
# A basis's error gives them about its size over the energy scale. If that is unknown, the first share.
_USUAL_SHARE = 1e-3
_LARGEST_SHARE = 1e-2
# Levels closer than this share of the energy scale are put in the order of their spins.
_TIED = 1e-9
# Projecting multiplies the terms of a sum of products. Beyond so many, measuring them outlasts the run.
_MOST_TERMS = 8000
# So few are worth projecting, however slight the mixture.
_FEW_TERMS = 200


class Spins(NamedTuple):
    """The names of the up and of the down electrons."""

    up: tuple[str, ...]
    down: tuple[str, ...]

    @property
    def squares(self) -> np.ndarray:
        """The possible values of S(S + 1), rising."""
        spins = abs(len(self.up) - len(self.down)) / 2 + np.arange(min(map(len, self)) + 1)
        return spins * (spins + 1)

    def exchanges(self, pairs: int) -> list[Exchange]:
        """The terms of X_k for k = `pairs`."""
        ups, downs = (itertools.combinations(names, pairs) for names in self)
        return [dict(zip(up + down, down + up, strict=True)) for up, down in itertools.product(ups, downs)]

    @property
    def projectors(self) -> np.ndarray:
        """c[S, k], with which Σ_k c[S, k] X_k projects on the spin S.

        It is the inverse of the X_k's eigenvalues, which are Eberlein's polynomials up to a sign.
        """
        few, many = sorted(map(len, self))

        def eigenvalue(k: int, j: int) -> int:
            ways = (
                math.comb(j, h) * math.comb(few - j, k - h) * math.comb(many - j, k - h) for h in range(k + 1)
            )
            return sum((-1) ** (k + h) * count for h, count in enumerate(ways))

        return np.linalg.inv([[eigenvalue(k, j) for j in range(few, -1, -1)] for k in range(few + 1)])


def spin_groups(system: System) -> Spins | None:
    """The up and down electrons, if they have a total spin."""
    species = electrons_of(system.particles, system.groups)
    return Spins(species[0].names, species[1].names if len(species) == 2 else ()) if species else None


def conserves_spin(system: System, spins: Spins) -> bool:
    """Whether H commutes with S². One exchange decides, since H is symmetric within each group."""
    particles = system.particles | {spins.down[0]: system.particles[spins.up[0]]}
    try:
        system.check_exchange(Group((spins.up[0], spins.down[0]), 1), particles)
    except InputError:
        return False
    return True


class SpinStates:
    """Orthonormal `states` with their `energies` and ⟨S²⟩, `squares`, both on the host."""

    def __init__(self, spins: Spins, energies: np.ndarray, states: States) -> None:
        self.spins, self.energies, self.states = spins, energies, states
        self._sums = [np.eye(len(states))]
        first, count = abs(len(spins.up) - len(spins.down)) / 2, sum(map(len, spins))
        self.squares = np.full(len(states), first**2 + count / 2)
        if spins.down:
            self.squares = (self.squares - self._sum(1).diagonal().real).clip(0)

    @property
    def error(self) -> float:
        """The largest distance of a mean from the nearest eigenvalue of S²."""
        return float(np.abs(self.squares[:, None] - self.spins.squares).min(axis=1).max())

    def is_pure(self, count: int | None = None, share: float = _PURE) -> bool:
        """Whether the first `count` states each have one spin, but for a `share` of their norm."""
        possible = self.spins.squares
        distances = np.abs(self.squares[:count, None] - possible)
        if distances.min(axis=1).max() > 2 * share:
            return False
        # A mean between the extremes can also come from spins on either side.
        if not np.isin(distances.argmin(axis=1), (0, len(possible) - 1)).all():
            return bool(np.einsum("skk->sk", self._weights()).real.max(axis=0)[:count].min() >= 1 - share)
        return True

    def purify(self, context: Context, scale: float) -> None:
        """Make the states eigenstates of S², which must commute with H. `scale` is the energy scale.

        A rotation among them does it where a level's states are all there. Where `count` cuts through a
        level, a state's part of one spin is as good an eigenstate as itself, and takes its place.
        """
        error = context.estimates.get("energy")
        allowed = np.clip(_USUAL_SHARE if error is None else error / scale, _PURE, _LARGEST_SHARE)
        exchanged = math.comb(sum(map(len, self.spins)), len(self.spins.up)) * self.states.footprint()[0]
        wanted = (
            _PURE if exchanged <= (_MOST_TERMS if self.states.keeps_size_in_spin else _FEW_TERMS) else allowed
        )
        if np.abs(np.triu(self._sum(1), 1)).max() ** 2 <= _PURE and self.is_pure(share=wanted):
            return
        weights = self._weights()
        spin, energies, rotation = self._sorted_by_spin(weights, scale)
        within = rotation.conj().T @ weights @ rotation
        impurity = 1 - np.einsum("skk->sk", within).real[spin, np.arange(len(spin))].min()
        exchanges = [self.spins.exchanges(k) for k in range(len(weights))]
        if impurity > wanted and exchanged <= _MOST_TERMS:
            values, vectors = np.linalg.eigh(within[spin, np.arange(len(spin))] * (spin[:, None] == spin))
            rotation = rotation @ (vectors / np.sqrt(values)) @ vectors.conj().T
            factors = self.spins.projectors[spin]
            terms = [
                (exchange, rotation * factors[:, k]) for k, own in enumerate(exchanges) for exchange in own
            ]
            self.squares = self.spins.squares[spin]
        else:
            terms = [({}, rotation)]
            self.squares = np.einsum("s,skk->k", self.spins.squares, within).real.clip(0)
            if impurity > max(allowed, _USUAL_SHARE):
                context.warn(
                    f"Up to {impurity:.1%} of a state has another spin than the rest. Raise count, so that "
                    "it takes in all the states of a level, or lower the tolerance."
                )
        self.energies = energies
        self.states = self.states.combined([(e, context.backend.to_device(mixing)) for e, mixing in terms])

    def _sorted_by_spin(self, weights: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each new state's index of spin and its energy, and the rotation [old, new] that gives them."""
        rest, lowest, found = np.eye(len(self.energies)), self.energies[0], []
        for index, weight in enumerate(weights):
            shares, vectors = np.linalg.eigh(rest.conj().T @ weight @ rest)
            # The lowest spin goes first, since it is nearly always the lowest of a level that is split.
            taken = (shares >= 0.5 / len(weights)) | (index == len(weights) - 1)
            own, rest = rest @ vectors[:, taken], rest @ vectors[:, ~taken]
            energies, mixing = np.linalg.eigh((own.conj().T * (self.energies - lowest)) @ own)
            found.append((np.full(len(energies), index), lowest + energies, own @ mixing))
        spin, energies, rotation = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
        order = np.argsort(energies + _TIED * scale * spin, kind="stable")
        return spin[order], np.sort(energies), rotation[:, order]

    def _weights(self) -> np.ndarray:
        """⟨Ψ_s|P_S|Ψ_t⟩ as [S, s, t]."""
        projectors = self.spins.projectors
        return np.tensordot(projectors, np.stack([self._sum(k) for k in range(len(projectors))]), 1)

    def _sum(self, pairs: int) -> np.ndarray:
        """⟨Ψ_s|X_k|Ψ_t⟩ for k = `pairs`."""
        while len(self._sums) <= pairs:
            exchanges = self.spins.exchanges(len(self._sums))
            self._sums.append(self.states.backend.to_host(sum(map(self.states.exchange, exchanges))))
        return self._sums[pairs]
