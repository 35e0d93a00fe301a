"""Quantities that are sampled finely through a whole run, and then integrated or Fourier transformed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from gpuicwf.analysis.measurement import ArrayLayout, Coordinate
from gpuicwf.analysis.observables import fading, fourier
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.formula.units import DIMENSIONS
from gpuicwf.states.interface import States
from gpuicwf.system.system import System

# The unit of a density in energy. Its dimension would pass for a time.
PER_ENERGY = "per hartree"
# A probe is predicted from so many samples on each side, by sinc functions under a Kaiser window.
PROBE_REACH, _KAISER = 32, 8.0
# The share of a signal that may be too fast for its samples.
_NOTICEABLE = 1e-2


class Timetable(NamedTuple):
    """The `times` at which a solver gives its state, and indices into them.

    Some are `reported`. The `even` ones sample the signals, and `probes` between those test the sampling.
    """

    times: np.ndarray
    reported: np.ndarray
    even: np.ndarray
    probes: np.ndarray

    @property
    def until(self) -> float:
        return float(self.times[-1])

    @property
    def weights(self) -> np.ndarray:
        """The trapezoid rule on the even times, with zeros at the others."""
        weights = np.zeros(len(self.times))
        weights[self.even] = self.until / (len(self.even) - 1)
        weights[[0, -1]] /= 2
        return weights

    @property
    def drive_times(self) -> np.ndarray:
        """The times with both ends moved just inside the run, since a drive may jump there."""
        return self.times.clip(1e-13 * self.until, (1 - 1e-13) * self.until)


class Signal(ABC):
    """`layouts` are its arrays at each reported time, and `spectra` those without a time.

    Samples must be 2π/`band` apart at most. The arrays named in `summed` are added up, and not kept by time.
    """

    needs_wavefunction: bool = False
    summed: tuple[str, ...] = ()
    band: float

    def __init__(self) -> None:
        self.layouts: dict[str, ArrayLayout] = {}
        self.spectra: dict[str, ArrayLayout] = {}

    def prepare(self, context: Context, timetable: Timetable) -> None:
        self.timetable = timetable

    @abstractmethod
    def sample(self, states: States, start: States, at: slice) -> dict[str, Array]:
        """From the `states` at some times. `start` is that at t = 0, in a run with an autocorrelation."""

    @abstractmethod
    def finish(self, context: Context, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of the result."""

    def box_errors(self, samples: Mapping[str, np.ndarray]) -> dict[tuple[str, str], float]:
        """Errors that a wider grid would lower, by array and coordinate."""
        return {}

    def check_sampling(self, context: Context, name: str, values: np.ndarray, is_even: bool = False) -> None:
        """Warn if the samples do not predict the probes. With `is_even`, f(−t) is the conjugate of f(t)."""
        table, reach = self.timetable, np.arange(1 - PROBE_REACH, PROBE_REACH + 1)
        samples, worst = values[table.even], 0.0
        for probe in table.probes:
            place = table.times[probe] / table.until * (len(samples) - 1)
            nodes = math.floor(place) + reach
            if nodes[0] >= 0 or is_even:
                window = np.i0(_KAISER * np.sqrt(1 - ((place - nodes) / PROBE_REACH) ** 2)) / np.i0(_KAISER)
                known = np.where(nodes < 0, samples[abs(nodes)].conj().T, samples[abs(nodes)].T)
                worst = max(worst, np.abs(known @ (np.sinc(place - nodes) * window) - values[probe]).max())
        if worst > _NOTICEABLE * np.abs(values).max() and worst > self.noise:
            interval = table.times[table.even[1]]
            context.warn(
                f"{name} may show lines that belong outside its range, since the signal changes faster than "
                f"it was sampled. Widen the range, or give an `every` well below {interval:.3g}."
            )

    @property
    def noise(self) -> float:
        """A signal below this is rounding, which no sampling resolves."""
        return 0.0


def highest_kinetic_energy(system: System, names: Iterable[str]) -> float:
    """That of the shortest wave that any of these particles has all along its grid."""
    particles = (system.particles[name] for name in names)
    each = (
        (math.pi / a.widest) ** 2 / (2 * p.mass) for p in particles for a in p.grid.axes if not a.discrete
    )
    return max(each, default=system.energy_scale)


class AutocorrelationSpectrum(Signal):
    """σ(ω) = Re ∫ exp(iωt) M(t) ⟨Ψ(0)|Ψ(t)⟩ dt / π: the start's distribution in energy, which sums to 1."""

    NAME: ClassVar[str] = "autocorrelation_spectrum"
    needs_wavefunction = True

    def __init__(self, system: System, frequencies: np.ndarray) -> None:
        super().__init__()
        self._frequencies = frequencies
        self.band = max(3 * float(np.ptp(frequencies)), highest_kinetic_energy(system, system.few.particles))
        axes = {"frequency": Coordinate(frequencies, DIMENSIONS["energy"])}
        self.spectra[self.NAME] = ArrayLayout(PER_ENERGY, axes)

    def sample(self, states: States, start: States, at: slice) -> dict[str, Array]:
        return {"overlap": states.overlaps(start).astype(complex)}

    def finish(self, context: Context, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        times, overlaps = self.timetable.times, samples["overlap"]
        centre = (self._frequencies.min() + self._frequencies.max()) / 2
        self.check_sampling(context, self.NAME, overlaps * np.exp(1j * centre * times), is_even=True)
        masked = overlaps * fading(times) * self.timetable.weights
        return {self.NAME: fourier(times, masked, self._frequencies).real / math.pi}
