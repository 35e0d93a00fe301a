"""What one run leaves: its arrays, and the states that a fresh result keeps for later analysis."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.wavefunction import Wavefunction
from gpuicwf.backend import Backend
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.units import Dimension
from gpuicwf.results.files import check_place, writing
from gpuicwf.results.formats import state_file
from gpuicwf.results.units import Quantity
from gpuicwf.states.interface import NO_WAVEFUNCTION, States
from gpuicwf.system.system import System


@dataclass
class StoredStates:
    """Single states by their index among `count`. `usual` is the one meant when no index is given.

    A method without a wavefunction leaves None for each.
    """

    system: System
    count: int
    usual: int
    states: dict[int, States | None] = field(default_factory=dict)

    def __call__(self, index: Any) -> Wavefunction:
        return Wavefunction(self.system, self._state(index))

    def save(self, path: str | os.PathLike[str]) -> None:
        check_states_path(path)
        states = {index: self._state(index) for index in sorted(self.states)}
        with writing(path) as temporary:
            state_file.write(temporary, self.system, states, self.usual % self.count)

    def _state(self, index: Any) -> States:
        index = self.usual if index is None else checks.whole(index, "The index", least=-self.count)
        if index >= self.count:
            raise InputError(f"The result has {self.count} state(s), so no index {index}. They count from 0.")
        if index % self.count not in self.states:
            raise InputError("Only the last state was kept. Run evolve with keep=True for the others.")
        if (state := self.states[index % self.count]) is None:
            raise InputError(NO_WAVEFUNCTION)
        return state


def check_states_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path).lower().endswith(".npz"):
        name = str(path) if isinstance(path, os.PathLike) else path
        raise InputError(f"States are saved in a file whose name ends with .npz, not {shown(name)}.")
    check_place(path)


@dataclass(frozen=True)
class EigenstateMeans:
    backend: Backend
    system: System
    states: States

    def __call__(self, function: Any) -> np.ndarray:
        with self.backend.memory_guard():
            return self.backend.to_host(self.states.expect(self.system.operator(function, "the observable")))


class Coarseness(NamedTuple):
    """What chooses a grid's count: the spacing's `errors` by coordinate, in the terms of a tolerance."""

    errors: dict[str, float]
    usual_tolerance: float


@dataclass
class Outcome:
    """A verb's arrays, on the host, before they are wrapped as a result."""

    arrays: dict[str, Quantity] = field(default_factory=dict)
    measure: Callable[[Any], np.ndarray] | None = None
    wavefunction: StoredStates | None = None
    # Single states at a few fixed times, by which two runs are compared in norm.
    landmarks: list[States] = field(default_factory=list)
    # Arrays that two runs do not share, such as trajectories, so that comparing them estimates nothing.
    unshared: list[str] = field(default_factory=list)

    def add(self, name: str, values: Any, dimension: Dimension | str | None, *axes: str) -> None:
        self.arrays[name] = Quantity(np.asarray(values), axes, dimension)

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The `measured` arrays."""
        return {name: self.arrays[name].values for name in self.measured}

    @property
    def measured(self) -> list[str]:
        """The arrays that are not axes, and that runs share."""
        return [
            name for name, array in self.arrays.items() if array.axes != (name,) and name not in self.unshared
        ]
