"""Runs mean-field rows through a schedule, or through their response to a kick."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.methods.mean_field.blocks import brackets
from gpuicwf.methods.mean_field.fock import felt
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.methods.split_steps import SplitSteps
from gpuicwf.system.operator import Operator

# A response needs three digits.
_RESPONSE_ACCURACY = 1e-3
_OVERTONES = 4
# Too long for most systems, as `SplitSteps` wants it.
_FIRST_DT = 2.0
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Propagation:
    context: Context
    motion: MeanFieldMotion
    start: MeanFieldState
    weights: Array
    accuracy: float

    def evolve(self, schedule: Schedule) -> Iterator[MeanFieldState]:
        """The state at each of the schedule's times."""
        context, motion = self.context, self.motion
        steps, leg_began = self._steps(schedule, self.start, self.accuracy, self._size), {"state": self.start}
        with context.stage("propagating"), context.journal.following("steps", leg_began, steps):
            if not schedule.done:
                yield self.start
            while steps.ahead:
                leg = steps.ahead[0].leg
                yield from self._advance(steps)
                if steps.time == leg.stops[-1]:
                    if not leg.driven and not motion.strongest_damping:
                        drift = motion.energy(steps.state) - motion.energy(leg_began["state"])
                        context.record(energy_drift=self._size(drift[:, None]))
                    leg_began["state"] = steps.state
        context.record(steps=steps.steps)

    def respond(
        self, dipole: Operator, kick: float, until: float, highest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the dipole of the kicked rows less that of the same rows left alone."""
        context, xp, motion, rows = self.context, self.motion.xp, self.motion, len(self.weights)
        kicked = motion.struck(self.start, tables := motion.one_body([dipole]), kick)
        signal = self._size(motion.difference(kicked, self.start))
        times = context.journal.once(
            "times", lambda: response_times(until, highest, self._band(kicked)), True
        )

        def size(difference: Array) -> float:
            return self._size(difference[:rows]) + self._size(difference[rows:] - difference[:rows]) / signal

        def change(state: MeanFieldState) -> Array:
            each = motion.mean(state, tables)
            return (self.weights @ (each[rows:] - each[:rows]))[None]

        orbitals = [xp.concatenate(pair) for pair in zip(self.start.orbitals, kicked.orbitals, strict=True)]
        pairs = zip(self.start[1:], kicked[1:], strict=True)
        both = MeanFieldState(orbitals, *(xp.concatenate([a, b]) for a, b in pairs if a is not None))
        accuracy, found = max(self.accuracy, _RESPONSE_ACCURACY), {"changes": [change(both)]}
        steps = self._steps(Schedule.of(times), both, accuracy, size, 1 + 1 / signal)
        with context.stage("propagating"), context.journal.following("steps", found, steps):
            while steps.ahead:
                found["changes"] += map(change, self._advance(steps))
        context.record(steps=steps.steps)
        return times, context.backend.to_host(xp.concatenate(found["changes"]))

    def _steps(
        self,
        schedule: Schedule,
        start: MeanFieldState,
        accuracy: float,
        size: Callable[[Array], float],
        gain: float = 1.0,
    ) -> SplitSteps:
        """`size` turns the rows of a difference into one error, and magnifies rounding by `gain`."""

        def distance(first: MeanFieldState, second: MeanFieldState) -> float:
            return size(self.motion.difference(first, second))

        return SplitSteps(self.motion, schedule, start, _FIRST_DT, accuracy, distance, _ROUNDING * gain)

    def _advance(self, steps: SplitSteps) -> list[MeanFieldState]:
        self.context.journal.safe_point()
        reported = steps.advance()
        self.context.advance(steps.time / steps.schedule.until)
        return reported

    def _size(self, rows: Array) -> float:
        """The root mean square of the rows' norms."""
        xp = self.motion.xp
        return math.sqrt(
            float(xp.abs(self.weights) @ (xp.abs(rows) ** 2).sum(axis=1) / xp.abs(self.weights).sum())
        )

    def _band(self, kicked: MeanFieldState) -> float:
        """An excitation energy above nearly all that the kick reaches, judged in the frozen mean field."""
        fock, nuclei, orbitals = self.motion.fock, self.motion.nuclei, self.start.orbitals
        scales = nuclei.read(self.start.positions).scales if nuclei else None
        (fields, means, _), images = fock.interaction(orbitals, scales), fock.apply(orbitals, scales)[1]

        def excitation(k: int) -> Callable[[Array], Array]:
            levels = brackets(orbitals[k], images[k]).transpose(0, 2, 1)
            return lambda v: fock.apply_own(k, v) + felt(fields[k], v) - levels @ v

        bands = [_OVERTONES * nuclei.fastest(self.start.positions, means) if nuclei else 0.0]
        for k, (before, after) in enumerate(zip(orbitals, kicked.orbitals, strict=True)):
            if float(self.motion.xp.abs(after - before).max()):
                size = math.sqrt(before.shape[0] * before.shape[1])
                bands.append(bandwidth(fock.backend, excitation(k), before / size, after / size))
        return max(bands)
