"""High steps on a sinc grid: their ceiling, and the value at the nearest point that puts each in its place.

Heights are in units of 1/(2mΔ²) and places in units of Δ. A slow wave meets a step of height j at a as if
it had a node at a + 1/√j. On the grid the node moves by one spacing as one point rises from 0 to j, so some
value in between puts it where the continuum has it.
"""

import functools
import math

import numpy as np

from gpuicwf.system.grids.sinc import SincAxis

# In units of the grid's highest kinetic energy. Anything higher changes no state, and costs digits.
CEILING = 1e5
_PER_DECADE = 4
_INSIDE, _OUTSIDE = 60, 20


def ceiling_of(table: np.ndarray, fastest: float) -> float:
    """The value at which a potential is cut off. `fastest` is the grid's highest kinetic energy."""
    lowest = float(table.min())
    if table.max() - lowest <= CEILING * fastest:
        return lowest + CEILING * fastest
    ranks = [min(4, table.size - 1), table.size // 2]
    fifth, middle = np.partition(table, ranks, axis=None)[ranks]
    # A nearly classical particle can climb a smooth slope far above what its grid could hold as a wave.
    rise = min(max(fifth - lowest, fastest), 1e4 * fastest)
    # One very deep point must not turn all the others into a wall.
    return max(lowest, min(0.0, middle)) + CEILING * rise


def nearest_point(places: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For steps up by `heights` at `places`: the point that stands for each, and its height."""
    decades = np.log10(heights).clip(-1, 8) * _PER_DECADE
    known = np.arange(math.floor(decades.min()), math.ceil(decades.max()) + 1)
    needed = np.intersect1d(known, np.concatenate([np.floor(decades), np.ceil(decades)]))
    offset, green = (np.interp(decades, needed, part) for part in np.array([*map(_calibration, needed)]).T)
    points, rest = np.divmod(places - offset, 1)
    return points.astype(int), (1 - rest) * heights / (1 + rest * green * heights)


@functools.cache
def _calibration(index: float) -> tuple[float, float]:
    """The place of a step whose first high point is 0, and the Green function g at that point.

    With that point at v in place of j, the step retreats by 1 − (v/j)(1 + gj)/(1 + gv).
    """
    height, reach = 10 ** (index / _PER_DECADE), _INSIDE + _OUTSIDE
    distance = np.abs(np.arange(-reach, reach + 1))
    kinetic = SincAxis(-reach, reach, 2 * reach + 1).kinetic(0.5)

    def place(first: float) -> float:
        """That of the continuum's square well with the same lowest level."""
        well = np.where(distance == _INSIDE, first, height * (distance > _INSIDE))
        k = math.sqrt(np.linalg.eigvalsh(kinetic + np.diag(well))[0])
        return (math.pi / 2 - math.asin(k / math.sqrt(height))) / k - _INSIDE

    offset, value = place(height), min(height / 2, 2.0)
    moved = 1 - (place(value) - offset)
    return offset, (moved - value / height) / (value * (1 - moved))
