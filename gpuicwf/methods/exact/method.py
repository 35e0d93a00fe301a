"""The exact method: eigenstates and dynamics on the product of all grids, as the check on small systems."""

import dataclasses
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import Monitor, Restart, vectors_held
from gpuicwf.methods.exact import planning
from gpuicwf.methods.exact.line import Line, is_long_line
from gpuicwf.methods.exact.machine import REFERENCE, Machine
from gpuicwf.methods.exact.route import Problem, axes_of
from gpuicwf.methods.exact.spaces import dimension_of
from gpuicwf.methods.exact.steps import GridSteps
from gpuicwf.methods.interface import Cost, Method, Range, Request, Response, Solver, Work
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.grid import GridStates, on_full_grid
from gpuicwf.states.interface import States
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# Real arrays of the grid's size that propagation holds at once.
_PROPAGATION_VECTORS = 30
# No machine holds a larger grid, and so its tables are not read for a forecast.
_MOST_POINTS = 10**11
# Seconds for what every run does, however small.
_LEAST_SECONDS = 0.015
# A smaller error than this may be rounding, where a finer accuracy was asked for.
_NOTABLE_ERROR = 1e-5
_FEWER = 'Use fewer points, or the method "static".'


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """All particles on the product of their grids, which only small systems can afford.

    `accuracy` bounds the time steps' errors, summed over the run, in the state's norm. With `estimate`
    off, the grid's own error is not estimated.
    """

    kind: ClassVar[str] = "exact"
    accuracy: float = 1e-6
    estimate: bool = True

    def __post_init__(self) -> None:
        self._set(estimate=checks.flag(self.estimate, "estimate"))
        self._set(accuracy=checks.fraction(self.accuracy, "accuracy", least=1e-12))

    def supports(self, verb: str) -> Collection[Feature]:
        return FEATURES

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        size = math.prod(particle.grid.size for particle in system.particles.values())
        if request.count > size:
            raise InputError(f"{request.count} states were asked for on {size} grid points. Lower count.")
        dimension = dimension_of(system)
        if request.count > dimension:
            raise InputError(
                f"{request.count} states were asked for, but the grid holds only {dimension} with the "
                "exchange symmetry of the identical particles. Lower count, or use more points."
            )
        what = f"The exact method on {min(size, 10**200):.3g} grid points"
        context.require_memory(_least_memory(system, request), what, _FEWER)
        context.record(basis_size=size, rank=dimension, energy_scale=system.energy_scale)
        return FullGrid(context, system, request, self.accuracy)

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        system, request, machine = work.system, work.request, Machine(work.rate)
        shape = [axis.count for axis, _ in axes_of(system)]
        if (size := math.prod(shape)) > _MOST_POINTS:
            return work.cost(_least_memory(system, request), _least_memory(system, request))
        terms = len(system.potential.one_body) + len(system.potential.pairs) + len(system.potential.products)
        seconds, memory = _LEAST_SECONDS + machine.passes(size, 2 * terms + sum(shape) ** 2 / size), 0.0
        grounds, spread = "operations were counted, for a typical number of iterations", 2.0
        if request.start is None:
            searching, memory = machine.eigenstates(system, request.count)
            seconds += searching
        if request.in_time and work.until:
            route, price = planning.Plan(work, self.accuracy).forecast(machine)
            # Every state is measured, and some of them for the grid's limits as well.
            measuring = (
                work.times * machine.passes(size, 12, calls=5)
                + min(work.times, 64) * machine.drift(system) / 3
            )
            seconds, memory = seconds + price.prepare + price.run + measuring, max(memory, price.memory)
            grounds, spread = f"operations were counted, for the route {route!r}", 3.0
        memory += 8.0 * (size * (2 + 6 * len(shape) * system.is_magnetic) + sum(n * n for n in shape))
        return Cost(Range.around(memory, 1.5), Range.around(seconds, spread), grounds)


def _least_memory(system: System, request: Request) -> float:
    """The bytes that a run needs by its most frugal route."""
    shape, dimension = [axis.count for axis, _ in axes_of(system)], dimension_of(system)
    vectors = _PROPAGATION_VECTORS if request.in_time else 0
    if request.start is None:
        dense = GridHamiltonian.is_dense(shape, request.count, dimension)
        dense = dense and not (len(shape) == 1 and shape[0] < 10**6 and is_long_line(system, request.count))
        searching = 4 * min(dimension, 10**100) if dense else vectors_held(request.count)
        vectors = max(vectors, searching * (2 if system.is_magnetic else 1))
    vectors += 6 * len(shape) * system.is_magnetic
    return 8.0 * (vectors * min(math.prod(shape), 10**200) + 2 * sum(n * n for n in shape))


class FullGrid:
    """Solves HΨ = EΨ (Eq. 1) by Davidson's method, and i dΨ/dt = H(t)Ψ (Eq. 20) by the cheapest route."""

    def __init__(self, context: Context, system: System, request: Request, accuracy: float) -> None:
        self.context, self.system, self.request, self.accuracy = context, system, request, accuracy
        self.backend = context.backend
        self.sizes = {name: particle.grid.size for name, particle in system.particles.items()}
        with context.stage("tables"):
            # A constant only turns the phase, and a large one would round away the rest of H.
            potential = system.potential if context.keeps_offsets else system.centred_potential
            self.constant = 0.0 if context.keeps_offsets else potential.constant
            potential = dataclasses.replace(potential, constant=potential.constant - self.constant)
            self.hamiltonian = GridHamiltonian.of(self.backend, system, potential, list(self.sizes))

    def lowest(self) -> tuple[Array, States]:
        energies, vectors = self._lowest()
        residuals = self.hamiltonian.apply(vectors) - energies[:, None] * vectors
        self.context.estimate("energy", float(self.backend.xp.linalg.norm(residuals, axis=1).max()))
        return energies + self.constant, self._states(vectors)

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        start = self.request.start
        state = self._lowest()[1] if start is None else start.on_grid()
        return self._propagate(state, schedule, self.accuracy)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        backend, journal, values = self.backend, self.context.journal, self.on_grid(dipole)
        energies, ground = self._lowest()
        kicked = ground * backend.xp.exp(1j * kick * values)
        band = bandwidth(backend, lambda v: self.hamiltonian.apply(v) - energies[0] * v, ground, kicked)
        # The signal is the kick times the dipole's spread. It needs three digits where a state gets six.
        density = abs(ground[0]) ** 2
        signal = kick * float(density @ (values - density @ values) ** 2) ** 0.5
        accuracy = max(self.accuracy * min(1.0, 1e3 * signal), 1e-13)
        schedule = Schedule.of(journal.once("times", lambda: response_times(until, highest, band), True))

        def change(state: Array) -> np.ndarray:
            found: dict[str, list[np.ndarray]] = {"dipoles": []}
            with journal.following("signal", found, on_host=True):
                for batch in self._propagate(state, schedule, accuracy):
                    found["dipoles"].append(backend.to_host(abs(batch.amplitudes) ** 2 @ values))
            dipoles = np.concatenate(found["dipoles"])
            return dipoles - dipoles[0]

        # An absorber also eats the ground state's tail, and what that does to the dipole is no response.
        absorbs = bool(self.system.absorbers)
        background = journal.once("background", lambda: change(ground), True) if absorbs else 0.0
        return Response(schedule.times, change(kicked) - background, self._states(ground))

    def on_grid(self, operator: Operator) -> Array:
        return on_full_grid(self.backend, self.sizes, operator)

    def _lowest(self) -> tuple[Array, Array]:
        context, journal, restarts = self.context, self.context.journal, dict[int, Restart]()

        def restarted(block: int, restart: Restart) -> None:
            restarts.clear()
            restarts[block] = restart
            journal.safe_point()

        def search() -> tuple[Array, Array]:
            with journal.following("search", restarts):
                monitor = Monitor(context.advance, restarted if journal.is_open else None, restarts)
                if is_long_line(self.system, self.request.count):
                    return Line(self.hamiltonian).lowest(self.request.count, monitor)
                return self.hamiltonian.lowest(self.request.count, monitor=monitor)

        with context.stage("diagonalising"):
            return journal.once("lowest", search)

    def _propagate(self, state: Array, schedule: Schedule, accuracy: float) -> Iterator[GridStates]:
        context, xp, most = self.context, self.backend.xp, max(1, planning.BATCH_ELEMENTS // state.size)
        offset = float(self.hamiltonian.potential.min())
        problem = Problem(context, self.system, self.hamiltonian.plus(-offset), schedule, accuracy)
        work = Work(self.system, self.request, None, 0.0, until=schedule.until, step=schedule.step)
        work = dataclasses.replace(
            work,
            driven=sum(leg.duration for leg in schedule.legs if leg.driven),
            times=1 + sum(leg.reported for leg in schedule.legs),
        )
        plan = planning.Plan(work, accuracy, self.backend.free_bytes())
        context.require_memory(plan.forecast(REFERENCE)[1].memory, "The exact method's run in time", _FEWER)
        steps = GridSteps(
            problem, plan, state.astype(complex), self.constant + offset, planning.states_at_once(state.size)
        )
        waiting = {"states": [steps.state]}

        def batches() -> Iterator[GridStates]:
            found, waiting["states"] = xp.concatenate(waiting["states"]), []
            size = math.ceil(len(found) / max(1, len(found) // most))
            for first in range(0, len(found), max(size, 1)):
                yield self._states(found[first : first + size])

        with (
            context.stage("propagating"),
            context.journal.following("steps", waiting, steps),
            context.journal.following("route", steps.memory),
        ):
            while not steps.finished:
                if sum(map(len, waiting["states"])) >= most:
                    yield from batches()
                context.journal.safe_point()
                if len(found := steps.advance()):
                    waiting["states"].append(found)
                context.advance(steps.time / schedule.until)
            context.estimate("state", steps.error)
            if steps.error > max(2 * self.accuracy, _NOTABLE_ERROR):
                context.warn(
                    f"The state errs by about {steps.error:.1e}, which misses the accuracy of "
                    f"{self.accuracy:g}, since the start lies partly inside high walls. Make it vanish there."
                )
            context.record(steps=steps.steps)
            yield from batches()

    def _states(self, amplitudes: Array) -> GridStates:
        return GridStates(self.backend, self.sizes, amplitudes)
