"""A computed state as users see it: NumPy arrays in physical coordinates."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.densities import Density
from gpuicwf.analysis.magnetic import Gauge, between_points, gauges_of
from gpuicwf.analysis.measurement import listed_particles
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.backend.tensors import along_axes
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.states.interface import States
from gpuicwf.system.grids.grid import row_products
from gpuicwf.system.particle import Particle
from gpuicwf.system.positions import Vectors, flattened, on_grids, vectors
from gpuicwf.system.system import System

# Quotients by Ψ fade to zero where it falls below this share of its peak.
_NODE = 1e-10
_SHIFTS = 32

Positions = Mapping[str, Any]
Analysis = TypeVar("Analysis", bound=Callable[..., Any])
_CHUNK_ELEMENTS = 2**22


def _guarded(analysis: Analysis) -> Analysis:
    """A device that runs out of memory gives the same clear error as in a run."""

    @wraps(analysis)
    def guarded(self: "Wavefunction", *arguments: Any, **keywords: Any) -> Any:
        with self._backend.memory_guard():
            return analysis(self, *arguments, **keywords)

    return cast(Analysis, guarded)


class Stencil(NamedTuple):
    """Reads one particle at `positions` [position, axis], through `rows` [position, point] for each axis."""

    particle: Particle
    positions: np.ndarray
    rows: list[np.ndarray]

    @classmethod
    def at(cls, particle: Particle, positions: np.ndarray) -> "Stencil":
        """The stencil that reads Ψ. Its `slope` and `kinetic` read ∂Ψ and TΨ along one axis."""
        rows = [axis.interpolation(positions[:, k]) for k, axis in enumerate(particle.grid.axes)]
        return cls(particle, positions, rows)

    def slope(self, axis: int) -> "Stencil":
        return self._with(axis, self.particle.grid.axes[axis].interpolation(self.positions[:, axis], True))

    def kinetic(self, axis: int) -> "Stencil":
        return self._with(axis, self.rows[axis] @ self.particle.grid.axes[axis].kinetic(self.particle.mass))

    def _with(self, axis: int, rows: np.ndarray) -> "Stencil":
        return self._replace(rows=[*self.rows[:axis], rows, *self.rows[axis + 1 :]])


class Wavefunction:
    """One `state` of a `system`, as `result.wavefunction()` gives it. |Ψ|² integrates to its norm.

    All is in atomic units, and a `particle` is given by its name. `positions` map particles to numbers or
    arrays, in 2D and 3D with a last axis for the coordinates. They broadcast against each other, may lie
    between grid points but not off the grid, and give results their leading axes. Only `amplitudes` and
    `reassemble` form the full grid.

    A slice ψ obeys i dψ/dt = (T + W + η) ψ, where η is the sum of the kinetic and advective potentials. Those
    and the velocities divide by Ψ, and fade to zero below 1e-10 of its peak. Wherever |Ψ| is below the
    state's own error, as in the far tails, they are noise.
    """

    def __init__(self, system: System, state: States) -> None:
        self._system, self._state, self._backend = system, state, state.backend
        self._grids = {name: particle.grid for name, particle in system.particles.items()}

    def __repr__(self) -> str:
        return f"<Wavefunction of {', '.join(self._grids)}>"

    def points(self, particle: str) -> np.ndarray:
        """The grid points of `particle`, in 2D and 3D with a last axis for the coordinates."""
        grid = self._grids[(self._system.members_of(particle) or [self._name(particle)])[0]]
        return self._shaped(np.stack(grid.coordinates, axis=1), grid.shape)

    @_guarded
    def expect(self, function: Any) -> float:
        """⟨Ψ|f|Ψ⟩ for a real `function` f of the coordinates, or any operator, written like a potential."""
        return float(self._state.expect(self._system.operator(function, "the observable"))[0])

    @_guarded
    def density(self, particle: str, other: str | None = None) -> np.ndarray:
        """The density of `particle` on its grid, or its joint density with `other`, whose axes come last.

        A name with a count gives the sum over its members, and given twice over all their ordered pairs.
        """
        names = listed_particles(self._system, [particle] + [other] * (other is not None), "the wavefunction")
        grids = [self._grids[self._system.members_of(name)[0]] for name in names]
        self._require_memory(math.prod(grid.size for grid in grids), "The density", "Use fewer points.")
        found = self._backend.to_host(Density(self._system, names).of(self._state))
        return found.reshape([count for grid in grids for count in grid.shape])

    @_guarded
    def amplitudes(self) -> np.ndarray:
        """Ψ on the full grid, with the particles' axes in the system's order."""
        shape = self._full_shape()
        amplitudes = self._backend.to_host(self._state.on_grid())
        return (amplitudes / np.sqrt(self._system.volumes(self._grids))).reshape(shape)

    @_guarded
    def sample(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` positions of all particles, drawn from |Ψ|². The same `seed` gives the same ones."""
        count = checks.whole(count, "count")
        random = np.random.default_rng(checks.whole(seed, "seed", least=0))
        width = self._state.footprint()[0] + max(grid.size for grid in self._grids.values())
        self._require_memory(count * (width / _SHIFTS + len(self._grids)), "Sampling", "Lower count.")
        parts = np.array_split(np.arange(count), min(count, _SHIFTS))
        # Points of a grid that is shifted at random are exact samples of the continuous |Ψ|².
        offsets = {
            name: np.stack([random.permutation(len(parts)) + random.random() for _ in grid.axes], 1)
            for name, grid in self._grids.items()
        }
        shifts = [{i: own[k] / len(parts) - 0.5 for i, own in offsets.items()} for k in range(len(parts))]
        drawn = [self._draw(len(part), shift, random) for part, shift in zip(parts, shifts, strict=True)]
        order = random.permutation(count)
        return {i: self._shaped(np.concatenate([d[i] for d in drawn])[order], (count,)) for i in self._grids}

    @_guarded
    def at(self, positions: Positions) -> np.ndarray:
        """Ψ at the `positions` of all particles."""
        shape, (places,) = flattened(on_grids(self._system, positions, list(self._grids)))
        return (self._read(self._stencils(places)) * self._phase(places)).reshape(shape)

    @_guarded
    def slices(self, particle: str, positions: Positions) -> np.ndarray:
        """Conditional wavefunctions (Eq. 3): Ψ on the grid of `particle`, with the others at `positions`."""
        shape, (places,) = flattened(on_grids(self._system, positions, self._others(particle)))
        values = self._read(self._stencils(places)) * self._phase(places) * self._phase_on_grid(particle)
        return values.reshape(*shape, *self._grids[particle].shape)

    @_guarded
    def velocities(self, positions: Positions) -> dict[str, np.ndarray]:
        """Each particle's Bohmian velocity (Im(∇Ψ/Ψ) − qA)/m at `positions` (Eq. 26). Zero at a node."""
        shape, (places,) = flattened(on_grids(self._system, positions, list(self._grids)))
        return {name: self._shaped(values, shape) for name, values in self._velocities(places).items()}

    @_guarded
    def kinetic_potential(self, particle: str, positions: Positions) -> np.ndarray:
        """Σ_j T_jΨ/Ψ (Eq. 5) along the slices of `particle`, with the others j at `positions`.

        T is (p − qA)²/2m. The result has the shape of `slices`, and is zero at a node.
        """
        shape, (places,) = flattened(on_grids(self._system, positions, self._others(particle)))
        stencils = self._stencils(places)
        terms = (self._kinetic(stencils, name, k) for name, s in stencils.items() for k in range(len(s.rows)))
        return self._quotient(sum(terms), self._read(stencils)).reshape(*shape, *self._grids[particle].shape)

    @_guarded
    def advective_potential(
        self, particle: str, positions: Positions, velocities: Positions | None = None
    ) -> np.ndarray:
        """Σ_j i ẋ_j·∇_jΨ/Ψ along the slices of `particle`, with the others j at `positions`; zero at a node.

        `velocities` gives the ẋ_j in the form of positions. The default is the Bohmian ones, which need the
        particle's own position too.
        """
        others = self._others(particle)
        if velocities is None:
            shape, (places,) = flattened(on_grids(self._system, positions, list(self._grids)))
            speeds = self._velocities(places)
        else:
            given = vectors(self._system, velocities, others, "velocities")
            shape, (places, speeds) = flattened(on_grids(self._system, positions, others), given)
        stencils = self._stencils({name: places[name] for name in others})
        terms = (
            1j * speeds[name][:, axis, None] * self._gradient(stencils, name, axis)
            for name, stencil in stencils.items()
            for axis in range(len(stencil.rows))
        )
        return self._quotient(sum(terms), self._read(stencils)).reshape(*shape, *self._grids[particle].shape)

    @_guarded
    def reassemble(
        self, particle: str, positions: Positions, width: float | Mapping[str, float], density: Any = None
    ) -> np.ndarray:
        """An approximation to `amplitudes()` from the slices of `particle` through `positions` (Eq. 42).

        They are averaged with Gaussians whose standard deviation is `width`, or `width[other particle]`.
        `density` is that from which the positions were drawn, at each of them; the default suits `sample`.
        With many positions the error falls as `width`². Beyond the outermost, the nearest slice is repeated.
        """
        others, full = self._others(particle), self._full_shape()
        shape, (places,) = flattened(on_grids(self._system, positions, others))
        given = width if isinstance(width, Mapping) else dict.fromkeys(others, width)
        # Narrower Gaussians already pick the nearest slice, and their exponents would overflow.
        widths = {i: max(checks.positive(given.get(i), f"The width for {i}"), 1e-100) for i in others}
        slices = self._read(self._stencils(places))
        if density is None:
            density = np.maximum((np.abs(slices) ** 2).sum(axis=1), 1e-300).reshape(shape)
        density = np.asarray(density)
        valid = density.dtype.kind in "iuf" and (np.isfinite(density) & (density > 0)).all()
        if not valid or density.shape not in ((), shape):
            raise InputError(f"density must be one positive number, or an array of them of shape {shape}.")
        centres = np.concatenate([places[name] / widths[name] for name in others], axis=1)
        axes = [axis.points / widths[name] for name in others for axis in self._grids[name].axes]
        joined = _reassembled(slices, centres, axes, density.ravel())
        joined = joined.reshape(*(self._grids[name].size for name in others), -1)
        joined = np.moveaxis(joined, -1, list(self._grids).index(particle))
        for name in self._gauges:
            along = [-1 if other == name else 1 for other in self._grids]
            joined = joined * np.reshape(self._phase_on_grid(name), along)
        return joined.reshape(full)

    def _name(self, particle: Any) -> str:
        return self._system.particle_name(particle, "the wavefunction")

    def _others(self, particle: Any) -> list[str]:
        self._name(particle)
        if len(self._grids) == 1:
            raise InputError(f"{particle} is the only particle, so there are no slices. Use amplitudes().")
        return [name for name in self._grids if name != particle]

    def _stencils(self, places: Vectors) -> dict[str, Stencil]:
        count, grids = len(next(iter(places.values()))), self._grids.items()
        width = sum(sum(grid.shape) if name in places else grid.size for name, grid in grids)
        self._require_memory(count * width, f"Reading the state at {count} positions", "Give fewer at once.")
        return {name: Stencil.at(self._system.particles[name], values) for name, values in places.items()}

    def _read(self, stencils: Mapping[str, Stencil]) -> np.ndarray:
        """Φ as [position, point of the one particle without a stencil], or [position, 1] if all have one."""
        backend, grids, parts = self._backend, self._grids, []
        free = min(grids, key=lambda name: (name in stencils, grids[name].size))
        width = self._state.footprint()[0] + sum(grid.size for grid in grids.values())
        chunk = max(1, _CHUNK_ELEMENTS // width)
        for start in range(0, len(next(iter(stencils.values())).positions), chunk):
            at = slice(start, start + chunk)
            rows = {i: row_products(backend.to_device(r[at]) for r in s.rows) for i, s in stencils.items()}
            slices = self._smooth.slices_through(rows, [free])[free]
            values = (slices * rows[free]).sum(axis=1, keepdims=True) if free in rows else slices
            parts.append(backend.to_host(values))
        return np.concatenate(parts) / (1.0 if free in stencils else np.sqrt(grids[free].weights))

    def _slope(self, stencils: dict[str, Stencil], name: str, axis: int) -> np.ndarray:
        return self._read(stencils | {name: stencils[name].slope(axis)})

    @cached_property
    def _gauges(self) -> dict[str, Gauge]:
        return gauges_of(self._system, self._state)

    @cached_property
    def _smooth(self) -> States:
        """What is read between grid points: the Φ of Ψ = exp(iχ) Φ, which is Ψ without a vector potential."""
        phases = {i: self._backend.to_device(np.exp(-1j * gauge.chi)) for i, gauge in self._gauges.items()}
        transforms = {name: partial(operator.mul, phase) for name, phase in phases.items()}
        return self._state.transformed(transforms) if transforms else self._state

    def _phase(self, places: Vectors) -> Any:
        return math.prod(gauge.phase(places[name]) for name, gauge in self._gauges.items() if name in places)

    def _phase_on_grid(self, name: str) -> Any:
        return np.exp(1j * self._gauges[name].chi) if name in self._gauges else 1

    def _gradient(self, stencils: dict[str, Stencil], name: str, axis: int) -> np.ndarray:
        """exp(−iχ) ∇Ψ."""
        slope = self._slope(stencils, name, axis)
        if name not in self._gauges:
            return slope
        return slope + 1j * self._gauges[name].slope(axis, stencils[name].positions) * self._read(stencils)

    def _kinetic(self, stencils: dict[str, Stencil], name: str, axis: int) -> np.ndarray:
        """(p − a)² Φ/2m along one axis, for the vector potential a that Φ feels."""
        stencil = stencils[name]
        free = self._read(stencils | {name: stencil.kinetic(axis)})
        if name not in self._gauges:
            return free
        a, change = (self._gauges[name].potential(axis, stencil.positions, order) for order in (0, 1))
        magnetic = 2j * a * self._slope(stencils, name, axis) + (1j * change + a**2) * self._read(stencils)
        return free + magnetic / (2 * stencil.particle.mass)

    def _velocities(self, places: Vectors) -> Vectors:
        stencils, found = self._stencils(places), {}
        values = self._read(stencils)
        for name, stencil in stencils.items():
            slopes = np.hstack([self._slope(stencils, name, k) for k in range(len(stencil.rows))])
            if gauge := self._gauges.get(name):
                felt = np.hstack([gauge.potential(k, places[name]) for k in range(len(stencil.rows))])
                slopes = slopes - 1j * felt * values
            elif flux := self._system.vector_potential_on(name):
                felt = np.hstack([between_points(stencil.particle.grid, own, places[name]) for own in flux])
                slopes = slopes - 1j * felt * values
            found[name] = self._quotient(slopes, values).imag / stencil.particle.mass
        return found

    def _quotient(self, above: Any, values: np.ndarray) -> np.ndarray:
        relative = values / self._peak
        return above / self._peak * relative.conj() / (np.abs(relative) ** 2 + _NODE**2)

    @cached_property
    def _peak(self) -> float:
        """The largest amplitude that the state would have without correlation."""
        norm = float(self._state.norm()[0]) or 1.0
        shares = (math.sqrt(self.density(name).max() / norm) for name in self._grids)
        return math.prod(shares, start=math.sqrt(norm)) or 1.0

    def _draw(self, count: int, offsets: Vectors, random: np.random.Generator) -> Vectors:
        """Samples among the points of grids shifted by `offsets`, in spacings along each axis."""
        moved, transforms, drawn = {}, {}, {}
        for name, grid in self._grids.items():
            matrices = []
            for k, axis in enumerate(grid.axes):
                places = np.arange(axis.count) + offsets[name][k] * (not axis.discrete)
                x = moved[name, k] = axis.positions(places)
                # The share of the axis that each of these points stands for.
                gaps = np.diff(axis.positions(np.arange(-1.0, axis.count + 1)))[
                    np.floor(places).astype(int) + 1
                ]
                roots = np.sqrt(axis.weights if axis.even else gaps * axis.measure(x))
                matrices.append(self._backend.to_device(roots[:, None] * axis.interpolation(x)))
            transforms[name] = partial(along_axes, self._backend, matrices)
        for name, points in self._smooth.transformed(transforms).draw(count, random).items():
            axes, indices = self._grids[name].axes, np.unravel_index(points, self._grids[name].shape)
            columns = [moved[name, k][indices[k]].clip(*a.extent) for k, a in enumerate(axes)]
            drawn[name] = np.stack(columns, axis=1)
        return drawn

    def _full_shape(self) -> list[int]:
        size = math.prod(float(grid.size) for grid in self._grids.values())
        self._require_memory(size, f"The full grid of {size:.3g} points", "Use slices, at or density.")
        return [count for grid in self._grids.values() for count in grid.shape]

    def _require_memory(self, numbers: float, what: str, fix: str) -> None:
        # Complex numbers, with the working copies.
        if (needed := 64.0 * numbers) > 2**26:
            require_memory(needed, min(free_host_bytes(), self._backend.free_bytes()), what, fix)

    @staticmethod
    def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Values [position, axis] in the user's `shape`. In 1D they have no axis for the coordinates."""
        return values.reshape(shape if values.shape[1] == 1 else (*shape, -1))


def _reassembled(
    slices: np.ndarray, centres: np.ndarray, axes: Sequence[np.ndarray], density: np.ndarray
) -> np.ndarray:
    """The Gaussian-weighted mean of `slices` [sample, point], as [joint point of `axes`, point] (Eq. 42).

    `centres` [sample, axis] were drawn with this `density` at each. They and `axes` are in units of widths.
    """
    shape = [len(axis) for axis in axes]
    result = np.empty((int(np.prod(shape)), slices.shape[1]), dtype=slices.dtype)
    chunk = max(1, _CHUNK_ELEMENTS // len(slices))
    for start in range(0, len(result), chunk):
        points = np.unravel_index(np.arange(start, min(start + chunk, len(result))), shape)
        exponents = -np.log(density)
        for axis, at, centre in zip(axes, points, centres.T, strict=True):
            exponents = exponents - (axis[at, None] - centre) ** 2 / 2
        # Far from every centre all Gaussians underflow, but their ratios do not.
        weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        result[start : start + chunk] = weights / weights.sum(axis=1, keepdims=True) @ slices
    return result
