"""The exact method: eigenstates and dynamics on the product of all grids, as the check on small systems."""

import functools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import Monitor, Restart, block_size, vectors_held
from gpuicwf.linalg.integrators import chebyshev_series
from gpuicwf.methods.interface import ITERATIONS, PASS, Cost, Method, Request, Response, Solver, Work
from gpuicwf.methods.propagator import Propagator
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.methods.split_steps import DRIFTS, KICKS, SplitSteps
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.grid import ExchangeSubspace, GridStates, on_full_grid
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import Feature, System

# Real arrays of the grid's size that propagation holds at once.
_PROPAGATION_VECTORS = 30
_BATCH_ELEMENTS = 2**20
# The split step as sweeps through any number of parts, forwards and backwards in turn. These are the
# lengths of the forward sweeps. With the backward ones that follow they add up to DRIFTS.
_FORWARD = (np.cumsum(KICKS[:-1]) - np.cumsum([0, *DRIFTS[:-1]])).tolist()
# A Chebyshev series pays for the potential's whole range. Steps win once it is this many times T's.
_HIGH_WALLS = 10
_ROUNDING = 1e-14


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
        always: list[Feature] = ["absorber", "vector potential", "uneven grid", "coupled drive"]
        # A split step needs a potential that is diagonal.
        return always if verb in ("evolve", "spectrum") else [*always, "matrix term"]

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        shape = [count for particle in system.particles.values() for count in particle.grid.shape]
        size = math.prod(shape)
        if request.count > size:
            raise InputError(f"{request.count} states were asked for on {size} grid points. Lower count.")
        dimension = ExchangeSubspace(context.backend, system.particles, system.groups).dimension
        if request.count > dimension:
            raise InputError(
                f"{request.count} states were asked for, but the grid holds only {dimension} with the "
                "exchange symmetry of the identical particles. Lower count, or use more points."
            )
        vectors = _PROPAGATION_VECTORS if request.in_time else 0
        if request.start is None:
            dense = GridHamiltonian.is_dense(shape, request.count, dimension)
            searching = 4 * min(dimension, 10**100) if dense else vectors_held(request.count)
            vectors = max(vectors, searching * (2 if system.is_magnetic else 1))
        vectors += 6 * len(shape) * system.is_magnetic
        points = min(size, 10**200)
        needed = 8.0 * (vectors * points + (40 if request.in_time else 4) * sum(n * n for n in shape))
        what = f"The exact method on {points:.3g} grid points"
        context.require_memory(needed, what, 'Use fewer points, or the method "static".')
        context.record(basis_size=size, rank=dimension)
        return FullGrid(context, system, request, self.accuracy)

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        shape = [count for particle in work.system.particles.values() for count in particle.grid.shape]
        size, block = float(math.prod(shape)), block_size(work.request.count)
        image = size * (2 * sum(shape) + 4 * PASS)
        flops = 4 * image * (len(shape) * work.steps + 10 * work.times + 10 * work.driven * work.fastest)
        if work.request.start is None:
            iterating = ITERATIONS * block * (3 * image + size * (20 * PASS + 60 * block))
            flops += 6 * size**3 if GridHamiltonian.is_dense(shape, work.request.count) else iterating
        return work.cost(demanded, flops / work.rate)


class FullGrid:
    """Solves HΨ = EΨ (Eq. 1) by Davidson's method, and i dΨ/dt = H(t)Ψ (Eq. 20) by split steps."""

    def __init__(self, context: Context, system: System, request: Request, accuracy: float) -> None:
        self.context, self.system, self.request, self.accuracy = context, system, request, accuracy
        self.backend = context.backend
        self.sizes = {name: particle.grid.size for name, particle in system.particles.items()}
        with context.stage("tables"):
            self.hamiltonian = GridHamiltonian.of(self.backend, system, system.potential, list(self.sizes))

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
        backend, journal, values = self.backend, self.context.journal, self.on_grid(dipole)
        energies, ground = self._lowest()
        kicked = ground * backend.xp.exp(1j * kick * values)
        band = bandwidth(backend, lambda v: self.hamiltonian.apply(v) - energies[0] * v, ground, kicked)
        schedule = Schedule.of(journal.once("times", lambda: response_times(until, highest, band), True))

        def change(state: Array) -> np.ndarray:
            found: dict[str, list[np.ndarray]] = {"dipoles": []}
            with journal.following("signal", found, on_host=True):
                # The signal is as small as the kick. It needs three digits where a state gets six.
                for batch in self._propagate(state, schedule, self.accuracy * min(1.0, 1e3 * kick)):
                    found["dipoles"].append(backend.to_host(abs(batch.amplitudes) ** 2 @ values))
            signal = np.concatenate(found["dipoles"])
            return signal - signal[0]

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
                return self.hamiltonian.lowest(self.request.count, monitor=monitor)

        with context.stage("diagonalising"):
            return journal.once("lowest", search)

    def _propagate(self, state: Array, schedule: Schedule, accuracy: float) -> Iterator[GridStates]:
        context, steps = self.context, GridSteps(self, schedule, state.astype(complex), accuracy)
        # States wait until they fill a batch, which is measured at once.
        waiting = {"states": [steps.state]}
        with context.stage("propagating"), context.journal.following("steps", waiting, steps):
            while steps.ahead:
                if len(waiting["states"]) * state.size >= _BATCH_ELEMENTS:
                    yield self._states(self.backend.xp.concatenate(waiting["states"]))
                    waiting["states"] = []
                context.journal.safe_point()
                waiting["states"] += steps.advance()
                context.advance(steps.time / schedule.until)
            context.estimate("state", steps.error)
            yield self._states(self.backend.xp.concatenate(waiting["states"]))

    def _states(self, amplitudes: Array) -> GridStates:
        return GridStates(self.backend, self.sizes, amplitudes)


class GridSteps(SplitSteps):
    """Split steps on the full grid. Drifts hold the kinetic energy, and kicks V, absorbers and drives.

    In a magnetic field the motions along x, y and z do not commute, which makes steps dear. Where H is
    constant, a Chebyshev series replaces them.
    """

    def __init__(self, grid: FullGrid, schedule: Schedule, state: Array, accuracy: float) -> None:
        self._hamiltonian = hamiltonian = grid.hamiltonian
        self._context, self._xp = grid.context, grid.backend.xp
        xp, system, potential, self.strongest_damping = self._xp, grid.system, hamiltonian.potential, 0.0
        if system.absorbers:
            damping = grid.on_grid(system.absorbers)
            potential, self.strongest_damping = potential - 1j * damping, float(damping.max())
        self._potential, self._operators = potential, [grid.on_grid(o) for o in schedule.operators]
        self._phases = functools.lru_cache(maxsize=8)(lambda dt: xp.exp(-1j * dt * potential))
        self._directions = [k for p in system.particles.values() for k in range(len(p.grid.axes))]
        modes = [tuple(xp.linalg.eigh(kinetic)) for kinetic in hamiltonian.kinetic]
        self._free = Propagator(hamiltonian, modes, hamiltonian.potential)
        fastest = sum(float(energies[-1]) for energies, _ in modes)
        self._bounds = hamiltonian.bounds() if system.is_magnetic and not system.absorbers else None
        if self._bounds and self._bounds[1] - self._bounds[0] > (1 + _HIGH_WALLS) * fastest:
            self._bounds = None
        super().__init__(self, schedule, state, 15 / fastest, accuracy, self._distance, _ROUNDING)

    def _distance(self, first: Array, second: Array) -> float:
        return float(self._xp.linalg.norm(first - second))

    def kick(self, state: Array, dt: float, amplitudes: list[float]) -> Array:
        if not amplitudes:
            return state * self._phases(dt)
        drives = (f * operator for f, operator in zip(amplitudes, self._operators, strict=True))
        return state * self._xp.exp(-1j * dt * sum(drives, self._potential))

    def drift(self, state: Array, dt: float, stage: int) -> Array:
        if self._hamiltonian.phases is None:
            return self._free.separable(state, DRIFTS[stage] * dt)
        last = max(self._directions)
        forward = [(direction, _FORWARD[stage]) for direction in range(last)]
        backward = [(direction, _FORWARD[-1 - stage]) for direction in reversed(range(last))]
        for direction, share in [*forward, (last, DRIFTS[stage]), *backward]:
            for axis, matrix in enumerate(self._free.matrices(share * dt)):
                if self._directions[axis] == direction:
                    state = self._hamiltonian.along(axis, matrix, state)
        return state

    def advance(self) -> list[Array]:
        (_, stop, reported, leg), start, until = self.ahead[0], self.time, self.schedule.until
        if self._bounds is None or leg.driven:
            return super().advance()

        def progress(share: float) -> None:
            self._context.advance((start + share * (stop - start)) / until)

        # The bound is nearly attained, and each further digit costs only a term or two.
        allowed, apply = 1e-3 * self.accuracy * (stop - start) / until, self._hamiltonian.apply
        self.state, error = chebyshev_series(apply, self._bounds, self.state, stop - start, allowed, progress)
        self.time, self.error = stop, self.error + error
        return [self.state] * reported
