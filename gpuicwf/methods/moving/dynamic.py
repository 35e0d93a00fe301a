"""Dynamic ICWF and the Hermitian approximation: slices that follow Bohmian trajectories."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.errors import InputError, shown
from gpuicwf.methods.interface import Request
from gpuicwf.methods.moving.bohmian import GuidedMotion, IndependentMotion, RungeKutta
from gpuicwf.methods.moving.fitting import Sum, project
from gpuicwf.methods.moving.motion import SplitHamiltonian
from gpuicwf.methods.moving.options import Moving, plain_sum
from gpuicwf.methods.moving.solver import MovingSolver
from gpuicwf.methods.moving.trajectories import Trajectories, draw_places, eigenstate_slices, mirrored_axes
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.grids.gauss import OscillatorAxis
from gpuicwf.system.system import System


@dataclass(frozen=True, kw_only=True)
class Bohmian(Moving):
    """The options and the initial conditions of a trajectory ensemble."""

    has_trajectories: ClassVar[bool] = True
    samples: int = 256
    mirror: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        mirror = [self.mirror] if isinstance(self.mirror, str) else self.mirror
        if not checks.is_list(mirror) or not all(isinstance(name, str) for name in mirror):
            raise InputError(f'mirror must list coordinates, as in ["r.x", "R.x"], not {shown(mirror)}.')
        self._set(mirror=tuple(mirror))

    def supports(self, verb: str) -> Collection[Feature]:
        # Levels have no trajectories, and a term with a momentum changes what a velocity is.
        return set(FEATURES) - {"levels", "matrix term"}

    def check(self, verb: str, system: System) -> None:
        for name, particle in system.particles.items():
            for axis in (a for a in particle.grid.axes if not a.even and not isinstance(a, OscillatorAxis)):
                raise InputError(
                    f"The method {self.kind!r} cannot follow trajectories on the {axis.kind} grid of {name}."
                )

    def on_even_grids(self, system: System) -> Collection[str]:
        return system.particles

    def _initial_conditions(
        self, context: Context, system: System, request: Request, levels: int
    ) -> tuple[SplitHamiltonian, ProductStates, ProductStates, Trajectories]:
        """The Hamiltonian, the starting state, `levels` products for each sample, and their trajectories."""
        flips = mirrored_axes(system, self.mirror)
        terms = self._terms(context, system, request, self.samples * levels)
        backend, states = context.backend, self._start(context, system, request, self.accuracy)
        with context.stage("slices"):
            start = plain_sum(states)
            source = start if len(start.slices) <= 2 else states
            drawn = draw_places(system, source, self.samples, flips, np.random.default_rng(self.seed))
            places = {name: backend.to_device(part.repeat(levels, axis=0)) for name, part in drawn.items()}
            paths = Trajectories(backend, system, places)
            if request.start is None:
                return terms, start, eigenstate_slices(terms.hamiltonian, paths, levels), paths
            slices = paths.slices_through(start, paths.places)
            return terms, start, ProductStates.of(backend, slices, backend.xp.zeros(self.samples)), paths


@dataclass(frozen=True, kw_only=True)
class Dynamic(Bohmian):
    """Dynamic ICWF (Eq. 30): `samples` trajectories, drawn from |Ψ|² with `seed`, carry products of slices.

    From the ground state, each carries `levels` products of conditional eigenstates. `velocities` come from
    its own "slices" or from the whole "ansatz". `mirror` lists coordinates whose joint reflection pairs the
    samples. `cutoff` regularises the overlap matrix. The "fast" `route` takes split steps whose error in norm
    is about `accuracy`; "paper" takes RK4 steps with a pseudoinverse. `threshold` is the least singular value
    kept of a pair potential: in hartree or with a unit, and by default 1e-4 of the system's energy scale.
    With `estimate`, a coarser run estimates the error.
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
        terms, start, products, paths = self._initial_conditions(context, system, request, levels)
        fitted = project(Sum(start), products, self.cutoff)
        motion = GuidedMotion(terms, fitted, paths, self.velocities, self.cutoff)
        if self.route == "paper":
            return MovingSolver(context, motion, partial(RungeKutta, motion), request.carried, paths)
        return self._gauss_solver(context, request, motion, self.accuracy, paths)


@dataclass(frozen=True, kw_only=True)
class Hermitian(Bohmian):
    """`samples` independent trajectories (Eq. 29): dynamic ICWF without its coefficients, so never exact.

    They are drawn from |Ψ|² with `seed`, in pairs reflected in the coordinates that `mirror` lists. The steps
    err by about `accuracy` in norm. `threshold` is the least singular value kept of a pair potential, as
    in `Dynamic`. With `estimate`, a coarser run estimates the sampling error.
    """

    kind: ClassVar[str] = "hermitian"
    has_wavefunction: ClassVar[bool] = False

    def solver(self, context: Context, system: System, request: Request) -> MovingSolver:
        terms, _, products, paths = self._initial_conditions(context, system, request, 1)
        motion = IndependentMotion(terms, products.slices, paths)
        return self._gauss_solver(context, request, motion, self.accuracy, paths)
