"""What a solver will cost in memory and time, before it runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from gpuicwf.linalg.low_rank import low_rank
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

ITERATIONS = 60
# A pass over an array takes as long as so many flops in a matrix product, for each element.
PASS = 40
# Seconds of the interpreter, for each particle and coupling in one iteration or step.
_OVERHEAD = 4e-4
_LEAST_STEPS = 16


class Range(NamedTuple):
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
        """Through a rising function that is itself uncertain by `factor`."""
        return Range(function(self.low) / factor, function(self.likely), function(self.high) * factor)


class Part(NamedTuple):
    """`rank` counts products of one-body factors. It is None for a table that is used whole."""

    names: tuple[str, ...]
    rank: int | None


@dataclass(frozen=True)
class Split:
    constant: float
    one_body: list[str]
    pairs: list[Part]
    products: list[Part]
    threshold: float | None

    @classmethod
    def of(cls, potential: Operator, threshold: float | None) -> "Split":
        """Without a `threshold` the pairs are not factorised."""
        tables = {id(table): table for table in potential.pairs.values()}
        ranks = {key: len(low_rank(table, threshold)[0]) for key, table in tables.items() if threshold}
        pairs = [Part(names, ranks.get(id(table))) for names, table in potential.pairs.items()]
        products = [Part(tuple(term.factors), term.rank) for term in potential.products]
        return cls(potential.constant, list(potential.one_body), pairs, products, threshold)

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
        return Split.of(self.system.potential, self.threshold)

    @property
    def fastest(self) -> float:
        """The highest kinetic energy along any axis, which sets the shortest time that matters."""
        particles = self.system.particles.values()
        return max((math.pi / axis.spacing) ** 2 / (2 * p.mass) for p in particles for axis in p.grid.axes)

    @property
    def steps(self) -> float:
        return max(self.until * self.fastest, self.until / (self.step or math.inf))

    def cost(self, demanded: float, seconds: float) -> "Cost":
        """With the uncertainty of a mere count of operations."""
        grounds = (
            f"operations were counted, for a typical number of {'steps' if self.until else 'iterations'}"
        )
        return Cost(Range.around(demanded, 1.5), Range.around(seconds, 10 if self.until else 4), grounds)


@dataclass(frozen=True)
class Cost:
    """`arrays` is in bytes. `grounds` says what the figures rest on. `size` is the rank of a basis."""

    arrays: Range
    seconds: Range
    grounds: str
    size: Range | None = None


def counted_cost(work: Work, demanded: float, rows: int, passes: int = 1) -> Cost:
    """For a method that makes so many `passes` over `rows` functions of each particle, each round."""
    particles, couplings = work.system.particles, work.split.couplings
    each = sum(p.grid.size * (8 * sum(p.grid.shape) + 30 * PASS) for p in particles.values())
    each += sum(8 * rank * particles[name].grid.size for names, rank in couplings for name in names)
    rounds = max(_LEAST_STEPS, work.times, work.steps / 20) + ITERATIONS * (work.request.start is None)
    overhead = _OVERHEAD * (len(particles) + len(couplings))
    return work.cost(demanded, rounds * (rows * passes * each / work.rate + overhead))
