"""The potential beyond a grid's ends: whether a wall closes them, and whether a well holds the particle."""

import math

import numpy as np

from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.lines import Lines, off_grid
from gpuicwf.system.system import System

# In spacings: the grid's end acts as a wall so far beyond its last point, though less surely at a pole.
BEYOND_THE_END, _NEVER_EXACT = 0.75, 0.1
# In units of 1/(2mΔ²): a wall that a wave enters by a tenth of a spacing at most.
_WALL = 100
_LINES = 8
_LEVEL = 0.02


def misplaced_ends(system: System, name: str, k: int) -> tuple[float, float]:
    """For both ends of axis k: by how many spacings the grid's own wall misses where the state must vanish.

    That is 0 where the grid's kind or the particle's own terms close the end, little just before a pole,
    and otherwise infinite.
    """
    terms, grid, tabulator = system.own_terms.get(name), system.particles[name].grid, system.tabulator
    axis = grid.axes[k]
    found = np.where(axis.open_ends, math.inf, 0.0)
    if not terms or not found.any():
        return float(found[0]), float(found[1])
    labels, unit, outwards = grid.coordinate_names(name), tabulator.units([name])[k], np.array([-1, 1])
    ends, points = np.array([axis.first, axis.last]), [axis.points for axis in grid.axes]
    points[k] = ends + outwards * (BEYOND_THE_END - 0.05) * axis.spacing
    values = off_grid(terms, tabulator.with_fixed(terms, dict(zip(labels, np.ix_(*points), strict=True))))
    values = np.moveaxis(np.broadcast_to(values, tuple(map(len, points))), k, 0).reshape(2, -1)
    closed = values > max(system.few.potential.one_body[name].min(), 0.0) + _WALL * unit
    found[closed.all(axis=1)] = 0.0
    if len(labels) == 1 and axis.even:
        wider = SincAxis(axis.first - axis.spacing, axis.last + axis.spacing, axis.count + 2)
        line = Lines(terms, name, wider, tabulator.with_fixed(terms, {}), 1)
        for place in (place for place in line.suspects().places - 2 if not 0 <= place <= axis.count - 1):
            near, far = np.abs(line(np.zeros(2, int), 2 + place - np.sign(place) * np.array([1e-9, 1e-6])))
            if near > 100 * far:
                distance, side = max(-place, place - axis.count + 1), int(place > 0)
                found[side] = min(found[side], abs(distance - BEYOND_THE_END) + _NEVER_EXACT)
    return float(found[0]), float(found[1])


def is_held(system: System, name: str) -> bool:
    """Whether a wider grid would converge: along each axis the potential has a well that is its lowest.

    A flat, tilted or periodic potential has none, so there the grid's ends set the result.
    """
    terms, random = [term for term in system.terms() if name in term.particles], np.random.default_rng(0)
    grids = {other: particle.grid for other, particle in system.few.particles.items()}
    if any(term.on_points_only for term in terms):
        return True
    central = {
        other: np.ravel_multi_index(
            [random.integers(n // 4, n - n // 4, (_LINES, 1)) for n in grid.shape], grid.shape
        )
        for other, grid in grids.items()
    }
    at, wells = system.tabulator.with_fixed(terms, coordinates_at(grids, central)), []
    for label, axis in zip(grids[name].coordinate_names(name), grids[name].axes, strict=True):
        width, count = axis.last - axis.first, axis.count
        x = axis.first + width * (np.arange(-count, 2 * count) + 0.41) / count
        line = np.broadcast_to(off_grid(terms, {**at, label: x}), (_LINES, len(x))).mean(axis=0)
        line = np.where(np.isnan(line), np.inf, line)
        inside, outside = line[count:-count], np.concatenate([line[:count], line[-count:]])
        slack = _LEVEL * (np.median(inside) - inside.min()) + 1e-12 * abs(inside.min())
        elsewhere = outside.min() < inside.min() - slack and 0 < line.argmin() < len(line) - 1
        wells.append(outside.min() > inside.min() + slack or elsewhere)
    return all(wells)
