"""What the routes of static ICWF share: eigenstates, propagation and kicks in an orthonormalised basis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import Request, Response
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.primitives.pseudoinverse import Orthogonaliser
from gpuicwf.states.elements import ReducedOperator
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# States are measured in batches of this many numbers, since each batch rebuilds the observables' tiles.
BATCH_ELEMENTS = 2**23


@dataclass(eq=False)
class FixedBasis(ABC):
    """A `Solver` whose states are columns v, with C = Xv in Eq. 9. H leaves out the potential's constant."""

    context: Context
    system: System
    hamiltonian: Hamiltonian
    request: Request
    products: Products
    orthogonaliser: Orthogonaliser

    def __post_init__(self) -> None:
        self.backend, self._matrices = self.context.backend, WeakKeyDictionary[Operator, Array]()

    @abstractmethod
    def _lowest(self, count: int) -> tuple[Array, Array]:
        """The lowest energies [state] and their columns [rank, state]."""

    @abstractmethod
    def _apply(self, column: Array) -> Array:
        """H v."""

    @abstractmethod
    def _propagate(self, column: Array, schedule: Schedule, drives: list[Array]) -> Iterator[Array]:
        """Blocks of columns, at the schedule's times after 0, under H less the column's `_mean_energy`."""

    def lowest(self) -> tuple[Array, States]:
        energies, columns = self._lowest(self.request.count)
        return energies + self.hamiltonian.constant, self._states(columns)

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        start, done = self._rephased(self.start()), 0
        energy = self._mean_energy(start) + self.hamiltonian.constant
        # A run that continues is propagated from its start again, and spared only the measuring.
        for block in self.batches(start, schedule):
            first, done = max(done, schedule.done), done + block.shape[1]
            if done <= first:
                continue
            times = self.backend.to_device(schedule.times[first - schedule.done : done - schedule.done])
            for states in self._split(block[:, first - done :] * self.backend.xp.exp(-1j * energy * times)):
                self.context.journal.safe_point()
                yield states

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        backend, matrix = self.backend, self.matrix(dipole)
        energies, ground = self._lowest(1)
        kicked = self.kicked(ground[:, 0], matrix, kick)
        band = bandwidth(backend, lambda v: self._apply(v) - energies[0] * v, ground[:, 0], kicked)
        schedule = Schedule.of(response_times(until, highest, band))
        values = [
            backend.to_host((columns.conj() * backend.matmul(matrix, columns)).real.sum(axis=0))
            for columns in self.batches(kicked, schedule)
        ]
        signal = np.concatenate(values)
        return Response(schedule.times, signal - signal[0], self._states(ground))

    def _rephased(self, start: Array) -> Array:
        """`start` with its phase from the checkpoint, since another machine's eigensolver has its own."""
        if not self.context.journal.is_open or self.request.start is not None:
            return start
        now = self._probe(start)
        turn = self.context.journal.once("phase", lambda: now) / now
        if abs(abs(turn) - 1) > 1e-3:
            raise InputError(
                "The ground state is not the one that the checkpoint began with, as happens if it is "
                "degenerate. Continue on the machine and backend that saved it, or start afresh."
            )
        return start if abs(turn - 1) < 1e-9 else start * (turn / abs(turn))

    def _probe(self, column: Array) -> complex:
        return probed(self._states(column[:, None]).as_products())

    def _mean_energy(self, column: Array) -> Array:
        return (column.conj() * self._apply(column)).real.sum()

    def matrix(self, operator: Operator) -> Array:
        """X†OX for an operator O, as [rank, rank]. It is cached for as long as the operator lives."""
        if operator not in self._matrices:
            with self.context.stage("dipole matrix"):
                self._matrices[operator] = self._orthonormalised(operator)
        return self._matrices[operator]

    def _orthonormalised(self, operator: Operator) -> Array:
        elements = ReducedOperator.of_operator(self.products, operator).matrix(self.products)
        return self.orthogonaliser.matrix(elements)

    def start(self) -> Array:
        """The initial column: the ground state, or the given state projected on the basis and normalised."""
        start = self.request.start
        if start is None:
            return self._lowest(1)[1][:, 0]
        overlaps = self.products.overlap(self.products.projected(start.products.on_grids()))
        column = self.orthogonaliser.columns(overlaps @ start.coefficients)[:, 0]
        return column / self.backend.xp.linalg.norm(column)

    def kicked(self, column: Array, dipole: Array, kick: float) -> Array:
        """exp(iκD) v, by Taylor series in parts short enough to converge without cancellation."""
        xp = self.backend.xp
        parts = max(1, math.ceil(kick * float(xp.linalg.norm(dipole)) / 2))
        state = column[:, None].astype(complex)
        for _ in range(parts):
            term, order = state, 0
            while float(xp.linalg.norm(term)) > 1e-17:
                order += 1
                term = self.backend.matmul(dipole, term) * (1j * kick / parts / order)
                state = state + term
        return state[:, 0]

    def batches(self, column: Array, schedule: Schedule) -> Iterator[Array]:
        """The propagated column at all of the schedule's times, in blocks [rank, time]."""
        column, xp, drives = (
            column.astype(complex),
            self.backend.xp,
            list(map(self.matrix, schedule.operators)),
        )
        pending, count = [column[:, None]], 1
        with self.context.stage("propagating"):
            for block in self._propagate(column, schedule, drives):
                if count * len(column) >= BATCH_ELEMENTS:
                    yield xp.concatenate(pending, axis=1)
                    pending, count = [], 0
                pending.append(block)
                count += block.shape[1]
            if count:
                yield xp.concatenate(pending, axis=1)

    def _split(self, columns: Array) -> Iterator[States]:
        yield self._states(columns)

    def _states(self, columns: Array) -> States:
        norms = (columns * columns.conj()).real.sum(axis=0)
        return ProductStates(self.products, self.orthogonaliser.coefficients(columns), norms)


def probed(state: ProductStates) -> complex:
    """The overlap of one state with a fixed product."""
    random, products = np.random.default_rng(0), state.products
    noise = {
        name: state.backend.to_device(random.standard_normal((1, basis.shape[1])))
        for name, basis in products.bases.items()
    }
    return complex((products.projected(noise).overlap(products) @ state.coefficients).sum())


def orthonormal_hamiltonian(
    context: Context, hamiltonian: Hamiltonian, products: Products, x: Orthogonaliser, rank: int, count: int
) -> Array:
    """X†HX, [rank, rank], without the potential's constant. Refuses a rank below `count` states."""
    context.record(rank=rank)
    if count > rank:
        raise InputError(
            f"{count} states were asked for, and the basis holds only {rank} independent "
            "products. Raise levels or samples, or lower count."
        )
    with context.stage("matrix elements"):
        elements = hamiltonian.reduced(products).matrix(products, context.advance)
    with context.stage("orthonormalising"):
        return x.matrix(elements)
