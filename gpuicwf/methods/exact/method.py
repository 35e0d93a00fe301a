"""The full grid, without a matrix: the check on small systems."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.checkpoints import gather
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import vectors_held
from gpuicwf.methods.interface import Method, Request, Response, Solver
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.methods.split_operator import SplitOperator
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.grid import ExchangeSubspace, GridStates, on_full_grid
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# Real arrays of the grid's size that propagation holds at once.
_PROPAGATION_VECTORS = 30
_BATCH_ELEMENTS = 2**20


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """All particles on the product of their grids. `accuracy` bounds the steps' error in the state's norm."""

    kind: ClassVar[str] = "exact"
    accuracy: float = 1e-6

    def __post_init__(self) -> None:
        self._set(accuracy=checks.fraction(self.accuracy, "accuracy", least=1e-12))

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        shape = [count for particle in system.particles.values() for count in particle.grid.shape]
        size = math.prod(shape)
        if request.count > size:
            raise InputError(f"{request.count} states were asked for on {size} grid points. Lower count.")
        dimension = ExchangeSubspace(context.backend, system).dimension
        if request.count > dimension:
            raise InputError(
                f"{request.count} states were asked for, but the grid holds only {dimension} with the "
                "exchange symmetry of the identical particles. Lower count, or use more points."
            )
        vectors = _PROPAGATION_VECTORS if request.in_time else 0
        if request.start is None:
            dense = GridHamiltonian.is_dense(shape, request.count, dimension)
            held = 4 * min(dimension, 10**100) if dense else vectors_held(request.count)
            vectors = max(vectors, held * (2 if _is_magnetic(system) else 1))
        vectors += 6 * len(shape) * _is_magnetic(system)
        points = min(size, 10**200)
        context.require_memory(
            8.0 * (vectors * points + (40 if request.in_time else 4) * sum(n * n for n in shape)),
            f"The exact method on {points:.3g} grid points",
            'Use fewer points, or the method "static".',
        )
        context.record(basis_size=size, rank=dimension)
        return FullGrid(context, system, request, self.accuracy)


def _is_magnetic(system: System) -> bool:
    return any(system.gauge_phases(name) is not None for name in system.particles)


class FullGrid:
    def __init__(self, context: Context, system: System, request: Request, accuracy: float) -> None:
        self.context, self.system, self.request, self.accuracy = context, system, request, accuracy
        self.backend = context.backend
        self.sizes = {name: particle.grid.size for name, particle in system.particles.items()}
        self._dampings = {name: p.damping() for name, p in system.particles.items() if p.absorber}
        with context.stage("tables"):
            potential = self._on_grid(system.potential)
            subspace = ExchangeSubspace(self.backend, system) if system.groups else None
            self.hamiltonian = GridHamiltonian.of(
                self.backend, system.particles.values(), potential, self._angles(), subspace
            )

    def lowest(self) -> tuple[Array, States]:
        energies, vectors = self._lowest()
        residuals = self.hamiltonian.apply(vectors) - energies[:, None] * vectors
        self.context.estimate("energy", float(self.backend.xp.linalg.norm(residuals, axis=1).max()))
        return energies, self._states(vectors)

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        start = self.request.start
        state = self._lowest()[1] if start is None else start.on_grid()
        return self._propagate(state, schedule, self.accuracy)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        backend, values = self.backend, self._on_grid(dipole)
        energies, ground = self._lowest()
        kicked = ground * backend.xp.exp(1j * kick * values)
        band = bandwidth(backend, lambda v: self.hamiltonian.apply(v) - energies[0] * v, ground, kicked)
        journal = self.context.journal
        schedule = Schedule.of(journal.once("times", lambda: response_times(until, highest, band), True))

        def change(state: Array) -> np.ndarray:
            # The signal is as small as the kick. It needs three digits where a state gets six.
            found: dict[str, list[np.ndarray]] = {"dipoles": []}
            with journal.following("signal", found, on_host=True):
                for batch in self._propagate(state, schedule, self.accuracy * min(1.0, 1e3 * kick)):
                    found["dipoles"].append(backend.to_host(abs(batch.amplitudes) ** 2 @ values))
            signal = np.concatenate(found["dipoles"])
            return signal - signal[0]

        # An absorber also eats the ground state's tail, and what that does to the dipole is no response.
        background = journal.once("background", lambda: change(ground), True) if self._dampings else 0.0
        return Response(schedule.times, change(kicked) - background, self._states(ground))

    def _lowest(self) -> tuple[Array, Array]:
        with self.context.stage("diagonalising"):
            return self.context.journal.once(
                "lowest",
                lambda: self.hamiltonian.lowest(
                    self.request.count, self.context.advance, journal=self.context.journal
                ),
            )

    def _propagate(self, state: Array, schedule: Schedule, accuracy: float) -> Iterator[GridStates]:
        dipoles = [self._on_grid(dipole) for dipole in self.system.dipoles()] if schedule.driven else []
        damping = self._on_grid(Operator(one_body=self._dampings)) if self._dampings else None
        directions = [
            k for particle in self.system.particles.values() for k in range(len(particle.grid.axes))
        ]
        stepper = SplitOperator(self.hamiltonian, directions, dipoles, schedule, accuracy, damping)
        journal, join = self.context.journal, self.backend.xp.concatenate
        # `held` are the states that wait for their batch to fill.
        at: dict[str, Any] = {"interval": 0, "time": 0.0, "state": state.astype(complex), "count": 1}
        at["held"] = [at["state"]]

        def reached(time: float, state: Array) -> None:
            at.update(time=time, state=state)
            journal.safe_point()

        with self.context.stage("propagating"), journal.following("steps", at, stepper):
            for _, stop, reported, leg in schedule.intervals(at["interval"]):
                state = stepper.run(at["state"], at["time"], stop, leg, self.context.advance, reached)
                if reported and at["count"] * state.size >= _BATCH_ELEMENTS:
                    yield self._states(join(at["held"]))
                    at.update(held=[], count=0)
                if reported:
                    gather(at["held"], state, join)
                at.update(interval=at["interval"] + 1, time=stop, state=state, count=at["count"] + reported)
            self.context.estimate("state", stepper.error)
            yield self._states(join(at["held"]))

    def _angles(self) -> list[Array] | None:
        if not _is_magnetic(self.system):
            return None
        return [
            self._on_grid(Operator(one_body={name: table}))
            for name, particle in self.system.particles.items()
            for table in self.system.gauge_phases(name)
            or [np.zeros(self.sizes[name])] * len(particle.grid.axes)
        ]

    def _on_grid(self, operator: Operator) -> Array:
        return on_full_grid(self.backend, self.sizes, operator)

    def _states(self, amplitudes: Array) -> GridStates:
        return GridStates(self.backend, self.sizes, amplitudes)
