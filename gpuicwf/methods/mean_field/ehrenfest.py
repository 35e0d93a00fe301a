"""Multi-trajectory Ehrenfest dynamics: classical particles, drawn from a Wigner function, in a mean field."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError, shown
from gpuicwf.methods.interface import Cost, Request, Response, Work, counted_cost
from gpuicwf.methods.mean_field.blocks import blocks_of
from gpuicwf.methods.mean_field.ground import VECTORS_HELD, MeanFieldMethod, bytes_per_row
from gpuicwf.methods.mean_field.initial_conditions import from_ground, from_products, sobol_points
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState, Propagation
from gpuicwf.methods.mean_field.nuclei import LEAST_POINTS, Nuclei
from gpuicwf.methods.mean_field.quantum import InOrbitals, OnJointGrid, Quantum
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.thresholds import Relative
from gpuicwf.states.interface import States
from gpuicwf.states.trajectories import EhrenfestEnsemble
from gpuicwf.system.grids.gauss import OscillatorAxis
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# By default a particle is classical from this many times the lightest one's mass.
_HEAVY = 100
_TREATMENTS = ("exact", "hartree-fock")


@dataclass(frozen=True, kw_only=True)
class Ehrenfest(MeanFieldMethod):
    """Ehrenfest dynamics of `samples` trajectories, drawn from a Wigner function with the random `seed`.

    `classical` names the particles that follow them: by default, those of 100 times the lightest mass and up,
    or if there are none and some particle has levels, all the others.
    Each trajectory carries a state of the others, which `quantum` makes "exact" on their joint grid or
    "hartree-fock". In the latter, `restricted` lets like particles share their ground-state orbitals.
    `accuracy` bounds the time steps' error in a typical trajectory, and a pair potential's singular values
    below `threshold` are dropped: in hartree or with a unit, and by default 1e-7 of the system's energy
    scale. No number of samples makes the method exact, so `estimate` switches only the grid's error estimate.
    """

    kind: ClassVar[str] = "ehrenfest"
    has_wavefunction: ClassVar[bool] = False
    verbs: ClassVar[tuple[str, ...]] = ("spectrum", "evolve")
    has_trajectories: ClassVar[bool] = True
    samples: int = 256
    classical: Sequence[str] = ()
    quantum: str = "exact"
    seed: int = 0
    accuracy: float = 1e-2
    threshold: float | str = Relative(1e-7)

    def __post_init__(self) -> None:
        super().__post_init__()
        classical = [self.classical] if isinstance(self.classical, str) else self.classical
        if not checks.is_list(classical) or not all(isinstance(name, str) for name in classical):
            raise InputError(f'classical must list particles, as in ["R"], not {shown(classical)}.')
        self._set(
            samples=checks.whole(self.samples, "samples"),
            classical=tuple(classical),
            quantum=checks.choice(self.quantum, "treatment of the quantum particles", _TREATMENTS),
            seed=checks.whole(self.seed, "seed", least=0),
            accuracy=checks.fraction(self.accuracy, "accuracy", least=1e-10),
        )

    def check(self, verb: str, system: System) -> None:
        for name in self.on_even_grids(system):
            for axis in system.particles[name].grid.axes:
                if not isinstance(axis, SincAxis | OscillatorAxis):
                    raise InputError(
                        f"{name} cannot be classical on a {axis.kind} grid, where it has no Wigner function "
                        "to be drawn from. Keep it quantum, or give it the grid [first, last, count]."
                    )
            if system.has_operators_on(name):
                raise InputError(
                    f"{name} cannot be classical, since an operator acts on it. Keep it quantum."
                )

    def on_even_grids(self, system: System) -> Collection[str]:
        """The classical particles of `system`."""
        if self.classical:
            named = system.by_member(dict.fromkeys(self.classical))
            return [name for name in system.particles if name in named]
        masses = {name: p.mass for name, p in system.particles.items() if not p.grid.is_discrete}
        least = _HEAVY * min(masses.values(), default=0.0)
        heavy = [name for name, mass in masses.items() if mass >= least]
        return heavy or (list(masses) if len(masses) < len(system.particles) else [])

    def solver(self, context: Context, system: System, request: Request) -> Any:
        classical = self._classical(system)
        names = [name for name in system.particles if name not in classical]
        quantum = self._quantum(context, system, request, names)
        nuclei = Nuclei(quantum.hamiltonian, system, classical)
        numbers = sobol_points(self.samples, 2 * len(nuclei.axes), self.seed)
        with context.stage("initial state"):
            if request.start is not None:
                start, weights = from_products(context, request.start, quantum, nuclei, numbers)
            else:
                start, weights = from_ground(quantum, self._equivalents(quantum), nuclei, numbers)
        context.record(basis_size=self.samples, rank=self.samples)
        motion = MeanFieldMotion(quantum, nuclei, start)
        return EhrenfestSolver(quantum, nuclei, Propagation(context, motion, start, weights, self.accuracy))

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        return counted_cost(work, demanded, self.samples)

    def _classical(self, system: System) -> list[str]:
        for name in system.by_member(dict.fromkeys(self.classical)):
            system.particle_name(name, "classical")
        particles, chosen = system.particles, list(self.on_even_grids(system))
        if not chosen:
            raise InputError(
                f"No particle has {_HEAVY} times the mass of the lightest, so none is classical by default. "
                'Name some in `classical`, or use the method "hartree-fock", which keeps all of them quantum.'
            )
        if len(chosen) == len(particles):
            raise InputError("classical names every particle. Leave at least one of them quantum.")
        for group in system.groups:
            if 0 < len(set(group.names) & set(chosen)) < len(group.names):
                raise InputError(
                    f"{', '.join(group.names)} are identical, so name all or none of them in classical."
                )
        for name in chosen:
            if min(particles[name].grid.shape) < LEAST_POINTS:
                raise InputError(
                    f"The forces on {name} need at least {LEAST_POINTS} points on each axis of its grid."
                )
        return chosen

    def _quantum(self, context: Context, system: System, request: Request, names: list[str]) -> Quantum:
        what = f"Following {self.samples} trajectories"
        if self.quantum == "hartree-fock":
            blocks = blocks_of(system, names, request.start)
            context.require_memory(2 * self.samples * bytes_per_row(system, blocks), what, "Lower samples.")
            return InOrbitals(self._tables(context, system), system, blocks)
        points = min(math.prod(system.particles[name].grid.size for name in names), 10**200)
        what += f" on {points:.3g} joint grid points"
        fix = 'Lower samples, use fewer points, or set quantum = "hartree-fock".'
        context.require_memory(16.0 * VECTORS_HELD * self.samples * points, what, fix)
        hamiltonian = self._tables(context, system)
        terms = sum(c.rank for c in hamiltonian.couplings if c.factors.keys() - set(names))
        context.require_memory(16.0 * (VECTORS_HELD * self.samples + terms) * points, what, fix)
        return OnJointGrid(hamiltonian, system, names)


class EhrenfestSolver:
    """The solver of `Ehrenfest`, which gives each state as a trajectory ensemble."""

    def __init__(self, quantum: Quantum, nuclei: Nuclei, propagation: Propagation) -> None:
        self.quantum, self.nuclei, self.propagation = quantum, nuclei, propagation
        self._state = propagation.start

    def positions(self) -> dict[str, Array]:
        """Each classical particle's positions [trajectory, axis] in the state last given."""
        return {name: self._state.positions[:, columns] for name, columns in self.nuclei.columns.items()}

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        return map(self._ensemble, self.propagation.evolve(schedule))

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        times, change = self.propagation.respond(dipole, kick, until, highest)
        return Response(times, change, self._ensemble(self.propagation.start))

    def _ensemble(self, state: MeanFieldState) -> EhrenfestEnsemble:
        self._state, grids = state, {name: particle.grid for name, particle in self.nuclei.particles.items()}
        weights = self.propagation.weights * self.nuclei.xp.abs(state.amplitude) ** 2
        return EhrenfestEnsemble(self.quantum, state.orbitals, grids, self.positions(), weights)
