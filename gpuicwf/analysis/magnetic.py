"""A state in a magnetic field, in the gauge in which it can be read between grid points."""

import warnings

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.errors import AccuracyWarning
from gpuicwf.primitives.grid_hamiltonian import smooth_gauge
from gpuicwf.states.interface import States
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.system import System

_DEGREE = 5
# The probability that may lie where the state's phase turns too fast for the grid.
_NOTICEABLE = 1e-6


class Gauge:
    """For one particle, Ψ = exp(iχ) Φ. However fast the given gauge turns Ψ's phase, Φ is smooth."""

    def __init__(self, system: System, name: str, probabilities: np.ndarray) -> None:
        particle = system.particles[name]
        self._grid, angles = particle.grid, system.gauge_phases(name) or []
        self._given = system.vector_potential_on(name) or []
        density, axes = probabilities.reshape(self._grid.shape) / (probabilities.sum() or 1), self._grid.axes
        marginals = [np.moveaxis(density, k, 0).reshape(a.count, -1).sum(axis=1) for k, a in enumerate(axes)]
        self.chi, _ = smooth_gauge(Backend(), angles, [a.kinetic(particle.mass) for a in axes], marginals)
        self._left = [angle - self.chi for angle in angles]
        turns = [np.abs(np.diff(left.reshape(density.shape), axis=k)) for k, left in enumerate(self._left)]
        if sum(np.delete(density, 0, k)[turn > np.pi].sum() for k, turn in enumerate(turns)) > _NOTICEABLE:
            warnings.warn(
                f"{name} is spread over so much magnetic flux that its values between grid points, and its "
                "derivatives, are unreliable. Use more points.",
                AccuracyWarning,
                stacklevel=2,
            )

    def phase(self, places: np.ndarray) -> np.ndarray:
        """exp(iχ) at `places` [position, axis]. Like the two below, it returns [position, 1]."""
        return np.exp(1j * between_points(self._grid, self.chi, places))

    def potential(self, axis: int, places: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The qA − ∇χ that Φ feels along an axis, or its derivative along the same."""
        return between_points(self._grid, self._left[axis], places, axis, 1 + derivative)

    def slope(self, axis: int, places: np.ndarray) -> np.ndarray:
        """∇χ along an axis."""
        return between_points(self._grid, self._given[axis], places) - self.potential(axis, places)


def gauges_of(system: System, state: States) -> dict[str, Gauge]:
    """The gauge of each particle that feels a vector potential. Identical ones share theirs."""
    first = {name: group.names[0] for group in system.groups for name in group.names}
    gauges: dict[str, Gauge] = {}
    for name in system.particles:
        if first.get(name) in gauges:
            gauges[name] = gauges[first[name]]
        elif system.gauge_phases(name) is not None:
            gauges[name] = Gauge(system, name, state.backend.to_host(state.probabilities(name))[0])
    return gauges


def between_points(
    grid: Grid, table: np.ndarray, places: np.ndarray, axis: int = 0, order: int = 0
) -> np.ndarray:
    """A table's derivative along an axis, between points. Sinc functions would need it to vanish outside."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    coefficients, knots, degrees = table.reshape(grid.shape), [], []
    for k, along in enumerate(grid.axes):
        spline = make_interp_spline(along.points, coefficients, min(_DEGREE, along.count - 1), axis=k)
        coefficients = np.moveaxis(spline.c, 0, k)
        knots.append(spline.t)
        degrees.append(spline.k)
    orders = np.array([order * (k == axis) for k in range(len(grid.axes))])
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))(places, nu=orders)[:, None]
