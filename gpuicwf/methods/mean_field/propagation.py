"""Runs mean-field rows through a schedule, or through their response to a kick."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.checkpoints import gather
from gpuicwf.context import Context
from gpuicwf.methods.mean_field.blocks import brackets
from gpuicwf.methods.mean_field.fock import felt
from gpuicwf.methods.mean_field.motion import MeanFieldMotion, MeanFieldState
from gpuicwf.methods.mean_field.stepper import Stepper
from gpuicwf.methods.schedule import Schedule, bandwidth, response_times
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# A response needs three digits.
_RESPONSE_ACCURACY = 1e-3
_OVERTONES = 4


@dataclass(frozen=True)
class Propagation:
    context: Context
    motion: MeanFieldMotion
    start: MeanFieldState
    weights: Array
    accuracy: float

    def evolve(self, schedule: Schedule) -> Iterator[MeanFieldState]:
        """The state at each of the schedule's times."""
        context, motion, state = self.context, self.motion, self.start
        stepper = Stepper(context, motion, schedule, self.accuracy, self._size)
        at: dict[str, Any] = {"leg": 0, "first": state}
        with context.stage("propagating"), context.journal.following("steps", at, stepper):
            if not schedule.done:
                yield state
            for leg in schedule.legs[at["leg"] :]:
                conserved = None if leg.driven or motion.strongest_damping else motion.energy(at["first"])
                for index, state in stepper.through(at["first"], leg):
                    if index < leg.reported:
                        yield state
                if conserved is not None:
                    context.record(energy_drift=self._size((motion.energy(state) - conserved)[:, None]))
                at.update(leg=at["leg"] + 1, first=state)
        context.record(steps=stepper.steps)

    def respond(
        self, system: System, dipole: Operator, kick: float, until: float, highest: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times, and the dipole of the kicked rows less that of the same rows left alone."""
        backend, xp, motion, rows = self.context.backend, self.motion.xp, self.motion, len(self.weights)
        direction = _direction(system, dipole)
        kicked = motion.struck(self.start, (kick * direction).tolist())
        signal = self._size(motion.difference(kicked, self.start))
        journal = self.context.journal
        times = journal.once("times", lambda: response_times(until, highest, self._band(kicked)), True)
        schedule = Schedule.of(times)

        def size(difference: Array) -> float:
            return self._size(difference[:rows]) + self._size(difference[rows:] - difference[:rows]) / signal

        def change(state: MeanFieldState) -> Array:
            each = motion.dipole(state, direction.tolist())
            return self.weights @ (each[rows:] - each[:rows])

        orbitals = [xp.concatenate(pair) for pair in zip(self.start.orbitals, kicked.orbitals, strict=True)]
        pairs = zip(self.start[1:], kicked[1:], strict=True)
        both = MeanFieldState(orbitals, *(xp.concatenate([a, b]) for a, b in pairs if a is not None))
        accuracy = max(self.accuracy, _RESPONSE_ACCURACY)
        stepper = Stepper(self.context, motion, schedule, accuracy, size, 1 + 1 / signal)
        at = {"changes": [change(both)[None]]}
        with self.context.stage("propagating"), journal.following("steps", at, stepper):
            for _, state in stepper.through(both, *schedule.legs):
                gather(at["changes"], change(state)[None], xp.concatenate)
        self.context.record(steps=stepper.steps)
        return schedule.times, backend.to_host(xp.concatenate(at["changes"]))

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


def _direction(system: System, dipole: Operator) -> np.ndarray:
    """The unit vector along which `dipole` is Σ q x."""
    axes = [
        np.concatenate([d.one_body.get(i, 0 * t) for i, t in dipole.one_body.items()])
        for d in system.dipoles()
    ]
    return np.linalg.lstsq(np.transpose(axes), np.concatenate(list(dipole.one_body.values())))[0]
