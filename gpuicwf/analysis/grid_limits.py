"""Whether a state has reached the end of a grid, where it is reflected."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.states.elements import ReducedOperator
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.products import species_of
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.trajectories import BohmianEnsemble
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

_NOTICEABLE = 1e-6
# The share of an axis's standing waves, the shortest ones, that is watched.
_BAND = 0.15
# With this probability in them, an oscillator's energy errs by about a thousandth of its quantum.
_UNRESOLVED = 3e-4


class GridLimits:
    """Keeps each particle's largest probability at its grid's edge, and doubts the result if it is large.

    The edges in momentum are watched with those in position.
    """

    def __init__(self, context: Context, system: System, absorbing: bool = False) -> None:
        """With `absorbing`, the particles that have an absorber are not watched."""
        self.context = context
        watched = {name: p for name, p in system.particles.items() if not (absorbing and p.absorber)}
        edges = {name: particle.grid.edge() * 1.0 for name, particle in watched.items()}
        # Made once, since a solver may prepare a large matrix for each operator that it meets.
        self._all_edges = Operator(one_body=edges)
        self._edges = {name: Operator(one_body={name: edge}) for name, edge in edges.items()}
        self._largest: dict[str, float] = {}
        self._momenta = MomentumWatch(context, system)

    def look(self, states: States) -> None:
        self._momenta.look(states)
        if not self._edges:
            return
        with self.context.stage("observables"):
            if float(states.expect(self._all_edges).max()) <= _NOTICEABLE:
                return
            for name, edge in self._edges.items():
                probability = float(states.expect(edge).max())
                self._largest[name] = max(probability, self._largest.get(name, 0.0))

    def report(self) -> None:
        reached = [f"{name} (probability {p:.1e})" for name, p in self._largest.items() if p > _NOTICEABLE]
        if reached:
            self.context.warn(
                f"The density reaches the edge of the grid for {', '.join(reached)}, "
                "where it is reflected as by a wall. Widen the grid."
            )
        self._momenta.report()


class _Direction(NamedTuple):
    """One axis of a particle, or of identical ones, which cannot be told apart."""

    names: tuple[str, ...]
    axis: int


class MomentumWatch:
    """Keeps the largest probability in each axis's shortest waves, and doubts the result if it is large.

    The waves are sines that vanish just outside the grid, so a state that leans on a wall is still smooth.
    Ehrenfest's trajectories are not watched.
    """

    def __init__(self, context: Context, system: System) -> None:
        self.context, self.system = context, system
        groups = species_of(system.particles, system.groups)
        self._directions = {
            " and ".join(labels): _Direction(names, axis)
            for names, _ in groups
            for axis, labels in enumerate(
                zip(*(system.particles[name].grid.coordinate_names(name) for name in names), strict=True)
            )
        }
        self._waves: dict[int, Array] = {}
        self._largest: dict[str, float] = {}

    def look(self, states: States) -> None:
        if not isinstance(states, ProductStates | GridStates | BohmianEnsemble):
            return
        with self.context.stage("observables"):
            if (total := self._probability(states, list(self._directions.values()))) <= _UNRESOLVED:
                return
            for label, direction in self._directions.items():
                own = total if len(self._directions) == 1 else self._probability(states, [direction])
                self._largest[label] = max(own, self._largest.get(label, 0.0))

    def report(self) -> None:
        coarse = []
        for label, probability in self._largest.items():
            if probability > _UNRESOLVED:
                names, axis = self._directions[label]
                own = self.system.particles[names[0]].grid.axes[axis]
                coarse.append(
                    f"{label} (probability {probability:.1e} near the limit of "
                    f"{math.pi / own.spacing:.3g}; try {math.ceil(1.5 * own.count)} points for {own.count})"
                )
        if coarse:
            self.context.warn(
                f"The grid is too coarse for the momenta of {', '.join(coarse)}. "
                "Use more points over the same range."
            )

    def _probability(
        self, states: ProductStates | GridStates | BohmianEnsemble, directions: Sequence[_Direction]
    ) -> float:
        """Summed over the directions, in the state where that is largest."""
        parts = [(name, axis, 1 / len(names)) for names, axis in directions for name in names]
        if isinstance(states, ProductStates):
            matrices: dict[str, Array] = {}
            for name, axis, share in parts:
                short = self._short(name, axis, states.products.bases[name])
                matrices[name] = matrices.get(name, 0.0) + share * (short.conj() @ short.T)
            operator = ReducedOperator(0.0, [{name: matrix[None]} for name, matrix in matrices.items()])
            return float(operator.expect(states.products, states.coefficients).max())
        total: Array = 0.0
        for name, axis, share in parts:
            if isinstance(states, BohmianEnsemble):
                each = (abs(self._short(name, axis, states.slices[name])) ** 2).sum(axis=1)
                total = total + share * (states.weights * each).sum()
            else:
                later = math.prod(list(states.sizes.values())[list(states.sizes).index(name) + 1 :])
                total = total + share * (abs(self._short(name, axis, states.amplitudes, later)) ** 2).sum(
                    axis=1
                )
        return float(total.max())

    def _short(self, name: str, axis: int, rows: Array, later: int = 1) -> Array:
        """Each row's amplitudes in the shortest waves. The particle's points lie `later` apart in a row."""
        backend, grid = self.context.backend, self.system.particles[name].grid
        values, count = rows.reshape(-1, grid.size, later), grid.shape[axis]
        if (angles := self.system.gauge_phases(name)) is not None:
            # What is left turns with the kinetic momentum p − qA, which is all that the grid must resolve.
            values = values * backend.to_device(np.exp(-1j * angles[axis])[:, None])
        if count not in self._waves:
            self._waves[count] = backend.to_device(_shortest_waves(count))
        inner = later * math.prod(grid.shape[axis + 1 :])
        if inner == 1:
            return (values.reshape(-1, count) @ self._waves[count].T).reshape(len(rows), -1)
        return backend.matmul(self._waves[count], values.reshape(-1, count, inner)).reshape(len(rows), -1)


def _shortest_waves(count: int) -> np.ndarray:
    """Orthonormal rows. There are two at least, so that states of either parity are seen."""
    numbers = np.arange(count - max(2, round(_BAND * count)), count) + 1
    return np.sin(np.pi * np.outer(numbers, np.arange(1, count + 1)) / (count + 1)) * math.sqrt(
        2 / (count + 1)
    )
