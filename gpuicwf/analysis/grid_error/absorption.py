"""The grid's error in a spectrum, from each charge's levels along each axis, in the others' mean field."""

import math
from collections.abc import Sequence

import numpy as np

from gpuicwf.analysis.grid_error.arrays import Parts
from gpuicwf.analysis.grid_error.defects import Defects, defects, defects_of
from gpuicwf.analysis.grid_error.marginals import Marginals, standing_waves
from gpuicwf.analysis.grid_error.verdict import ENDS, EXCITED, FEATURE, KICK, WAVES, Verdict
from gpuicwf.analysis.moments import mean_field
from gpuicwf.analysis.observables import SPEED_OF_LIGHT
from gpuicwf.backend import Backend
from gpuicwf.system.ends import misplaced_ends

# A longer axis is thinned to this, and its short waves are then judged by the ground state's alone.
_MOST_POINTS = 600
# A line's height changes by at most this times its shift and the duration, for the mask of `absorption`.
_STEEPEST = 0.25


def of_spectrum(
    verdict: Verdict,
    marginals: Marginals,
    kick: Sequence[float],
    until: float,
    frequencies: np.ndarray,
    absorption: np.ndarray,
) -> None:
    """A line moves by the defects of its two levels. `marginals` has the ground state's."""
    highest, parts = float(np.abs(absorption).max()), Parts()
    for own in defects(marginals, absorbing=True):
        label, particle = own.direction.label, marginals.system.particles[own.direction.name]
        for cause, energy in {WAVES: own.tail, FEATURE: own.unseen, ENDS: own.squeezed}.items():
            parts[cause, label] = highest * min(1.0, _STEEPEST * until * energy[0])
        if momentum := particle.charge * kick[own.direction.k]:
            share = (kick[own.direction.k] / math.hypot(*kick)) ** 2
            lines = _lines(marginals, own, momentum, until, frequencies)
            parts |= {key: parts.get(key, 0.0) + share * error for key, error in lines.items()}
    verdict.add("absorption", highest, parts)


def _lines(
    marginals: Marginals, ground: Defects, momentum: float, until: float, frequencies: np.ndarray
) -> Parts:
    system, direction, probabilities = marginals.system, ground.direction, marginals.probabilities()
    particle, name, axis = system.particles[direction.name], direction.name, direction.axis
    felt = system.few.potential.weighted(
        lambda names: system.multiplicity(names) / system.multiplicity([name])
    )
    potential, own = mean_field(felt, name, probabilities), probabilities[name] + 1e-300
    # Each point of the axis feels the mean over the other axes, where the particle is.
    across = np.moveaxis(own.reshape(particle.grid.shape), direction.k, 0).reshape(axis.count, -1).sum(axis=0)
    line = (
        np.moveaxis(potential.reshape(particle.grid.shape), direction.k, 0).reshape(axis.count, -1) @ across
    )
    if thinned := axis.count > _MOST_POINTS:
        direction = direction._replace(axis=axis.refined(_MOST_POINTS))
        line, axis = np.interp(direction.axis.points, axis.points, line), direction.axis
    levels, vectors = np.linalg.eigh(axis.kinetic(direction.mass) + np.diag(line / across.sum()))
    waves = np.abs(standing_waves(Backend(), axis, vectors.T)) ** 2
    ends = (0.0, 0.0) if particle.absorber else misplaced_ends(system, name, direction.k)
    each = defects_of(direction._replace(members=1), vectors.T**2, waves, ends)
    is_stacked = (
        any(name in names and sign < 0 for names, sign in system.groups) and len(particle.grid.axes) == 1
    )
    filled = min(direction.members, axis.count - 1) if is_stacked else 1
    omegas = levels[filled:] - levels[:filled, None]
    # A kick that wraps around the grid's momenta gives wrong lines of about the weak kick's height.
    dipoles = ((vectors.T[:filled] * axis.points) @ vectors[:, filled:]) ** 2
    kicked = np.abs((vectors.T[:filled] * np.exp(1j * momentum * axis.points)) @ vectors[:, filled:]) ** 2
    scale = 2 * np.pi * omegas * until / SPEED_OF_LIGHT * particle.charge**2 * direction.members / filled
    distance = np.abs(omegas - np.clip(omegas, np.abs(frequencies).min(), np.abs(frequencies).max()))
    heights = scale * kicked / momentum**2 / (1 + (distance * until / 4) ** 3)
    # The ends show only once a wave has been there and back, which resolves the levels.
    returned = np.clip(np.gradient(levels)[filled:] * until / (2 * np.pi) - 1, 0, 1)
    shifts = {WAVES: each.tail[filled:] * (not thinned), EXCITED: each.squeezed[filled:] * returned}
    parts = {
        (i, direction.label): (heights * np.minimum(1.0, _STEEPEST * until * e)).max()
        for i, e in shifts.items()
    }
    momenta = np.sqrt(2 * direction.mass * direction.wave_energies()) + abs(momentum)
    wrapped = waves[:filled, momenta > math.pi / axis.spacing * (1 + 1 / axis.count)].sum(axis=1)
    parts[KICK, direction.label] = (scale * dipoles).max() * wrapped.max() * (not thinned)
    return parts
