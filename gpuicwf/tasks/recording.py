"""One run of `evolve`: which of a solver's states are checked, measured and kept, and under which names."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_limits import GridLimits
from gpuicwf.analysis.observables import Populations, coherence_dimension, density_dimension
from gpuicwf.analysis.occupations import AXIS, NaturalOccupations
from gpuicwf.backend import Array
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, require_memory
from gpuicwf.errors import InputError, RunError, shown
from gpuicwf.formula.units import DIMENSIONS, PURE
from gpuicwf.methods.interface import Solver
from gpuicwf.methods.schedule import Schedule
from gpuicwf.results.dataset import WEIGHTS
from gpuicwf.results.outcome import Outcome, StoredStates
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments

_GRID_CHECKS = 64
_LANDMARKS = 4


class Reports:
    """What is measured at each reported time. `prepare` does the heavy work, once for all runs of a call."""

    def __init__(
        self,
        system: System,
        observe: Any,
        densities: Any,
        populations: Any,
        natural: NaturalOccupations,
        taken: list[str],
    ) -> None:
        self.system, self._natural = system, natural
        self.densities = _densities(system, densities)
        self._absorbs = any(particle.absorber for particle in system.particles.values())
        self._taken = [*taken, *natural.taken, *self.densities, *["absorbed"] * self._absorbs]
        self.operators = arguments.observables(system, observe, self._taken)
        self._surfaces = None if populations is None else arguments.populations(system, populations)
        self._populations: Populations | None = None
        # What follows the potential in time.
        self._changing = {
            name: observe[name] for name in self.operators if system.changes_the_meaning_of(observe[name])
        }
        self._surfaces_change = bool(self._surfaces and system.changes_for(self._surfaces[0]))
        # The dimension and further axes of each array that is neither a density nor one probability.
        self._described: dict[str, tuple[Any, ...]] = {i: (o.dimension,) for i, o in self.operators.items()}
        self._described |= dict.fromkeys(natural.species, (PURE, AXIS))
        if self._surfaces:
            self._described["population"] = PURE, "surface"
            self._described["coherence"] = (
                coherence_dimension(system, self._surfaces[0]),
                "surface",
                "surface2",
            )

    @property
    def numbers_per_time(self) -> int:
        particles, count = self.system.particles, self._surfaces[1] if self._surfaces else 0
        sizes = (math.prod(particles[i].grid.size for i in names) for names in self.densities.values())
        orbitals = len(self._natural.species) * self._natural.orbitals
        return 1 + len(self.operators) + orbitals + sum(sizes) + count * (1 + count)

    def prepare(self, context: Context) -> None:
        volumes = {label: self.system.volumes(names) for label, names in self.densities.items()}
        self._volumes = {label: context.backend.to_device(own) for label, own in volumes.items()}
        if self._surfaces:
            self._populations = Populations(context, self.system, *self._surfaces)

    def measure(self, context: Context, states: States, times: np.ndarray) -> dict[str, Array]:
        if not self._changing and not self._surfaces_change:
            return self._measure(context, states, self.operators, self._populations)
        rows = []
        for index, now in enumerate(map(self.system.at, times.tolist())):
            operators = self.operators | arguments.observables(now, self._changing)
            populations = self._populations
            if self._surfaces and self._surfaces_change:
                populations = Populations(context, now, *self._surfaces)
            rows.append(self._measure(context, states[index : index + 1], operators, populations))
        return {name: context.backend.xp.concatenate([row[name] for row in rows]) for name in rows[0]}

    def _measure(
        self,
        context: Context,
        states: States,
        operators: Mapping[str, Operator],
        populations: Populations | None,
    ) -> dict[str, Array]:
        found = {"norm": states.norm()}
        if self._absorbs:
            found["absorbed"] = 1 - found["norm"]
        found |= {name: states.expect(operator) for name, operator in operators.items()}
        found |= self._natural.measure(states)
        if populations:
            found["population"], found["coherence"] = populations.measure(context, states)
        for label, names in self.densities.items():
            shares = states.probabilities(*names) if len(names) == 1 else states.pair_probabilities(*names)
            found[label] = shares / self._volumes[label].reshape(shares.shape[1:])
        return found

    def fill(self, outcome: Outcome, columns: Mapping[str, np.ndarray]) -> None:
        taken = {*columns, *self._taken, "time", "surface", "surface2", "meta"}
        for label, values in columns.items():
            if label not in self.densities:
                dimension, *more = self._described.get(label, (PURE,))
                outcome.add(label, values, dimension, "time", *more)
                continue
            axes = {}
            for name in self.densities[label]:
                own = self.system.particles[name]
                for given, axis, unit in zip(
                    own.grid.coordinate_names(name), own.grid.axes, own.dimensions, strict=True
                ):
                    axes[coordinate := f"{given}_grid" if given in taken else given] = axis.count
                    outcome.add(coordinate, axis.points, unit, coordinate)
                    if not axis.even and not axis.discrete:
                        outcome.add(weights := coordinate + WEIGHTS, axis.weights, unit, coordinate)
                        outcome.unshared.append(weights)
            dimension = density_dimension(self.system, self.densities[label])
            outcome.add(label, values.reshape(-1, *axes.values()), dimension, "time", *axes)


def _densities(system: System, given: Any) -> dict[str, tuple[str, ...]]:
    """Each density's name in the result, and its one or two particles."""
    if not checks.is_list(given) and not isinstance(given, str):
        raise InputError(f"densities must be a list of particles, not {shown(given)}.")
    found: dict[str, tuple[str, ...]] = {}
    for entry in [given] if isinstance(given, str) else given:
        names = tuple(
            system.particle_name(i, "densities") for i in (entry if checks.is_list(entry) else [entry])
        )
        if not 1 <= len(names) <= 2 or len(set(names)) < len(names):
            raise InputError(
                f"An entry of densities is one particle or two different ones, not {shown(entry)}."
            )
        label = "_".join(["density", *names])
        if found.setdefault(label, names) != names:
            raise InputError(f"Two of the densities would both be named {label}. Rename a particle.")
    return found


class Wanted(NamedTuple):
    trajectories: bool
    autocorrelation: bool
    keep: bool

    def names(self, system: System) -> list[str]:
        """The arrays and dimensions that these add to a result."""
        paths = [label for name in system.particles for label in (f"trajectory_{name}", f"{name}_axis")]
        return [*paths, "sample", "axis"] * self.trajectories + ["autocorrelation"] * self.autocorrelation


class Recording:
    """The solver gives a state at each of the check `times`, of which every `parts`-th is reported."""

    def __init__(
        self, context: Context, reports: Reports, wanted: Wanted, times: np.ndarray, parts: int
    ) -> None:
        self.context, self.reports, self.wanted = context, reports, wanted
        self.times, self.parts = times, parts
        self._count, self._done = len(times[::parts]), 0
        self._columns: dict[str, list[np.ndarray]] = {}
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
        ):
            self._follow(solver, schedule.after(self._done), limits, marginals)
        limits.report()
        outcome = Outcome(
            wavefunction=StoredStates(system, self._count, -1, self._states), landmarks=self._landmarks
        )
        outcome.add("time", self.times[:: self.parts], DIMENSIONS["time"], "time")
        self.reports.fill(outcome, {name: np.concatenate(parts) for name, parts in self._columns.items()})
        return outcome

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
            if (first := -done % self.parts) < len(batch):
                with self.context.stage("observables"):
                    self._report(solver, batch[first :: self.parts], (done + first) // self.parts)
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

    def _report(self, solver: Any, states: States, index: int) -> None:
        to_host, count = self.context.backend.to_host, self._count
        found = self.reports.measure(
            self.context, states, self.times[:: self.parts][index : index + len(states)]
        )
        if self.wanted.autocorrelation:
            self._first = self._first or states.single(0)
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
