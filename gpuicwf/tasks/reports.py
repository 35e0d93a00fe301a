"""What `evolve` is asked to report: at each reported time, and from signals sampled through the whole run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.driven import DrivenOperator
from gpuicwf.analysis.flux import Flux, FluxSpectrum
from gpuicwf.analysis.harmonics import Harmonics, vector_layout
from gpuicwf.analysis.measurement import ArrayLayout, listed_particles
from gpuicwf.analysis.observables import Populations, coherence_dimension
from gpuicwf.analysis.signals import AutocorrelationSpectrum, Signal, Timetable
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.quantities import frequency, quantity
from gpuicwf.formula.units import DIMENSIONS, PURE
from gpuicwf.methods.interface import Method
from gpuicwf.results.outcome import Outcome
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System
from gpuicwf.tasks import arguments
from gpuicwf.tasks.measuring import (
    Measurements,
    add_array,
    joined_layouts,
    names_in_use,
    require_wavefunction,
)

_USUAL_ORDER, _HIGHEST_ORDER = 50, 10_000


class Reports:
    """From the verb's keywords `given`. `prepare` does the heavy work, once for all runs of a call.

    `listed` has the keys that are set, as the record does. The names in `taken` belong to other arrays.
    """

    def __init__(
        self, system: System, given: Mapping[str, Any], method: Method, until: float, taken: list[str]
    ) -> None:
        self.system, self.measurements = system, Measurements(system, given, method)
        self.signals = _signals(system, given, method, until)
        observe, populations = given["observe"], given["populations"]
        self._surfaces = None if populations is None else arguments.populations(system, populations)
        self._populations: Populations | None = None
        self._hamiltonian: DrivenOperator | None = None
        self._absorbs = any(particle.absorber for particle in system.particles.values())
        own = {"norm": ArrayLayout(PURE)} | ({"absorbed": ArrayLayout(PURE)} if self._absorbs else {})
        if energy := checks.flag(given["energy"], "energy"):
            require_wavefunction(method, "energy")
            own["energy"] = ArrayLayout(DIMENSIONS["energy"])
        if system.field and (energy or given["harmonics"] is not None):
            own["field"] = vector_layout(system)
        if self._surfaces:
            name, count = self._surfaces
            own["population"] = ArrayLayout(PURE, {"surface": count})
            own["coherence"] = ArrayLayout(
                coherence_dimension(system, name), {"surface": count, "surface2": count}
            )
        self._layouts = joined_layouts([own, self.measurements.layouts, *(s.layouts for s in self.signals)])
        self._spectra = joined_layouts(signal.spectra for signal in self.signals)
        self._taken = [*taken, *names_in_use(joined_layouts([self._layouts, self._spectra]))]
        self.operators = arguments.observables(system, observe, self._taken)
        self._layouts |= {name: ArrayLayout(operator.dimension) for name, operator in self.operators.items()}
        # What follows the potential in time.
        self._changing = {
            name: observe[name] for name in self.operators if system.changes_the_meaning_of(observe[name])
        }
        self._surfaces_change = bool(self._surfaces and system.changes_for(self._surfaces[0]))
        keys = {"energy": energy, **{key: given[key] for key in ("populations", "harmonics", "flux")}}
        self.listed = self.measurements.listed | {key: value for key, value in keys.items() if value}

    @property
    def numbers_per_time(self) -> int:
        return sum(layout.size for layout in self._layouts.values())

    @property
    def band(self) -> float | None:
        return max((signal.band for signal in self.signals), default=None)

    def prepare(self, context: Context, timetable: Timetable) -> None:
        self.timetable = timetable
        if self._surfaces:
            self._populations = Populations(context, self.system, *self._surfaces)
        if "energy" in self._layouts:
            self._hamiltonian = DrivenOperator.hamiltonian(self.system)
            self._strengths = self._hamiltonian.strengths(timetable.drive_times[timetable.reported])
        for signal in self.signals:
            signal.prepare(context, timetable)

    def measure(self, context: Context, states: States, first: int) -> dict[str, Array]:
        """Of the states at the reported times from the index `first` on."""
        at = slice(first, first + len(states))
        found = {"energy": self._hamiltonian.mean(states, self._strengths[at])} if self._hamiltonian else {}
        if not self._changing and not self._surfaces_change:
            return self._measure(context, states, self.operators, self._populations) | found
        rows, times = [], self.timetable.times[self.timetable.reported[at]]
        for index, now in enumerate(map(self.system.at, times.tolist())):
            operators = self.operators | arguments.observables(now, self._changing)
            populations = self._populations
            if self._surfaces and self._surfaces_change:
                populations = Populations(context, now, *self._surfaces)
            rows.append(self._measure(context, states[index : index + 1], operators, populations))
        return {name: context.backend.xp.concatenate([row[name] for row in rows]) for name in rows[0]} | found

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
        if populations:
            found["population"], found["coherence"] = populations.measure(context, states)
        return found | self.measurements.measure(states)

    def fill(
        self,
        context: Context,
        outcome: Outcome,
        columns: Mapping[str, np.ndarray],
        samples: Mapping[str, np.ndarray],
    ) -> None:
        found, times = dict(columns), self.timetable.times[self.timetable.reported]
        outcome.add("time", times, DIMENSIONS["time"], "time")
        if "field" in self._layouts and "field" not in self.operators and self.system.field:
            found["field"] = self.system.field(times)
            outcome.unshared.append("field")
        for signal in self.signals:
            found |= signal.finish(context, samples)
        taken = {*found, *self._taken, "time", "surface", "surface2", "meta"}
        for name, values in found.items():
            layout = self._spectra.get(name) or self._layouts.get(name, ArrayLayout(PURE))
            add_array(outcome, name, values, layout, () if name in self._spectra else ("time",), taken)


def _signals(system: System, given: Mapping[str, Any], method: Method, until: float) -> list[Signal]:
    found: list[Signal] = []
    if given["harmonics"] is not None:
        table = arguments.table(given["harmonics"], "harmonics", "frequency", {"highest": _USUAL_ORDER})
        what = "The frequency of harmonics", "The highest order of harmonics"
        carrier = checks.positive(frequency(table["frequency"], system.parameters, what[0]), what[0])
        highest = checks.positive(quantity(table["highest"], system.parameters, what[1]), what[1])
        if not 1 <= highest <= _HIGHEST_ORDER:
            raise InputError(f"{what[1]} must lie between 1 and {_HIGHEST_ORDER}, not at {highest:g}.")
        found.append(Harmonics(system, carrier, highest, until))
    table = arguments.table(given["flux"], "flux", "of", {"energies": None})
    if names := list(dict.fromkeys(listed_particles(system, table["of"], "flux"))):
        found.append(Flux(system, names))
    if table["energies"] is not None:
        require_wavefunction(method, "the spectrum of a flux")
        energies = arguments.points(system, table["energies"], "energies of flux", "energy")
        found += [FluxSpectrum(system, name, energies) for name in names]
    if isinstance(given["autocorrelation"], Mapping):
        span = arguments.table(given["autocorrelation"], "autocorrelation", "frequencies", {})["frequencies"]
        found.append(AutocorrelationSpectrum(system, arguments.points(system, span, "frequencies", "energy")))
    return found
