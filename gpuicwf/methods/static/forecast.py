"""The memory and time that a static basis takes, for the memory check and the forecast."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuicwf import clock
from gpuicwf.backend.threads import numpy_threads
from gpuicwf.context import Context
from gpuicwf.methods.interface import Cost, Range, Request, Work
from gpuicwf.methods.static.fixed_basis import BATCH_ELEMENTS
from gpuicwf.methods.static.sampling import independent_products
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.system import System

# A particle's reduced basis seldom has more functions than this.
TYPICAL_WIDTH = 48
_TILE = 384
_FITTED_TOGETHER = 192
# Copies of a batch of states while it is measured.
_BATCH_COPIES = 4.3
_PROBED_PRODUCTS = 3072
_GROWING_SECONDS = 3.0
# The error of a growing basis falls as a power of its size, between these.
_POWERS = (1.0, 5.0)
# Growth does the work of about so many solutions on its final basis.
_ROUNDS = 6
# The run that estimates the error adds this share to the time.
_ESTIMATE = 0.35
_MEMORY_SLACK, _TIME_SLACK = 1.2, 2.0


@dataclass(frozen=True)
class Footprint:
    """Peak bytes. `factors` counts the numbers that the widest coupling makes of one product, if known.

    Each of the `threads` works on a tile of its own, if there are enough.
    """

    system: System
    request: Request
    factors: float = 0.0
    threads: int = 1

    @property
    def itemsize(self) -> int:
        system, start = self.system, self.request.start
        return 16 if system.is_magnetic or (start is not None and start.products.dtype is complex) else 8

    def sampled(self, samples: int, size: int, rank: float, paper: bool = False, times: float = 0) -> float:
        """The peak for `size` products, `rank` of them independent, and `times` states along a run."""
        points = [float(particle.grid.size) for particle in self.system.particles.values()]
        slices = 2 * size * sum(min(n, TYPICAL_WIDTH) for n in points)
        if paper:
            # The other threads' allocators keep their tiles' space.
            kept = self._tile(rank) * (self._sharing(rank) - 1)
            choosing, solving = 4.0 * size**2, self.itemsize * (size * rank + 7 * rank**2 + kept)
        else:
            choosing = size * (min(size, math.prod(points)) + 3 * min(rank, _TILE)) + rank**2
            solving = self.diagonalised(rank, times)
        stages = (self.itemsize * 2 * samples * max(points), self.itemsize * choosing, solving)
        return self._kinetic() + self.itemsize * slices + max(stages)

    def grown(self, rank: float, times: float = 0) -> float:
        """The peak of growth, which also keeps X and H, and in time those of the previous round."""
        fitting = 4 * len(self.system.particles) * rank * min(rank, _FITTED_TOGETHER)
        kept = (6 if self.request.in_time else 2) * rank**2
        return self._kinetic() + self.itemsize * (kept + fitting) + self.diagonalised(rank, times)

    def diagonalised(self, rank: float, times: float = 0) -> float:
        """The peak from the matrix elements on."""
        tiles = self._tile(rank) * self._sharing(rank)
        matrices = 5 if self.request.in_time else 4
        # The allocator keeps about half of the tiles' space for the stages that follow.
        solving = self.itemsize * max(2 * rank**2 + tiles, matrices * rank**2 + tiles / 2)
        batch = 16 * _BATCH_COPIES * min(rank * times, BATCH_ELEMENTS)
        return max(solving, self.itemsize * (3 * rank**2 + tiles / 2) + batch)

    def _tile(self, rank: float) -> float:
        return min(rank, _TILE) * (6 * min(rank, 2048) + self.factors)

    def _sharing(self, rank: float) -> int:
        return self.threads if 2 * rank > self.threads * _TILE else 1

    def _kinetic(self) -> float:
        axes = (axis for particle in self.system.particles.values() for axis in particle.grid.axes)
        return 32.0 * sum(axis.count**2 for axis in axes)


@dataclass(frozen=True)
class StaticCost:
    """The forecast of `work` for the `Static` instance `method`."""

    method: Any
    work: Work

    def bounded(self) -> Cost:
        """The cost from the limits on the rank alone."""
        method, least = self.method, self.work.request.count
        points = math.prod(float(particle.grid.size) for particle in self.work.system.particles.values())
        if method.tolerance is not None:
            most = min(method.max_products, points)
            size = Range.between(min(8 * least, most), most)
            return self._grown(size, 0.0, "the basis may grow to any size up to max_products")
        most = min(self._samples * method.levels, points)
        size = Range.between(max(least, min(most, 3 * math.sqrt(most))), most)
        return self._sampled(size, self._typical_widths(), 0.0, "up to all products may be independent")

    def probed(self, context: Context) -> Cost:
        """The cost extrapolated from a short trial."""
        return self._probe_samples(context) if self.method.tolerance is None else self._probe_growth(context)

    @property
    def _samples(self) -> int:
        return self.method.samples or 1

    def _probe_samples(self, context: Context) -> Cost:
        method, system, start = self.method, self.work.system, clock.now()
        samples = min(self._samples, max(1, _PROBED_PRODUCTS // method.levels))
        hamiltonian = Hamiltonian(context.backend, system, method._threshold(system))
        products = method._products(context, system, hamiltonian, self.work.request, samples)
        more = self._samples / samples
        setup = (clock.now() - start) * math.sqrt(more)
        widths = {name: len(basis) for name, basis in products.bases.items()}
        rank = len(independent_products(context, products, method.cutoff)[0])
        if more == 1:
            return self._sampled(Range.around(rank), widths, setup, "the rank was counted")
        chosen = np.random.default_rng(0).permutation(len(products))[: (len(products) + 1) // 2]
        subset = products[context.backend.to_device(chosen)]
        half = len(independent_products(context, subset, method.cutoff)[0])
        # Each doubling of the samples adds at least as much as the last one did, and at most its share.
        gain, doublings = max(1.0, min(2.0, rank / half)), math.log2(more)
        size = Range.between(rank * (1 + (1 - 1 / gain) * doublings), rank * gain**doublings)
        grounds = f"the rank is extrapolated from {rank} among {len(products)} products"
        return self._sampled(size, widths, setup, grounds)

    def _probe_growth(self, context: Context) -> Cost:
        method, work, start = self.method, self.work, clock.now()
        brief = replace(method, max_seconds=min(method.max_seconds or math.inf, _GROWING_SECONDS))
        work.begin(brief.solver(context, work.system, replace(work.request, shared={}, carried={})))
        taken, reached = clock.now() - start, context.facts["rank"]
        if not context.facts.get("missed_tolerance") or reached >= method.max_products:
            return self._grown(Range.around(reached), taken, "a trial grew the whole basis", reached)
        known = [(row["products"], row["estimate"]) for row in context.facts["history"] if row["estimate"]]
        size, grounds = Range.between(reached, method.max_products), "too few to show a trend"
        if known:
            (first, before), (last, error) = known[0], known[-1]
            slope = math.log(before / error) / math.log(last / first) if last > 1.2 * first else 2.0
            power, left = (
                min(max(slope, _POWERS[0]), _POWERS[1]),
                max(1.0, error / context.facts["energy_tolerance"]),
            )
            sizes = (min(method.max_products, reached * left ** (1 / (power * k))) for k in (2, 1, 0.5))
            size, grounds = Range(*sizes), "and the fall of its error is extrapolated"
        return self._grown(size, taken, f"a trial grew {reached} products, {grounds}", reached)

    def _sampled(self, size: Range, widths: Mapping[str, float], setup: float, grounds: str) -> Cost:
        method, footprint, work = self.method, self._footprint(widths), self.work
        products, paper = self._samples * method.levels, method.route == "paper"

        def seconds(rank: float) -> float:
            flops = self._flops(rank, widths) + (15.0 * products**3 if paper else 2 * products * rank**2)
            if paper:
                steps = work.until / min(work.step or 0.01, 1 / work.fastest)
                # A product with one vector runs at a tenth of the rate.
                flops += 160 * steps * rank**2 + 50 * work.request.count * rank**3
            return (setup + flops / self.work.rate) * (1 + _ESTIMATE * method.estimate)

        peak = partial(footprint.sampled, self._samples, products, paper=paper, times=work.times)
        return Cost(size.map(peak, _MEMORY_SLACK), size.map(seconds, _TIME_SLACK), grounds, size)

    def _grown(self, size: Range, taken: float, grounds: str, reached: float = 0) -> Cost:
        widths = self._typical_widths()
        footprint = self._footprint(dict.fromkeys(widths, TYPICAL_WIDTH / 2))

        def seconds(rank: float) -> float:
            if not reached:
                return _ROUNDS * self._flops(rank, widths) / self.work.rate
            # Fitting grows with the size and its square, and only a large basis feels the cube.
            growing = taken * (rank / reached) ** 1.6 + _ROUNDS * 4 * (rank**3 - reached**3) / self.work.rate
            running = self._flops(rank, widths) / self.work.rate if self.work.request.in_time else 0.0
            return min(growing, self.method.max_seconds or math.inf) + running

        arrays = size.map(lambda rank: footprint.grown(rank, self.work.times), _MEMORY_SLACK)
        return Cost(arrays, size.map(seconds, _TIME_SLACK), grounds, size)

    def _typical_widths(self) -> dict[str, float]:
        return {name: min(p.grid.size, TYPICAL_WIDTH) for name, p in self.work.system.particles.items()}

    def _factors(self, widths: Mapping[str, float]) -> list[float]:
        """The numbers that each coupling makes of a product. A group's member meets every other's slice."""
        members = {name: len(group.names) for group in self.work.system.groups for name in group.names}
        return [
            rank * sum(widths[i] * members.get(i, 1) for i in names)
            for names, rank in self.work.split.couplings
        ]

    def _footprint(self, widths: Mapping[str, float]) -> Footprint:
        factors = max(self._factors(widths), default=0.0)
        return Footprint(self.work.system, self.work.request, factors, numpy_threads())

    def _flops(self, rank: float, widths: Mapping[str, float]) -> float:
        """The work of one solution, each step counted as the flops of a matrix product as slow as it."""
        work, squares = self.work, sum(self._factors(widths)) + 3 * sum(widths.values())
        if work.request.in_time:
            squares += 10 * work.times + 6 * work.driven * work.fastest
        flops = squares * rank**2 + (21 if work.request.in_time else 3) * rank**3
        return flops * (self._footprint(widths).itemsize / 8) ** 2
