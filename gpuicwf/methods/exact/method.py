"""The full grid, without a matrix: the check on small systems."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import block_size, vectors_held
from gpuicwf.methods.exact.solver import FullGrid
from gpuicwf.methods.forecast import ITERATIONS, PASS, Cost, Work
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.methods.method import Method
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.grid import ExchangeSubspace
from gpuicwf.system.system import Feature, System

# Real arrays of the grid's size that propagation holds at once.
_PROPAGATION_VECTORS = 30


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """All particles on the product of their grids. `accuracy` bounds the steps' error in the state's norm."""

    kind: ClassVar[str] = "exact"
    accuracy: float = 1e-6

    def __post_init__(self) -> None:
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
            held = 4 * min(dimension, 10**100) if dense else vectors_held(request.count)
            vectors = max(vectors, held * (2 if system.is_magnetic else 1))
        vectors += 6 * len(shape) * system.is_magnetic
        points = min(size, 10**200)
        context.require_memory(
            8.0 * (vectors * points + (40 if request.in_time else 4) * sum(n * n for n in shape)),
            f"The exact method on {points:.3g} grid points",
            'Use fewer points, or the method "static".',
        )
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
