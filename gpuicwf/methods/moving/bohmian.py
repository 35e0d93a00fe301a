"""The dynamic motion: Hermitian slices on Bohmian trajectories, with coefficients found by projection."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from gpuicwf.backend import Array
from gpuicwf.linalg.integrators import RUNGE_KUTTA_TIMES, count_steps, runge_kutta
from gpuicwf.methods.moving.fitting import Slices, Sum, coupled, overlaps, project
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.motion import CoherentMotion, Drift, OneBodyTerms, TrialSlices
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.primitives.pseudoinverse import pseudoinverse_times
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.trajectories import BohmianEnsemble

_PROBES = 8
_STEP = 0.01
_STEPS_PER_DRIVEN_LEG = 32


def guides(state: ProductStates, paths: Trajectories, velocities: str) -> Callable[[Slices], Slices]:
    """What steers the trajectories: their own slices, or the whole state's slices through their places."""
    return partial(paths.slices_through, state) if velocities == "ansatz" else lambda _: state.slices


class GuidedMotion(CoherentMotion):
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        gates: list[Gate],
        absorbs: bool,
        fitted: ProductStates,
        paths: Trajectories,
        velocities: str,
        cutoff: float,
    ) -> None:
        super().__init__(hamiltonian, gates, absorbs, fitted)
        self.paths, self.velocities, self.cutoff = paths, velocities, cutoff

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = guides(self.state, self.paths, self.velocities)
        super().drift(drifts, dt)
        self.paths.advance(before, guides(self.state, self.paths, self.velocities), dt)

    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        state = self.state
        slices = self.paths.kicked(state.slices, gate.coupling, dt)
        guess = ProductStates.of(self.backend, slices, self.backend.xp.zeros(len(state.products)))
        return project(gate.apply(state, dt, slack), guess, self.cutoff)


class IndependentMotion:
    def __init__(self, hamiltonian: Hamiltonian, slices: dict[str, Array], paths: Trajectories) -> None:
        self.hamiltonian, self.backend, self.slices, self.paths = (
            hamiltonian,
            hamiltonian.backend,
            slices,
            paths,
        )
        count = len(next(iter(slices.values())))
        self._amplitudes = self.backend.xp.full(count, count**-0.5)
        self.survival, self.lost = self.backend.xp.ones(()), self.backend.xp.zeros(())

    def __len__(self) -> int:
        return len(self._amplitudes)

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = self.slices
        self.slices = {name: drifts[name].apply(part, dt) for name, part in before.items()}
        self.paths.advance(lambda _: before, lambda _: self.slices, dt)

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        slices = {name: part * factors[name] for name, part in self.slices.items()}
        for coupling in self.hamiltonian.couplings:
            slices = self.paths.kicked(slices, coupling, dt)
        damped = ProductStates.of(self.backend, slices, self._amplitudes).with_unit_slices()
        self.slices, self._amplitudes, self.survival = (
            damped.slices,
            damped.weights,
            (damped.weights**2).sum(),
        )

    def density(self, name: str) -> Array:
        return self.states(1).probabilities(name)[0] / self.survival

    def trial_slices(self) -> dict[str, TrialSlices]:
        few = slice(None, None, max(1, len(self) // _PROBES))
        potentials = self.paths.potentials(self.hamiltonian.couplings)
        return {
            i: TrialSlices(s[few] / len(s[few]) ** 0.5, potentials[i][few]) for i, s in self.slices.items()
        }

    def energy(self) -> float | None:
        return None

    def kinetic_energy(self) -> float:
        return 0.0

    def states(self, phase: complex) -> States:
        paths, weights = self.paths, self._amplitudes**2
        products = Products(self.backend, {}, self.slices, self.hamiltonian.groups)
        return BohmianEnsemble(products, paths.places, paths.shapes, weights)


class RungeKutta:
    """i Ċ = S⁺ (H − Σ H_i) C, in which the one-body terms cancel and only the couplings remain."""

    def __init__(self, terms: OneBodyTerms, motion: GuidedMotion, schedule: Schedule) -> None:
        self.terms, self.motion, self.schedule = terms, motion, schedule
        self.steps = 0
        xp = motion.backend.xp
        largest = max(
            float(
                sum(xp.abs(t).sum(axis=1).max() for t in own.kinetic)
                + xp.abs(terms.add(i, own.potential, [])).max()
            )
            for i, own in motion.hamiltonian.one_body.items()
        )
        self._longest = min(schedule.step or _STEP, 2 / largest)

    def run(self, start: float, stop: float, leg: Leg, time: float | None = None) -> Iterator[float]:
        longest = min(self._longest, leg.duration / _STEPS_PER_DRIVEN_LEG if leg.driven else math.inf)
        steps, motion, count = count_steps(stop - start, longest), self.motion, len(self.motion.state.slices)
        dt, names = (stop - start) / steps, list(motion.state.slices)
        for step in range(0 if time is None else round((time - start) / dt), steps):
            amplitudes = self.schedule.amplitudes(
                start + dt * (step + RUNGE_KUTTA_TIMES), leg.driven
            ).tolist()
            here = [*motion.state.slices.values(), *motion.paths.places.values(), motion.state.weights]
            there = runge_kutta(partial(self._rate, amplitudes), here, dt)
            motion.paths.places = motion.paths.inside(dict(zip(names, there[count:], strict=False)))
            motion.replace(ProductStates.of(motion.backend, dict(zip(names, there, strict=False)), there[-1]))
            self.steps += 1
            yield start + dt * (step + 1)

    def _rate(self, amplitudes: list[list[float]], variables: list[Array], k: int) -> list[Array]:
        """Of the slices (Eq. 29), then of the places (Eq. 26), then of the coefficients (Eq. 31)."""
        motion, backend = self.motion, self.motion.backend
        hamiltonian, paths = motion.hamiltonian, motion.paths
        names = list(motion.state.slices)
        state = ProductStates.of(backend, dict(zip(names, variables, strict=False)), variables[-1])
        paths.places = paths.inside(dict(zip(names, variables[len(names) :], strict=False)))
        parts = (overlaps(coupled(state, c.tables), state.slices) for c in hamiltonian.couplings)
        forces = sum(parts, backend.xp.zeros(len(state.products)))
        rates = {}
        for name, potentials in paths.potentials(hamiltonian.couplings).items():
            part = state.slices[name]
            felt = ProductStates.of(backend, state.slices | {name: potentials * part}, state.weights)
            forces = forces - overlaps(Sum(felt), state.slices)
            rates[name] = -1j * (
                hamiltonian.one_body[name].apply(part)
                + self.terms.add(name, potentials, amplitudes[k]) * part
            )
        velocities = paths.velocities(guides(state, paths, motion.velocities)(paths.places), paths.places)
        change = pseudoinverse_times(backend, state.products.gram(), forces[:, None], motion.cutoff)[:, 0]
        return [*rates.values(), *velocities.values(), -1j * change]
