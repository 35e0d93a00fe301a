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
from gpuicwf.methods.mean_field.blocks import blocks_of
from gpuicwf.methods.mean_field.ground import MeanFieldMethod, bytes_per_row
from gpuicwf.methods.mean_field.initial_conditions import nearest_state
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState, Propagation
from gpuicwf.methods.mean_field.quantum import InOrbitals
from gpuicwf.methods.schedule import Schedule
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System


@dataclass(frozen=True, kw_only=True)
class HartreeFock(MeanFieldMethod):
    """The best single product, (anti)symmetrised over the groups.

    With `restricted`, particles or groups that differ only in name share their ground-state orbitals.
    Bosons that start in different states keep one orbital each, which is the extended method.
    `accuracy` bounds the time steps' error in the state's norm, summed over the run.
    A pair potential's singular values below `threshold` are dropped. It is in hartree or has a unit, and is
    by default 1e-10 of the system's energy scale. The method's own error is not estimated, and `estimate`
    switches the estimate of the grid's.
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
    """The solver of `HartreeFock`."""

    def __init__(self, context: Context, system: System, request: Request, method: HartreeFock) -> None:
        self.context, self.request, self.method = context, request, method
        blocks = blocks_of(system, list(system.particles), request.start)
        context.require_memory(2 * bytes_per_row(system, blocks), "Hartree-Fock", "Use fewer grid points.")
        self.quantum = InOrbitals(method._tables(context, system), system, blocks)
        context.record(basis_size=1, rank=1)

    def lowest(self) -> tuple[Array, States]:
        energy, orbitals = self.method._ground(self.context, self.quantum)
        return energy, self.quantum.state(orbitals)

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        for index, state in enumerate(self._propagation().evolve(schedule)):
            phase = cmath.exp(-1j * self.quantum.hamiltonian.constant * schedule.times[index])
            yield self.quantum.state(state.orbitals, phase * state.amplitude)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        propagation = self._propagation()
        times, change = propagation.respond(dipole, kick, until, highest)
        return Response(times, change, self.quantum.state(propagation.start.orbitals))

    def _propagation(self) -> Propagation:
        quantum, given, one = self.quantum, self.request.start, self.context.backend.xp.ones(1)
        if given is None:
            orbitals = self.method._ground(self.context, quantum)[1]
            start = MeanFieldState([part.astype(complex) for part in orbitals], one.astype(complex))
        else:
            start = nearest_state(self.context, quantum, given, given.coefficients.T)
        motion = MeanFieldMotion(quantum, None, start)
        return Propagation(self.context, motion, start, one, self.method.accuracy)
