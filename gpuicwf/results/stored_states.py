"""The states that a fresh result keeps for later analysis."""

import os
from dataclasses import dataclass, field
from typing import Any

from gpuicwf import checks
from gpuicwf.analysis.wavefunction import Wavefunction
from gpuicwf.checkpoints import storable
from gpuicwf.errors import InputError
from gpuicwf.results.files import check_place, writing
from gpuicwf.results.formats import state_file
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System


@storable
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

    def _state(self, index: Any) -> ProductStates | GridStates:
        index = self.usual if index is None else checks.whole(index, "The index", least=-self.count)
        if index >= self.count:
            raise InputError(f"The result has {self.count} state(s), so no index {index}. They count from 0.")
        if index % self.count not in self.states:
            raise InputError("Only the last state was kept. Run evolve with keep=True for the others.")
        state = self.states[index % self.count]
        if not isinstance(state, ProductStates | GridStates):
            raise InputError(
                "This method follows independent trajectories and has no wavefunction. Use another."
            )
        return state


def check_states_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or not str(path).lower().endswith(".npz"):
        raise InputError(f"States are saved in a file whose name ends with .npz, not {str(path)!r}.")
    check_place(path)
