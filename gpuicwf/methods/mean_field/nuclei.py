"""The classical particles. Their potentials are cubic splines, so that the forces conserve the energy."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import along_axis
from gpuicwf.linalg.integrators import runge_kutta
from gpuicwf.methods.mean_field.blocks import product
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.system import System

# The four B-splines that meet a cell, and their derivatives, as polynomials in the offset within it.
_VALUES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SLOPES = np.vstack([np.arange(1, 4)[:, None] * _VALUES[1:], np.zeros(4)])
LEAST_POINTS = 4


class Splines:
    """Interpolates `tables` [table, point], exactly for cubics. Beyond the grid they go on straight."""

    def __init__(self, backend: Backend, grid: Grid, tables: Array) -> None:
        self.backend, self.grid, xp = backend, grid, backend.xp
        padded, shape = tables.reshape(len(tables), *grid.shape), [count + 2 for count in grid.shape]
        padded = xp.pad(padded, [(0, 0), *[(1, 1)] * len(shape)]).reshape(len(tables), -1)
        for axis, count in enumerate(grid.shape):
            padded = along_axis(backend, backend.to_device(_fit(count)), padded, shape, axis)
        self._coefficients = xp.ascontiguousarray(padded.T)
        self._strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        corners = np.indices([4] * len(shape)).reshape(len(shape), -1)
        self._corners = backend.to_device(np.array(self._strides) @ corners)
        self._polynomials = [backend.to_device(np.hstack([_VALUES, _SLOPES / a.spacing])) for a in grid.axes]
        self._powers = xp.arange(4)

    def __call__(self, positions: Array) -> Array:
        """The values, then each derivative, at `positions` [row, axis], as [row, 1 + axes, table]."""
        xp, rows, axes = self.backend.xp, len(positions), len(self.grid.axes)
        first, weights = 0, xp.ones((rows, 1 + axes, 1))
        for k, axis in enumerate(self.grid.axes):
            inside = xp.clip(positions[:, k], axis.first, axis.last)
            place = (inside - axis.first) / axis.spacing
            cell = xp.minimum(xp.floor(place), axis.count - 2)
            both = (place - cell)[:, None] ** self._powers @ self._polynomials[k]
            values, slopes = both[:, :4] + (positions[:, k] - inside)[:, None] * both[:, 4:], both[:, 4:]
            along = xp.stack([slopes if row == k + 1 else values for row in range(1 + axes)], axis=1)
            weights = (weights[:, :, :, None] * along[:, :, None, :]).reshape(rows, 1 + axes, -1)
            first = first + xp.clip(cell.astype(xp.int64), 0, axis.count - 2)[:, None] * self._strides[k]
        return weights @ self._coefficients[first + self._corners]


def _fit(count: int) -> np.ndarray:
    """The matrix from zero-padded values to B-spline coefficients, with no knot at the second points."""
    size = count + 2
    conditions = (np.eye(size, k=-1) + 4 * np.eye(size) + np.eye(size, k=1)) / 6
    conditions[[0, -1]] = 0
    conditions[0, :5] = conditions[-1, -5:] = [1, -4, 6, -4, 1]
    return np.linalg.inv(conditions)


class TableValues(NamedTuple):
    """The classical particles' tables at their positions.

    `factors[coupling][name]` is [row, 1 + axes, term], and `scales` are the products of their values.
    """

    factors: list[dict[str, Array]]
    scales: list[Array | None]
    energy: Array
    gradient: Array
    damping: Array


class Nuclei:
    """The classical particles `names`. Each has its `columns` in positions and momenta [row, coordinate]."""

    def __init__(
        self, hamiltonian: Hamiltonian, system: System, names: Sequence[str], more: Sequence[Coupling] = ()
    ) -> None:
        """They feel the couplings of the `hamiltonian`, and after those any `more`."""
        couplings = [*hamiltonian.couplings, *more]
        self.backend, self.xp = backend, xp = hamiltonian.backend, hamiltonian.backend.xp
        self.particles = {name: system.particles[name] for name in names}
        listed = [(name, k) for name, p in self.particles.items() for k in range(len(p.grid.axes))]
        self.axes = [self.particles[name].grid.axes[k] for name, k in listed]
        firsts = {name: listed.index((name, 0)) for name in names}
        self.columns = {i: slice(firsts[i], firsts[i] + len(p.grid.axes)) for i, p in self.particles.items()}
        self.masses = backend.to_device(np.array([self.particles[name].mass for name, _ in listed]))
        self.spacings = backend.to_device(np.array([axis.spacing for axis in self.axes]))
        self._terms: list[dict[str, slice]] = [{} for _ in couplings]
        self._splines, self._magnetic = {}, {}
        for name, particle in self.particles.items():
            tables = [hamiltonian.one_body[name].potential[None], backend.to_device(particle.damping()[None])]
            for coupling, terms in zip(couplings, self._terms, strict=True):
                if name in coupling.factors:
                    terms[name] = slice(first := sum(map(len, tables)), first + coupling.rank)
                    tables.append(coupling.factors[name].values)
            self._splines[name] = Splines(backend, particle.grid, xp.concatenate(tables))
            if (potential := system.vector_potential_on(name)) is not None:
                self._magnetic[name] = Splines(backend, particle.grid, backend.to_device(np.array(potential)))

    def read(self, positions: Array) -> TableValues:
        xp = self.xp
        found = {name: splines(positions[:, self.columns[name]]) for name, splines in self._splines.items()}
        factors = [{name: found[name][:, :, span] for name, span in terms.items()} for terms in self._terms]
        scales = [product([part[:, 0] for part in parts.values()]) for parts in factors]
        energy = sum(part[:, 0, 0] for part in found.values())
        gradient = xp.concatenate([part[:, 1:, 0] for part in found.values()], axis=1)
        damping = sum(xp.maximum(part[:, 0, 1], 0.0) for part in found.values())
        return TableValues(factors, scales, energy, gradient, damping)

    def force(self, values: TableValues, means: Sequence[Array]) -> Array:
        """−∇⟨V⟩, given the mean of each coupling's quantum factors."""
        force = -values.gradient
        for parts, mean in zip(values.factors, means, strict=True):
            for name, part in parts.items():
                rest: Array = product([mean, *(other[:, 0] for i, other in parts.items() if i != name)])
                force[:, self.columns[name]] -= (part[:, 1:] * rest[:, None]).sum(axis=2)
        return force

    def fastest(self, positions: Array, means: Sequence[Array]) -> float:
        """A bound on the frequencies of vibration, from the curvatures with the quantum particles frozen."""
        force, squares = self.force(self.read(positions), means), 0.0
        for k, shift in enumerate(self.xp.diag(self.spacings) / 10):
            change = self.force(self.read(positions + shift), means) - force
            squares += float(self.xp.abs(change[:, k]).max() / (shift[k] * self.masses[k]))
        return squares**0.5

    def reader(self, operators: Sequence[Operator]) -> Callable[[Array], tuple[Array, Array]]:
        """Maps positions to the values [row, k] and gradients [row, coordinate, k] of one-body O_k."""
        splines = {}
        for name, particle in self.particles.items():
            tables = [operator.one_body.get(name, np.zeros(particle.grid.size)) for operator in operators]
            splines[name] = Splines(self.backend, particle.grid, self.backend.to_device(np.array(tables)))

        def read(positions: Array) -> tuple[Array, Array]:
            found = [own(positions[:, self.columns[name]]) for name, own in splines.items()]
            gradients = self.xp.concatenate([part[:, 1:] for part in found], axis=1)
            return sum(part[:, 0] for part in found), gradients

        return read

    def kinetic_momenta(self, positions: Array, canonical: Array) -> Array:
        """p − qA, from the `canonical` momenta p."""
        momenta = canonical.copy()
        for name, splines in self._magnetic.items():
            momenta[:, self.columns[name]] -= splines(positions[:, self.columns[name]])[:, 0]
        return momenta

    def fly(self, positions: Array, momenta: Array, dt: float) -> tuple[Array, Array]:
        """Free flight, or under a vector potential one Runge-Kutta step of the Lorentz force."""
        if not self._magnetic:
            return positions + dt * momenta / self.masses, momenta
        positions, momenta = runge_kutta(self._lorentz, [positions, momenta], dt)
        return positions, momenta

    def _lorentz(self, phase: list[Array], _: int) -> list[Array]:
        velocities, force = phase[1] / self.masses, self.xp.zeros_like(phase[1])
        for name, splines in self._magnetic.items():
            slopes = splines(phase[0][:, (own := self.columns[name])])[:, 1:]
            force[:, own] = ((slopes - slopes.swapaxes(1, 2)) * velocities[:, None, own]).sum(axis=2)
        return [velocities, force]
