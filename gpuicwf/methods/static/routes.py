"""The two ways to solve in a fixed basis: by diagonalising H, and as the paper does."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import RunError
from gpuicwf.linalg.collocation import NODES, Collocation
from gpuicwf.linalg.eigensolvers import lowest_of_dense
from gpuicwf.linalg.integrators import RUNGE_KUTTA_TIMES, count_steps, runge_kutta
from gpuicwf.methods.interface import Request
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.methods.static.fixed_basis import FixedBasis
from gpuicwf.methods.thresholds import paper_step
from gpuicwf.primitives.pseudoinverse import DenseOrthogonaliser, Orthogonaliser
from gpuicwf.states.products import Products

_TIMES_AT_ONCE = 256
_STEPS_PER_PULSE = 32
_MOST_DOUBLINGS = 60


class Eigenbasis(NamedTuple):
    """H's `energies`, and its eigenvectors as `vectors` [orthonormalised product, state].

    For a run in time all states are there, and `orthogonaliser` takes their amplitudes to the products'.
    """

    products: Products
    orthogonaliser: Orthogonaliser
    energies: Array
    vectors: Array

    @classmethod
    def of(
        cls,
        context: Context,
        request: Request,
        products: Products,
        orthogonaliser: Any,
        matrix: Array,
        scale: float,
    ) -> "Eigenbasis":
        """Diagonalise `matrix`, X†HX, which may be overwritten. An orthonormal basis has X = None."""
        with context.stage("diagonalising"):
            if not request.in_time:
                energies, rows = lowest_of_dense(context.backend, matrix, request.count, scale)
                return cls(products, orthogonaliser, energies, rows.T)
            energies, vectors = context.backend.eigh(matrix)
            transform = orthogonaliser.coefficients(vectors) if orthogonaliser else vectors
        return cls(products, DenseOrthogonaliser(context.backend, transform), energies, vectors)


@dataclass(eq=False)
class FastRoute(FixedBasis):
    """Solves HC = ESC directly, as an `Eigenbasis`. In time a state is a column there, so H is diagonal."""

    energies: Array
    vectors: Array
    # The `GrownBasis` from which the route can be built again, if it has one.
    grown: Any = None
    # That of the `Collocation`.
    slack: float = 0.0

    def _lowest(self, count: int) -> tuple[Array, Array]:
        columns = self.backend.xp.eye(len(self.vectors), count) if self.request.in_time else self.vectors
        return self.energies[:count], columns[:, :count]

    def _apply(self, column: Array) -> Array:
        return self.energies * column

    def _propagate(self, column: Array, schedule: Schedule, drives: list[Array]) -> Iterator[Array]:
        # Measured from the state's own energy, the amplitudes that matter turn slowly.
        energies = self.energies - self._mean_energy(column)
        integrator = Collocation(self.backend, energies, drives, schedule.amplitudes, self.slack)
        longest = NODES * schedule.step if schedule.step else np.inf
        for leg in schedule.legs:
            if drives and leg.driven:
                blocks = integrator.run(column, leg.start, leg.stops, longest)
            else:
                blocks = self._free(column, energies, leg)
            done = 0
            for block in blocks:
                if block.shape[1]:
                    yield block[:, : leg.reported - done]
                    column, done = block[:, -1], done + block.shape[1]
                    self.context.advance(leg.stops[done - 1] / schedule.until)

    def _free(self, column: Array, energies: Array, leg: Leg) -> Iterator[Array]:
        for first in range(0, len(leg.stops), _TIMES_AT_ONCE):
            elapsed = self.backend.to_device(leg.stops[first : first + _TIMES_AT_ONCE] - leg.start)
            yield column[:, None] * self.backend.xp.exp(-1j * energies[:, None] * elapsed)


@dataclass(eq=False)
class PaperRoute(FixedBasis):
    """With S⁺ = XX† and C = Xv, Ċ = −iS⁺HC (Eq. 21) is v̇ = −iX†HXv. `elements` is X†HX."""

    elements: Array

    @cached_property
    def _bound(self) -> float:
        return self._norm_bound(self.elements) + 1e-12 * self.hamiltonian.scale

    def _norm_bound(self, matrix: Array) -> float:
        return float(self.backend.xp.linalg.norm(matrix @ matrix)) ** 0.5

    def _apply(self, column: Array) -> Array:
        return self.backend.matmul(self.elements, column[:, None])[:, 0]

    def _lowest(self, count: int) -> tuple[Array, Array]:
        """Imaginary time, with the lower states projected out (Eqs. 10-12)."""
        xp = self.backend.xp
        step = identity = xp.eye(len(self.elements))
        # One RK4 step. Its polynomial falls steadily while |dτ H| ≤ 1, so the lowest state outlives the rest.
        for order in (4, 3, 2, 1):
            step = identity - self.elements @ step / (order * self._bound)
        starts = self.backend.to_device(np.random.default_rng(0).standard_normal((count, len(step))))
        found = xp.zeros((len(step), count), dtype=step.dtype)
        with self.context.stage("imaginary time"):
            for state in range(count):
                projector = identity - found @ found.conj().T
                found[:, state] = self._relax(projector @ step @ projector, projector, starts[state])
                self.context.advance((state + 1) / count)
        energies = (found.conj() * (self.elements @ found)).real.sum(axis=0)
        order = xp.argsort(energies)
        return energies[order], found[:, order]

    def _relax(self, steps: Array, projector: Array, column: Array) -> Array:
        """The state on which `column` settles. Squaring `steps` doubles the imaginary time it covers."""
        xp = self.backend.xp
        for _ in range(_MOST_DOUBLINGS):
            column = projector @ (steps @ column)
            column /= xp.linalg.norm(column)
            image = projector @ self._apply(column)
            if float(xp.linalg.norm(image - xp.vdot(column, image) * column)) < 1e-12 * self._bound:
                return column
            steps = steps @ steps
            steps /= xp.linalg.norm(steps)
        raise RunError('Imaginary time did not settle on a state. Use route = "fast".')

    def _propagate(self, column: Array, schedule: Schedule, drives: list[Array]) -> Iterator[Array]:
        """Eq. 21 by RK4."""
        backend, shift, column = self.backend, self._mean_energy(column), column[:, None]
        reach = sum(map(self._norm_bound, drives))
        spread = float(backend.xp.linalg.norm(backend.matmul(self.elements, column) - shift * column))
        step = schedule.step or paper_step(self.hamiltonian.scale, spread)

        def rate(amplitudes: np.ndarray, state: list[Array], k: int) -> list[Array]:
            image = backend.matmul(self.elements, state[0]) - shift * state[0]
            for amplitude, operator in zip(amplitudes[k].tolist(), drives, strict=False):
                image += amplitude * backend.matmul(operator, state[0])
            return [-1j * image]

        for start, stop, reported, leg in schedule.intervals():
            longest = min(step, 1 / self._bound)
            if leg.driven:
                strongest = np.abs(schedule.amplitudes(np.linspace(start, stop, 35)[1:-1])).max()
                longest = min(longest, leg.duration / _STEPS_PER_PULSE, 0.1 / (reach * strongest + 1e-300))
            steps = count_steps(stop - start, longest)
            dt = (stop - start) / steps
            times = start + dt * (np.arange(steps)[:, None] + RUNGE_KUTTA_TIMES)
            for amplitudes in np.split(schedule.amplitudes(times.ravel(), leg.driven), steps):
                (column,) = runge_kutta(partial(rate, amplitudes), [column], dt)
            self.context.advance(stop / schedule.until)
            if reported:
                yield column
