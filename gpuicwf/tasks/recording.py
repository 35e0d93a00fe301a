"""One run of `evolve`: which of a solver's states are checked, measured and kept, and under which names."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, require_memory
from gpuicwf.errors import RunError
from gpuicwf.methods.interface import Solver
from gpuicwf.methods.schedule import Schedule
from gpuicwf.results.outcome import Outcome, StoredStates
from gpuicwf.states.interface import States
from gpuicwf.system.system import System
from gpuicwf.tasks.reports import Reports

_GRID_CHECKS = 64
_LANDMARKS = 4


class Wanted(NamedTuple):
    trajectories: bool
    autocorrelation: bool
    keep: bool

    def names(self, system: System) -> list[str]:
        """The arrays and dimensions that these add to a result."""
        paths = [label for name in system.particles for label in (f"trajectory_{name}", f"{name}_axis")]
        return [*paths, "sample", "axis"] * self.trajectories + ["autocorrelation"] * self.autocorrelation


class Recording:
    """The solver gives a state at each time of the reports' timetable. `samples` are the signals'."""

    def __init__(self, context: Context, reports: Reports, wanted: Wanted) -> None:
        self.context, self.reports, self.wanted = context, reports, wanted
        self.times, self._reported = reports.timetable.times, reports.timetable.reported
        self._count, self._done = len(self._reported), 0
        self._columns: dict[str, list[np.ndarray]] = {}
        self._samples: dict[str, list[np.ndarray]] = {}
        self._paths: dict[str, list[np.ndarray]] = {}
        self._first: States | None = None
        self._landmarks: list[States] = []
        self._states: dict[int, States | None] = {}

    def of(self, solver: Solver, schedule: Schedule, marginals: Marginals | None) -> Outcome:
        """The reported arrays. Some of the states also go to `marginals`."""
        journal, system = self.context.journal, self.reports.system
        limits = GridLimits(self.context, system, absorbing=True)
        with (
            journal.following("recording", self, limits),
            journal.following("reports", self._columns, self._paths, on_host=True),
            journal.following("marginals", marginals.rows if marginals else {}, on_host=True),
            journal.following("signals", self._samples, on_host=True),
        ):
            self._follow(solver, schedule.after(self._done), limits, marginals)
        limits.report()
        outcome = Outcome(
            wavefunction=StoredStates(system, self._count, -1, self._states), landmarks=self._landmarks
        )
        columns = {name: np.concatenate(parts) for name, parts in self._columns.items()}
        self.reports.fill(self.context, outcome, columns, self.samples)
        return outcome

    @property
    def samples(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self._samples.items()}

    def _follow(
        self, solver: Solver, schedule: Schedule, limits: GridLimits, marginals: Marginals | None
    ) -> None:
        last = len(self.times) - 1
        stride = math.ceil(last / _GRID_CHECKS)
        shares = np.arange(1, _LANDMARKS + 1) / _LANDMARKS
        marks = [int(np.abs(self.times - share * self.times[-1]).argmin()) for share in shares]
        for batch in solver.evolve(schedule):
            done = self._done
            if (watched := (last - done) % stride) < len(batch):
                limits.check(batch[watched::stride])
            every = math.ceil(last / marginals.affordable(batch)) if marginals else 1
            if marginals and (first := -done % every) < len(batch):
                with self.context.stage("grid error"):
                    marginals.add(batch[first::every])
            if self.wanted.autocorrelation:
                self._first = self._first or batch.single(0)
            with self.context.stage("observables"):
                self._sample(batch, slice(done, done + len(batch)))
                first, stop = np.searchsorted(self._reported, [done, done + len(batch)]).tolist()
                for part in _even_parts(self._reported[first:stop] - done):
                    self._report(solver, some := batch[part], first)
                    first += len(some)
            if batch.has_wavefunction:
                self._landmarks += [batch.single(k - done) for k in marks if 0 <= k - done < len(batch)]
            self._done += len(batch)

    def add_trajectories(self, outcome: Outcome) -> None:
        uniform = len({steps[0].shape[2] for steps in self._paths.values()} - {1}) == 1
        for name, steps in self._paths.items():
            if not np.isfinite(path := np.concatenate(steps)).all():
                raise RunError(f"The run gave no finite trajectories of {name}. Shorten the step.")
            outcome.unshared.append(f"trajectory_{name}")
            axes = [] if path.shape[2] == 1 else ["axis" if uniform else f"{name}_axis"]
            outcome.add(
                f"trajectory_{name}",
                path if axes else path[:, :, 0],
                self.reports.system.particles[name].dimensions[0],
                "time",
                "sample",
                *axes,
            )

    def _sample(self, states: States, at: slice) -> None:
        for signal in self.reports.signals:
            for name, values in signal.sample(states, self._first or states, at).items():
                own, known = (
                    np.array(self.context.backend.to_host(values)),
                    self._samples.setdefault(name, []),
                )
                if name in signal.summed and known:
                    own += known.pop()
                known.append(own)

    def _report(self, solver: Any, states: States, index: int) -> None:
        to_host, count = self.context.backend.to_host, self._count
        found = self.reports.measure(self.context, states, index)
        if self.wanted.autocorrelation and self._first:
            found["autocorrelation"] = states.overlaps(self._first).astype(complex)
        for name, values in found.items():
            self._columns.setdefault(name, []).append(np.array(to_host(values)))
        for name, positions in solver.positions().items() if self.wanted.trajectories else ():
            if not index:
                needed = 16.0 * count * positions.size * len(self.reports.system.particles)
                require_memory(needed, free_host_bytes(), "Storing the trajectories", "Raise `every`.")
            self._paths.setdefault(name, []).append(np.array(to_host(positions))[None])
        if self.wanted.keep and not index:
            needed, what = count * states.footprint()[1], f"Keeping {count} states"
            self.context.require_memory(needed, what, "Raise `every`, or leave out `keep`.")
        for k in range(0 if self.wanted.keep else count - 1 - index, len(states)):
            self._states[index + k] = states.single(k) if states.has_wavefunction else None


def _even_parts(indices: np.ndarray) -> list[slice]:
    """Slices that pick these ascending indices: one if they are evenly spaced, and else one for each."""
    own, gaps = indices.tolist(), set(np.diff(indices).tolist())
    return [slice(own[0], own[-1] + 1, *gaps)] if len(gaps) == 1 else [slice(k, k + 1) for k in own]
