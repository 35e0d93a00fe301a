"""Derivatives of an operator's tables along the particles' axes, by differences of high order."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.operator import Coupling, Diagonal, LazyTable, Operator, block_of

# A difference reaches so many points to each side, and no fewer than the second number near an end.
_REACH, _LEAST_REACH = 8, 2


def derivative(operator: Operator, grids: Mapping[str, Grid], k: int, steps: Mapping[str, float]) -> Operator:
    """Σᵢ steps[i] ∂O/∂xᵢ along each particle's axis `k`. The factors on those particles must be diagonal."""
    stencils = {name: _stencil(grids[name], k) for name in steps}
    found, known = Operator(), dict[Any, Any]()
    for name in operator.one_body.keys() & steps.keys():
        found.one_body[name] = steps[name] * _along_last(operator.one_body[name], *stencils[name])
    for names, table in operator.pairs.items():
        if any(name in steps for name in names):
            # Pairs that are alike go on sharing one table.
            if (key := (id(table), *(steps.get(name) for name in names))) not in known:
                sides = [(steps[i], *stencils[i]) if i in steps else None for i in names]
                known[key] = _of_pair(table, *sides)
            found.pairs[names] = known[key]
    for term in operator.products:
        for name in (name for name in term.factors if name in steps):
            slopes = steps[name] * _along_last(term.factors[name].values, *stencils[name])
            found.products.append(Coupling(term.factors | {name: Diagonal(slopes)}))
    return found


def _along_last(table: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(sum(table[..., at] * own for at, own in zip(neighbours, weights, strict=True)))


def _of_pair(table: np.ndarray | LazyTable, left: Any, right: Any) -> np.ndarray | LazyTable:
    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(columns)))
        for at, own in zip(*left[1:], strict=True) if left else ():
            total += left[0] * own[rows, None] * block_of(table, at[rows], columns)
        for at, own in zip(*right[1:], strict=True) if right else ():
            total += right[0] * own[columns] * block_of(table, rows, at[columns])
        return total

    def whole() -> np.ndarray:
        return entries(*map(np.arange, table.shape))

    return LazyTable(table.shape, table.what, entries, whole) if isinstance(table, LazyTable) else whole()


@functools.lru_cache(maxsize=16)
def _stencil(grid: Grid, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices and weights, both [node, point], that give the slope along the axis `k`."""
    neighbours, weights = _on_axis(grid.axes[k])
    own = np.unravel_index(np.arange(grid.size), grid.shape)[k]
    stride = int(np.prod(grid.shape[k + 1 :]))
    return np.arange(grid.size) + stride * (neighbours[:, own] - own), weights[:, own]


def _on_axis(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The slope of the polynomial through each point's neighbours, from its barycentric form."""
    count, points = axis.count, axis.points
    neighbours, weights = np.tile(np.arange(count), (2 * _REACH + 1, 1)), np.zeros((2 * _REACH + 1, count))
    for j in range(count):
        if axis.periodic:
            nodes = j + np.arange(-_REACH, _REACH + 1)
            offsets = (nodes - j).astype(float)
        else:
            reach = max(min(_REACH, j, count - 1 - j), _LEAST_REACH)
            nodes = np.arange(count)[max(0, min(j - reach, count - 2 * reach - 1)) :][: 2 * reach + 1]
            offsets = (points[nodes] - points[j]) / axis.spacing
        products = (offsets[:, None] - offsets + np.eye(len(nodes))).prod(axis=1)
        is_self = nodes == j
        own = -products[is_self] / products / np.where(is_self, np.inf, offsets)
        own[is_self] = -own.sum()
        neighbours[: len(nodes), j], weights[: len(nodes), j] = nodes % count, own / axis.spacing
    return neighbours, weights
