"""The times of a run: those that are reported, and those between at which it is checked or sampled."""

import math

import numpy as np

from gpuicwf.analysis.signals import PROBE_REACH, Timetable
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.results.dataset import spaced

# The state is checked this often at least, since it may touch an edge and return between two reports.
_LEAST_CHECKS = 16
_LEAST_SAMPLES, _MOST_SAMPLES = 4 * PROBE_REACH, 10**7
_PROBES = 6
# A probe lies this share of an interval after a sample, which no alias of low order repeats.
_GOLDEN = 0.381966
# Times closer than this share of an interval are one.
_SAME = 1e-9


def timetable(until: float, every: float, numbers_per_time: int, band: float | None) -> Timetable:
    """Signals, if there are any, need samples at most 2π/`band` apart."""
    needed, what = 40.0 * until / every * (numbers_per_time + 10), f"Reporting {until / every:.3g} times"
    require_memory(needed, free_host_bytes(), what, "Raise `every`, or ask for fewer densities.")
    reported = np.append(every * np.arange(max(1, math.ceil(until / every - _SAME))), until)
    intervals, none = len(reported) - 1, np.zeros(0, int)
    if band is None:
        parts = math.ceil(_LEAST_CHECKS / intervals)
        times = np.append(np.linspace(reported[:-1], reported[1:], parts, endpoint=False).T.ravel(), until)
        return Timetable(times, np.arange(0, len(times), parts), none, none)
    if (count := max(until * band / math.tau, _LEAST_SAMPLES)) > _MOST_SAMPLES:
        raise InputError(
            f"The spectra and fluxes would need {count:.3g} samples, and the limit is {_MOST_SAMPLES:g}. "
            "Shorten until, narrow their range, or use a coarser grid."
        )
    even = np.linspace(0, until, intervals * math.ceil(count / intervals) + 1)
    # None in the first interval, from whose length the exact method takes its steps.
    probes = even[1:][spaced(len(even) - 1 - PROBE_REACH, _PROBES)] + _GOLDEN * even[1]
    even, probes = (_snapped(own, reported, 1e3 * _SAME * even[1]) for own in (even, probes))
    times = np.unique(np.concatenate([reported, even, probes]))
    return Timetable(times, *(np.searchsorted(times, own) for own in (reported, even, probes)))


def note_on_the_last_interval(table: Timetable) -> list[str]:
    gaps = np.diff(table.times[table.reported])
    if gaps[-1] >= gaps[0] * (1 - 1e3 * _SAME):
        return []
    return [
        f"every does not divide until, so the last interval is {gaps[-1] / gaps[0]:.3g} of the others. Leave "
        "out the last time before a Fourier transform of your own."
    ]


def _snapped(times: np.ndarray, known: np.ndarray, distance: float) -> np.ndarray:
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= distance, nearest, times)
