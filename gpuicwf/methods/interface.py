"""What a verb asks of a method, and what the method's solver answers."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.methods.schedule import Schedule
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System


@dataclass(frozen=True)
class Request:
    """What a solver will be asked for, so that it can size itself and refuse before any heavy work."""

    count: int = 1
    in_time: bool = False
    # The normalised state that `evolve` begins with; None is the ground state.
    start: ProductStates | None = None
    # Work that the run for the error estimate need not repeat.
    shared: dict[Any, Any] = field(default_factory=dict)
    # What one run hands to the next and changes its numbers by. A checkpoint holds this, and not `shared`.
    carried: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Response:
    """Δd(t) after a kick, at evenly spaced times from 0, and the ground state that was kicked."""

    times: np.ndarray
    change: np.ndarray
    ground: States


class Solver(Protocol):
    def lowest(self) -> tuple[Array, States]:
        """The requested count of eigenstates and their energies, ascending."""

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        """The state at each of the schedule's times, in consecutive batches.

        The journal's safe points must lie between batches, and before the last is given.
        """

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        """Follow exp(i·kick·dipole) Ψ₀ without a field, finely enough for frequencies up to `highest`."""


class Method(ABC):
    kind: ClassVar[str]
    verbs: ClassVar[tuple[str, ...]] = ("eigenstates", "surfaces", "spectrum", "evolve")
    has_trajectories: ClassVar[bool] = False
    has_wavefunction: ClassVar[bool] = True

    @abstractmethod
    def solver(self, context: Context, system: System, request: Request) -> Solver: ...

    def settings(self) -> dict[str, Any]:
        """The arguments that would make this method again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(cast(Any, self))}

    def coarser(self, in_time: bool) -> "Method | None":
        """A cheaper method whose distance from this one's result estimates the error, if that is wanted."""
        return None

    def finer(self) -> "Method | None":
        """For a method with a tolerance on the state: the one of which it is the `coarser`."""
        return None

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)
