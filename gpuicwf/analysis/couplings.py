"""Along surfaces: states whose signs are continuous, and the nonadiabatic couplings between them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpuicwf.analysis.transitions import matrices
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

COUPLINGS = ("coupling", "coupling2")
# A difference's step, as a share of the clamped particle's spacing.
_STEP = 1e-4
# Steps and weights: to both sides, and to either one where a table ends.
_DIFFERENCES = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
# Levels closer than this share of the energy scale are degenerate.
_TIED = 1e-9
# A state has crossed another if it keeps less of itself than the first overlap. Below the second it may have.
_CROSSED, _DOUBTFUL = 0.05, 0.5

Point = Mapping[str, tuple[float, ...]]


def aligned(context: Context, states: States, neighbours: States) -> States:
    """The states with the phases that make their overlaps with those at the position before positive."""
    backend, count = states.backend, len(states)
    overlaps = np.array([backend.to_host(states.overlaps(neighbours[m : m + 1])) for m in range(count)])
    own = np.abs(overlaps.diagonal())
    if ((own >= _CROSSED) & (own < _DOUBTFUL))[:-1].any():
        context.warn("The states change too much between two positions to follow them. Use more positions.")
    chosen = overlaps[
        np.where(own >= _CROSSED, np.arange(count), np.abs(overlaps).argmax(axis=0)), range(count)
    ]
    phases = np.exp(-1j * np.angle(chosen)) if np.iscomplexobj(chosen) else np.where(chosen < 0, -1.0, 1.0)
    return states.combined([({}, backend.to_device(np.diag(phases)))])


def slope(system: System, point: Point, direction: Point) -> Operator:
    """∂H/∂R, for the particles that are clamped at `point` and move along a unit `direction`."""
    moving = [name for name, own in direction.items() if any(own)]
    if levels := next((name for name in moving if system.particles[name].grid.is_discrete), None):
        raise InputError(f"couplings are derivatives, and {levels} has only levels. Hold it at one of them.")
    step = _STEP * min(axis.spacing for name in moving for axis in system.particles[name].grid.axes)

    def potential(steps: int) -> Operator:
        moved = {
            i: tuple(np.add(own, steps * step * np.array(direction[i])).tolist()) for i, own in point.items()
        }
        return (held := system.holding(moved)).few.potential.weighted(held.multiplicity)

    for difference in _DIFFERENCES:
        try:
            parts = [(potential(steps), weight / step) for steps, weight in difference.items()]
        except InputError as error:
            failure = error
            continue
        total = Operator()
        for part, weight in parts:
            total = total.plus(part, weight)
        pairs = {
            names: own for names, own in total.pairs.items() if not isinstance(own, np.ndarray) or own.any()
        }
        return replace(total, constant=0.0, pairs=pairs)
    raise InputError(f"couplings need the potential beside each position too. {failure}")


def couplings(
    context: Context,
    states: States,
    slopes: Sequence[Operator],
    energies: np.ndarray,
    spins: np.ndarray | None,
    scale: float,
) -> dict[str, np.ndarray]:
    """⟨m|∂/∂R|n⟩ = ⟨m|∂H/∂R|n⟩/(E_n − E_m) as [m, n], for each of the `slopes`.

    States that differ in their definite `spins` have none, however near their levels come.
    """
    gaps = energies - energies[:, None]
    alike = np.ones(gaps.shape, bool) if spins is None else np.abs(spins - spins[:, None]) < 1
    apart = np.abs(gaps) > _TIED * scale
    if np.triu(alike & ~apart, 1).any():
        context.warn("Two surfaces touch, where their coupling has no value. It is given as 0 there.")
    each = matrices(states, slopes) / np.where(alike & apart, gaps, np.inf)
    return dict(zip(COUPLINGS, each, strict=False))
