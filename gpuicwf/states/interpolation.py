"""Functions on a grid, read between its points. A *place* is a position in units of the grid's spacing."""

import math
from collections.abc import Sequence

from gpuicwf.backend import Array, Backend


def sinc_weights(backend: Backend, places: Array, shape: Sequence[int]) -> Array:
    """Rows (S, n) that give an amplitude's value at each of the places (S, axes)."""
    xp = backend.xp
    weights = xp.ones((len(places), 1))
    for axis, count in enumerate(shape):
        along = xp.sinc(places[:, axis, None] - xp.arange(count))
        weights = (weights[:, :, None] * along[:, None, :]).reshape(len(places), -1)
    return weights


def cubic_values(backend: Backend, tables: Array, places: Array, shape: Sequence[int]) -> Array:
    """Smooth tables (L, n) at the places, as (S, L). Unlike amplitudes they do not vanish at the edges."""
    xp = backend.xp
    indices, weights = xp.zeros((len(places), 1), dtype=xp.int64), xp.ones((len(places), 1))
    for axis, count in enumerate(shape):
        width = min(4, count)
        first = xp.clip(xp.floor(places[:, axis]) - 1, 0, count - width)
        offset = places[:, axis] - first
        along = [math.prod((offset - m) / (k - m) for m in range(width) if m != k) for k in range(width)]
        nodes = first.astype(xp.int64)[:, None] + xp.arange(width)
        indices = (indices[:, :, None] * count + nodes[:, None, :]).reshape(len(places), -1)
        weights = (weights[:, :, None] * xp.stack(along, axis=1)[:, None, :]).reshape(len(places), -1)
    return (tables[:, indices] * weights).sum(axis=2).T
