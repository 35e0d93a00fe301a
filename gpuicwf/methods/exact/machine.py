"""The seconds that the exact method's operations take on a machine of a given speed."""

import math
from typing import NamedTuple

from gpuicwf.linalg.eigensolvers import block_size, vectors_held
from gpuicwf.methods.exact.kinetic import FOLDED_POINTS, fft_length, uses_fft
from gpuicwf.methods.exact.line import is_long_line
from gpuicwf.methods.exact.route import axes_of
from gpuicwf.methods.exact.spaces import dimension_of
from gpuicwf.methods.exact.traits import reliefs
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.system.system import System

# A pass over a complex array takes as long as so many flops for each element: in the cache, and beyond it.
_PASS, _CACHED = (50, 110), 2**18
# Seconds of the interpreter for a call into the array library.
_CALL = 1.2e-6
_ITERATIONS = 25


class Machine(NamedTuple):
    """One that does `rate` flops a second in large matrix products."""

    rate: float

    def products(self, flops: float) -> float:
        return flops / self.rate

    def passes(self, size: float, count: float, calls: float | None = None) -> float:
        """Elementwise operations, each a call unless `calls` says otherwise. An exponential is about 30."""
        return count * size * _PASS[size > _CACHED] / self.rate + _CALL * (count if calls is None else calls)

    def vector(self, rows: int, columns: int) -> float:
        """A matrix times a vector, which waits for the memory."""
        return self.passes(rows * columns, 0.36, calls=3)

    def eigh(self, size: int) -> float:
        return self.products(6.0 * size**3 + 5000.0 * size**2)

    def hamiltonian(self, system: System) -> float:
        """H on one complex state."""
        shape = [axis.count for axis, _ in axes_of(system)]
        size, total = math.prod(shape), 0.0
        for k, (axis, _) in enumerate(axes_of(system)):
            if axis.toeplitz and uses_fft(shape, k):
                length = fft_length(axis.count)
                total += self.passes(size / axis.count * length, 1.8 * math.log2(length), calls=24)
            elif not axis.discrete:
                total += self._along(size, axis.count, 8 if k == len(shape) - 1 else 4, axis.even)
        # Terms with the same matrices are applied as one.
        stacks = (
            [f for f in term.factors.values() if not f.is_diagonal] for term in system.potential.split()[1]
        )
        distinct = {tuple((f.size, f.key(k)) for f in own) for own in stacks for k in range(len(own[0]))}
        total += sum(self._along(size, min(n, max(shape)), 8, False) for own in distinct for n, _ in own)
        return total + self.passes(size, 1 + len(shape) * (1 + 3 * system.is_magnetic))

    def drift(self, system: System) -> float:
        """A complex matrix along each axis."""
        size = math.prod(axis.count for axis, _ in axes_of(system))
        along = sum(self._along(size, axis.count, 8, axis.even) for axis, _ in axes_of(system))
        return along + self.passes(size, 3 * len(axes_of(system)) * system.is_magnetic)

    def eigenstates(self, system: System, count: int) -> tuple[float, float]:
        """The seconds and the bytes of the search for the lowest states."""
        shape, dimension = [axis.count for axis, _ in axes_of(system)], dimension_of(system)
        size, block, factor = math.prod(shape), block_size(count), 1 + system.is_magnetic
        image = self.products(2.0 * factor**2 * size * sum(shape)) + self.passes(
            size, 2 * len(shape), calls=0
        )
        if is_long_line(system, count):
            each = self.passes(size, 100, calls=0) + self.products(100.0 * block * size)
            iterations = 12 if reliefs(system, math.inf)[0].rough else 3
            return iterations * block * each + self.passes(size**2, 2), 8.0 * size * (
                size + vectors_held(count)
            )
        if GridHamiltonian.is_dense(shape, count, dimension):
            forming = self.passes(size**2, 2) if len(shape) == 1 else dimension * image
            solving = self.products(factor**2 * dimension**2 * (3.0 * dimension + 1500 + 20 * count))
            return forming + solving, 8.0 * factor * size * (3 * dimension + 4 * count)
        swaps = sum(len(group.names) ** 2 for group in system.groups)
        each = (
            3 * image
            + self.products(60.0 * factor**2 * block * size)
            + self.passes(size, 20 + swaps, calls=0)
        )
        seconds = _ITERATIONS * factor * (block * each + self.eigh(4 * block) + 300 * _CALL)
        return seconds + 4 * sum(self.eigh(n) for n in shape), 8.0 * factor * size * vectors_held(count)

    def _along(self, size: int, points: int, flops: int, mirrored: bool) -> float:
        if size == points:
            return self.vector(points, points)
        if mirrored and points >= FOLDED_POINTS:
            return self.products(flops * size * points / 2) + self.passes(size, 4, calls=16)
        return self.products(flops * size * points) + self.passes(size, 2, calls=5)


# Routes are chosen for this machine, so that a job takes the same route everywhere.
REFERENCE = Machine(5e10)
