"""From the states' defects to the error of each reported array, for eigenstates and in time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.analysis.density_matrix import ENTROPY, OCCUPATION
from gpuicwf.analysis.grid_error.defects import Defects, defects
from gpuicwf.analysis.grid_error.marginals import Marginals
from gpuicwf.analysis.grid_error.verdict import ENDS, FEATURE, OFF_GRID, WAVES, ZERO_POINT, Verdict
from gpuicwf.analysis.moments import size_of
from gpuicwf.analysis.transitions import GAP, STRENGTH
from gpuicwf.system.operator import Operator

Parts = dict[tuple[str, str], Any]


class Observable(NamedTuple):
    """An operator, and what the user gave for it."""

    operator: Operator
    given: Any


def observables_of(operators: Mapping[str, Operator], observe: Any) -> dict[str, Observable]:
    return {name: Observable(operator, observe[name]) for name, operator in operators.items()}


def of_eigenstates(
    verdict: Verdict,
    marginals: Marginals,
    found: Mapping[str, np.ndarray],
    observables: Mapping[str, Observable],
    densities: Mapping[str, Sequence[str]],
) -> None:
    """An energy moves by the defects. They also mix in other states, each by its energy over the gap.

    `densities` has the particles of each array that is one.
    """
    every, probabilities = defects(marginals), marginals.probabilities()
    energies = {(cause, own.direction.label): e for own in every for cause, e in _energies(own).items()}
    # A constant in the potential must not make an error look small.
    kinetic = sum(own.kinetic for own in every)
    verdict.add("energy", np.clip(np.abs(found["energy"]) / 3, kinetic / 3, kinetic), energies)
    verdict.sizes[ZERO_POINT] = min(marginals.system.energy_scale, verdict.sizes.get(ZERO_POINT, np.inf))
    for name, values in found.items():
        if name not in observables:
            continue
        size, parts = (
            size_of(observables[name].operator, probabilities),
            _missed(marginals, observables[name]),
        )
        for own in every:
            short = own.beyond * size.spread + (own.beyond + own.cusped) * size.steepness
            strays = {WAVES: short, ENDS: own.outside * size.span / 2}
            for cause, energy in _energies(own).items():
                mixed = np.minimum(energy * own.softness / own.direction.members, 1.0)
                _add(parts, cause, own, (1 + (cause == ENDS)) * mixed * size.spread + strays.get(cause, 0.0))
        verdict.add(name, np.maximum(size.magnitude, np.abs(values)), _at_most(parts, size.span))
    for name, values in found.items():
        if name in ("energy", "spin_squared", *observables):
            continue
        if name == GAP:
            verdict.add(name, verdict.sizes["energy"], energies)
            continue
        rows, parts = np.abs(values.reshape(len(values), -1)), {}
        whole = spread = np.full(len(rows), max(rows.max(), 1.0 * name.startswith((ENTROPY, STRENGTH))))
        if name.startswith(OCCUPATION):
            # One changes with the amplitude that is mixed in, times its own fluctuation.
            whole = rows.sum(axis=1)
            spread = np.sqrt(np.abs(rows * (1 - rows / whole[:, None])).max(axis=1))
        shown = {marginals.first_of[own] for own in densities.get(name, ())}
        for own in every:
            # A density sees short waves by their amplitude, as they interfere with the rest.
            short = whole * own.beyond**0.5 if own.direction.name in shown else spread * own.beyond
            for cause, energy in _energies(own).items():
                mixed = np.minimum(energy * own.softness / own.direction.members, 1.0)
                _add(parts, cause, own, 2 * mixed * spread + short * (cause == WAVES))
        verdict.add(name, whole, parts)
    for name in found.keys() - verdict.errors.keys():
        # No grid breaks a symmetry.
        verdict.add(name, 1.0, {})


def in_time(
    verdict: Verdict,
    marginals: Marginals,
    until: float,
    start: Parts,
    found: Mapping[str, np.ndarray],
    observables: Mapping[str, Observable],
    densities: Mapping[str, Sequence[str]],
) -> None:
    """A defect acts over time as a phase, which spoils that share of what changes. Some probability strays.

    `start` has the norm by which the initial state differs from its formula, by cause and coordinate.
    `densities` has the particles of each array that is one.
    """
    every, probabilities = defects(marginals, absorbing=True), marginals.probabilities()
    # By cause and coordinate: the phase, the amplitude mixed in at any time, and the stray probability.
    effects = {
        key: (0.0, 0.0 if key[0] == OFF_GRID else misfit / 2, misfit**2) for key, misfit in start.items()
    }
    for own in every:
        strays = {WAVES: own.beyond.max(), ENDS: max(own.reflected.mean() * until, own.outside.min())}
        for cause, energy in _energies(own).items():
            phase = strays[ENDS] if cause == ENDS else energy.mean() * until
            mixed = min(phase, (energy * own.softness).max()) if start else (energy * own.softness)[0]
            effects[cause, own.direction.label] = phase, mixed / own.direction.members, strays.get(cause, 0.0)
    for name, values in found.items():
        parts: Parts = {}
        size, swing = float(np.abs(values).max()), float(np.abs(values - values[0]).max())
        spread, span = swing, max(swing, size)
        shown = {i for own in densities.get(name, ()) for i in (own, marginals.first_of[own])}
        if name in observables:
            parts, own_size = (
                _missed(marginals, observables[name]),
                size_of(observables[name].operator, probabilities),
            )
            size, swing = max(size, own_size.magnitude.max()), max(swing, np.ptp(own_size.mean))
            for own in every:
                _add(parts, WAVES, own, own.cusped * own_size.steepness)
            spread, span = min(own_size.spread.max(), own_size.magnitude.max()), own_size.span
        elif name == "autocorrelation":
            swing = 1.0
        elif name == "energy":
            size = max(swing, marginals.system.energy_scale)
            parts = {(i, own.direction.label): e.max() for own in every for i, e in _energies(own).items()}
            span = swing = max(swing, sum(parts.values()))
            spread = 0.0
        elif shown:
            spread = size
        else:
            span = swing
        for key, (phase, mixed, stray) in effects.items():
            # A density sees short waves by their amplitude, as they interfere with the rest.
            is_own = key[1].partition(".")[0] in shown and key[0] not in (ENDS, OFF_GRID)
            ripple = size * stray**0.5 * is_own
            parts[key] = (
                np.max(parts.get(key, 0.0)) + phase * swing + 2 * mixed * spread + stray * span + ripple
            )
        verdict.add(name, size, _at_most(parts, max(span, 2 * swing)))


def _energies(own: Defects) -> dict[str, np.ndarray]:
    return {WAVES: own.tail, FEATURE: own.unseen, ENDS: own.squeezed}


def _add(parts: Parts, cause: str, own: Defects, error: np.ndarray) -> None:
    parts[cause, own.direction.label] = parts.get((cause, own.direction.label), 0.0) + error


def _missed(marginals: Marginals, observable: Observable) -> Parts:
    """What the observable's own table misses between the points."""
    system = marginals.system
    tabulator, terms = system.observing("an observable"), system.terms(observable.given)
    changes = marginals.unseen(tabulator, terms).changes
    labels = {(own.name, own.k): own.label for own in marginals.directions()}
    return {(FEATURE, labels[key]): change for key, change in changes.items()}


def _at_most(parts: Parts, limit: float) -> Parts:
    """The parts, scaled down to a sum of `limit`. What the table itself misses knows no such limit."""
    total = np.maximum(sum(parts.values()), 1e-300)
    limit = np.maximum(
        limit, sum(part for (cause, _), part in parts.items() if cause == FEATURE) * (limit == 0)
    )
    return {key: part * np.minimum(1.0, limit / total) for key, part in parts.items()}
