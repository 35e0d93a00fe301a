"""Split steps for a moving basis, with dt chosen by trying them on a few slices.

A step is drift, kick, drift, kick, drift, with the kicks at the Gauss points: SABA2 of Laskar and Robutel.
It errs as dt⁴ times the kicks' potential, plus dt² times its square. A fit cannot be undone, so the step
doubling of `SplitSteps`, with its backward kicks, does not apply.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.errors import RunError
from gpuicwf.linalg.integrators import count_steps
from gpuicwf.methods.moving.motion import Drift, Motion, TrialSlices
from gpuicwf.methods.propagator import phased
from gpuicwf.methods.schedule import Leg, Schedule

# The share of a step before its first kick.
_OUTER = (1 - 3**-0.5) / 2
_KICK_TIMES = np.array([_OUTER, 1 - _OUTER])
# The share of a step's allowed error that a gate may take.
_GATE_SHARE = 0.4
# dt is tried again once the densities have changed by about 1, or after so many steps.
_STEPS_PER_TRIAL = 12
_DRIVEN_STEPS_PER_TRIAL = 4
_STEPS_PER_MEAN_FIELD = 16
# The errors of so many steps, as in one collision, add in phase. Those of more partly cancel.
_COHERENT_STEPS = 32
_STEPS_PER_DRIVEN_LEG = 8
# A density may change by at most this much in a step, so that no collision fits between two trials.
_MOST_CHANGE = 0.6
_MOST_STEPS = 1e9


class GaussStepper:
    """SABA2 steps within `accuracy`. `extra_steps` between any two stops can make two runs differ."""

    def __init__(self, motion: Motion, schedule: Schedule, accuracy: float, extra_steps: int = 0) -> None:
        self.motion, self.schedule, self.accuracy, self.xp = motion, schedule, accuracy, motion.backend.xp
        self.steps, self._extra_steps = 0, extra_steps
        self.drifts = {name: Drift(own) for name, own in motion.hamiltonian.one_body.items()}
        self._longest = min(2 * motion.longest_kick, schedule.step or math.inf)
        self._dt, self._owed = math.inf, 0.0
        # Tightened with the accuracy, since the trials see only the splitting's error and not the fits'.
        self._most_change = min(_MOST_CHANGE, 2.5 * accuracy**0.4)
        self._next_trial, self._next_mean_field, self._driven = 0, 0, False

    def run(self, start: float, stop: float, leg: Leg, time: float | None = None) -> Iterator[float]:
        longest = min(self._longest, leg.duration / _STEPS_PER_DRIVEN_LEG if leg.driven else math.inf)
        time = start if time is None else time
        if time == leg.start:
            self._next_trial = self.steps
        self._driven = leg.driven
        while time < stop:
            if self.steps >= self._next_trial:
                self._choose_dt(time, min(longest, stop - start), stop - time)
            dt = min(self._dt, longest)
            if self._extra_steps:
                dt = (stop - start) / (count_steps(stop - start, dt) + self._extra_steps)
            steps = count_steps(stop - time, dt)
            self._step(time, (stop - time) / steps)
            time = stop if steps == 1 else time + (stop - time) / steps
            self.steps += 1
            if time == stop or leg.driven:
                self._settle()
            yield time

    def _step(self, time: float, dt: float) -> None:
        backend, slack = self.motion.backend, _GATE_SHARE * self._allowed(dt) / dt
        for index, amplitudes in enumerate(self._amplitudes(time, dt)):
            self._owed += dt * (1 - 2 * _OUTER if index else _OUTER)
            self._settle()
            factors = {
                i: backend.pointwise(phased, 1, self._one_body(i, amplitudes), dt / 2) for i in self.drifts
            }
            self.motion.kick(factors, amplitudes, dt / 2, bool(index), slack)
        self._owed = dt * _OUTER

    def _allowed(self, dt: float) -> float:
        """The error in norm that one step may make."""
        steps = self.schedule.until / dt
        return self.accuracy / max(math.sqrt(steps), min(steps, _COHERENT_STEPS))

    def _settle(self) -> None:
        """Apply the drift that is owed. A step's last one waits, to be merged with the next step's first."""
        if self._owed:
            self.motion.drift(self.drifts, self._owed)
            self._owed = 0.0

    def _amplitudes(self, time: float, dt: float) -> list[list[float]]:
        return self.schedule.amplitudes(time + dt * _KICK_TIMES, self._driven).tolist()

    def _one_body(self, name: str, amplitudes: list[float]) -> Array:
        return self.motion.terms.one_body(name, self.drifts[name].remainder, amplitudes)

    def _choose_dt(self, time: float, longest: float, left: float) -> None:
        if self.steps >= self._next_mean_field:
            self._next_mean_field = self.steps + _STEPS_PER_MEAN_FIELD
            self._settle()
            densities = {name: self.motion.density(name) for name in self.drifts}
            for name, drift in self.drifts.items():
                drift.follow(densities[name], self.motion.hamiltonian.mean_potential(name, densities))
        trials = self.motion.trial_slices()
        while True:
            dt = min(self._dt, longest, left)
            room, change = self._room(trials, time, dt)
            if room >= 1:
                most = _DRIVEN_STEPS_PER_TRIAL if self._driven else _STEPS_PER_TRIAL
                self._next_trial = self.steps + math.ceil(min(most, 1 / change))
                # dt changes seldom, since gates are prepared for each.
                grown = min(1.3, 0.95 * room) * dt if room > 1.2 else dt
                self._dt = grown if math.isinf(self._dt) else max(self._dt, grown)
                return
            self._dt = dt * max(0.1, 0.92 * room)
            if not self._dt * _MOST_STEPS > self.schedule.until:
                advice = "Look for extreme values in the system."
                raise RunError(f"No step is short enough at t = {time:g}. {advice}")

    def _room(self, trials: dict[str, TrialSlices], time: float, dt: float) -> tuple[float, float]:
        """The factor by which `dt` could grow, from a step and its two halves, and a density's change."""
        xp, squared, moved = self.xp, 0.0, 0.0
        # The halves' first and last drifts are left out of both ways, since they are common to them.
        common = _OUTER * dt / 2
        for name, trial in trials.items():
            drift, start = self.drifts[name].apply, trial.slices
            whole = drift(self._try(name, trial, drift(start, common), time, dt), common)
            halves = drift(self._try(name, trial, start, time, dt / 2), 2 * common)
            halves = self._try(name, trial, halves, time + dt / 2, dt / 2)
            squared = squared + xp.linalg.norm(whole - halves) ** 2
            moved = xp.maximum(moved, xp.abs((xp.abs(halves) ** 2 - xp.abs(start) ** 2).sum(axis=0)).sum())
        error, change = math.sqrt(float(squared)), float(moved) / (1 - _OUTER) + 1e-300
        room = min((self._allowed(dt) / (error + 1e-300)) ** 0.4, self._most_change / change)
        return room if math.isfinite(error) else 0.0, change

    def _try(self, name: str, trial: TrialSlices, slices: Array, time: float, dt: float) -> Array:
        """The slices after a step in their conditional potentials, without its outer drifts."""
        first, second = self._amplitudes(time, dt)
        slices = self.drifts[name].apply(
            self._kicked(name, trial, slices, first, dt / 2, 1), dt * (1 - 2 * _OUTER)
        )
        return self._kicked(name, trial, slices, second, dt / 2, -1)

    def _kicked(
        self, name: str, trial: TrialSlices, slices: Array, amplitudes: list[float], dt: float, order: int
    ) -> Array:
        one_body = self._one_body(name, amplitudes)
        if not trial.others:
            return self.motion.backend.pointwise(phased, slices, trial.potentials + one_body, dt)
        parts = [(stage.rotations.get(name), stage.strength(amplitudes) * own) for stage, own in trial.others]
        for rotation, potentials in [(None, trial.potentials), *parts, (None, one_body)][::order]:
            slices = (rotation.apply(slices) if rotation else slices) * self.xp.exp(-1j * dt * potentials)
            slices = rotation.apply(slices, back=True) if rotation else slices
        return slices
