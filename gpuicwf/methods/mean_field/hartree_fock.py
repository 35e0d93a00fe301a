"""Hartree-Fock: one determinant, permanent or product, at rest or in time."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import Request, Response, Solver
from gpuicwf.methods.mean_field.blocks import Orbitals
from gpuicwf.methods.mean_field.ground import MeanFieldMethod, bytes_per_row, ground_orbitals
from gpuicwf.methods.mean_field.initial_conditions import blocks_of, nearest_state
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState, Propagation
from gpuicwf.methods.mean_field.quantum import InOrbitals
from gpuicwf.methods.schedule import Schedule
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System


@dataclass(frozen=True, kw_only=True)
class HartreeFock(MeanFieldMethod):
    """The best single product, (anti)symmetrised over the groups. It has no error estimate.

    With `restricted`, particles or groups that differ only in name share their ground-state orbitals.
    Bosons that start in different states keep one orbital each, which is the extended method.
    `accuracy` bounds the time steps' error in the state's norm, and `threshold` that of a pair potential.
    """

    kind: ClassVar[str] = "hartree-fock"
    accuracy: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(accuracy=checks.fraction(self.accuracy, "accuracy", least=1e-10))

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        if request.count > 1:
            raise InputError(
                f"The method 'hartree-fock' gives only the ground state, not {request.count} states. "
                "Set count = 1, or use one of these: cis, static, exact."
            )
        return SingleProduct(context, system, request, self)


class SingleProduct:
    def __init__(self, context: Context, system: System, request: Request, method: HartreeFock) -> None:
        self.context, self.system, self.request, self.method = context, system, request, method
        blocks = blocks_of(system, list(system.particles), request.start)
        context.require_memory(2 * bytes_per_row(system, blocks), "Hartree-Fock", "Use fewer grid points.")
        self.hamiltonian = method._tables(context, system)
        self.quantum = InOrbitals(self.hamiltonian, system, blocks)
        context.record(basis_size=1, rank=1)

    def lowest(self) -> tuple[Array, States]:
        energy, orbitals = self._ground()
        return energy + self.hamiltonian.constant, self.quantum.states(orbitals)[0]

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        states = self._propagation().evolve(schedule)
        for index, state in enumerate(states):
            phase = cmath.exp(-1j * self.hamiltonian.constant * schedule.times[index])
            yield from self.quantum.states(state.orbitals, phase * state.amplitude)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        propagation = self._propagation()
        times, change = propagation.respond(dipole, kick, until, highest)
        return Response(times, change, self.quantum.states(propagation.start.orbitals)[0])

    def _ground(self) -> tuple[Array, Orbitals]:
        fock = self.quantum.fock
        with self.context.stage("mean field"):
            equivalents = self.method._equivalents(self.hamiltonian, self.system, fock.blocks)
            return ground_orbitals(self.hamiltonian, self.system, fock, equivalents)

    def _propagation(self) -> Propagation:
        quantum, given, one = self.quantum, self.request.start, self.context.backend.xp.ones(1)
        if given is None:
            start = MeanFieldState([part.astype(complex) for part in self._ground()[1]], one.astype(complex))
        else:
            start = nearest_state(self.context, quantum, given.products.on_grids(), given.coefficients.T)
        motion = MeanFieldMotion(quantum, None, self.system, start)
        return Propagation(self.context, motion, start, one, self.method.accuracy)
