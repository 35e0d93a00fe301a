"""Whether a state has reached the limits of its grid: the ends, or the highest momentum that it holds."""

import math
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.linalg.tensors import along_axis
from gpuicwf.states.interface import States
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.groups import species_of
from gpuicwf.system.operator import Coupling, LocalOperator, Operator
from gpuicwf.system.system import System

_AT_THE_EDGE = 1e-6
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
        self.context, particles = context, system.particles
        self.edges: dict[str, float] = {}
        self.momenta: dict[str, float] = {}
        # Made once, since a solver may prepare a large matrix for each operator that it meets.
        edges = {i: 1.0 * p.grid.edge() for i, p in particles.items() if not (absorbing and p.absorber)}
        self._all_edges = Operator(one_body=edges)
        self._each_edge = {name: Operator(one_body={name: edge}) for name, edge in edges.items()}
        # Identical particles cannot be told apart, so the first stands for all.
        self._axes: dict[str, tuple[Axis, Coupling]] = {}
        for names, _ in species_of(particles, system.groups):
            for k, axis in enumerate(particles[names[0]].grid.axes):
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
            _keep_largest(self.edges, states, self._all_edges, self._each_edge, _AT_THE_EDGE)

    def report(self) -> None:
        """Warn of each limit that was reached."""
        if reached := [f"{name} (probability {p:.1e})" for name, p in self.edges.items() if p > _AT_THE_EDGE]:
            self.context.warn(
                f"The density reaches the edge of the grid for {', '.join(reached)}, "
                "where it is reflected as by a wall. Widen the grid."
            )
        coarse = [
            f"{label} (probability {probability:.1e} near the limit of {math.pi / axis.spacing:.3g}; "
            f"try {math.ceil(1.5 * axis.count)} points for {axis.count})"
            for label, (axis, _) in self._axes.items()
            if (probability := self.momenta.get(label, 0.0)) > _UNRESOLVED
        ]
        if coarse:
            self.context.warn(
                f"The grid is too coarse for the momenta of {', '.join(coarse)}. "
                "Use more points over the same range."
            )


def _keep_largest(
    largest: dict[str, float], states: States, total: Operator, each: Mapping[str, Operator], floor: float
) -> None:
    """Raise `largest` to the means of `each`, unless their `total` is below `floor`, as it mostly is."""
    if each and float(states.expect(total).max()) > floor:
        for label, operator in each.items():
            largest[label] = max(float(states.expect(operator).max()), largest.get(label, 0.0))
