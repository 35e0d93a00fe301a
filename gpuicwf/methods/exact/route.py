"""What the exact method's routes in time share: the problem that they solve, and their interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import Context
from gpuicwf.methods.schedule import Schedule
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.grid import GridTerm, grid_terms, on_full_grid
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

EPSILON = float(np.finfo(float).eps)
GAUSS_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
# From a drive's values at those nodes to its coefficients of the Legendre polynomials P₀, P₁ and P₂.
TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * GAUSS_NODES - 1, 2))


def axes_of(system: System) -> list[tuple[Axis, float]]:
    """Each axis of the full grid, with its particle's mass."""
    return [(axis, particle.mass) for particle in system.particles.values() for axis in particle.grid.axes]


def highest_kinetic(system: System) -> float:
    """An upper bound on the kinetic energy of all particles together, and on the matrices and gaps of levels.

    Those are as much a part of the motion, so that only what lies far above them is a wall.
    """
    total = sum(
        (math.pi / axis.spacing) ** 2 / (2 * mass)
        if axis.even
        else np.linalg.eigvalsh(axis.kinetic(mass))[-1]
        for axis, mass in axes_of(system)
    )
    levels = system.potential.among([name for name, p in system.particles.items() if p.grid.is_discrete])
    matrices = sum(max(term.bounds()[1], 0.0) for term in system.potential.split()[1])
    return float(total + matrices + levels.split()[0].span()) or system.energy_scale


def has_matrices(system: System) -> bool:
    """Whether H₀ or a drive is more than a kinetic energy and a function of the positions."""
    return any(
        own.split()[1] for own in (system.potential, *(system.drives.operators if system.drives else ()))
    )


@dataclass(eq=False)
class Problem:
    """i dΨ/dt = (H₀ − iΓ + Σ_k f_k(t) O_k) Ψ on the full grid. `hamiltonian` is H₀, with min V = 0."""

    context: Context
    system: System
    hamiltonian: GridHamiltonian
    schedule: Schedule
    accuracy: float

    @property
    def backend(self) -> Backend:
        return self.context.backend

    @cached_property
    def fastest(self) -> float:
        return highest_kinetic(self.system)

    @cached_property
    def damping(self) -> Array | None:
        """Γ as [point]."""
        return self.on_grid(self.system.absorbers) if self.system.absorbers else None

    @cached_property
    def operators(self) -> Sequence[Array]:
        """The functions of the positions in the O_k, each as [point]."""
        return [self.on_grid(operator.split()[0]) for operator in self.schedule.operators]

    @cached_property
    def matrices(self) -> Sequence[Sequence[GridTerm]]:
        """The rest of each O_k."""
        return [grid_terms(self.backend, self._sizes, own.split()[1]) for own in self.schedule.operators]

    @property
    def _sizes(self) -> dict[str, int]:
        return {name: particle.grid.size for name, particle in self.system.particles.items()}

    @cached_property
    def spacing(self) -> float:
        """The time between two reports. It is read from the legs, which a resumed run has whole."""
        return next(float(leg.stops[0]) for leg in self.schedule.legs if leg.reported)

    def on_grid(self, operator: Operator) -> Array:
        return on_full_grid(self.backend, self._sizes, operator)

    def norm(self, rows: Array) -> float:
        return math.sqrt(float(self.backend.xp.vdot(rows, rows).real))

    def snapped(self, dt: float) -> float:
        """`dt` without the rounding of the times around it, so that equal steps share their tables."""
        spacing = self.spacing
        near = (
            spacing * round(dt / spacing)
            if dt >= spacing
            else spacing / round(spacing / max(dt, EPSILON * spacing))
        )
        return near if abs(near - dt) < 4 * EPSILON * self.schedule.until else dt

    def allowed(self, duration: float) -> float:
        """The share of the accuracy that falls to so long a time."""
        return self.accuracy * duration / self.schedule.until


class Inadequate(Exception):
    """A route cannot hold the state to the accuracy. It has noted in its memory what it needs instead."""


class Route(ABC):
    """One way to carry a state through time.

    A state is the sum of its `parts` [part, point] on the grid. Most routes have one part. They work on
    `rows`, which are the parts in coordinates of their own. A route may keep numbers in `memory`, which a
    checkpoint holds, and must depend on nothing else that has happened in the run.
    """

    # The shares of a step at which it needs the drives.
    nodes: np.ndarray
    # Whether a step is cheapest if it is the time between reports times a power of 2.
    dyadic: ClassVar[bool] = False
    # Whether `step` takes several states at once, for less than the sum of their costs.
    batches: ClassVar[bool] = False
    # The error as a share of the distance from steps twice as long: 1/15 if all is smooth, and more if not.
    error_share: ClassVar[float] = 1 / 7
    longest_step = math.inf
    # The longest time and the most states of one `leap`. Without a reach, a constant H takes steps too.
    reach, most_states = 0.0, math.inf

    def __init__(self, problem: Problem, memory: dict[str, Any]) -> None:
        self.problem, self.memory = problem, memory
        self.backend, self.xp = problem.backend, problem.backend.xp

    def parts(self, state: Array) -> tuple[Array, float]:
        """The parts of a state [1, point], and the error that they bring."""
        return state, 0.0

    def enter(self, parts: Array) -> Array:
        return parts

    def leave(self, rows: Array) -> Array:
        return rows

    @abstractmethod
    def step(self, rows: Array, dt: float, amplitudes: np.ndarray) -> Array:
        """One fourth-order step. `amplitudes` has the f_k as [state, node, k], with no k if undriven."""

    def leap(self, rows: Array, times: tuple[float, ...]) -> tuple[Array, float]:
        """The rows after each of the `times` without drives, as [time, part, coordinate], and their error."""
        raise NotImplementedError

    def review(self, parts: Array, duration: float, amplitudes: np.ndarray) -> float:
        """The error, other than the steps', of the `duration` that has led to `parts` and drives f_k."""
        return 0.0
