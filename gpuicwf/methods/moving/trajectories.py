"""Bohmian trajectories, and the conditional potentials that they set for their slices."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import unknown
from gpuicwf.methods.moving.fitting import Slices
from gpuicwf.primitives.conditional import conditional_slices
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.grid import cubic_values
from gpuicwf.system.operator import Coupling
from gpuicwf.system.system import System

# Added to a unit slice's |ψ|², in units of its mean: it keeps the velocity finite at a node.
_NODE = 1e-6
_SLICE_RESIDUAL = 1e-4


class Trajectories:
    """`places[i]` has shape (products, axes), in units of the grid's spacing from its first point."""

    def __init__(self, backend: Backend, system: System, places: Slices) -> None:
        self.backend, self.places, particles = backend, dict(places), system.particles
        self._grids = {name: particle.grid for name, particle in particles.items()}
        self.shapes = {name: particle.grid.shape for name, particle in particles.items()}

        def by_axis(value: Callable[..., float]) -> dict[str, Array]:
            tables = {i: [value(axis, p) for axis in p.grid.axes] for i, p in particles.items()}
            return {name: backend.xp.stack([backend.xp.full((), v) for v in t]) for name, t in tables.items()}

        self._mobility = by_axis(lambda axis, particle: 1 / (particle.mass * axis.spacing**2))
        self._last = by_axis(lambda axis, _: axis.count - 1.0)
        self._first, self._spacing = by_axis(lambda a, _: a.first), by_axis(lambda a, _: a.spacing)
        # qA in units of the inverse spacing, shape (axes, points).
        self._gauges = {
            name: backend.to_device(np.stack(parts)) * self._spacing[name][:, None]
            for name in particles
            if (parts := system.vector_potential_on(name)) is not None
        }

    def positions(self, places: Slices | None = None) -> dict[str, Array]:
        return {i: self._first[i] + self._spacing[i] * p for i, p in (places or self.places).items()}

    def slices_through(self, state: States, places: Slices) -> dict[str, Array]:
        """The state's conditional wavefunctions at the places (Eq. 23), each of norm 1."""
        xp = self.backend.xp
        rows = {i: self._grids[i].interpolation(at, xp) for i, at in self.positions(places).items()}
        found = state.slices_through(rows, rows).items()
        return {
            i: part * (1 / xp.maximum(xp.linalg.norm(part, axis=1), 1e-150))[:, None] for i, part in found
        }

    def velocities(self, guides: Slices, places: Slices) -> dict[str, Array]:
        """(Im(∇ψ/ψ) − qA)/m of each unit guide at its own place."""
        guides = {**guides, **{name: self._gauged(name, guides[name], places[name]) for name in self._gauges}}
        return {
            name: self._mobility[name]
            * self.backend.fused.bohmian_velocity(guides[name], places[name], shape, _NODE / math.prod(shape))
            for name, shape in self.shapes.items()
        }

    def _gauged(self, name: str, guides: Array, places: Array) -> Array:
        """Each guide in a gauge in which A vanishes at its place, so that a large A cannot alias."""
        xp, shape = self.backend.xp, self.shapes[name]
        momenta = cubic_values(self.backend.xp, self._gauges[name], places, shape)
        for axis, count in enumerate(shape):
            waves = xp.exp(-1j * momenta[:, axis, None] * xp.arange(count))
            guides = guides.reshape(len(places), math.prod(shape[:axis]), count, -1) * waves[:, None, :, None]
        return guides.reshape(len(places), -1)

    def inside(self, places: Slices) -> dict[str, Array]:
        xp = self.backend.xp
        return {name: xp.minimum(xp.maximum(part, 0.0), self._last[name]) for name, part in places.items()}

    def moved(self, places: Slices, velocities: Slices, dt: float) -> dict[str, Array]:
        return self.inside({name: part + dt * velocities[name] for name, part in places.items()})

    def advance(
        self, before: Callable[[Slices], Slices], after: Callable[[Slices], Slices], dt: float
    ) -> None:
        """Heun's rule. `before` and `after` give the guides for some places, at the two ends of the time."""
        first = self.velocities(before(self.places), self.places)
        ahead = self.moved(self.places, first, dt)
        second = self.velocities(after(ahead), ahead)
        self.places = self.moved(self.places, {name: first[name] + second[name] for name in first}, dt / 2)

    def strengths(self, coupling: Coupling) -> dict[str, Array]:
        """For each particle, the others' factors at their places: (products, rank)."""
        values = {
            name: cubic_values(self.backend.xp, factor, self.places[name], self.shapes[name])
            for name, factor in coupling.tables.items()
        }
        return {name: math.prod(v for other, v in values.items() if other != name) for name in values}

    def potentials(self, couplings: Iterable[Coupling]) -> dict[str, Array]:
        """W with the others at their places, (products, points)."""
        xp = self.backend.xp
        total = {i: xp.zeros((len(self.places[i]), math.prod(shape))) for i, shape in self.shapes.items()}
        for coupling in couplings:
            for name, strengths in self.strengths(coupling).items():
                total[name] += strengths @ coupling.tables[name]
        return total

    def kicked(self, slices: Slices, coupling: Coupling, dt: float) -> dict[str, Array]:
        """The slices after their conditional potentials from one coupling have acted for `dt`."""
        kicked = dict(slices)
        for name, strengths in self.strengths(coupling).items():
            kicked[name] = self.backend.fused.conditional_phase(
                slices[name], coupling.tables[name], strengths, dt
            )
        return kicked


def mirrored_axes(system: System, mirror: Sequence[str]) -> dict[str, list[bool]]:
    names = {name: particle.grid.coordinate_names(name) for name, particle in system.particles.items()}
    known = [coordinate for coordinates in names.values() for coordinate in coordinates]
    for coordinate in mirror:
        if coordinate not in known:
            raise unknown("coordinate in mirror:", coordinate, known)
    return {name: [coordinate in mirror for coordinate in coordinates] for name, coordinates in names.items()}


def draw_places(
    system: System, state: ProductStates, count: int, mirror: Sequence[str], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Shape (count, axes). With `mirror`, every second sample is the one before, reflected."""
    drawn = math.ceil(count / 2) if mirror else count
    places, flips = {}, mirrored_axes(system, mirror)
    for name, points in state.draw(drawn, random).items():
        shape = system.particles[name].grid.shape
        last = np.array(shape) - 1
        spread = (
            np.stack(np.unravel_index(points, shape), 1) + random.uniform(-0.5, 0.5, (drawn, len(shape)))
        ).clip(0, last)
        if mirror:
            spread = np.stack([spread, np.where(flips[name], last - spread, spread)], 1).reshape(
                -1, len(shape)
            )
        places[name] = spread[:count]
    return places


def eigenstate_slices(hamiltonian: Hamiltonian, paths: Trajectories, levels: int) -> ProductStates:
    """`paths` holds each sample `levels` times in a row. Its copies get the lowest levels in turn."""
    xp, slices = hamiltonian.backend.xp, {}
    for name, potentials in paths.potentials(hamiltonian.couplings).items():
        own = hamiltonian.one_body[name]
        empty = xp.zeros((0, own.size))
        basis, found = conditional_slices(own, potentials[::levels], levels, empty, _SLICE_RESIDUAL)
        slices[name] = (found.reshape(-1, len(basis)) @ basis).astype(complex)
    return ProductStates.of(hamiltonian.backend, slices, xp.zeros(len(slices[name])))
