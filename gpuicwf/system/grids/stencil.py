"""Local polynomial interpolation of tables on a grid."""

from collections.abc import Sequence

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import product
from gpuicwf.system.grids.grid import row_products


class LagrangeStencil:
    """Each axis has `width` nodes: 4 for cubics, and 2 for straight lines. A place is a fractional index."""

    def __init__(self, backend: Backend, shape: Sequence[int], width: int = 4) -> None:
        self.backend, self._axes = backend, []
        for count in shape:
            nodes = np.arange(min(width, count), dtype=float)
            # Row j has each node's j-th partner, and the first row the nodes themselves.
            partners = backend.to_device((nodes + nodes[:, None]) % len(nodes))
            self._axes.append((count, [width // 2 - 1, count - len(nodes)], partners[0], list(partners[1:])))

    def at(self, places: Array) -> tuple[Array, Array]:
        """Flat indices and weights, both [place, node], for `places` [place, axis]."""
        backend, indices, weights = self.backend, None, []
        for axis, (count, limits, nodes, partners) in enumerate(self._axes):
            place = places[:, axis, None]
            along = backend.pointwise(lambda x, ends, k: _first(x, *ends) + k, place, limits, nodes)
            if indices is not None:
                along = (indices[:, :, None] * count + along[:, None, :]).reshape(len(places), -1)
            indices = along
            weights.append(backend.pointwise(_lagrange, place, limits, nodes, partners))
        return along.astype(np.int64), row_products(weights)

    def values(self, tables: Array, places: Array) -> Array:
        """Tables [table, point] interpolated to [place, table]. Sinc functions would fail at the edges."""
        indices, weights = self.at(places)
        return self.backend.summed(product, [tables.T[indices], weights[:, :, None]], axis=1)


def _first(place: Array, before: Array, last: Array) -> Array:
    return np.minimum(np.maximum(np.floor(place) - before, 0), last)


def _lagrange(place: Array, limits: list[Array], nodes: Array, partners: list[Array]) -> Array:
    offset = place - _first(place, *limits)
    return product([(offset - other) / (nodes - other) for other in partners])
