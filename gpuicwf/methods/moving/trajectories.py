"""Bohmian trajectories: their sampling, their velocities and the conditional potentials that they set."""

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
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.grids.stencil import LagrangeStencil
from gpuicwf.system.operator import Coupling
from gpuicwf.system.system import System

# Added to a unit slice's |ψ|², in units of its mean: it keeps the velocity finite at a node.
_NODE = 1e-6
_SLICE_RESIDUAL = 1e-4


class Trajectories:
    """One trajectory for each product. `places[i]` is [product, axis], in spacings from the first point."""

    def __init__(self, backend: Backend, system: System, places: Slices) -> None:
        self.backend, self.places, particles = backend, dict(places), system.particles
        self._grids = {name: particle.grid for name, particle in particles.items()}
        self.shapes = {name: particle.grid.shape for name, particle in particles.items()}
        self._stencils = {name: LagrangeStencil(backend, shape) for name, shape in self.shapes.items()}
        self._indices = backend.xp.arange(max(map(max, self.shapes.values())), dtype=float)

        def by_axis(value: Callable[..., float]) -> dict[str, Array]:
            tables = {i: [value(axis, p) for axis in p.grid.axes] for i, p in particles.items()}
            return {name: backend.to_device(np.array(table, dtype=float)) for name, table in tables.items()}

        self._mobility = by_axis(lambda axis, particle: 1 / (particle.mass * axis.spacing**2))
        self._least, self._most = (by_axis(lambda axis, _, end=end: _room(axis)[end]) for end in (0, 1))
        self._turn = by_axis(lambda axis, _: axis.count * axis.periodic)
        self._first, self._spacing = by_axis(lambda a, _: a.points[0]), by_axis(lambda a, _: a.spacing)
        # qA in units of the inverse spacing, as [axis, point].
        self._gauges = {
            name: backend.to_device(np.stack(parts)) * self._spacing[name][:, None]
            for name in particles
            if (parts := system.vector_potential_on(name)) is not None
        }

    def positions(self, places: Slices | None = None) -> dict[str, Array]:
        """The coordinates [product, axis] of these places, or of the present ones."""
        return {i: self._first[i] + self._spacing[i] * p for i, p in (places or self.places).items()}

    def slices_through(self, state: States, places: Slices) -> dict[str, Array]:
        """The state's conditional wavefunctions at the places (Eq. 23), each of norm 1."""
        rows = {name: self._interpolation(name, at) for name, at in places.items()}
        return {
            i: self.backend.fused.unit_rows(part)[1] for i, part in state.slices_through(rows, rows).items()
        }

    def _interpolation(self, name: str, places: Array) -> Array:
        """Rows [place, point] that give a slice's values at the places, but for a common factor."""
        backend, grid = self.backend, self._grids[name]
        if not all(isinstance(axis, SincAxis) for axis in grid.axes):
            return grid.interpolation(self.positions({name: places})[name], backend.xp)
        along = ((places[:, k, None], self._indices[:count]) for k, count in enumerate(grid.shape))
        return row_products(backend.pointwise(_sinc, *each) for each in along)

    def velocities(self, guides: Slices, places: Slices) -> dict[str, Array]:
        """(Im(∇ψ/ψ) − qA)/m of each unit slice in `guides` at its own place (Eq. 26), as [product, axis]."""
        guides = {**guides, **{name: self._gauged(name, guides[name], places[name]) for name in self._gauges}}
        return {
            name: self._mobility[name] * self._turning(name, guides[name], places[name])
            for name in self.shapes
        }

    def _turning(self, name: str, guides: Array, places: Array) -> Array:
        """Im(∇ψ/ψ) in units of the inverse spacing. The kernel knows sinc functions."""
        grid, xp = self._grids[name], self.backend.xp
        if all(isinstance(axis, SincAxis) for axis in grid.axes):
            return self.backend.fused.bohmian_velocity(guides, places, grid.shape, _NODE / grid.size)
        x = self._first[name] + self._spacing[name] * places

        def read(along: int | None) -> Array:
            rows = (
                a.interpolation(x[:, k], k == along, xp) * a.spacing ** (0.5 + (k == along))
                for k, a in enumerate(grid.axes)
            )
            return (row_products(rows) * guides).sum(axis=1)

        values, slopes = read(None)[:, None], xp.stack(list(map(read, range(len(grid.axes)))), axis=1)
        return (values.conj() * slopes).imag / (abs(values) ** 2 + _NODE / grid.size)

    def _gauged(self, name: str, guides: Array, places: Array) -> Array:
        """Each guide in a gauge in which A vanishes at its place, so that a large A cannot alias."""
        xp, shape = self.backend.xp, self.shapes[name]
        momenta = self._stencils[name].values(self._gauges[name], places)
        for axis, count in enumerate(shape):
            waves = xp.exp(-1j * momenta[:, axis, None] * xp.arange(count))
            guides = guides.reshape(len(places), math.prod(shape[:axis]), count, -1) * waves[:, None, :, None]
        return guides.reshape(len(places), -1)

    def inside(self, places: Slices) -> dict[str, Array]:
        """The places, taken round a ring and clipped to any other grid."""
        return self.moved(places, [], 0.0)

    def moved(self, places: Slices, velocities: list[Slices], dt: float) -> dict[str, Array]:
        """The places `inside` the grids, after `dt` at the sum of the `velocities`."""
        return {
            i: self.backend.pointwise(
                _moved, part, [own[i] for own in velocities], dt, self._turn[i], self._least[i], self._most[i]
            )
            for i, part in places.items()
        }

    def advance(
        self, before: Callable[[Slices], Slices], after: Callable[[Slices], Slices], dt: float
    ) -> None:
        """Move by Heun's rule. `before` and `after` give the guides at any places, at a step's two ends."""
        first = self.velocities(before(self.places), self.places)
        ahead = self.moved(self.places, [first], dt)
        second = self.velocities(after(ahead), ahead)
        self.places = self.moved(self.places, [first, second], dt / 2)

    def strengths(self, coupling: Coupling) -> dict[str, Array]:
        """For each particle, the product of the others' factors at their places, as [product, l]."""
        values = {
            name: self._stencils[name].values(factor, self.places[name])
            for name, factor in coupling.tables.items()
        }
        return {i: self.backend.product([v for other, v in values.items() if other != i]) for i in values}

    def potentials(self, couplings: Iterable[Coupling]) -> dict[str, Array]:
        """Each particle's conditional potential, W with the others at their places, as [product, point]."""
        xp = self.backend.xp
        total = {i: xp.zeros((len(self.places[i]), math.prod(shape))) for i, shape in self.shapes.items()}
        for coupling in couplings:
            for name, strengths in self.strengths(coupling).items():
                total[name] += strengths @ coupling.tables[name]
        return total

    def kicked(self, slices: Slices, coupling: Coupling, dt: float) -> dict[str, Array]:
        """The slices after their conditional potentials from one coupling have acted for `dt`."""
        phase, strengths = self.backend.fused.conditional_phase, self.strengths(coupling)
        return {**slices, **{i: phase(slices[i], coupling.tables[i], s, dt) for i, s in strengths.items()}}


def _sinc(place: Array, index: Array) -> Array:
    angle = np.pi * (place - index) + 1e-100
    return np.sin(angle) / angle


def _moved(place: Array, velocities: list[Array], dt: float, turn: Array, least: Array, most: Array) -> Array:
    """`turn` is a ring's count of points, and otherwise 0."""
    place = place + dt * sum(velocities)
    place = place - turn * np.floor((place + 0.5) / np.maximum(turn, 1.0))
    return np.minimum(np.maximum(place, least), most)


def _room(axis: Axis) -> tuple[float, float]:
    """The least and the greatest place: halfway to the seam of a ring, and just short of a box's walls."""
    beyond = 0.5 if axis.periodic else 0.0 if isinstance(axis, SincAxis) else 0.99
    return -beyond, axis.count - 1 + beyond


def mirrored_axes(system: System, mirror: Sequence[str]) -> dict[str, list[bool]]:
    """For each particle, whether `mirror` names each of its axes."""
    names = {name: particle.grid.coordinate_names(name) for name, particle in system.particles.items()}
    known = [coordinate for coordinates in names.values() for coordinate in coordinates]
    for coordinate in mirror:
        if coordinate not in known:
            raise unknown("coordinate in mirror:", coordinate, known)
    return {name: [coordinate in mirror for coordinate in coordinates] for name, coordinates in names.items()}


def draw_places(
    system: System, state: States, count: int, flips: dict[str, list[bool]], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Samples of |Ψ|² as [sample, axis]. If an axis `flips`, every second one reflects the one before."""
    mirrored = any(any(axes) for axes in flips.values())
    places, drawn = {}, math.ceil(count / 2) if mirrored else count
    for name, points in state.draw(drawn, random).items():
        shape, axes = (grid := system.particles[name].grid).shape, grid.axes
        indices, (least, most) = (
            np.stack(np.unravel_index(points, shape), 1),
            np.transpose([*map(_room, axes)]),
        )
        spread = (indices + random.uniform(-0.5, 0.5, indices.shape)).clip(least, most)
        if mirrored:
            reflected = np.where(
                flips[name], [axis.count - (not axis.periodic) for axis in axes] - spread, spread
            )
            reflected = np.where(reflected > most, reflected - shape, reflected)
            spread = np.stack([spread, reflected], 1).reshape(-1, len(shape))
        places[name] = spread[:count]
    return places


def eigenstate_slices(hamiltonian: Hamiltonian, paths: Trajectories, levels: int) -> ProductStates:
    """Products of the lowest conditional eigenstates (Eq. 8). `paths` repeats each place `levels` times."""
    xp, slices = hamiltonian.backend.xp, {}
    for name, potentials in paths.potentials(hamiltonian.couplings).items():
        own = hamiltonian.one_body[name]
        empty = xp.zeros((0, own.size))
        basis, found = conditional_slices(own, potentials[::levels], levels, empty, _SLICE_RESIDUAL)
        slices[name] = (found.reshape(-1, len(basis)) @ basis).astype(complex)
    return ProductStates.of(hamiltonian.backend, slices, xp.zeros(len(slices[name])))
