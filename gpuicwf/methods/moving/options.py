"""What the three moving methods share: their options, their starting state and their tables."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

from gpuicwf import checks
from gpuicwf.context import Context
from gpuicwf.methods.interface import Cost, Method, Request, Work, counted_cost
from gpuicwf.methods.moving.gates import gate_of
from gpuicwf.methods.moving.motion import Motion, SplitHamiltonian
from gpuicwf.methods.moving.solver import ONE_STEP_EACH, MovingSolver
from gpuicwf.methods.moving.stages import stages_of
from gpuicwf.methods.moving.stepper import GaussStepper
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.methods.static.hard_cores import warn_of_hard_cores
from gpuicwf.methods.static.method import Static
from gpuicwf.methods.thresholds import Relative, in_hartree, read_energy, tables
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System

# An energy errs by the square of the state's error, times a gap of about this share of the energy scale.
_GAP = 0.02
_GROUND_PRODUCTS = 1000
_PHASE_PRODUCTS = 32


@dataclass(frozen=True, kw_only=True)
class Moving(Method):
    """A method whose slices move with the state."""

    verbs: ClassVar[tuple[str, ...]] = ("evolve",)
    samples: int = 64
    seed: int = 0
    accuracy: float = 1e-2
    threshold: float | str = Relative(1e-4)
    estimate: bool = True

    def __post_init__(self) -> None:
        self._set(
            samples=checks.whole(self.samples, "samples"),
            seed=checks.whole(self.seed, "seed", least=0),
            accuracy=checks.fraction(self.accuracy, "accuracy", least=1e-10),
            threshold=read_energy(self.threshold, "threshold"),
            estimate=checks.flag(self.estimate, "estimate"),
        )

    def _threshold(self, system: System) -> float:
        return in_hartree(self.threshold, system)

    @staticmethod
    def _gauss_solver(
        context: Context,
        request: Request,
        motion: Motion,
        accuracy: float,
        paths: Trajectories | None = None,
        extra_steps: int = 0,
    ) -> MovingSolver:
        extra_steps = extra_steps or int(request.carried.get(ONE_STEP_EACH, False))
        stepper = partial(GaussStepper, motion, accuracy=accuracy, extra_steps=extra_steps)
        return MovingSolver(context, motion, stepper, request.carried, paths)

    def coarser(self, in_time: bool) -> Self | None:
        coarse = dataclasses.replace(
            self,
            samples=math.ceil(self.samples / 2),
            accuracy=min(0.9, 4 * self.accuracy),
            # The default's error is not worth a second set of tables.
            threshold=self.threshold if isinstance(self.threshold, Relative) else 4 * float(self.threshold),
        )
        return coarse if self.estimate else None

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        return counted_cost(work, demanded, self.samples, passes=10 + self.samples // 4)

    def _check_size(self, context: Context, system: System, products: int) -> None:
        points = sum(particle.grid.size for particle in system.particles.values())
        axes = sum(count**2 for particle in system.particles.values() for count in particle.grid.shape)
        needed = 16.0 * (products * (10 * points + products * (8 + 2 * len(system.particles))) + 3 * axes)
        context.require_memory(needed, f"A moving basis of {products} products", "Lower samples.")

    def _terms(self, context: Context, system: System, request: Request, products: int) -> SplitHamiltonian:
        """The Hamiltonian's tables and gates, after a check that so many `products` fit in memory."""
        self._check_size(context, system, products)
        key = ("tables", threshold := self._threshold(system))
        if key not in request.shared:
            hamiltonian = tables(context, system, threshold)
            request.shared[key] = hamiltonian, stages_of(hamiltonian, system, threshold)
        hamiltonian, stages = request.shared[key]
        # A gate keeps the factors that it last needed, and they shape the steps that follow.
        if key not in request.carried:
            request.carried[key] = [gate_of(context.backend, stage.coupling, threshold) for stage in stages]
        return SplitHamiltonian(hamiltonian, stages, request.carried[key], system)

    def _start(self, context: Context, system: System, request: Request, accuracy: float) -> ProductStates:
        """The given state, or a ground state as accurate as the steps, so the estimate sees its error."""
        if request.start is not None:
            return request.start

        def solved() -> tuple[Any, float]:
            inner = Context(context.backend, journal=context.journal)
            tolerance = Relative(max(1e-10, _GAP * accuracy**2))
            method = Static(tolerance=tolerance, cutoff=1e-12, max_products=_GROUND_PRODUCTS, seed=self.seed)
            with context.journal.following("context", inner):
                ground = method.solver(inner, system, Request()).lowest()[1]
                return ground.as_products(), inner.estimates.get("energy", 0.0)

        warn_of_hard_cores(context, system)
        with context.stage("ground state"):
            ground, error = context.journal.once("ground state", solved)
        if error > max(1e-9, accuracy**2) * system.energy_scale:
            context.warn(
                f"The ground state is less accurate than the steps: its energy errs by about {error:.1g}. "
                "The error estimate leaves that out."
            )
        return _in_phase(ground, request.carried.setdefault("ground", ground))


def _in_phase(state: ProductStates, earlier: ProductStates) -> ProductStates:
    """The eigenstate with the phase of an `earlier` run's, judged by a few products, so runs compare."""
    products, few = state.products, earlier.products[:_PHASE_PRODUCTS]
    wanted = few.overlap(earlier.products) @ earlier.coefficients
    found = products.projected(few.on_grids()).overlap(products) @ state.coefficients
    turn = (found.conj() * wanted).sum() + 1e-300
    return ProductStates(products, state.coefficients * (turn / abs(turn)), state.norms)


def plain_sum(states: ProductStates) -> ProductStates:
    """The first state without groups, on the grids. For one or two particles, in the fewest products."""
    backend, states = states.backend, states.expanded()
    products, weights = states.products.in_bases, states.weights.astype(complex)
    if len(products.slices) == 1:
        slices = {name: weights[None] @ part for name, part in states.slices.items()}
        return ProductStates.of(backend, slices, backend.xp.ones(1))
    if len(products.slices) > 2:
        slices = {name: part.astype(complex) for name, part in states.slices.items()}
        return ProductStates.of(backend, slices, weights)
    (first, left), (second, right) = products.slices.items()
    u, values, v = backend.linalg.svd(left.T @ (weights[:, None] * right), full_matrices=False)
    rank = int((values > 1e-10 * values[0]).sum())
    slices = {first: u.T[:rank] @ products.bases[first], second: v[:rank] @ products.bases[second]}
    return ProductStates.of(backend, slices, values[:rank])
