"""Slices on Bohmian trajectories: their drifts and kicks, and the paper's equations of motion by RK4."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from gpuicwf.backend import Array
from gpuicwf.linalg.integrators import RUNGE_KUTTA_TIMES, count_steps, runge_kutta
from gpuicwf.methods.moving.fitting import Slices, Sum, coupled, overlaps, project
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.motion import CoherentMotion, Drift, Motion, SplitHamiltonian, TrialSlices
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.methods.thresholds import paper_step
from gpuicwf.primitives.pseudoinverse import pseudoinverse_times
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.trajectories import BohmianEnsemble

_TRIAL_SLICES = 8
_STEPS_PER_DRIVEN_LEG = 32


class GuidedMotion(CoherentMotion):
    """Dynamic ICWF: slices follow their trajectories (Eq. 29), and the state is projected on the products."""

    def __init__(
        self, terms: SplitHamiltonian, fitted: ProductStates, paths: Trajectories, source: str, cutoff: float
    ) -> None:
        super().__init__(terms, fitted)
        self.paths, self.source, self.cutoff = paths, source, cutoff

    def guides(self, state: ProductStates, places: Slices) -> Slices:
        """The slices that set the velocities: the whole ansatz's through `places`, or the products' own."""
        return self.paths.slices_through(state, places) if self.source == "ansatz" else state.slices

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = self.state
        super().drift(drifts, dt)
        self.paths.advance(partial(self.guides, before), partial(self.guides, self.state), dt)

    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        slices = self.paths.kicked(self.state.slices, gate.coupling, dt)
        guess = ProductStates.of(self.backend, slices, self.backend.xp.zeros(len(self)))
        return project(gate.apply(self.state, dt, slack), guess, self.cutoff)


class IndependentMotion(Motion):
    """The Hermitian approximation (Eq. 29): independent trajectories, whose weights only absorbers change."""

    def __init__(self, terms: SplitHamiltonian, slices: dict[str, Array], paths: Trajectories) -> None:
        super().__init__(terms)
        self.slices, self.paths, count = slices, paths, len(next(iter(slices.values())))
        self._amplitudes = self.backend.xp.full(count, count**-0.5)

    def __len__(self) -> int:
        return len(self._amplitudes)

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = self.slices
        self.slices = {name: drifts[name].apply(part, dt) for name, part in before.items()}
        self.paths.advance(lambda _: before, lambda _: self.slices, dt)

    def kick(
        self, factors: Mapping[str, Array], amplitudes: list[float], dt: float, backward: bool, slack: float
    ) -> None:
        slices = {name: part * factors[name] for name, part in self.slices.items()}
        for stage, _, strength in self.terms.acting(amplitudes):
            slices = self.paths.kicked(slices, stage.coupling, strength * dt)
        damped = ProductStates.of(self.backend, slices, self._amplitudes).with_unit_slices()
        self.slices, self._amplitudes = damped.slices, damped.weights
        self.survival = (damped.weights**2).sum()

    def density(self, name: str) -> Array:
        return self.states(1).probabilities(name)[0] / self.survival

    def trial_slices(self) -> dict[str, TrialSlices]:
        few = slice(None, None, max(1, len(self) // _TRIAL_SLICES))
        potentials = self.paths.potentials(self.hamiltonian.couplings)
        chosen = {name: part[few] for name, part in self.slices.items()}
        driven = [(s, self.paths.potentials([s.coupling])) for s in self.terms.stages if s.drive is not None]
        return {
            i: TrialSlices(
                part / len(part) ** 0.5, potentials[i][few], [(s, own[i][few]) for s, own in driven]
            )
            for i, part in chosen.items()
        }

    def states(self, phase: complex) -> States:
        products = Products(self.backend, {}, self.slices, self.hamiltonian.groups)
        return BohmianEnsemble(products, self.paths.places, self.paths.shapes, self._amplitudes**2)


class RungeKutta:
    """Fixed RK4 steps of Eq. 26, 29 and 31. In i Ċ = S⁺ (H − Σ_i H_i) C only the couplings remain."""

    def __init__(self, motion: GuidedMotion, schedule: Schedule) -> None:
        self.motion, self.schedule, self.steps = motion, schedule, 0
        # RK4 is stable only for steps below about the inverse of the largest one-body energy.
        largest = 0.0
        for name, own in motion.hamiltonian.one_body.items():
            kinetic = sum(abs(matrix).sum(axis=1).max() for matrix in own.kinetic)
            potential = abs(motion.terms.one_body(name, own.potential, [])).max()
            largest = max(largest, float(kinetic + potential))
        step = schedule.step or paper_step(motion.hamiltonian.scale, motion.kinetic_energy())
        self._longest = min(step, 2 / largest)

    def run(self, start: float, stop: float, leg: Leg, time: float | None = None) -> Iterator[float]:
        longest = min(self._longest, leg.duration / _STEPS_PER_DRIVEN_LEG if leg.driven else math.inf)
        steps, motion = count_steps(stop - start, longest), self.motion
        dt = (stop - start) / steps
        done = 0.0 if time is None else (time - start) / dt
        if time is not None and abs(done - round(done)) > 1e-6:
            # The checkpoint comes from a release with another step.
            yield from self.run(time, stop, leg)
            return
        for step in range(round(done), steps):
            amplitudes = self.schedule.amplitudes(start + dt * (step + RUNGE_KUTTA_TIMES), leg.driven)
            here = [*motion.state.slices.values(), *motion.paths.places.values(), motion.state.weights]
            motion.replace(self._unpack(runge_kutta(partial(self._rate, amplitudes.tolist()), here, dt)))
            self.steps += 1
            yield start + dt * (step + 1)

    def _unpack(self, variables: list[Array]) -> ProductStates:
        """The state in [*slices, *places, coefficients]. The trajectories are moved to those places."""
        paths, names = self.motion.paths, list(self.motion.state.slices)
        paths.places = paths.inside(dict(zip(names, variables[len(names) :], strict=False)))
        return ProductStates.of(paths.backend, dict(zip(names, variables, strict=False)), variables[-1])

    def _rate(self, amplitudes: list[list[float]], variables: list[Array], k: int) -> list[Array]:
        """The time derivatives of the slices (Eq. 29), the places (Eq. 26) and the coefficients (Eq. 31)."""
        motion, state = self.motion, self._unpack(variables)
        backend, hamiltonian, paths = motion.backend, motion.hamiltonian, motion.paths
        couplings = [
            stage.coupling.scaled(strength) for stage, _, strength in motion.terms.acting(amplitudes[k])
        ]
        parts = (overlaps(backend, coupled(state, c.tables), state.slices) for c in couplings)
        forces = sum(parts, backend.xp.zeros(len(state.products)))
        rates = {}
        for name, potentials in paths.potentials(couplings).items():
            part = state.slices[name]
            felt = ProductStates.of(backend, state.slices | {name: potentials * part}, state.weights)
            forces = forces - overlaps(backend, Sum(felt), state.slices)
            potential = motion.terms.one_body(name, potentials, amplitudes[k])
            rates[name] = -1j * (hamiltonian.one_body[name].apply(part) + potential * part)
        velocities = paths.velocities(motion.guides(state, paths.places), paths.places)
        change = pseudoinverse_times(backend, state.products.gram(), forces[:, None], motion.cutoff)[:, 0]
        return [*rates.values(), *velocities.values(), -1j * change]
