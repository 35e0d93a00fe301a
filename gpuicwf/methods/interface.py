"""What a verb asks of a solver, and what that answers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.schedule import Schedule
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Operator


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
