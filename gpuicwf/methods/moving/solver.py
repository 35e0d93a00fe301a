"""The time loop of a moving basis, with its checks of the energy's drift and of the lost norm."""

import cmath
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import RunError
from gpuicwf.methods.moving.motion import Motion
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.methods.schedule import Leg, Schedule
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator

# Whether a run's steps were as long as its stops allow. The next one needs others, to see their error.
ONE_STEP_EACH = "one step for each stop"
_CHECKS = 8
# Beyond this much absorption the energy need not be conserved.
_ABSORBED = 1e-7
# An energy drift warns if it exceeds this share of the kinetic energy, and turns the phase by this much.
_ALARMING_SHARE = 0.1
_ALARMING_PHASE = 1e-3
_ALARMING_LOSS = 0.05


class EnergyAccount:
    """The largest change in ⟨H₀⟩ that the drives' work, −Σ_k ∫ f_k d⟨O_k⟩, does not explain."""

    def __init__(self, context: Context, motion: Motion, schedule: Schedule) -> None:
        self.context, self.motion, self.schedule = context, motion, schedule
        self.expected, self.checks = motion.energy(), 0
        self.drift, self.kinetic = 0.0, motion.kinetic_energy()
        self.times: list[float] = []
        self.means: list[Array] = []

    def note_means(self, time: float) -> None:
        """Note each ⟨O_k⟩. Call at the start of a driven leg and after each of its steps."""
        if self.expected is not None:
            self.times.append(time)
            self.means.append(self.motion.drive_means()[None])

    def check(self, time: float, ends_leg: bool) -> None:
        """Measure the drift if a check time has passed, and add the work of a leg that ends."""
        if self.expected is None:
            return
        work = self._work() if len(self.times) > 1 and (ends_leg or self._due(time)) else 0.0
        if self._due(time) and 1 - float(self.motion.survival) < _ABSORBED:
            self.drift = max(self.drift, abs((self.motion.energy() or 0.0) - self.expected - work))
            self.kinetic = max(self.kinetic, self.motion.kinetic_energy())
            self.context.record(energy_drift=self.drift)
        self.checks += self._due(time)
        if ends_leg:
            self.expected, self.times, self.means = self.expected + work, [], []

    def judge(self) -> None:
        """Warn if the drift is large."""
        if self.drift > max(
            _ALARMING_SHARE * max(self.kinetic, self.motion.hamiltonian.scale / 4),
            _ALARMING_PHASE / self.schedule.until,
        ):
            self.context.warn(
                f"The energy drifted by {self.drift:.2g}, where the kinetic energy is at most "
                f"{self.kinetic:.2g}. Lower accuracy for shorter steps, or raise samples."
            )

    def _due(self, time: float) -> int:
        return int(_CHECKS * time / self.schedule.until + 1e-9) - self.checks

    def _work(self) -> float:
        """The drives' work over the present leg, from a spline of the means, since steps may be long."""
        from scipy.interpolate import make_interp_spline

        backend, times = self.context.backend, np.array(self.times)
        means = backend.to_host(backend.xp.concatenate(self.means))
        current = make_interp_spline(times, means, k=min(5, len(times) - 1)).derivative()
        nodes, weights = np.polynomial.legendre.leggauss(4)
        halves = np.diff(times)[:, None] / 2
        inside = (times[:-1, None] + halves * (nodes + 1)).ravel()
        power = -(self.schedule.amplitudes(inside) * current(inside)).sum(axis=1)
        return float((halves * weights).ravel() @ power)


class Steps(Protocol):
    """An integrator of a `Motion`, which counts its `steps`."""

    steps: int

    def run(self, start: float, stop: float, leg: Leg, time: float | None = None) -> Iterator[float]:
        """Advance from `start`, or a later `time`, to `stop`, yielding the time after each step."""


@dataclass(frozen=True)
class MovingSolver:
    """Evolves a `motion` by the steps that `stepper` makes for a schedule. Runs hand on `carried`."""

    context: Context
    motion: Motion
    stepper: Callable[[Schedule], Steps]
    carried: dict[Any, Any]
    paths: Trajectories | None = None

    def positions(self) -> dict[str, Array]:
        """The trajectories' positions [product, axis] at the time last reported."""
        return self.paths.positions() if self.paths else {}

    def lowest(self) -> NoReturn:
        raise TypeError("A moving basis only evolves.")

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> NoReturn:
        self.lowest()

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        context, stepper = self.context, self.stepper(schedule)
        with context.stage("propagating"):
            energy = EnergyAccount(context, self.motion, schedule)
            yield from self._propagate(schedule, stepper, energy)
        context.record(steps=stepper.steps, lost_norm=float(self.motion.lost))
        self.carried[ONE_STEP_EACH] = stepper.steps < 1.1 * sum(len(leg.stops) for leg in schedule.legs)
        energy.judge()
        if (lost := float(self.motion.lost)) > _ALARMING_LOSS:
            message = f"The basis failed to hold {lost:.2g} of the norm, summed over the run. Raise samples."
            context.warn(message)

    def _propagate(self, schedule: Schedule, stepper: Steps, energy: EnergyAccount) -> Iterator[States]:
        context, motion = self.context, self.motion
        at: dict[str, Any] = {"interval": 0, "time": 0.0}
        with context.journal.following("steps", at, motion, stepper, energy):
            if not schedule.done:
                yield motion.states(1)
            for start, stop, reported, leg in itertools.islice(schedule.intervals(), at["interval"], None):
                if leg.driven and at["time"] == leg.start:
                    energy.note_means(start)
                for time in stepper.run(start, stop, leg, at["time"]):
                    context.record(basis_size=len(motion), rank=len(motion))
                    context.advance(time / schedule.until)
                    if leg.driven:
                        energy.note_means(time)
                    at["time"] = time
                    context.journal.safe_point()
                if not math.isfinite(float(motion.lost + motion.survival)):
                    raise RunError(f"The state stopped being finite before t = {stop:g}. Shorten the step.")
                energy.check(stop, ends_leg=stop == leg.stops[-1])
                at.update(interval=at["interval"] + 1, time=stop)
                if reported:
                    yield motion.states(cmath.exp(-1j * motion.hamiltonian.constant * stop))
