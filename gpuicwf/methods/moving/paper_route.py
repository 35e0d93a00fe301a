"""Dynamic ICWF as published: RK4 on slices, trajectories and coefficients, with the Moore-Penrose inverse."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.moving.bohmian import GuidedMotion, guides
from gpuicwf.methods.moving.fitting import Sum, coupled, overlaps
from gpuicwf.methods.moving.stepper import OneBodyTerms
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.primitives.pseudoinverse import canonical_orthogonaliser
from gpuicwf.states.expansion import Expansion, Slices

_STEP = 0.01
_STEPS_PER_DRIVEN_LEG = 32


class _Variables(NamedTuple):
    """Everything that is integrated, or its rate of change."""

    slices: Slices
    places: Slices
    weights: Array

    def plus(self, rate: "_Variables", dt: float) -> "_Variables":
        return _Variables(
            {name: part + dt * rate.slices[name] for name, part in self.slices.items()},
            {name: part + dt * rate.places[name] for name, part in self.places.items()},
            self.weights + dt * rate.weights,
        )


class RungeKutta:
    """i Ċ = S⁺ (H − Σ H_i) C, in which the one-body terms cancel and only the couplings remain."""

    saved = ("steps",)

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
        field, longest = self.schedule.field if leg.driven else None, self._longest
        if field:
            longest = min(longest, (leg.stops[-1] - leg.start) / _STEPS_PER_DRIVEN_LEG)
        steps = math.ceil((stop - start) / longest * (1 - 1e-9))
        dt, motion = (stop - start) / steps, self.motion
        for step in range(0 if time is None else round((time - start) / dt), steps):
            # The ends are read just inside, since the field may jump there.
            times = start + dt * (step + np.array([1e-9, 0.5, 1 - 1e-9]))
            begin, middle, end = field(times).tolist() if field else ([], [], [])
            here = _Variables(motion.state.slices, motion.paths.places, motion.state.weights)
            first = self._rate(here, begin)
            second = self._rate(here.plus(first, dt / 2), middle)
            third = self._rate(here.plus(second, dt / 2), middle)
            fourth = self._rate(here.plus(third, dt), end)
            there = here.plus(first.plus(second, 2).plus(third, 2).plus(fourth, 1), dt / 6)
            motion.paths.places = motion.paths.inside(there.places)
            motion.replace(Expansion(motion.backend, dict(there.slices), there.weights))
            self.steps += 1
            yield start + dt * (step + 1)

    def _rate(self, point: _Variables, field: list[float]) -> _Variables:
        motion, backend = self.motion, self.motion.backend
        hamiltonian, paths = motion.hamiltonian, motion.paths
        state = Expansion(backend, dict(point.slices), point.weights)
        paths.places = paths.inside(point.places)
        parts = (overlaps(coupled(state, c.factors), state.slices) for c in hamiltonian.couplings)
        forces = sum(parts, backend.xp.zeros(len(state)))
        rates = {}
        for name, potentials in paths.potentials(hamiltonian.couplings).items():
            part = state.slices[name]
            felt = Expansion(backend, state.slices | {name: potentials * part}, state.weights)
            forces = forces - overlaps(Sum(felt), state.slices)
            rates[name] = -1j * (
                hamiltonian.one_body[name].apply(part) + self.terms.add(name, potentials, field) * part
            )
        orthogonaliser = canonical_orthogonaliser(backend, state.overlap().copy(), motion.cutoff)
        velocities = paths.velocities(guides(state, paths, motion.velocities)(paths.places), paths.places)
        return _Variables(
            rates,
            velocities,
            -1j * orthogonaliser.coefficients(orthogonaliser.columns(forces[:, None]))[:, 0],
        )
