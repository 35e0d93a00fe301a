"""How well a grid holds a function that is given by a formula, such as an initial amplitude."""

from collections.abc import Sequence

import numpy as np

from gpuicwf.analysis.grid_error.verdict import OFF_GRID, START
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.sinc import SincAxis
from gpuicwf.system.lines import off_grid
from gpuicwf.system.system import System
from gpuicwf.system.terms import Term

# An irrational share of a spacing, so that no wave that is too short looks the same on both sets of points.
_SHIFT = 0.381966


def misfits(system: System, name: str, terms: Sequence[Term]) -> dict[tuple[str, str], float]:
    """By cause and coordinate, the relative norm of what lies between the points and beyond the ends."""
    grid, angles = system.particles[name].grid, system.gauge_phases(name)
    found, labels = {}, grid.coordinate_names(name)
    if grid.is_discrete or any(term.on_points_only for term in terms):
        return {(START, labels[0]): 0.0}
    for k, axis in enumerate(grid.axes):

        def values(places: np.ndarray, k: int = k) -> np.ndarray:
            points = [own.positions(places) if i == k else own.points for i, own in enumerate(grid.axes)]
            own = off_grid(terms, dict(zip(labels, np.ix_(*points), strict=True)), real=False)
            return np.moveaxis(np.nan_to_num(np.broadcast_to(own, tuple(map(len, points))), posinf=0), k, -1)

        count = axis.count
        if not isinstance(axis, SincAxis):
            places = np.arange(-1.0 * (not axis.periodic), count) + _SHIFT
            on, between = values(np.arange(float(count))), values(places)
            # With a vector potential the grid follows another phase than the formula's.
            found[START, labels[k]] = 0.0 if angles else _misfit(axis, on, between, axis.positions(places))
            continue
        on, between = values(np.arange(float(count))), values(np.arange(count - 1) + _SHIFT)
        if not (largest := max(np.abs(on).max(), np.abs(between).max())):
            found[START, labels[k]] = 1.0
            continue
        on, between = on / largest, between / largest
        if angles is not None:
            # The grid follows p − qA, however fast the gauge turns the phase.
            both = np.array([angles[k], system.gauge_phases_between(name, k, _SHIFT)]).reshape(2, *grid.shape)
            turned = np.exp(-1j * np.moveaxis(both, 1 + k, -1))
            on, between = on * turned[0], between * turned[1, ..., :-1]
        # Less the line through the two ends, so that a function which is cut off there is still smooth.
        ends = on[..., :1] + (on[..., -1:] - on[..., :1]) / (count - 1) * np.arange(count)
        odd = np.concatenate([(on - ends)[..., :-1], (ends - on)[..., :0:-1]], axis=-1)
        turn = np.exp(2j * np.pi * _SHIFT * np.fft.fftfreq(2 * count - 2))
        fitted = (
            np.fft.ifft(np.fft.fft(odd) * turn)[..., : count - 1] + ends[..., :-1] + _SHIFT * np.diff(ends)
        )
        norm = max(np.linalg.norm(on), np.linalg.norm(between))
        # A callable that has no values between the points says nothing.
        found[START, labels[k]] = min(1.0, float(np.linalg.norm(fitted - between) / norm / 1.5)) * bool(
            between.any()
        )
        beyond = np.arange(1.0, count // 4 + 2)
        for side, places in ((on[..., 0], -beyond), (on[..., -1], count - 1 + beyond)):
            # What vanishes at the end, as a box's sine does, is meant to stop there.
            outside = np.minimum(np.abs(values(places)) / largest, np.abs(side)[..., None])
            found[OFF_GRID, labels[k]] = found.get((OFF_GRID, labels[k]), 0.0) + float(
                np.linalg.norm(outside) / norm
            )
    return found


def _misfit(axis: Axis, on: np.ndarray, between: np.ndarray, x: np.ndarray) -> float:
    """Of the axis's own interpolation from the values `on` its points to those `between` them, at `x`."""
    if not (largest := np.abs(between).max()):
        return 0.0
    fitted = (on / largest * np.sqrt(axis.weights)) @ axis.interpolation(x).T
    roots = np.sqrt(np.interp(x, axis.points, axis.weights))
    misfit = np.linalg.norm((fitted - between / largest) * roots) / np.linalg.norm(between / largest * roots)
    return min(1.0, float(misfit) / 1.5)
