"""The seconds that each method takes on a nominal machine, from counts alone.

The exact method counts its own operations. The size that a basis will reach cannot be counted beforehand,
so those formulas are fits to the runs of `python -m perf auto`, and good to a factor of a few.
"""

import dataclasses
import math

import numpy as np

from gpuicwf.methods.exact.planning import Plan
from gpuicwf.methods.interface import Method, Work
from gpuicwf.methods.static.on_grid import MOST_POINTS
from gpuicwf.methods.thresholds import in_hartree
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

# Flops a second in a matrix product, as on one core.
RATE = 4e10
# Seconds to fit one product of distinguishable particles and add it to a basis.
_PRODUCT = 1e-3
# Seconds to pair the members of a bra and a ket in one way, over the first tiles.
_PAIRING = 1e-4
# A run in time reaches about so many times the energy scale, below which an oscillator has six levels.
_WINDOW, _USUAL_LEVELS = 12, 6
# A particle that is so many times heavier than the lightest gets a contracted basis.
_HEAVY = 100
_DENSE_POINTS = 600
# The full grid is chosen even if it is this much slower, since it errs far less than the tolerance.
_FAVOUR = 1.5
# A growing basis follows the drives once in each of so many rounds, by steps of this accuracy and least time.
_ROUNDS, _STEP_ACCURACY, _STEP = 10, 1e-6, 3e-4
# Seconds that a basis takes, however small.
_LEAST = 0.05


def exact_seconds(method: Method, work: Work, free: float) -> float:
    cost = method.cost(dataclasses.replace(work, threshold=None, rate=RATE), 0.0, None)
    # A more frugal route may still fit, so that it stays the last resort.
    return cost.seconds.likely / _FAVOUR if cost.arrays.likely < free else math.inf


def static_seconds(method: Method, work: Work, free: float) -> float:
    tolerance = in_hartree(method.settings()["tolerance"], work.system) / work.system.energy_scale
    size = min(_static_size(work) * (1e-5 / tolerance) ** 0.25, method.settings()["max_products"])
    growing = _PRODUCT * size * (1 + _pairings(work.system) / 24) + dense_seconds(size, work)
    growing += 4 * size**2 * _rest_points(work) / RATE
    drives = len(work.system.drives.operators) if work.system.drives else 0
    stepping = _ROUNDS * _steps_in_time(work) * (_STEP + 100 * (1 + drives) * size**2 / RATE)
    return _mean_field_seconds(work) + growing + stepping


def dense_seconds(size: float, work: Work) -> float:
    """The algebra on all rounds of a static basis that reaches this size."""
    return ((100 if work.request.in_time else 30) * size**3 + 16 * work.times * size**2) / RATE


def tree_seconds(method: Method, work: Work, free: float) -> float:
    cost = method.cost(dataclasses.replace(work, rate=RATE), 0.0, None)
    return _mean_field_seconds(work) + cost.seconds.likely


def first_products_seconds(system: System) -> float:
    """The time that a static basis takes before it has any result, which grows as a group's size⁴."""
    return _PAIRING * _pairings(system)


def _steps_in_time(work: Work) -> float:
    """Those that the potential's own terms in time demand. The fits to the other formulas cover a field's."""
    drives = work.system.drives
    if drives is None or drives.is_field or not work.driven:
        return 0.0
    return work.driven / Plan(work, _STEP_ACCURACY).first_step("series")


def _static_size(work: Work) -> float:
    """The products that reach the default tolerance."""
    system, count = work.system, len(work.system.particles)
    if not work.request.in_time:
        return 12 * count**2 * work.request.count**0.8 if _couplings(system) else 4 * work.request.count
    name, lightest = min(system.particles.items(), key=lambda entry: entry[1].mass)
    light = sum(particle.mass < _HEAVY * lightest.mass for particle in system.particles.values())
    # Where the grid holds a continuum, the run may fill that as well.
    crowding = max(1.0, _levels_within(system, name, _WINDOW * system.energy_scale) / _USUAL_LEVELS)
    return 400 * crowding**0.7 if _rest_points(work) else 30 * count**2.5 * crowding ** min(light, 2)


def _rest_points(work: Work) -> int:
    """The joint points of all but a single heavy particle, if a static basis will be built on them, or 0."""
    *rest, heavy = sorted(work.system.particles.values(), key=lambda particle: particle.mass)
    if not work.request.in_time or work.request.start is not None or len(rest) < 2:
        return 0
    points = math.prod(particle.grid.size for particle in rest)
    return points * (points <= MOST_POINTS and heavy.mass >= _HEAVY * rest[-1].mass)


def _levels_within(system: System, name: str, window: float) -> float:
    """Weyl's count of a particle's levels within `window` of its own potential's minimum, for each axis."""
    particle = system.particles[name]
    table, axes = system.potential.one_body.get(name, np.zeros(particle.grid.size)), len(particle.grid.axes)
    momenta = np.sqrt(2 * particle.mass * np.maximum(table.min() + window - table, 0.0))
    return float(min(particle.grid.weights @ (momenta / np.pi) ** axes, particle.grid.size)) ** (1 / axes)


def _mean_field_seconds(work: Work) -> float:
    system = work.system
    alike = {name for group in system.groups for name in group.names[1:]}
    once = sum(_one_body_seconds(p) for name, p in system.particles.items() if name not in alike)
    return _LEAST + once * (30 if _couplings(system) else 5 + 2 * work.request.count)


def _one_body_seconds(particle: Particle) -> float:
    size = particle.grid.size
    return 6 * size**3 / RATE if len(particle.grid.axes) == 1 or size <= _DENSE_POINTS else 0.03 + 8e-6 * size


def _couplings(system: System) -> int:
    return len(system.few.potential.pairs) + len(system.few.potential.products)


def _pairings(system: System) -> float:
    """The ways in which the pairs of each group's members meet between a bra and a ket."""
    return sum(2 * math.comb(len(group.names), 2) ** 2 for group in system.groups) * bool(_couplings(system))
