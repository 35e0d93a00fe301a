"""A system's own unit of energy, to which default thresholds are relative: a rough zero-point energy."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuicwf.system.operator import Operator
from gpuicwf.system.particle import Particle

# Of more particles than this, only so many are looked at.
_SAMPLED = 8
_SWEEPS = 2
# The scale is at most this many times the zero-point energy of the slowest bound particle.
_SPREAD = 100
# A kinetic energy that is cancelled further than this is rounding, and one that changes less stays as it is.
_LEAST_RATIO, _NOTICEABLE = 1e-12, 0.05
_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


class Well(NamedTuple):
    """A particle's zero-point `energy` per axis, the `point` at the well's bottom, and if it is bound."""

    energy: float
    point: int
    bound: bool


def energy_scale(
    particles: Mapping[str, Particle], potential: Operator, masses: Mapping[str, float]
) -> float:
    """The largest zero-point energy of one particle, alone or with the others held in a minimum.

    It is about ω/2 for an oscillator and 3/mL² for a free particle on a grid of length L. `masses` replace
    some particles' own. Levels count only where nothing moves.
    """
    names = [name for name, particle in particles.items() if not particle.grid.is_discrete]
    if not names:
        return _of_levels(potential)
    particles = {**particles, **{i: particles[i].weighing(mass) for i, mass in masses.items()}}
    spaced = np.linspace(0, len(names) - 1, min(len(names), _SAMPLED)).round().astype(int)
    sampled = dict.fromkeys([*(names[k] for k in spaced), min(names, key=lambda name: particles[name].mass)])
    own = {name: potential.one_body.get(name, np.zeros(p.grid.size)) for name, p in particles.items()}
    wells = {name: lowest_well(particles[name], own[name]) for name in sampled}
    alone = max(well.energy for well in wells.values())
    points = {name: wells[name].point if name in wells else int(own[name].argmin()) for name in particles}
    for _ in range(_SWEEPS if potential.pairs or potential.products else 0):
        for name in sampled:
            wells[name] = lowest_well(particles[name], own[name] + _felt(potential, name, points))
            points[name] = wells[name].point
    slowest = min((well.energy for well in wells.values() if well.bound), default=math.inf)
    return min(max(alone, *(well.energy for well in wells.values())), _SPREAD * slowest)


def _of_levels(potential: Operator) -> float:
    """Half of the widest gap that a term opens, or 0 without any."""
    tables = (
        np.unique(np.asarray(table)) for table in (*potential.one_body.values(), *potential.pairs.values())
    )
    gaps = [np.diff(values).max() for values in tables if len(values) > 1]
    gaps += [
        np.ptp(term.bounds()) / max(factor.size - 1 for factor in term.factors.values())
        for term in potential.products
    ]
    gaps = [float(gap) / 2 for gap in gaps if gap]
    return min(max(gaps), _SPREAD * min(gaps)) if gaps else 0.0


def effective_masses(particles: Mapping[str, Particle], potential: Operator) -> dict[str, float]:
    """Of the particles whose kinetic energy the potential adds to, with all at the bottom of their wells."""
    terms = potential.split()[1]
    points = {
        name: lowest_well(own, potential.one_body.get(name, np.zeros(own.grid.size))).point
        for name, own in particles.items()
        if any(name in term.factors for term in terms)
    }
    added: dict[str, float] = defaultdict(float)
    for term in terms:
        means = (factor.means(np.eye(1, factor.size, points[name])) for name, factor in term.factors.items())
        total = float(np.sum(math.prod(means)))
        for name in (name for name, factor in term.factors.items() if not factor.is_diagonal):
            added[name] += total
    masses = {}
    for name in (name for name in added if added[name] and not particles[name].grid.is_discrete):
        own = particles[name]
        indices = zip(own.grid.axes, np.unravel_index(points[name], own.grid.shape), strict=True)
        ratio = 1 + added[name] / sum(axis.kinetic(own.mass)[k, k] for axis, k in indices)
        if ratio > _LEAST_RATIO and abs(ratio - 1) > _NOTICEABLE:
            masses[name] = own.mass / ratio
    return masses


def lowest_well(particle: Particle, table: np.ndarray) -> Well:
    """Spread the particle evenly over the lowest points of a potential, as many as minimise its energy.

    Their volume is taken for a ball, whose variance σ² along each axis costs the kinetic energy 1/8mσ².
    Only the lowest points count, so walls do not.
    """
    grid, heights = particle.grid, table - table.min()
    axes, order = len(grid.axes), np.argsort(heights)
    volumes = np.cumsum(grid.weights[order])
    variances = (volumes / _UNIT_BALL[axes]) ** (2 / axes) / (axes + 2)
    kinetic = 1 / (8 * particle.mass * variances)
    best = np.argmin(axes * kinetic + np.cumsum((heights * grid.weights)[order]) / volumes)
    # Of equally low points take the most central, so that rounding does not choose.
    bottom = np.flatnonzero(heights <= 1e-3 * kinetic[best])
    offsets = np.array(np.unravel_index(bottom, grid.shape)).T - np.array(grid.shape) // 2
    point = bottom[np.argmin((offsets**2).sum(axis=1))]
    return Well(2 * float(kinetic[best]), int(point), bool(volumes[best] < 0.4 * volumes[-1]))


def _felt(potential: Operator, name: str, points: Mapping[str, int]) -> np.ndarray | float:
    """The couplings as a potential [point] on one particle, with the others at their grid `points`."""
    # Like partners at one point share a row, which is evaluated once.
    tables, rows = {}, Counter[tuple[int, bool, int]]()
    for other, point in points.items():
        for leads, key in ((True, (other, name)), (False, (name, other))):
            if (table := potential.pairs.get(key)) is not None:
                tables[id(table)] = table
                rows[id(table), leads, point] += 1
    total: np.ndarray | float = 0.0
    for (number, leads, point), count in rows.items():
        total = total + count * (tables[number] if leads else tables[number].T)[np.array([point])][0]
    for term in potential.products:
        if name in term.factors and term.is_diagonal:
            others = (table[:, points[other]] for other, table in term.tables.items() if other != name)
            total = total + math.prod(others, start=np.ones(term.rank)) @ term.tables[name]
    return total
