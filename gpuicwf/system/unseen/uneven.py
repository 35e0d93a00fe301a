"""What a table misses on uneven points, from a finer quadrature of the state itself."""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.lines import off_grid
from gpuicwf.system.unseen.along import Sampled

_NODES = 8
# In units of 1/(2mΔ²) for the widest spacing. A higher step repels the state, so its height says nothing.
_STEP, _SLOPE = math.pi**2, 1e5


@functools.lru_cache(maxsize=16)
def between_points(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes in every gap, and rows [node, point] that give the amplitudes there from the points'."""
    ends, (nodes, weights) = axis.positions(np.arange(-1.0, axis.count + 1)), legendre.leggauss(_NODES)
    halves = np.diff(ends)[:, None] / 2
    x = (ends[:-1, None] + halves * (nodes + 1)).ravel()
    return x, np.sqrt((halves * weights).ravel() * axis.measure(x))[:, None] * axis.interpolation(x)


def missed_between(sampled: Sampled, probabilities: np.ndarray) -> np.ndarray:
    """The change [state], for the `probabilities` [state, node] of the nodes of `between_points`."""
    lines, on_points = sampled.lines, sampled.shares.sum(axis=1)
    x, on_points = between_points(lines.axis)[0], on_points / (on_points.sum(axis=1, keepdims=True) + 1e-300)
    at = {name: own[:, None] if np.ndim(own) else own for name, own in lines.others.items()}
    usual = sampled.values[:, on_points.sum(axis=0).argmax(), None]
    between = np.nan_to_num(
        np.broadcast_to(off_grid(lines.terms, at | {lines.label: x}), (len(usual), len(x))) - usual
    )
    is_rough = any(term.may_be_rough for term in lines.terms)
    ceiling = sampled.unit * (lines.axis.spacing / lines.axis.widest) ** 2 * (_STEP if is_rough else _SLOPE)
    fine = (
        probabilities / (probabilities.sum(axis=1, keepdims=True) + 1e-300) @ np.minimum(between, ceiling).T
    )
    coarse = on_points @ np.minimum(sampled.values - usual, ceiling).T
    return np.abs(((fine - coarse) * sampled.shares.sum(axis=2)).sum(axis=1))
