"""Dynamic ICWF as published: RK4 on slices, trajectories and coefficients, with the Moore-Penrose inverse."""

import math
from collections.abc import Iterator
from functools import partial

from gpuicwf.backend import Array
from gpuicwf.linalg.integrators import RUNGE_KUTTA_TIMES, count_steps, runge_kutta
from gpuicwf.methods.moving.bohmian import GuidedMotion, guides
from gpuicwf.methods.moving.fitting import Sum, coupled, overlaps
from gpuicwf.methods.moving.one_body import OneBodyTerms
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.primitives.pseudoinverse import pseudoinverse_times
from gpuicwf.states.sum_of_products import ProductStates

_STEP = 0.01
_STEPS_PER_DRIVEN_LEG = 32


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
