"""The route of split-operator steps, for a smooth potential on several axes."""

import functools
import math
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.backend.tensors import outer
from gpuicwf.methods.exact.exponentials import Levels
from gpuicwf.methods.exact.kinetic import AlongAxis, dense, in_gauge
from gpuicwf.methods.exact.route import Problem, Route, axes_of
from gpuicwf.methods.exact.traits import axis_potentials, is_mirrored
from gpuicwf.methods.split_steps import GENERAL, NYSTROM

# The general step as sweeps through any number of parts, forwards and backwards in turn. These are the
# lengths of the forward sweeps. With the backward ones that follow they add up to its drifts.
_FORWARD = (np.cumsum(GENERAL.kicks[:-1]) - np.cumsum([0, *GENERAL.drifts[:-1]])).tolist()


class SplitOperator(Route):
    """Drifts hold T_k + v_k(x_k) for each axis, and kicks the rest of V, the absorbers and the drives.

    In a magnetic field the motions along x, y and z do not commute, and a drift sweeps through them.
    """

    def __init__(self, problem: Problem, memory: dict[str, Any]) -> None:
        super().__init__(problem, memory)
        xp, hamiltonian, particles = self.xp, problem.hamiltonian, problem.system.particles
        self._scheme = NYSTROM if hamiltonian.phases is None else GENERAL
        self.nodes, own = self._scheme.times, axis_potentials(problem.system)
        self._mirrored = [
            axis.even and is_mirrored(v) for (axis, _), v in zip(axes_of(problem.system), own, strict=True)
        ]
        potentials = [self.backend.to_device(v) for v in own]
        terms = zip(hamiltonian.kinetic, potentials, strict=True)
        self._levels = [Levels(problem, kinetic + xp.diag(v)) for kinetic, v in terms]
        rest = hamiltonian.potential - outer(xp.add, potentials)
        if problem.damping is not None:
            rest, self.longest_step = (
                rest - 1j * problem.damping,
                self._scheme.longest_step(float(problem.damping.max())),
            )
        self._directions = [k for particle in particles.values() for k in range(len(particle.grid.axes))]
        # Enough for two lengths of step. A magnetic field's sweeps use three times as many.
        self._phases = functools.lru_cache(maxsize=8)(lambda dt: xp.exp(-1j * dt * rest))
        self._motions = functools.lru_cache(6 if hamiltonian.phases is None else 18)(self._along_axes)
        # Drives on single particles have an exponential for each, which is far smaller than the grid's.
        self._drives: list[tuple[int, Array]] = []
        if any(o.pairs or o.products for o in problem.schedule.operators):
            self._drives.append((1, xp.stack(list(problem.operators))))
            return
        sizes = [particle.grid.size for particle in particles.values()]
        for k, name in enumerate(particles):
            tables = np.array([o.one_body.get(name, np.zeros(sizes[k])) for o in problem.schedule.operators])
            if tables.any():
                self._drives.append((math.prod(sizes[k + 1 :]), self.backend.to_device(tables)))

    def step(self, rows: Array, dt: float, amplitudes: np.ndarray) -> Array:
        strengths = self.backend.to_device(amplitudes[0])
        for stage, share in enumerate(self._scheme.kicks):
            rows = rows * self._phases(share * dt)
            for later, tables in self._drives if amplitudes.size else ():
                kick = self.xp.exp(-1j * share * dt * (strengths[stage] @ tables))
                stack = rows.reshape(-1, len(kick), later)
                stack *= kick[:, None]
            if stage < len(self._scheme.drifts):
                rows = self._drift(rows, dt, stage)
        return rows

    def _drift(self, rows: Array, dt: float, stage: int) -> Array:
        if self.problem.hamiltonian.phases is None:
            for motion in self._motions(self._scheme.drifts[stage] * dt):
                rows = motion(rows)
            return rows
        last = max(self._directions)
        forward = [(direction, _FORWARD[stage]) for direction in range(last)]
        backward = [(direction, _FORWARD[-1 - stage]) for direction in reversed(range(last))]
        for direction, share in [*forward, (last, self._scheme.drifts[stage]), *backward]:
            for own, motion in zip(self._directions, self._motions(share * dt), strict=True):
                rows = motion(rows) if own == direction else rows
        return rows

    def _along_axes(self, dt: float) -> list[AlongAxis]:
        """exp(−i (T_k + v_k) dt) for each axis k."""
        backend, shape, motions = self.backend, self.problem.hamiltonian.shape, []
        for k, levels in enumerate(self._levels):
            matrix = levels.matrix(dt)
            motions.append(in_gauge(self.problem, k, dense(backend, matrix, shape, k, self._mirrored[k])))
        return motions
