"""Densities of one particle and of two, in position and in momentum. A family's are sums over its members."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.density_matrix import density_factors
from gpuicwf.analysis.measurement import (
    ArrayLayout,
    Coordinate,
    Measurement,
    grid_coordinates,
    identical_sets,
    listed_particles,
    representatives,
)
from gpuicwf.analysis.observables import density_dimension
from gpuicwf.backend import Array
from gpuicwf.errors import InputError, shown
from gpuicwf.states.interface import States
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.gauss import OscillatorAxis
from gpuicwf.system.system import System

MOMENTUM = "momentum_density_"


class Density:
    """n(x) = Σᵢ ⟨δ(x − xᵢ)⟩ for one name, and Σ ⟨δ(x − xᵢ) δ(y − xⱼ)⟩ over all i ≠ j for two."""

    def __init__(self, system: System, names: Sequence[str]) -> None:
        self.particles = [system.members_of(name)[0] for name in names]
        self._volumes = system.volumes(self.particles)
        # Each choice of particles that has a density of its own, and for how many it stands.
        self._terms: list[tuple[tuple[str, ...], int]] = []
        for sets in itertools.product(*(identical_sets(system, name) for name in names)):
            choices = itertools.product(*(own[:2] for own in sets))
            if chosen := next((own for own in choices if len(set(own)) == len(own)), None):
                shared = len(set(sets[0]) & set(sets[1])) if len(sets) == 2 else 0
                self._terms.append((chosen, math.prod(map(len, sets)) - shared))
        if not self._terms:
            raise InputError(
                f"A two-body density needs two different particles or a family, not {names[0]} twice."
            )

    def of(self, states: States) -> Array:
        """As [state, point] or [state, point, point]."""
        shares: Array = sum(
            count * (states.probabilities(*names) if len(names) == 1 else states.pair_probabilities(*names))
            for names, count in self._terms
        )
        return shares / states.backend.to_device(self._volumes).reshape(shares.shape[1:])


class Densities(Measurement):
    needs_wavefunction: ClassVar[bool] = False

    def __init__(self, system: System, given: Any) -> None:
        if not checks.is_list(given) and not isinstance(given, str):
            raise InputError(f"densities must be a list of particles, not {shown(given)}.")
        entries: dict[str, tuple[str, ...]] = {}
        for entry in [given] if isinstance(given, str) else given:
            names = tuple(listed_particles(system, entry if checks.is_list(entry) else [entry], "densities"))
            if not 1 <= len(names) <= 2:
                raise InputError(f"An entry of densities is one particle or two, not {shown(entry)}.")
            if entries.setdefault(label := "_".join(["density", *names]), names) != names:
                raise InputError(f"Two of the densities would both be named {label}. Rename a particle.")
        super().__init__(system, [names[0] if len(names) == 1 else names for names in entries.values()])
        self._densities = {label: Density(system, names) for label, names in entries.items()}
        for label, (first, *rest) in entries.items():
            axes = grid_coordinates(system, first)
            axes |= grid_coordinates(system, rest[0], "'" * (rest[0] == first)) if rest else {}
            self.layouts[label] = ArrayLayout(
                density_dimension(system, self._densities[label].particles), axes
            )
            self.shows[label] = representatives(system, first, *rest)

    def measure(self, states: States) -> dict[str, Array]:
        return {label: density.of(states) for label, density in self._densities.items()}


class MomentumDensities(Measurement):
    """n(p) = Σᵢ ⟨δ(p − pᵢ)⟩, from the Fourier transform of the density matrix's factors."""

    def __init__(self, system: System, given: Any) -> None:
        super().__init__(system, listed_particles(system, given, "momenta"))
        self._axes: dict[str, list[_MomentumAxis]] = {}
        for name in self.listed:
            own = system.particles[first := system.members_of(name)[0]]
            if system.vector_potential_on(first):
                raise InputError(
                    f"{name} feels a vector potential, so its momentum density depends on the gauge. "
                    "Take it out of momenta."
                )
            self._axes[name] = [_MomentumAxis(name, axis) for axis in own.grid.axes]
            each = zip(own.grid.coordinate_names(name), self._axes[name], own.dimensions, strict=True)
            axes = {f"p_{label}": Coordinate(axis.momenta, (0, -unit[1])) for label, axis, unit in each}
            self.layouts[MOMENTUM + name] = ArrayLayout((0, -density_dimension(system, [first])[1]), axes)
            self.shows[MOMENTUM + name] = representatives(system, name)

    def measure(self, states: States) -> dict[str, Array]:
        xp, found = states.backend.xp, {}
        for name, axes in self._axes.items():
            rows = density_factors(self.system, states, name)
            rows = rows.reshape(*rows.shape[:2], *(own.given.count for own in axes))
            for own in axes:
                # Each axis in turn comes first, and goes last.
                rows = own.transformed(states, xp.moveaxis(rows, 2, -1))
            found[MOMENTUM + name] = (abs(rows) ** 2).sum(axis=1)
        return found


class _MomentumAxis:
    """Even momenta up to those that the `given` axis holds. A ring has only its own, 2πm/length."""

    def __init__(self, name: str, given: Axis) -> None:
        self.given, self._rows = given, None
        even = given.evenly_spaced() if isinstance(given, OscillatorAxis) else given
        if not even.even or given.discrete:
            raise InputError(
                f"{name} has a {given.kind} grid, and so no plane waves. Take it out of momenta."
            )
        if even is not given:
            self._rows = given.interpolation(even.points).T * math.sqrt(even.spacing)
        # Twice the points are needed to draw the square of a transform.
        count = even.count if even.periodic else 2 * even.count + 1
        self.momenta = math.tau * np.fft.fftshift(np.fft.fftfreq(count, even.spacing))
        self._scale = math.sqrt(even.spacing / math.tau)

    def transformed(self, states: States, rows: Array) -> Array:
        """φ(p) up to a phase, along the last axis."""
        xp, count = states.backend.xp, len(self.momenta)
        rows = rows if self._rows is None else rows @ states.backend.to_device(self._rows)
        waves = states.backend.fft.fft(rows, n=count, axis=-1)
        return self._scale * xp.concatenate(
            [waves[..., -(count // 2) :], waves[..., : -(count // 2)]], axis=-1
        )
