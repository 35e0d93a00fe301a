"""The potential beyond a grid's ends: whether a wall closes them, and whether a well holds the particle."""

import numpy as np

from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.lines import off_grid
from gpuicwf.system.system import System

# In spacings. The grid's own wall lies a little further out.
_JUST_OUTSIDE = 0.7
# In units of 1/(2mΔ²): a wall that a wave enters by a tenth of a spacing at most.
_WALL = 100
_LINES = 8
_LEVEL = 0.02


def closed_ends(system: System, name: str, k: int) -> tuple[bool, bool]:
    """Whether the particle's own terms have a wall all along the first, and the last, end of axis k."""
    terms = [term for term in system.rough_terms if [i for i in term.particles if i in system.particles] == [name]]
    if not terms or (table := system.potential.one_body.get(name)) is None:
        return False, False
    grid, tabulator = system.particles[name].grid, system.tabulator
    axis, points = grid.axes[k], [axis.points for axis in grid.axes]
    points[k] = np.array([axis.first, axis.last]) + np.array([-1, 1]) * _JUST_OUTSIDE * axis.spacing
    at = tabulator.with_fixed(terms, dict(zip(grid.coordinate_names(name), np.ix_(*points), strict=True)))
    values = np.moveaxis(np.broadcast_to(off_grid(terms, at), tuple(map(len, points))), k, 0).reshape(2, -1)
    closed = values > max(table.min(), 0.0) + _WALL * tabulator.units([name])[k]
    return bool(closed[0].all()), bool(closed[1].all())


def is_held(system: System, name: str) -> bool:
    """Whether a wider grid would converge: along each axis the potential has a well that is its lowest.

    A flat, tilted or periodic potential has none, so there the grid's ends set the result.
    """
    terms, random = [term for term in system.terms() if name in term.particles], np.random.default_rng(0)
    grids = {other: particle.grid for other, particle in system.particles.items()}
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
