"""The functions on the full grid that have the exchange symmetry of a system's groups."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Operator
from gpuicwf.system.particle import Particle


class ExchangeSubspace:
    """Vectors are flat rows over all particles. `alike[k]` is the first axis that exchanges with axis k."""

    def __init__(self, backend: Backend, particles: Mapping[str, Particle], groups: Sequence[Group]) -> None:
        self.backend, names = backend, list(particles)
        self._sizes = [particle.grid.size for particle in particles.values()]
        self._groups = [([names.index(name) for name in group.names], group.sign) for group in groups]
        first = {name: group.names[0] for group in groups for name in group.names}
        axes = [(name, k) for name in names for k in range(len(particles[name].grid.axes))]
        self.alike = [axes.index((first.get(name, name), k)) for name, k in axes]
        self.dimension = math.prod(s for name, s in zip(names, self._sizes, strict=True) if name not in first)
        for members, sign in self._groups:
            points = self._sizes[members[0]]
            self.dimension *= math.comb(points + (len(members) - 1) * (sign > 0), len(members))

    def project(self, vectors: Array) -> Array:
        """A function of the right symmetry in k particles gets it in one more by k transpositions."""
        total = vectors.reshape(len(vectors), *self._sizes)
        for members, sign in self._groups:
            combine = self.backend.xp.add if sign > 0 else self.backend.xp.subtract
            for k, newest in enumerate(members[1:], 1):
                share = total / (k + 1)
                total = combine(share, share.swapaxes(members[0] + 1, newest + 1))
                for earlier in members[1:k]:
                    combine(total, share.swapaxes(earlier + 1, newest + 1), out=total)
        return total.reshape(vectors.shape)

    @functools.cached_property
    def ordered(self) -> Array:
        """The flat indices at which each group's own indices ascend. Their projections are orthogonal."""
        indices, kept = np.indices(self._sizes, sparse=True), np.ones(self._sizes, dtype=bool)
        for members, sign in self._groups:
            for left, right in itertools.pairwise(members):
                kept &= indices[left] + (sign < 0) <= indices[right]
        return self.backend.to_device(np.flatnonzero(kept))

    def basis(self) -> Array:
        """Real orthonormal rows, (dimension, points)."""
        xp = self.backend.xp
        rows = xp.zeros((self.dimension, math.prod(self._sizes)))
        rows[xp.arange(self.dimension), self.ordered] = 1
        rows = self.project(rows)
        return rows / xp.linalg.norm(rows, axis=1)[:, None]


@dataclass(frozen=True)
class GridStates:
    """Flat amplitudes (states, points) on the full grid of particles with the given `sizes`."""

    backend: Backend
    sizes: dict[str, int]
    amplitudes: Array

    def __len__(self) -> int:
        return len(self.amplitudes)

    def __getitem__(self, chosen: slice) -> "GridStates":
        return GridStates(self.backend, self.sizes, self.amplitudes[chosen])

    def norm(self) -> Array:
        return self._squared().sum(axis=1)

    def expect(self, operator: Operator) -> Array:
        return self._squared() @ on_full_grid(self.backend, self.sizes, operator)

    def probabilities(self, particle: str) -> Array:
        others = tuple(axis for axis, name in enumerate(self.sizes, 1) if name != particle)
        return self._squared().reshape(len(self), *self.sizes.values()).sum(axis=others)

    def pair_probabilities(self, first: str, second: str) -> Array:
        names = list(self.sizes)
        joint = self._squared().reshape(len(self), *self.sizes.values())
        joint = joint.sum(axis=tuple(k for k, name in enumerate(names, 1) if name not in (first, second)))
        return joint if names.index(first) < names.index(second) else joint.transpose(0, 2, 1)

    def single(self, index: int) -> "GridStates":
        return GridStates(self.backend, self.sizes, self.amplitudes[index : index + 1].copy())

    def _squared(self) -> Array:
        return (self.amplitudes * self.amplitudes.conj()).real


def on_full_grid(backend: Backend, sizes: dict[str, int], operator: Operator) -> Array:
    """The operator's value at every point, from its tables as they are, with no factorisation."""

    def spread(table: Any, *names: str) -> Array:
        return backend.to_device(np.asarray(table)).reshape(
            [s if n in names else 1 for n, s in sizes.items()]
        )

    total = backend.xp.full(tuple(sizes.values()), operator.constant, dtype=float)
    for name, table in operator.one_body.items():
        total += spread(table, name)
    for names, pair in operator.pairs.items():
        total += spread(pair, *names)
    for names, factors in operator.products.items():
        for row in zip(*factors, strict=True):
            total += math.prod(spread(table, name) for table, name in zip(row, names, strict=True))
    return total.ravel()


def draw_from_grid(state: GridStates, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each particle's flat grid index in each sample, from the first of the states."""
    cumulative = np.cumsum(np.abs(state.backend.to_host(state.amplitudes[0])) ** 2)
    quantiles = (random.permutation(count) + random.random(count)) / count
    points = np.searchsorted(cumulative, quantiles * cumulative[-1], "right")
    return dict(zip(state.sizes, np.unravel_index(points, list(state.sizes.values())), strict=True))
