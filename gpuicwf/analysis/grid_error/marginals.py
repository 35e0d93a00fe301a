"""What the grid's error is judged from: each species' probabilities, in position and in momentum."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import sine_transform
from gpuicwf.errors import InputError
from gpuicwf.states.interface import States
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term
from gpuicwf.system.unseen.tables import Unseen, unseen
from gpuicwf.system.unseen.uneven import between_points

# A band of short waves, as shares of the highest momentum. It is wide enough to say where they are.
_BAND, _BAND_WIDTH = 0.7, 0.12
_BATCH_BYTES = 2**21
_LEAST_LOOKS, _MOST_LOOKS = 16, 64
_FEW_PRODUCTS = 32


class Direction(NamedTuple):
    """Axis `k` of the particle `name`, which stands for so many identical `members`."""

    name: str
    k: int
    label: str
    axis: Axis
    mass: float
    members: int

    @property
    def unit(self) -> float:
        """1/(2mΔ²), for the widest spacing."""
        return 1 / (2 * self.mass * self.axis.widest**2)

    def wave_energies(self) -> np.ndarray:
        """The kinetic energies of the axis's standing waves, ascending."""
        if not _has_sines(self.axis):
            return abs(((_waves(self.axis) @ self.axis.kinetic(self.mass)) * _waves(self.axis)).sum(axis=1))
        return self.unit * (np.pi * np.arange(1, self.axis.count + 1) / (self.axis.count + 1)) ** 2


class Marginals:
    """Gathers `rows` on the host, each [state, point or wave], over all the states that it is shown."""

    def __init__(self, system: System) -> None:
        self.system, self._species = system, species_of(system.particles, system.groups)
        self.first_of = {name: names[0] for names, _ in self._species for name in names}
        self.rows: dict[str, list[np.ndarray]] = {}
        terms = (term for own in system.terms_in_time() for term in own)
        self._locates = any(term.may_be_rough for term in terms)

    def affordable(self, states: States) -> int:
        """How many such states of a run in time are worth a look."""
        terms, size = states.footprint() if states.has_wavefunction else (math.inf, 0)
        return _MOST_LOOKS if terms <= _FEW_PRODUCTS and size <= _BATCH_BYTES / 8 else _LEAST_LOOKS

    def add(self, states: States) -> None:
        batch = max(1, int(_BATCH_BYTES / states.footprint()[1])) if states.has_wavefunction else 1
        for start in range(0, len(states), min(batch, _LEAST_LOOKS)):
            some = states[start : start + min(batch, _LEAST_LOOKS)]
            for name in dict.fromkeys(self.first_of.values()):
                for key, values in self._measured(some, name):
                    self.rows.setdefault(key, []).append(np.array(states.backend.to_host(values)))

    def _measured(self, states: States, name: str) -> Iterator[tuple[str, Array]]:
        try:
            factors = states.reduced_density(name)
        except InputError:  # a classical particle, or trajectories with negative weights
            yield name, states.probabilities(name)
            return
        backend, angles = states.backend, self.system.gauge_phases(name)
        yield name, _squared(factors).sum(axis=1)
        shape = self.system.particles[name].grid.shape
        for direction in self._directions[name]:
            # The momentum that matters is p − qA.
            turned = (
                factors if angles is None else factors * backend.to_device(np.exp(-1j * angles[direction.k]))
            )
            lines = backend.xp.moveaxis(turned.reshape(len(states), -1, *shape), 2 + direction.k, -1)
            lines = lines.reshape(len(states), -1, lines.shape[-1])
            if not direction.axis.even:
                density = lines.transpose(0, 2, 1) @ lines.conj()
                for key, rows in (
                    ("waves", _waves(direction.axis)),
                    ("nodes", between_points(direction.axis)[1]),
                ):
                    on_device = backend.to_device(rows)
                    yield (
                        f"{key} of {direction.label}",
                        abs((backend.matmul(on_device, density) * on_device).real.sum(axis=2)),
                    )
                continue
            waves = standing_waves(backend, direction.axis, lines)
            yield f"waves of {direction.label}", _squared(waves).sum(axis=1)
            if self._locates:
                shares = np.arange(1, direction.axis.count + 1) / (direction.axis.count + 1)
                band = backend.to_device(np.exp(-(((shares - _BAND) / _BAND_WIDTH) ** 2) / 2))
                short = standing_waves(backend, direction.axis, waves * band, back=True)
                yield f"short waves of {direction.label}", _squared(short).sum(axis=1)

    def directions(self) -> list[Direction]:
        return [direction for own in self._directions.values() for direction in own]

    @functools.cached_property
    def _directions(self) -> dict[str, list[Direction]]:
        particles, masses = self.system.particles, self.system.masses
        return {
            name: [
                Direction(name, k, label, own.grid.axes[k], masses.get(name, own.mass), len(names))
                for k, label in enumerate(() if own.grid.is_discrete else own.grid.coordinate_names(name))
            ]
            for names, _ in self._species
            for name, own in [(names[0], particles[names[0]])]
        }

    def has_waves(self, direction: Direction) -> bool:
        return f"waves of {direction.label}" in self.rows

    def unseen(self, tabulator: Tabulator, terms: Sequence[Term]) -> Unseen:
        """What a table misses between the points, along the axes of the particles that are waves."""
        waves = {own.name for own in self.directions() if self.has_waves(own)}
        still = [name for name, first in self.first_of.items() if first not in waves]
        uneven = (own for own in self.directions() if f"nodes of {own.label}" in self.rows)
        nodes = {(own.name, own.k): self.get(f"nodes of {own.label}") for own in uneven}
        # An observable's terms have their multiplicity as a factor.
        multiplicity = self.system.multiplicity if tabulator.masses else lambda names: 1.0
        return unseen(tabulator, terms, self.probabilities(), self.first_of, still, nodes, multiplicity)

    def get(self, key: str) -> np.ndarray:
        return np.concatenate(self.rows[key])

    def probabilities(self) -> dict[str, np.ndarray]:
        """[state, point] for every particle."""
        own = {name: self.get(name).clip(0) for name in set(self.first_of.values())}
        return {name: own[first] for name, first in self.first_of.items()}


def along(probabilities: np.ndarray, shape: tuple[int, ...], k: int) -> np.ndarray:
    """Probabilities [state, point], summed over all axes but one."""
    others = tuple(1 + axis for axis in range(len(shape)) if axis != k)
    return probabilities.reshape(-1, *shape).sum(axis=others)


def standing_waves(backend: Backend, axis: Axis, rows: Array, back: bool = False) -> Array:
    """The amplitudes of the axis's `waves` along the last index, up to a phase, or `back` from those."""
    if not _has_sines(axis):
        return rows @ backend.to_device(_waves(axis) if back else _waves(axis).T)
    return sine_transform(backend, rows)


def _has_sines(axis: Axis) -> bool:
    return axis.even and not axis.periodic


@functools.lru_cache(maxsize=16)
def _waves(axis: Axis) -> np.ndarray:
    return axis.waves()


def _squared(values: Array) -> Array:
    return (values * values.conj()).real
