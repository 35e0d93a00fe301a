"""Static ICWF by factorisation: H is diagonalised on independent products."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import RunError
from gpuicwf.linalg.collocation import NODES, Collocation
from gpuicwf.linalg.eigensolvers import lowest_of_dense
from gpuicwf.methods.interface import Request
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.methods.static.fixed_basis import FixedBasis
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.primitives.pseudoinverse import DenseOrthogonaliser, Orthogonaliser, canonical_orthogonaliser
from gpuicwf.states.products import Products
from gpuicwf.system.system import System

_TIMES_AT_ONCE = 256
_STEP = 0.01
_STEPS_PER_DRIVEN_LEG = 32
_MOST_DOUBLINGS = 60


class FastRoute(FixedBasis):
    """For work in time the orthogonaliser is the eigenbasis, in which free evolution is a phase.

    `vectors` are the eigenstates in the given orthonormal basis, in which `known` is H if it is at hand.
    A basis that is orthonormal already needs no orthogonaliser.
    """

    # For a grown basis: what the route is built from, which is all that a checkpoint holds of it.
    recipe: Any = None

    def __init__(
        self,
        context: Context,
        system: System,
        hamiltonian: Hamiltonian,
        request: Request,
        products: Products,
        orthogonaliser: Orthogonaliser | None,
        known: Array | None = None,
    ) -> None:
        super().__init__(context, system, hamiltonian, request)
        self.products = products
        if orthogonaliser:
            self.orthogonaliser = orthogonaliser
        if known is None:
            # The products are saved with their states, since made anew they might differ in sign.
            solved = context.journal.once("diagonalised", lambda: self._solved(orthogonaliser, None))
        else:
            solved = self._solved(orthogonaliser, known)
        self.products, kept, self.energies, self.vectors = solved
        if kept:
            self.orthogonaliser = kept
        self._columns = (
            self.backend.xp.eye(len(self.vectors), request.count) if request.in_time else self.vectors
        )

    def _solved(
        self, orthogonaliser: Orthogonaliser | None, known: Array | None
    ) -> tuple[Products, Orthogonaliser | None, Array, Array]:
        matrix = self._hamiltonian_matrix(len(self.products)) if known is None else known.copy()
        with self.context.stage("diagonalising"):
            if self.request.in_time:
                energies, vectors = self.backend.eigh(matrix)
                orthogonaliser = DenseOrthogonaliser(
                    self.backend, orthogonaliser.coefficients(vectors) if orthogonaliser else vectors
                )
                return self.products, orthogonaliser, energies, vectors
            energies, rows = lowest_of_dense(self.backend, matrix, self.request.count)
        return self.products, orthogonaliser, energies, rows.T

    def _lowest(self, count: int) -> tuple[Array, Array]:
        return self.energies[:count], self._columns[:, :count]

    def _apply(self, column: Array) -> Array:
        return self.energies * column

    def _propagate(self, column: Array, schedule: Schedule, dipoles: list[Array]) -> Iterator[Array]:
        # Measured from the state's own energy, the amplitudes that matter turn slowly.
        energies = self.energies - self._mean_energy(column)
        integrator = Collocation(self.backend, energies, dipoles, schedule.field) if schedule.field else None
        longest = NODES * schedule.step if schedule.step else np.inf
        for leg in schedule.legs:
            if integrator and leg.driven:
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


class PaperRoute(FixedBasis):
    """With S⁺ = X X† and C = X v, the equation i Ċ = S⁺ H C is i v̇ = X†HX v."""

    def __init__(
        self,
        context: Context,
        system: System,
        hamiltonian: Hamiltonian,
        products: Products,
        request: Request,
        cutoff: float,
    ) -> None:
        super().__init__(context, system, hamiltonian, request)
        self.products = products
        with context.stage("pseudoinverse"):
            self.orthogonaliser = orthogonaliser = canonical_orthogonaliser(
                self.backend, products.overlap(products), cutoff
            )
        self._elements = self._hamiltonian_matrix(orthogonaliser.transform.shape[1])
        self._bound = self._norm_bound(self._elements)

    def _norm_bound(self, matrix: Array) -> float:
        return float(self.backend.xp.linalg.norm(matrix @ matrix)) ** 0.5 + 1e-12

    def _apply(self, column: Array) -> Array:
        return self.backend.matmul(self._elements, column[:, None])[:, 0]

    def _lowest(self, count: int) -> tuple[Array, Array]:
        xp = self.backend.xp
        identity = xp.eye(len(self._elements))
        # One RK4 step. Its polynomial falls steadily while |dτ H| ≤ 1, so the lowest state outlives the rest.
        step = identity
        for order in (4, 3, 2, 1):
            step = identity - self._elements @ step / (order * self._bound)
        starts = self.backend.to_device(np.random.default_rng(0).standard_normal((count, len(step))))
        found = xp.zeros((len(step), count), dtype=step.dtype)
        with self.context.stage("imaginary time"):
            for state in range(count):
                projector = identity - found @ found.conj().T
                found[:, state] = self._relax(projector @ step @ projector, projector, starts[state])
                self.context.advance((state + 1) / count)
        energies = (found.conj() * (self._elements @ found)).real.sum(axis=0)
        order = xp.argsort(energies)
        return energies[order], found[:, order]

    def _relax(self, steps: Array, projector: Array, column: Array) -> Array:
        """Squaring the step's matrix doubles the imaginary time that it covers."""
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

    def _propagate(self, column: Array, schedule: Schedule, dipoles: list[Array]) -> Iterator[Array]:
        backend, shift = self.backend, self._mean_energy(column)
        column = column[:, None]
        reach = sum(self._norm_bound(dipole) for dipole in dipoles)

        def slope(state: Array, field: np.ndarray) -> Array:
            image = backend.matmul(self._elements, state) - shift * state
            for strength, dipole in zip(field.tolist(), dipoles, strict=False):
                image -= strength * backend.matmul(dipole, state)
            return -1j * image

        for start, stop, reported, leg in schedule.intervals():
            longest = min(schedule.step or _STEP, 1 / self._bound)
            field = schedule.field if leg.driven else None
            if field:
                strongest = np.abs(field(np.linspace(start, stop, 35)[1:-1])).max()
                span = (leg.stops[-1] - leg.start) / _STEPS_PER_DRIVEN_LEG
                longest = min(longest, span, 0.1 / (reach * strongest + 1e-300))
            steps = math.ceil((stop - start) / longest)
            # The ends are read just inside, since the field may jump there.
            times = start + (stop - start) * np.linspace(0, 1, 2 * steps + 1).clip(1e-9, 1 - 1e-9)
            fields, dt = field(times) if field else np.zeros((len(times), 0)), (stop - start) / steps
            for k in range(0, 2 * steps, 2):
                first = slope(column, fields[k])
                second = slope(column + dt / 2 * first, fields[k + 1])
                third = slope(column + dt / 2 * second, fields[k + 1])
                fourth = slope(column + dt * third, fields[k + 2])
                column = column + dt / 6 * (first + 2 * (second + third) + fourth)
            self.context.advance(stop / schedule.until)
            if reported:
                yield column
