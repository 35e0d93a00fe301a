"""One wavefunction, read through linear functionals of its particles: values, derivatives and slices."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.tensors import along_axis
from gpuicwf.states.grid import GridStates
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.particle import Particle

State = ProductStates | GridStates

_CHUNK_ELEMENTS = 2**21


def backend_of(state: State) -> Backend:
    return state.backend if isinstance(state, GridStates) else state.products.backend


@dataclasses.dataclass(frozen=True)
class Probe:
    """Functionals of one particle: for each axis, host rows (S, points) whose outer product is applied."""

    particle: Particle
    places: np.ndarray
    rows: tuple[np.ndarray, ...]

    @classmethod
    def at(cls, particle: Particle, positions: np.ndarray) -> "Probe":
        """The value at each of the positions (S, axes), by sinc interpolation."""
        axes = particle.grid.axes
        places = (positions - [axis.first for axis in axes]) / [axis.spacing for axis in axes]
        rows = [np.sinc(places[:, k, None] - np.arange(axis.count)) for k, axis in enumerate(axes)]
        return cls(particle, places, tuple(rows))

    def slope(self, axis: int) -> "Probe":
        along = self.particle.grid.axes[axis]
        offset = self.places[:, axis, None] - np.arange(along.count)
        # Close to a grid point the quotient cancels, and its series does not.
        close = np.abs(offset) < 1e-3
        series = np.pi**2 * offset * (np.pi**2 * offset**2 / 30 - 1 / 3)
        quotient = (np.cos(np.pi * offset) - self.rows[axis]) / np.where(close, 1.0, offset)
        return self._with(axis, np.where(close, series, quotient) / along.spacing)

    def kinetic(self, axis: int) -> "Probe":
        return self._with(axis, self.rows[axis] @ self.particle.grid.axes[axis].kinetic(self.particle.mass))

    def weights(self, backend: Backend, chosen: slice) -> Array:
        total, *rest = (backend.to_device(rows[chosen]) for rows in self.rows)
        for rows in rest:
            total = (total[:, :, None] * rows[:, None, :]).reshape(len(total), -1)
        return total

    def _with(self, axis: int, rows: np.ndarray) -> "Probe":
        return dataclasses.replace(self, rows=(*self.rows[:axis], rows, *self.rows[axis + 1 :]))


def read(state: State, probes: Mapping[str, Probe]) -> np.ndarray:
    """Shape (S, points of the one particle without a probe), or (S, 1) if all have one."""
    backend, state = backend_of(state), state if isinstance(state, GridStates) else state.expanded()
    count = max((len(probe.places) for probe in probes.values()), default=1)
    sizes = [probe.particle.grid.size for probe in probes.values()] or [1]
    width = state.amplitudes.size // max(sizes) if isinstance(state, GridStates) else len(state.products)
    chunk, parts = max(1, _CHUNK_ELEMENTS // (width + sum(sizes))), []
    for start in range(0, count, chunk):
        weights = {
            name: probe.weights(backend, slice(start, start + chunk)) for name, probe in probes.items()
        }
        values = _of_grid(state, weights) if isinstance(state, GridStates) else _of_products(state, weights)
        parts.append(backend.to_host(values))
    return np.concatenate(parts)


def _of_products(state: ProductStates, weights: Mapping[str, Array]) -> Array:
    bases, slices = state.products.bases, state.products.slices
    values = (rows @ bases[name].T @ slices[name].T for name, rows in weights.items())
    held = math.prod(values, start=state.coefficients.T)
    free = [name for name in slices if name not in weights]
    return held @ slices[free[0]] @ bases[free[0]] if free else held.sum(axis=1, keepdims=True)


def _of_grid(state: GridStates, weights: Mapping[str, Array]) -> Array:
    backend, names = state.backend, list(state.sizes)
    order = sorted(names, key=lambda name: (name not in weights, -state.sizes[name]))
    values = state.amplitudes.reshape(*state.sizes.values()).transpose([names.index(name) for name in order])
    values = values.reshape(1, -1)
    for name in order[: len(weights)]:
        stack, rows = values.reshape(len(values), state.sizes[name], -1), weights[name]
        values = backend.matmul(rows, stack[0]) if len(stack) == 1 else (rows[:, None, :] @ stack)[:, 0]
    return values


def shifted(state: State, shapes: Mapping[str, Sequence[int]], offsets: Mapping[str, np.ndarray]) -> State:
    """The same function on grids that are moved by `offsets`, in spacings along each axis."""
    backend = backend_of(state)

    def moved(vectors: Array, names: Sequence[str]) -> Array:
        shape = [count for name in names for count in shapes[name]]
        for axis, offset in enumerate(np.concatenate([offsets[name] for name in names]).tolist()):
            points = np.arange(shape[axis])
            matrix = backend.to_device(np.sinc(points[:, None] + offset - points))
            vectors = along_axis(backend, matrix, vectors, shape, axis)
        return vectors

    if isinstance(state, GridStates):
        return dataclasses.replace(state, amplitudes=moved(state.amplitudes, list(shapes)))
    state = state.expanded()
    bases = {name: moved(basis, [name]) for name, basis in state.products.bases.items()}
    return dataclasses.replace(state, products=dataclasses.replace(state.products, bases=bases))
