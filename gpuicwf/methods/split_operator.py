"""Fourth-order split-operator steps on the full grid, with their dt set by step doubling."""

import functools
import math
from collections.abc import Callable

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.errors import RunError
from gpuicwf.linalg import chebyshev
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian, along_axes

# The symmetric six-stage scheme S6 of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002).
_A = [0.0792036964311957, 0.353172906049774, -0.0420650803577195]
_B = [0.209515106613362, -0.143851773179818]
KICKS = [*_A, 1 - 2 * sum(_A), *_A[::-1]]
DRIFTS = [*_B, 0.5 - sum(_B), 0.5 - sum(_B), *_B[::-1]]
KICK_TIMES = np.cumsum([0, *DRIFTS]).clip(1e-9, 1 - 1e-9)
# The same scheme as a composition of sweeps through any number of parts, forwards and backwards in turn.
# These are the lengths of the forward sweeps. With the backward ones that follow they add up to DRIFTS.
_FORWARD = (np.cumsum(KICKS[:-1]) - np.cumsum([0, *DRIFTS[:-1]])).tolist()
# A Chebyshev series pays for the potential's whole range. Steps win once it is this many times T's.
_HIGH_WALLS = 10
_ROUNDING = 1e-14
_STEPS_PER_DRIVEN_LEG = 4
# A backward kick turns damping into growth. Up to this exponent, the kicks around it undo that.
LARGEST_GAIN = 0.5


class SplitOperator:
    """Each step may add its share of `accuracy`, by dt. `error` is the sum so far.

    `directions` says for each axis which of its particle's axes it is. In a magnetic field the motions along
    different directions do not commute, which makes steps dear: where H is constant, a series replaces them.
    """

    saved = ("error", "_dt")

    def __init__(
        self,
        hamiltonian: GridHamiltonian,
        directions: list[int],
        dipoles: list[Array],
        schedule: Schedule,
        accuracy: float,
        damping: Array | None = None,
    ) -> None:
        self.backend, self.potential = hamiltonian.backend, hamiltonian.potential
        self._stable = math.inf
        if damping is not None:
            self.potential = self.potential - 1j * damping
            self._stable = LARGEST_GAIN / (-min(KICKS) * float(damping.max()))
        self.dipoles, self.schedule, self.accuracy = dipoles, schedule, accuracy
        self.error = 0.0
        self._modes = [self.backend.xp.linalg.eigh(kinetic) for kinetic in hamiltonian.kinetic]
        fastest = sum(float(values[-1]) for values, _ in self._modes)
        self._dt, self._hamiltonian, self._directions = 30 / fastest, hamiltonian, directions
        floor, ceiling = float(hamiltonian.potential.min()), float(hamiltonian.potential.max())
        by_series = hamiltonian.phases is not None and damping is None
        by_series = by_series and ceiling - floor <= _HIGH_WALLS * fastest
        self._bounds = (floor, ceiling + fastest) if by_series else None
        self._drift = functools.lru_cache(maxsize=12 if hamiltonian.phases is None else 36)(
            self._drift_matrices
        )
        self._kick = functools.lru_cache(maxsize=8)(lambda dt: self._phase(dt, self.potential))

    def run(
        self,
        state: Array,
        start: float,
        stop: float,
        leg: Leg,
        advance: Callable[[float], None],
        reached: Callable[[float, Array], None] = lambda time, state: None,
    ) -> Array:
        """Advance one row of amplitudes from `start` to `stop`. It can go on from where it has `reached`."""
        if self._bounds and not leg.driven:
            reached(start, state)
            return self._by_series(state, self._bounds, start, stop, advance)
        longest = 2 * min(self.schedule.step or math.inf, self._stable)
        if leg.driven:
            longest = min(longest, (leg.stops[-1] - leg.start) / _STEPS_PER_DRIVEN_LEG)
        time = start
        while time < stop:
            reached(time, state)
            steps = math.ceil((stop - time) / min(self._dt, longest) * (1 - 1e-9))
            dt = (stop - time) / steps
            halfway = self._step(state, time, dt / 2, leg.driven)
            fine = self._step(halfway, time + dt / 2, dt / 2, leg.driven)
            error = float(self.backend.xp.linalg.norm(fine - self._step(state, time, dt, leg.driven))) / 15
            allowed = max(self.accuracy * dt / self.schedule.until, _ROUNDING)
            if not error <= allowed:
                self._dt = dt * (max(0.2, 0.8 * (allowed / error) ** 0.25) if error > 0 else 0.2)
                if self._dt < 1e-14 * self.schedule.until:
                    raise RunError(f"No step is short enough at t = {time:g}. Check the field's units.")
                continue
            state, time, self.error = fine, stop if steps == 1 else time + dt, self.error + error
            if error < 0.15 * allowed:
                self._dt = max(self._dt, 1.4 * dt)
            advance(time / self.schedule.until)
        return state

    def _by_series(
        self,
        state: Array,
        bounds: tuple[float, float],
        start: float,
        stop: float,
        advance: Callable[[float], None],
    ) -> Array:
        dt, until = stop - start, self.schedule.until
        # The bound is nearly attained, and each further digit costs only a term or two.
        allowed = 1e-3 * self.accuracy * dt / until
        state, error = chebyshev.propagate(
            self._hamiltonian.apply,
            bounds,
            state,
            dt,
            allowed,
            lambda s: advance((start + s * dt) / until),
        )
        self.error += error
        return state

    def _step(self, state: Array, time: float, dt: float, driven: bool) -> Array:
        field = self.schedule.field
        fields = field(time + dt * KICK_TIMES).tolist() if field and driven else None
        # Rounded, so that equal steps share their propagators.
        dt = float(f"{dt:.12e}")
        for stage, share in enumerate(KICKS):
            if fields is None:
                state = state * self._kick(share * dt)
            else:
                coupling = sum(e * d for e, d in zip(fields[stage], self.dipoles, strict=True))
                state = state * self._phase(share * dt, self.potential - coupling)
            if stage < len(DRIFTS):
                state = self._drifted(state, stage, dt)
        return state

    def _drifted(self, state: Array, stage: int, dt: float) -> Array:
        if self._hamiltonian.phases is None:
            return along_axes(self.backend, self._drift(DRIFTS[stage] * dt), state)
        last = max(self._directions)
        forward = [(direction, _FORWARD[stage]) for direction in range(last)]
        backward = [(direction, _FORWARD[-1 - stage]) for direction in reversed(range(last))]
        for direction, share in [*forward, (last, DRIFTS[stage]), *backward]:
            for axis, matrix in enumerate(self._drift(share * dt)):
                if self._directions[axis] == direction:
                    state = self._hamiltonian.along(axis, matrix, state)
        return state

    def _drift_matrices(self, dt: float) -> list[Array]:
        return [self.backend.matmul(v, self._phase(dt, values)[:, None] * v.T) for values, v in self._modes]

    def _phase(self, dt: float, energies: Array) -> Array:
        return self.backend.xp.exp(-1j * dt * energies)
