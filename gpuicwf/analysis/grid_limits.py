"""Whether a state has reached the limits of its grid: the ends, or the highest momentum that it holds."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axis
from gpuicwf.context import Context
from gpuicwf.states.interface import States
from gpuicwf.system.ends import is_held, misplaced_ends
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.groups import species_of
from gpuicwf.system.operator import Coupling, LocalOperator, Operator
from gpuicwf.system.system import System

# How the two kinds of warning begin.
AT_THE_EDGE, TOO_COARSE = "The density reaches the edge of the grid", "The grid is too coarse"
_TOUCHING = 1e-6
# The share of an axis's waves, the shortest ones, that is watched.
_BAND = 0.15
# With this probability in them, an oscillator's energy errs by about a thousandth of its quantum.
_UNRESOLVED = 3e-4


class ShortWaves(LocalOperator):
    """The projector on the shortest waves along one axis, of the kinetic momentum p − qA."""

    def __init__(self, backend: Backend, system: System, name: str, axis: int) -> None:
        grid, angles = system.particles[name].grid, system.gauge_phases(name)
        # There are two at least, so that states of either parity are seen.
        self.values = grid.axes[axis].shortest_waves(max(2, round(_BAND * grid.shape[axis])))[None]
        self._phase = None if angles is None else backend.to_device(np.exp(1j * angles[axis]))
        self._backend, self._shape, self._axis = backend, grid.shape, axis

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        image = along_axis(self._backend, self.values[0].T, self._short(slices), self._shape, self._axis)
        return (image if self._phase is None else image * self._phase)[None, :, points]

    def between(self, backend: Backend, functions: Array) -> Array:
        short = self._short(functions)
        return (short.conj() @ short.T)[None]

    def _short(self, slices: Array) -> Array:
        slices = slices if self._phase is None else slices * self._phase.conj()
        return along_axis(self._backend, self.values[0], slices, self._shape, self._axis)


class GridLimits:
    """Keeps the largest probability at each particle's `edges` and each axis's highest `momenta`.

    With `absorbing`, a particle that has an absorber may reach its edges.
    """

    def __init__(self, context: Context, system: System, absorbing: bool = False) -> None:
        self.context, particles = context, system.few.particles
        self._system, self._absorbing = system, absorbing
        self.edges: dict[str, float] = {}
        self.momenta: dict[str, float] = {}
        # Made once, since a solver may prepare a large matrix for each operator that it meets.
        edges = {i: _open_edge(system, i) for i, p in particles.items() if not (absorbing and p.absorber)}
        edges = {name: edge for name, edge in edges.items() if edge.any()}
        self._all_edges = Operator(one_body=edges)
        self._each_edge = {name: Operator(one_body={name: edge}) for name, edge in edges.items()}
        # Identical particles cannot be told apart, so the first stands for all.
        self._axes: dict[str, tuple[Axis, Coupling]] = {}
        for names, _ in species_of(particles, system.few.groups):
            for k, axis in enumerate(() if (grid := particles[names[0]].grid).is_discrete else grid.axes):
                label = " and ".join(particles[name].grid.coordinate_names(name)[k] for name in names)
                waves = ShortWaves(context.backend, system, names[0], k)
                self._axes[label] = axis, Coupling({names[0]: waves}).on(context.backend)

    def check(self, states: States) -> None:
        """Measure some states, and keep the largest probabilities so far."""
        classical = states.classical
        quantum = {label: t for label, (_, t) in self._axes.items() if not t.factors.keys() & classical}
        each = {label: Operator(products=[term]) for label, term in quantum.items()}
        with self.context.stage("observables"):
            _keep_largest(self.momenta, states, Operator(products=list(quantum.values())), each, _UNRESOLVED)
            _keep_largest(self.edges, states, self._all_edges, self._each_edge, _TOUCHING)

    def report(self) -> None:
        """Warn of each limit that was reached."""
        if reached := {name: p for name, p in self.edges.items() if p > _TOUCHING}:
            listed = ", ".join(f"{name} (probability {p:.1e})" for name, p in reached.items())
            advice = self._advice(max(reached, key=lambda name: reached[name]))
            self.context.warn(f"{AT_THE_EDGE} for {listed}, where it is reflected as by a wall. {advice}")
        coarse = [
            f"{label} (probability {probability:.1e} {_limit_of(axis)}; "
            f"try {math.ceil(1.5 * axis.count)} points for {axis.count})"
            for label, (axis, _) in self._axes.items()
            if (probability := self.momenta.get(label, 0.0)) > _UNRESOLVED
        ]
        if coarse:
            self.context.warn(
                f"{TOO_COARSE} for the momenta of {', '.join(coarse)}. Use more points over the same range."
            )

    def _advice(self, name: str) -> str:
        if is_held(self._system, name):
            return "Widen the grid" + ", or give the particle an absorber" * self._absorbing + "."
        grid = self._system.particles[name].grid
        x, axis = grid.coordinate_names(name)[0], grid.axes[0]
        return (
            f"No well holds {name}, so the grid's ends set the result. If a box or a ring is meant, give "
            f'the grid kind = "box" or "periodic", or add walls as in inf*(({x} < {axis.first:g}) + ({x} > '
            f"{axis.last:g}))."
            + " If it should travel on, give it more room or an absorber."
            * self._absorbing
        )


def _limit_of(axis: Axis) -> str:
    return (
        f"near the limit of {math.pi / axis.spacing:.3g}"
        if axis.even
        else "in the last functions of its basis"
    )


def _open_edge(system: System, name: str) -> np.ndarray:
    """1 at the points next to an end of the grid, unless the potential has a wall or a pole there."""
    grid, edges = system.particles[name].grid, []
    for k, axis in enumerate(grid.axes):
        first, last = np.isfinite(misplaced_ends(system, name, k))
        edges.append(axis.edge() & ~np.where(np.arange(axis.count) < axis.count / 2, first, last))
    return 1.0 * functools.reduce(np.logical_or.outer, edges).ravel()


def _keep_largest(
    largest: dict[str, float], states: States, total: Operator, each: Mapping[str, Operator], floor: float
) -> None:
    """Raise `largest` to the means of `each`, unless their `total` is below `floor`, as it mostly is."""
    if each and float(states.expect(total).max()) > floor:
        for label, operator in each.items():
            largest[label] = max(float(states.expect(operator).max()), largest.get(label, 0.0))
