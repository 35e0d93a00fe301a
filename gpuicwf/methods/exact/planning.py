"""The routes in time, and the choice among them by a count of their operations."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.linalg.integrators import Spectrum
from gpuicwf.methods.exact import line, series
from gpuicwf.methods.exact.dense import Filon, Simpson
from gpuicwf.methods.exact.exponentials import MATRIX_IN_VECTORS, TAYLOR_PHASE
from gpuicwf.methods.exact.machine import REFERENCE, Machine
from gpuicwf.methods.exact.route import Problem, Route, axes_of, has_matrices, highest_kinetic
from gpuicwf.methods.exact.spaces import ExchangeSpace, GridSpace, dimension_of
from gpuicwf.methods.exact.split import SplitOperator
from gpuicwf.methods.exact.traits import reliefs
from gpuicwf.methods.interface import Work
from gpuicwf.methods.split_steps import GENERAL

# A run is cut into at least so many pieces, for its progress and its checkpoints.
PIECES = 16
# States wait until they fill a batch of so many numbers, which is measured at once.
BATCH_ELEMENTS = 2**20
# A series is the cheaper for each state the more it reaches, so it takes this many if they fit in the second.
_LEAP_STATES, _LEAP_ELEMENTS = 8, 2**24
# A route that is under way is left only for one that is so many times cheaper.
_RELUCTANCE = 1.5
# To follow a start into its walls, a series may take so many times as long, or so many reference seconds.
_DEAREST, _PATIENCE = 30.0, 30.0
_FIELD_SAMPLES = 2048
# The shadow that checks the steps adds half to them, and some are rejected.
_CHECKED = 1.6
_MOST_COORDINATES = 12_000


def states_at_once(size: int) -> int:
    """How many states on so many points one piece of a run may give."""
    return max(1, BATCH_ELEMENTS // size, min(_LEAP_STATES, _LEAP_ELEMENTS // size))


def build(name: str, problem: Problem, memory: dict[str, Any]) -> Route:
    """The route of this name. Checkpoints hold the names."""
    if name in ("series", "split"):
        return (series.Series if name == "series" else SplitOperator)(problem, memory)
    scheme, _, basis = name.partition(" on ")
    if basis == "levels":
        space: GridSpace = line.LineSpace(problem, memory)
    else:
        space = GridSpace(problem) if problem.hamiltonian.subspace is None else ExchangeSpace(problem)
    return (Simpson if scheme == "simpson" else Filon)(problem, memory, space)


class Price(NamedTuple):
    """A route's seconds to `prepare` and to `run`, and its memory in bytes."""

    prepare: float
    run: float
    memory: float


class Plan:
    """What each route would cost for some `work`. A route's step is guessed until it has run."""

    def __init__(self, work: Work, accuracy: float, free_bytes: float = math.inf) -> None:
        self.work, self.accuracy, self._free_bytes = work, accuracy, free_bytes
        self._system = system = work.system
        self._shape = [axis.count for axis, _ in axes_of(system)]
        self._size, self._dimension = math.prod(self._shape), dimension_of(system)
        self._fastest = highest_kinetic(system)
        self._relief, self._kicked = reliefs(system, series.LOWEST_WALL * self._fastest)
        self._damping = sum(float(table.max()) for table in system.absorbers.one_body.values())
        self._walled = self._relief.height > 10 * self._fastest
        self._drive = _Drive.of(work)
        self._intervals, self.rough = max(1.0, work.times - 1), self._relief.rough

    def first_memory(self) -> dict[str, Any]:
        """The settings that the routes begin with."""
        memory: dict[str, Any] = {"levels": self._levels()}
        prices = self.prices(REFERENCE, memory)
        others = (price.prepare + price.run for name, price in prices.items() if name != "series")
        if min(others, default=math.inf) < _PATIENCE:
            return memory | {"highest wall": math.inf}
        return memory | {"highest wall": max(_DEAREST, _PATIENCE / prices["series"].run)}

    def cheapest(self, memory: Mapping[str, Any], share: float = 1.0, keep: str | None = None) -> str:
        """The route for this `share` of the run, with what `memory` has seen. `keep` is already prepared."""
        prices = self.prices(REFERENCE, memory)

        def rank(name: str) -> tuple[float, float]:
            prepare, run, needed = prices[name]
            if name == keep:
                return 0.0, share * run / _RELUCTANCE
            return needed if needed > self._free_bytes else 0.0, prepare + share * run

        return min(prices, key=rank)

    def forecast(self, machine: Machine) -> tuple[str, Price]:
        memory = self.first_memory()
        name = self.cheapest(memory)
        return name, self.prices(machine, memory)[name]

    def prices(self, machine: Machine, memory: Mapping[str, Any]) -> dict[str, Price]:
        wall = memory.get("wall", series.LOWEST_WALL)
        routes: dict[str, Callable[[Machine, float], Price]] = {
            "series": functools.partial(self._series, wall)
        }
        drives, is_plain = self._system.drives, not has_matrices(self._system)
        is_field = is_plain and drives is not None and drives.is_field
        if is_plain and (len(self._shape) > 1 or (self.work.driven and not is_field)):
            routes["split"] = self._split
        if is_field or not self.work.driven:
            bases = {"the grid": None} if self._dimension <= _MOST_COORDINATES else dict[str, Any]()
            if 0 < memory["levels"] <= self._size / 3:
                bases["levels"] = memory["levels"]
            for basis, levels in bases.items():
                routes[f"simpson on {basis}"] = functools.partial(self._simpson, levels)
                if self.work.driven and not self._damping:
                    routes[f"filon on {basis}"] = functools.partial(self._filon, levels)
        seen = memory.get("dt", {})
        prices = {
            name: price(machine, seen.get(name) or self.first_step(name)) for name, price in routes.items()
        }
        waiting = 48.0 * max(self._size, min(self._size * self.work.times, BATCH_ELEMENTS))
        return {name: price._replace(memory=price.memory + waiting) for name, price in prices.items()}

    def first_step(self, name: str) -> float:
        """A guess from a fourth-order error, with factors fitted to atoms, oscillators and boxes."""
        work, drive, scale = self.work, self._drive, self._system.energy_scale
        if name == "split":
            pace = max(self._kicked.pace, drive.frequency, 2 * scale * bool(work.driven), 0.1 * self._damping)
            dt = 12 * (self.accuracy / (pace * work.until + 1e-3)) ** 0.25 / (pace + 1e-3 / work.until)
            if self._kicked.rough or (self._relief.rough and work.driven):
                dt = min(dt, 3 / (self._fastest + self._kicked.height))
            return min(dt, GENERAL.longest_step(self._damping))
        pace = max(2 * scale, drive.frequency)
        action = max(drive.coupling * math.sqrt(work.driven / pace), self.accuracy)
        dt = 6 * (self.accuracy / action) ** 0.25 / pace
        if name.startswith("simpson") and self._relief.rough:
            # Kicks excite the levels at multiples of 2π/dt, which a step reaches weakly and a wall strongly.
            aliased = pace * (action / self.accuracy) ** (1 / (1.75 if self._walled else 3.0))
            dt = min(dt, 2 * math.pi / min(aliased, 2 * self._fastest))
        return dt

    def _steps(self, duration: float, dt: float, each_report: bool = True) -> float:
        reports = self._intervals * duration / self.work.until if each_report else 0.0
        return max(duration / min(dt, self.work.step or math.inf), reports, 8.0 * bool(duration))

    def _series(self, wall: float, machine: Machine, dt: float) -> Price:
        work, size = self.work, self._size
        span = min(
            self._relief.height if wall > series.LOWEST_WALL else self._relief.span, wall * self._fastest
        )
        term = machine.hamiltonian(self._system) + machine.passes(size, 6 + self._walled)
        spectrum, free = Spectrum(0.0, span + self._fastest, self._damping), work.until - work.driven
        together = min(self._intervals / PIECES, series.MOST_STATES, states_at_once(size))
        piece = min(spectrum.reach, work.until / self._intervals * max(1, together))
        tails = series.TAILS * self.accuracy / work.until
        gathering = (
            machine.products(8 * size * together) + machine.passes(size, together / 8) if together > 1 else 0
        )
        run = free / piece * spectrum.terms(piece, tails * piece) * (term + gathering)
        if steps := self._steps(work.driven, dt):
            dt, spectrum = work.driven / steps, spectrum._replace(high=spectrum.high + self._drive.span / 2)
            terms = spectrum.terms(dt, tails * dt) + spectrum.terms(2 * dt, tails * dt) / 2
            run += steps * (terms * term + _CHECKED * machine.passes(size, 50, calls=60))
        return Price(0.0, run, 16.0 * size * (12 + 8 * self._walled + (6 * together + 16) * (together > 1)))

    def _split(self, machine: Machine, dt: float) -> Price:
        size, squares, sweeps = self._size, sum(n * n for n in self._shape), 1 + self._system.is_magnetic
        stage = sweeps * machine.drift(self._system) + machine.passes(
            size, 2 + 2 * bool(self.work.driven), calls=10
        )
        # Each new length of step needs its matrices and phases.
        tables = sum(machine.products(4 * n**3) + machine.passes(n * n, 10) for n in self._shape)
        prepare = sum(machine.eigh(n) for n in self._shape) + 20 * (
            sweeps**2 * tables + machine.passes(size, 30)
        )
        run = _CHECKED * 6 * stage * self._steps(self.work.until, dt)
        return Price(prepare, run, 16.0 * (18 * size + (4 + 8 * sweeps**2) * squares))

    def _basis(self, machine: Machine, levels: int | None) -> tuple[int, Price]:
        """A basis's dimension, and the price of H in it and of taking the states back to the grid."""
        size = self._size
        if levels is None:
            count, rows = self._dimension, 0 if len(self._shape) == 1 else self._dimension
            prepare = machine.products(2 * rows * size * sum(self._shape)) + machine.passes(
                rows * size, 3 * len(self._shape)
            )
            return count, Price(prepare, 0.0, 40.0 * min(rows * size, 2**21))
        rounds = line.ROUNDS * (0.7 if self._relief.rough or self._damping else 0.3)
        count = levels + round(line.PROBES * rounds)
        each = machine.products(50 * line.PROBES * count * size + 10 * count**3) + machine.passes(
            size * line.PROBES, 400
        )
        prepare = rounds * each + machine.passes(levels * size, 250) + 2 * machine.eigh(count)
        return count, Price(
            prepare,
            self._states(machine, count, size) + 6 * PIECES * machine.vector(count, size),
            70.0 * count * size,
        )

    def _states(self, machine: Machine, rows: int, columns: int) -> float:
        return machine.products(4 * rows * columns * self._intervals) + 2 * PIECES * machine.vector(
            rows, columns
        )

    def _simpson(self, levels: int | None, machine: Machine, dt: float) -> Price:
        work, (count, basis) = self.work, self._basis(machine, levels)
        vector, complex_factor = machine.vector(count, count), 1 + self._system.is_magnetic
        # Steps are rounded down to a power of 2, and reported times between them are filled in batches.
        steps = self._steps(work.driven, 0.75 * dt, each_report=False)
        filled = max(0.0, self._intervals * work.driven / work.until - steps)
        run = _CHECKED * steps * (2 * vector + machine.passes(count, 90, calls=50))
        run += filled * (machine.products(20 * count**2) + machine.passes(count, 90, calls=10))
        prepare = machine.eigh(count) if levels and work.driven else 0.0
        if self._damping:
            highest = (
                min(self._relief.height, 30 * self._fastest if levels else math.inf)
                + self._fastest
                + self._damping
            )
            phase = highest * work.until / (MATRIX_IN_VECTORS * count * TAYLOR_PHASE)
            rungs = max(0.0, math.log2(phase))
            prepare += (rungs + 6) * (
                machine.products(5 * complex_factor * count**3) + machine.passes(count**2, 8)
            )
            run += vector * (
                max(self._intervals, 2 * MATRIX_IN_VECTORS * count)
                + 6 * PIECES * (8 + rungs / 2) * bool(steps)
            )
            memory = 16.0 * count**2 * (rungs + 8)
        else:
            if not levels or work.driven:
                prepare += machine.eigh(count) * complex_factor**2 * (1 + self._walled)
            prepare += machine.products(12 * count**3) if steps > MATRIX_IN_VECTORS * count else 0.0
            run += self._states(machine, count, count) + machine.passes(count * self._intervals, 30)
            memory = 8.0 * count**2 * (complex_factor * (3 + 2 * self._walled) + 8 * bool(steps))
        return Price(basis.prepare + prepare, basis.run + run, basis.memory + memory + 160.0 * self._size)

    def _filon(self, levels: int | None, machine: Machine, dt: float) -> Price:
        work, (count, basis) = self.work, self._basis(machine, levels)
        drives, steps = len(self._system.dipoles()), self._steps(work.driven, 0.75 * dt)
        terms = Spectrum(0.0, self._drive.span).terms(1.5 * work.driven / steps, 1e-4 * self.accuracy) + 1
        step = (terms + 6 * drives) * machine.vector(count, count) + machine.passes(
            count, 6 * terms, calls=60 + 8 * terms
        )
        prepare = machine.eigh(count) * (1 + self._walled) * (levels is None) + 4 * PIECES * machine.passes(
            count**2, 60
        )
        run = _CHECKED * steps * step + 3 * self._states(machine, count, count)
        memory = 8.0 * count**2 * (16 + 36 * drives) + 160.0 * self._size
        return Price(basis.prepare + prepare, basis.run + run, basis.memory + memory)

    def _levels(self) -> int:
        """For one particle on a line, the number of levels that the start and the field should need."""
        system, start, drive = self._system, self.work.request.start, self._drive
        if not line.is_line(system):
            return 0
        ((axis, mass),) = axes_of(system)
        potential = sum(system.potential.one_body.values(), np.zeros(axis.count))
        potential, bulk, tail = potential - potential.min(), 20 * system.energy_scale, 0.0
        if start is not None:
            state = start.backend.to_host(start.on_grid())[0]
            kinetic = (np.fft.fftfreq(2 * axis.count, axis.spacing / (2 * math.pi))) ** 2 / (2 * mass)
            order, below = np.argsort(-kinetic), np.minimum(potential, self._fastest)
            # A start that lies on a step or a wall sends out fast waves, of about VΨ/T.
            waves, sent = (np.abs(np.fft.fft(f, 2 * axis.count))[order] for f in (state, below * state))
            weights = (waves**2 + np.minimum(sent / (kinetic[order] + 1e-300), 1) ** 2).cumsum() / (
                2 * axis.count
            )
            bulk, tail = (
                kinetic[order][np.argmax(weights > least**2)] + below[np.abs(state) > least].max(initial=0)
                for least in (min(1e-3, 1e3 * self.accuracy), self.accuracy / 20)
            )

        def count(energy: float) -> float:
            energy = min((math.sqrt(energy) + drive.momentum / math.sqrt(mass)) ** 2, energy + 4 * drive.span)
            return np.sqrt(2 * mass * (energy - potential).clip(0)).sum() * axis.spacing / math.pi

        return math.ceil(max(2 * count(bulk), 1.1 * count(tail))) + 24


class _Drive(NamedTuple):
    """The drives' `span` of energies on the grid, their `frequency`, and the `momentum` that they can give.

    `coupling` is the energy by which they mix the lowest levels.
    """

    span: float = 0.0
    frequency: float = 0.0
    momentum: float = 0.0
    coupling: float = 0.0

    @classmethod
    def of(cls, work: Work) -> "_Drive":
        system = work.system
        if not work.driven or system.drives is None:
            return cls()
        dt = work.until / _FIELD_SAMPLES
        values = system.drives.amplitudes(dt * (np.arange(_FIELD_SAMPLES) + 0.5))
        peaks, sizes = np.abs(values).max(axis=0), np.abs(values).sum()
        spans = [operator.span() for operator in system.drives.operators]
        frequency = max(np.abs(np.diff(values, axis=0)).sum() / (sizes * dt + 1e-300), math.pi / work.driven)
        if not system.drives.is_field:
            return cls(span := float(peaks @ spans), float(frequency), 0.0, min(span, system.energy_scale))
        charge = max(abs(p.charge) for p in system.particles.values())
        mobility = sum(p.charge**2 / p.mass for p in system.particles.values())
        momentum = charge * float(np.ptp(values.cumsum(axis=0), axis=0).max()) * dt
        coupling = float(peaks.max()) * math.sqrt(mobility / (4 * system.energy_scale))
        return cls(float(peaks @ spans), float(frequency), momentum, coupling)
