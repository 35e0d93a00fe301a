"""The interface between verbs and methods: requests, solvers, and forecasts of their cost."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.linalg.low_rank import low_rank
from gpuicwf.methods.schedule import Schedule
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.features import Feature
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

IN_TIME = ("spectrum", "evolve")
# An eigensolver's typical count.
ITERATIONS = 60
# A pass over an array takes as long as so many flops in a matrix product, for each element.
PASS = 40
# Seconds of the interpreter, for each particle and coupling in one iteration or step.
_OVERHEAD = 4e-4
_LEAST_STEPS = 16


@dataclass(frozen=True)
class Request:
    """What a solver will be asked for, so that it can size itself and refuse before any heavy work."""

    count: int = 1
    in_time: bool = False
    # The normalised state that `evolve` begins with; None is the ground state. Its `original` has the form
    # in which it was given, and asking for that converts nothing.
    start: ProductStates | None = None
    # Work that the run for the error estimate need not repeat.
    shared: dict[Any, Any] = field(default_factory=dict)
    # What one run hands to the next and changes its numbers by. A checkpoint holds this, and not `shared`.
    carried: dict[Any, Any] = field(default_factory=dict)
    # How many states of a run in time stay in memory.
    kept: int = 0


@dataclass(frozen=True)
class Response:
    """Δd(t) after a kick, at evenly spaced times from 0, and the ground state that was kicked."""

    times: np.ndarray
    change: np.ndarray
    ground: States


class Solver(Protocol):
    """One method, set up for one system and request.

    After `lowest`, one that passed through worse states may have them as `earlier`, with the share of any
    mean's change since then that estimates its error. It then needs no coarser run.
    """

    def lowest(self) -> tuple[Array, States]:
        """The lowest energies, ascending, and their eigenstates (Eq. 1), as many as were requested."""

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        """The state at each of the schedule's times, in consecutive batches.

        A solver that can be resumed has its safe points between batches, and before the last is given.
        """

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        """Follow exp(i·kick·dipole) Ψ₀ without a field, finely enough for frequencies up to `highest`."""


class Range(NamedTuple):
    """A forecast, with its likely value and bounds."""

    low: float
    likely: float
    high: float

    @classmethod
    def around(cls, likely: float, factor: float = 1.0) -> "Range":
        return cls(likely / factor, likely, likely * factor)

    @classmethod
    def between(cls, low: float, high: float) -> "Range":
        return cls(low, math.sqrt(low * high), high)

    def map(self, function: Callable[[float], float], factor: float = 1.0) -> "Range":
        """The range of a rising `function`, which is itself uncertain by `factor`."""
        return Range(function(self.low) / factor, function(self.likely), function(self.high) * factor)


class Part(NamedTuple):
    """A coupling of `names`, as a sum of `rank` products. The rank is None for a table used whole."""

    names: tuple[str, ...]
    rank: int | None


@dataclass(frozen=True)
class Split:
    """A potential's structure: which particles each term involves, and at what rank (Eq. 60)."""

    constant: float
    one_body: list[str]
    pairs: list[Part]
    products: list[Part]
    threshold: float | None

    @property
    def couplings(self) -> list[tuple[tuple[str, ...], int]]:
        return [(names, rank) for names, rank in (*self.pairs, *self.products) if rank]


@dataclass(frozen=True)
class Work:
    """One solver's task, on a machine that does `rate` flops a second.

    `begin` asks a solver for it. It reports at so many `times` up to `until`, and is `driven` for so long.
    """

    system: System
    request: Request
    threshold: float | None
    rate: float
    begin: Callable[[Solver], Any] = lambda solver: None
    until: float = 0.0
    driven: float = 0.0
    times: float = 0
    step: float | None = None

    @cached_property
    def split(self) -> Split:
        """The potential's structure. Without a `threshold` the pairs are not factorised."""
        potential, threshold = self.system.few.potential, self.threshold
        tables = {id(table): table for table in potential.pairs.values()}
        ranks = {key: len(low_rank(table, threshold)[0]) for key, table in tables.items() if threshold}
        pairs = [Part(names, ranks.get(id(table))) for names, table in potential.pairs.items()]
        products = [Part(tuple(term.factors), term.rank) for term in potential.products]
        return Split(potential.constant, list(potential.one_body), pairs, products, threshold)

    @property
    def fastest(self) -> float:
        """The highest kinetic energy along any axis, which sets the shortest time that matters."""
        return self.system.tabulator.fastest or self.system.energy_scale

    @property
    def steps(self) -> float:
        return max(self.until * self.fastest, self.until / (self.step or math.inf))

    def cost(self, demanded: float, seconds: float) -> "Cost":
        """The forecast from a count of operations, with the wide bounds that such a count deserves."""
        rounds = "steps" if self.until else "iterations"
        grounds = f"operations were counted, for a typical number of {rounds}"
        return Cost(Range.around(demanded, 1.5), Range.around(seconds, 10 if self.until else 4), grounds)


@dataclass(frozen=True)
class Cost:
    """A forecast of memory (`arrays`, in bytes), time and a basis's `size`. `grounds` gives its source."""

    arrays: Range
    seconds: Range
    grounds: str
    size: Range | None = None


def counted_cost(work: Work, demanded: float, rows: int, passes: int = 1) -> Cost:
    """The cost of `passes` over `rows` functions of each particle, in each step or iteration."""
    particles, couplings = work.system.particles, work.split.couplings
    each = sum(p.grid.size * (8 * sum(p.grid.shape) + 30 * PASS) for p in particles.values())
    each += sum(8 * rank * particles[name].grid.size for names, rank in couplings for name in names)
    rounds = max(_LEAST_STEPS, work.times, work.steps / 20) + ITERATIONS * (work.request.start is None)
    overhead = _OVERHEAD * (len(particles) + len(couplings))
    return work.cost(demanded, rounds * (rows * passes * each / work.rate + overhead))


class Method(ABC):
    """A method's options, as a frozen dataclass. `kind` is its name in a job file."""

    kind: ClassVar[str]
    verbs: ClassVar[tuple[str, ...]] = ("eigenstates", "surfaces", "spectrum", "evolve")
    has_trajectories: ClassVar[bool] = False
    has_wavefunction: ClassVar[bool] = True
    # Whether a run in time is a series of like steps, so that a few of them forecast the rest.
    takes_steps: ClassVar[bool] = True
    # Whether it is `Auto`, which has another method do the work.
    chooses: ClassVar[bool] = False

    @abstractmethod
    def solver(self, context: Context, system: System, request: Request) -> Solver: ...

    def settings(self) -> dict[str, Any]:
        """The arguments that would make this method again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(cast(Any, self))}

    def supports(self, verb: str) -> Collection[Feature]:
        """The features allowed beyond potentials, even grids and one-body drives. The rest is refused."""
        return ()

    def check(self, verb: str, system: System) -> None:
        """Raise an InputError if the settings do not fit the task. The limits on size are in `limits`."""
        return

    def on_even_grids(self, system: System) -> Collection[str]:
        """The particles of `system` with trajectories: even points replace their oscillator grids."""
        return ()

    @property
    def own(self) -> "Method":
        """The method itself, also where a dry run has put a stand-in in its place."""
        return self

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        """A forecast. The solver has asked for `demanded` bytes, and may do a little work in a `trial`."""
        return counted_cost(work, demanded, block_size(work.request.count))

    def coarser(self, in_time: bool) -> "Method | None":
        """A cheaper method whose distance from this one's result estimates the error, if that is wanted."""
        return None

    def finer(self) -> "Method | None":
        """The method of which this one is the `coarser`, if it has a tolerance on the state."""
        return None

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)
