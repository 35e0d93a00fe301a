"""Dynamic ICWF and the Hermitian approximation: slices that follow Bohmian trajectories."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import Request
from gpuicwf.methods.moving.bohmian import GuidedMotion, IndependentMotion, RungeKutta
from gpuicwf.methods.moving.fitting import Sum, project
from gpuicwf.methods.moving.motion import OneBodyTerms
from gpuicwf.methods.moving.options import Moving, plain_sum, split_steps
from gpuicwf.methods.moving.solver import MovingSolver
from gpuicwf.methods.moving.trajectories import Trajectories, draw_places, eigenstate_slices, mirrored_axes
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import Feature, System


@dataclass(frozen=True, kw_only=True)
class Bohmian(Moving):
    has_trajectories: ClassVar[bool] = True
    samples: int = 256
    mirror: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        mirror = [self.mirror] if isinstance(self.mirror, str) else self.mirror
        if not checks.is_list(mirror) or not all(isinstance(name, str) for name in mirror):
            raise InputError(f'mirror must list coordinates, as in ["r.x", "R.x"], not {mirror!r}.')
        self._set(mirror=tuple(mirror))

    def supports(self, verb: str) -> Collection[Feature]:
        return "absorber", "vector potential"

    def _depart(
        self, context: Context, system: System, request: Request, hamiltonian: Hamiltonian, levels: int
    ) -> tuple[ProductStates, ProductStates, Trajectories]:
        """The starting state, the products of slices, and their trajectories."""
        backend, states = context.backend, self._start(context, system, request, self.accuracy)
        with context.stage("slices"):
            start = plain_sum(states)
            source = start if len(start.slices) <= 2 else states
            drawn = draw_places(system, source, self.samples, self.mirror, np.random.default_rng(self.seed))
            places = {name: backend.to_device(part.repeat(levels, axis=0)) for name, part in drawn.items()}
            paths = Trajectories(backend, system, places)
            if request.start is None:
                return start, eigenstate_slices(hamiltonian, paths, levels), paths
            slices = paths.slices_through(start, paths.places)
            return start, ProductStates.of(backend, slices, backend.xp.zeros(self.samples)), paths


@dataclass(frozen=True, kw_only=True)
class Dynamic(Bohmian):
    """`samples` trajectories drawn from |Ψ|², each with one product of slices, coupled through coefficients.

    From the ground state, each sample carries `levels` products of conditional eigenstates. `velocities`
    come from each trajectory's own "slices" or from the whole "ansatz". `mirror` lists coordinates whose
    joint reflection pairs the samples. `route="paper"` integrates the published equations by RK4 with a
    pseudoinverse.
    """

    kind: ClassVar[str] = "dynamic"
    levels: int = 1
    cutoff: float = 1e-8
    velocities: str = "ansatz"
    route: str = "fast"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            levels=checks.whole(self.levels, "levels"),
            cutoff=checks.fraction(self.cutoff, "cutoff", least=1e-12),
            velocities=checks.choice(self.velocities, "source of velocities", ("slices", "ansatz")),
            route=checks.choice(self.route, "route", ("fast", "paper")),
        )

    def solver(self, context: Context, system: System, request: Request) -> MovingSolver:
        levels = self.levels if request.start is None else 1
        if levels > min(particle.grid.size for particle in system.particles.values()):
            raise InputError(f"levels is {levels}, more than a grid has points. Lower it.")
        mirrored_axes(system, self.mirror)
        self._check_size(context, system, self.samples * levels)
        hamiltonian, gates = self._tables(context, system, request, self.threshold)
        start, products, paths = self._depart(context, system, request, hamiltonian, levels)
        fitted = project(Sum(start), products, self.cutoff)
        motion = GuidedMotion(
            hamiltonian, gates, bool(system.absorbers), fitted, paths, self.velocities, self.cutoff
        )
        if self.route == "paper":
            steps = partial(RungeKutta, OneBodyTerms(context.backend, system), motion)
            return MovingSolver(context, hamiltonian, motion, steps, paths)
        return MovingSolver(
            context,
            hamiltonian,
            motion,
            split_steps(system, hamiltonian, motion, gates, self.accuracy),
            paths,
        )


@dataclass(frozen=True, kw_only=True)
class Hermitian(Bohmian):
    """`samples` independent trajectories: dynamic ICWF without its coefficients, so never exact."""

    kind: ClassVar[str] = "hermitian"
    has_wavefunction: ClassVar[bool] = False

    def solver(self, context: Context, system: System, request: Request) -> MovingSolver:
        mirrored_axes(system, self.mirror)
        self._check_size(context, system, self.samples)
        hamiltonian, _ = self._tables(context, system, request, self.threshold)
        _, products, paths = self._depart(context, system, request, hamiltonian, 1)
        motion = IndependentMotion(hamiltonian, products.slices, paths)
        return MovingSolver(
            context, hamiltonian, motion, split_steps(system, hamiltonian, motion, [], self.accuracy), paths
        )
