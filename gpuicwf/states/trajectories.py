"""Independent trajectories with their slices: an ensemble, and not a wavefunction."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpuicwf.backend import Array, Backend
from gpuicwf.states.couplings import couplings_of
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interpolation import cubic_values
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Coupling, Operator

# The points along each axis from which a table is read, and among which a trajectory's density is shared.
CUBIC, LINEAR = 4, 2


@dataclass(frozen=True)
class BohmianEnsemble:
    """One state. A unit slice's square is its particle's density given the others' `places`.

    What is measured is averaged over the exchanges within each of the `groups`.
    """

    backend: Backend
    slices: dict[str, Array]
    places: dict[str, Array]
    shapes: dict[str, tuple[int, ...]]
    weights: Array
    groups: tuple[Group, ...] = ()

    def __len__(self) -> int:
        return 1

    def __getitem__(self, chosen: slice) -> "BohmianEnsemble":
        if not range(1)[chosen]:
            raise IndexError("A swarm is one state.")
        return self

    def norm(self) -> Array:
        return self.weights.sum()[None]

    def probabilities(self, particle: str) -> Array:
        alike = self._alike(particle)
        return sum((self.weights @ self._densities(name))[None] for (name,) in alike) / len(alike)

    def pair_probabilities(self, first: str, second: str) -> Array:
        """The mean of each particle's slices with the other at its trajectories' nearest points."""

        def given(held: str, free: str) -> Array:
            there = self.backend.xp.arange(self.slices[held].shape[1])[:, None] == self.nearest(held)
            return (there * self.weights) @ self._densities(free)

        alike = self._alike(first, second)
        return sum((given(a, b) + given(b, a).T)[None] for a, b in alike) / (2 * len(alike))

    def single(self, index: int) -> "BohmianEnsemble":
        return self[index : index + 1]

    def expect(self, operator: Operator) -> Array:
        """A coupling is averaged over which of its particles is taken from its slice."""
        backend = self.backend
        total = operator.constant * self.norm()
        for name, table in operator.one_body.items():
            total = total + self.probabilities(name) @ backend.to_device(table)
        for coupling in couplings_of(backend, operator):
            alike = self._alike(*coupling.factors)
            exchanged = (dict(zip(names, coupling.factors.values(), strict=True)) for names in alike)
            total = total + sum(map(self._mean, exchanged)) / len(alike)
        return total

    def _mean(self, factors: dict[str, Array]) -> Array:
        values = {
            i: cubic_values(self.backend, f, self.places[i], self.shapes[i]) for i, f in factors.items()
        }
        total = 0.0
        for name, factor in factors.items():
            others = math.prod(value for other, value in values.items() if other != name)
            total = total + self.weights @ (self._densities(name) @ factor.T * others).sum(axis=1)
        return total / len(factors)

    def _alike(self, *names: str) -> list[tuple[str, ...]]:
        """Every way in which identical particles can stand in for those named."""
        members = {name: group.names for group in self.groups for name in group.names}
        choices = itertools.product(*(members.get(name, (name,)) for name in names))
        return [chosen for chosen in choices if len(set(chosen)) == len(names)]

    def nearest(self, particle: str) -> Array:
        """The flat index of the grid point nearest to each trajectory."""
        xp, index = self.backend.xp, 0
        for axis, count in enumerate(self.shapes[particle]):
            index = index * count + xp.clip(xp.rint(self.places[particle][:, axis]), 0, count - 1)
        return xp.rint(index).astype(xp.int64)

    def _densities(self, particle: str) -> Array:
        return self.backend.xp.abs(self.slices[particle]) ** 2


@dataclass(frozen=True)
class EhrenfestEnsemble:
    """One state. `positions` has shape (trajectories, axes) for each classical particle in `grids`."""

    quantum: Any
    orbitals: list[Array]
    grids: Mapping[str, Grid]
    positions: Mapping[str, Array]
    weights: Array

    def __len__(self) -> int:
        return 1

    def __getitem__(self, chosen: slice) -> "EhrenfestEnsemble":
        if not range(1)[chosen]:
            raise IndexError("A bundle of trajectories is one state.")
        return self

    def single(self, index: int) -> "EhrenfestEnsemble":
        return self[index : index + 1]

    def norm(self) -> Array:
        return self.weights.sum()[None]

    def expect(self, operator: Operator) -> Array:
        backend = self.quantum.backend
        terms = [
            Coupling({name: backend.to_device(table[None])}) for name, table in operator.one_body.items()
        ]
        total = operator.constant * self.norm()
        for term in terms + couplings_of(backend, operator):
            quantum = {name: factor for name, factor in term.factors.items() if name not in self.grids}
            values = self.quantum.means(self.orbitals, quantum) if quantum else 1.0
            for name in (name for name in term.factors if name in self.grids):
                indices, shares = self.stencil([name], CUBIC)
                values = values * (term.factors[name].T[indices] * shares[:, :, None]).sum(axis=1)
            total = total + (self.weights @ values).sum()
        return total

    def probabilities(self, particle: str) -> Array:
        return (self.weights @ self._each(particle))[None]

    def pair_probabilities(self, first: str, second: str) -> Array:
        if first in self.grids or second in self.grids:
            return ((self._each(first).T * self.weights) @ self._each(second))[None]
        each = self.quantum.probabilities(self.orbitals, first, second)
        return (self.weights @ each.reshape(len(each), -1)).reshape(1, *each.shape[1:])

    def on_grid(self) -> GridStates:
        """The quantum particles' state in each trajectory."""
        return self.quantum.on_grid(self.orbitals)

    def stencil(self, names: Sequence[str], width: int) -> tuple[Array, Array]:
        """Flat indices in the joint grid of `names`, and Lagrange weights, both (trajectories, nodes)."""
        xp, rows = self.quantum.backend.xp, len(self.weights)
        indices, shares = xp.zeros((rows, 1), dtype=xp.int64), xp.ones((rows, 1))
        for name in names:
            for k, axis in enumerate(self.grids[name].axes):
                place = xp.clip((self.positions[name][:, k] - axis.first) / axis.spacing, 0, axis.count - 1)
                first = xp.clip(xp.floor(place) - (width // 2 - 1), 0, axis.count - width)
                offset, nodes = place - first, first.astype(xp.int64)[:, None] + xp.arange(width)
                along = [
                    math.prod((offset - m) / (n - m) for m in range(width) if m != n) for n in range(width)
                ]
                indices = (indices[:, :, None] * axis.count + nodes[:, None, :]).reshape(rows, -1)
                shares = (shares[:, :, None] * xp.stack(along, axis=1)[:, None, :]).reshape(rows, -1)
        return indices, shares

    def histogram(self, names: Sequence[str]) -> Array:
        """Each trajectory shared among the nearest points of the joint grid, (trajectories, points)."""
        xp, (indices, shares) = self.quantum.backend.xp, self.stencil(names, LINEAR)
        found = xp.zeros((len(indices), math.prod(self.grids[name].size for name in names)))
        found[xp.arange(len(indices))[:, None], indices] = shares
        return found

    def _each(self, name: str) -> Array:
        return (
            self.histogram([name]) if name in self.grids else self.quantum.probabilities(self.orbitals, name)
        )
