"""What is to be forecast, and the form of the answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.linalg.low_rank import low_rank
from gpuicwf.methods import Ehrenfest, Exact, Method
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.methods.moving.options import Moving
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

_ITERATIONS = 60
# A pass over an array takes as long as so many flops in a matrix product, for each element.
_PASS = 40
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


@dataclass(frozen=True)
class Work:
    """One solver's task. `begin` asks a solver for it, and `driven` is the time spent under a field."""

    system: System
    request: Request
    begin: Callable[[Solver], Any]
    until: float = 0.0
    driven: float = 0.0
    times: float = 0
    step: float | None = None

    @property
    def fastest(self) -> float:
        return highest_kinetic_energy(self.system)


@dataclass(frozen=True)
class Cost:
    """`arrays` is in bytes. `grounds` says what the figures rest on. `size` is the rank of a basis."""

    arrays: Range
    seconds: Range
    grounds: str
    size: Range | None = None


def highest_kinetic_energy(system: System) -> float:
    """Along any one axis. It sets the scale of the shortest time that matters."""
    particles = system.particles.values()
    return max((math.pi / axis.spacing) ** 2 / (2 * p.mass) for p in particles for axis in p.grid.axes)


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
        products = [Part(names, len(factors[0])) for names, factors in potential.products.items()]
        return cls(potential.constant, list(potential.one_body), pairs, products, threshold)

    @property
    def couplings(self) -> list[tuple[tuple[str, ...], int]]:
        return [(names, rank) for names, rank in (*self.pairs, *self.products) if rank]


def counted_cost(method: Method, work: Work, split: Split, rate: float, demanded: float) -> Cost:
    """`demanded` is the memory that the method itself asks to be free."""
    particles = work.system.particles
    steps = max(work.until * work.fastest, work.until / (work.step or math.inf))
    if isinstance(method, Exact):
        seconds = _exact_flops(work, steps) / rate
    else:
        each = sum(p.grid.size * (8 * sum(p.grid.shape) + 30 * _PASS) for p in particles.values())
        each += sum(8 * rank * particles[name].grid.size for names, rank in split.couplings for name in names)
        rows = method.samples if isinstance(method, Moving | Ehrenfest) else block_size(work.request.count)
        if isinstance(method, Moving):
            each *= 10 + rows // 4
        rounds = max(_LEAST_STEPS, work.times, steps / 20) + _ITERATIONS * (work.request.start is None)
        seconds = rounds * (rows * each / rate + _OVERHEAD * (len(particles) + len(split.couplings)))
    grounds = "operations were counted, for a typical number of " + ("steps" if work.until else "iterations")
    return Cost(Range.around(demanded, 1.5), Range.around(seconds, 10 if work.until else 4), grounds)


def _exact_flops(work: Work, steps: float) -> float:
    shape = [count for particle in work.system.particles.values() for count in particle.grid.shape]
    size, count = float(math.prod(shape)), work.request.count
    image = size * (2 * sum(shape) + 4 * _PASS)
    flops = 4 * image * (len(shape) * steps + 10 * work.times + 10 * work.driven * work.fastest)
    if work.request.start is not None:
        return flops
    if GridHamiltonian.is_dense(shape, count):
        return flops + 6 * size**3
    return flops + _ITERATIONS * block_size(count) * (
        3 * image + size * (20 * _PASS + 60 * block_size(count))
    )
