"""The bytes that a static basis holds at its peak, for both the memory check and the forecast."""

import math
from dataclasses import dataclass

from gpuicwf.methods.interface import Request
from gpuicwf.methods.static.fixed_basis import BATCH_ELEMENTS
from gpuicwf.system.system import System

# A particle's reduced basis seldom has more functions than this.
TYPICAL_WIDTH = 48
_TILE = 384
_FITTED_TOGETHER = 192
# Copies of a batch of states while it is measured.
_BATCH_COPIES = 4.3


@dataclass(frozen=True)
class Footprint:
    """`factors` counts the numbers that the widest coupling makes of one product, once that is known."""

    system: System
    request: Request
    factors: float = 0.0

    @property
    def each(self) -> int:
        system, start = self.system, self.request.start
        return 16 if system.is_magnetic or (start is not None and start.products.dtype is complex) else 8

    def sampled(self, samples: int, size: int, rank: float, paper: bool = False, times: float = 0) -> float:
        """`size` products of which `rank` are independent, and `times` states along a run."""
        points = [float(particle.grid.size) for particle in self.system.particles.values()]
        slices = 2 * size * sum(min(n, TYPICAL_WIDTH) for n in points)
        if paper:
            choosing, solving = 4.0 * size**2, self.each * (size * rank + 7 * rank**2)
        else:
            choosing = size * (min(size, math.prod(points)) + 3 * min(rank, _TILE)) + rank**2
            solving = self.diagonalised(rank, times)
        stages = (self.each * 2 * samples * max(points), self.each * choosing, solving)
        return self._kinetic() + self.each * slices + max(stages)

    def grown(self, rank: float, times: float = 0) -> float:
        """Growth keeps the frame and H beside what is being solved, and in time the previous round too."""
        fitting = 4 * len(self.system.particles) * rank * min(rank, _FITTED_TOGETHER)
        kept = (6 if self.request.in_time else 2) * rank**2
        return self._kinetic() + self.each * (kept + fitting) + self.diagonalised(rank, times)

    def diagonalised(self, rank: float, times: float = 0) -> float:
        """From the matrix elements on."""
        tiles = min(rank, _TILE) * (6 * min(rank, 2048) + self.factors)
        matrices = 5 if self.request.in_time else 4
        # The allocator keeps about half of the tiles' space for the stages that follow.
        solving = self.each * max(2 * rank**2 + tiles, matrices * rank**2 + tiles / 2)
        batch = 16 * _BATCH_COPIES * min(rank * times, BATCH_ELEMENTS)
        return max(solving, self.each * (3 * rank**2 + tiles / 2) + batch)

    def _kinetic(self) -> float:
        axes = (axis for particle in self.system.particles.values() for axis in particle.grid.axes)
        return 32.0 * sum(axis.count**2 for axis in axes)
