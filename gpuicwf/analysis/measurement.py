"""What a task key measures in each state: the arrays that it adds to a result, with their axes and units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.units import Dimension
from gpuicwf.states.interface import States
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System

# The second axis of a matrix between states, and that of some natural orbitals. Phases along them are free.
SECOND_STATE, NATURAL_ORBITAL = "state2", "natural_orbital"


class Coordinate(NamedTuple):
    """The `points` along one axis of an array. A particle's own gives way if its name is taken."""

    points: np.ndarray
    dimension: Dimension
    weights: np.ndarray | None = None
    is_of_particle: bool = False


class ArrayLayout(NamedTuple):
    """An array's physical dimension or unit, and its `axes` after the state, each with points or a length."""

    dimension: Dimension | str | None
    axes: Mapping[str, Coordinate | int] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(own if isinstance(own, int) else len(own.points) for own in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Measurement(ABC):
    """One task key. `listed` is its value in the record, and `shows` has the particles that an array maps."""

    needs_wavefunction: ClassVar[bool] = True

    def __init__(self, system: System, listed: Any) -> None:
        self.system, self.listed = system, listed
        self.layouts: dict[str, ArrayLayout] = {}
        self.shows: dict[str, list[str]] = {}

    @abstractmethod
    def measure(self, states: States) -> dict[str, Array]:
        """Each array as [state, …] on the device. A particle's axes may be flattened."""


def difference(axes: Collection[str], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """|first − second| for an array with these axes, or that of the moduli where phases are a convention."""
    is_free = SECOND_STATE in axes or NATURAL_ORBITAL in axes
    return np.abs(np.abs(first) - np.abs(second) if is_free else first - second)


def listed_particles(system: System, given: Any, key: str) -> list[str]:
    """The names in a list of particles and families, checked."""
    if not checks.is_list(given) and not isinstance(given, str):
        raise InputError(f"{key} must be a list of particles, not {shown(given)}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not system.members_of(name):
            raise unknown(f"particle in {key}:", name, system.particles)
    return names


def identical_sets(system: System, name: str) -> list[tuple[str, ...]]:
    """The particles that a name stands for, in sets whose members all have the same density matrix."""
    members = set(listed := system.members_of(name))
    return [tuple(i for i in names if i in members) for names, _ in species_of(listed, system.groups)]


def representatives(system: System, *names: str) -> list[str]:
    """One particle from each of the names' identical sets."""
    return [own[0] for name in names for own in identical_sets(system, name)]


def grid_coordinates(system: System, name: str, mark: str = "") -> dict[str, Coordinate]:
    """The axes of a particle or a family. With a `mark` they are a second copy, such as x′."""
    own = system.particles[system.members_of(name)[0]]
    each = zip(own.grid.coordinate_names(name + mark), own.grid.axes, own.dimensions, strict=True)
    return {
        label: Coordinate(axis.points, unit, None if axis.even or axis.discrete else axis.weights, True)
        for label, axis, unit in each
    }
