"""Blocked pivoted Cholesky of the overlap matrix, with its columns made on demand."""

import math

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.linalg.subspaces import tie_break
from gpuicwf.states.products import Products

_CANDIDATES = 384
# Within a block, pivots may fall this far below the largest. It bounds the growth of L⁻¹.
_SPAN = 1e-2


def independent_products(context: Context, products: Products, cutoff: float) -> tuple[Products, Array]:
    """Products that span the rest to within `cutoff` in squared norm, and L with their overlap = L L†."""
    backend, xp = context.backend, context.backend.xp
    size = len(products)
    most = min(size, math.prod(len(basis) for basis in products.bases.values()))
    # Row k of `factor` and `remaining` belongs to product order[k]. The chosen ones come first.
    order = np.arange(size)
    factor = xp.zeros((size, most), dtype=products.dtype)
    remaining = xp.ones(size)
    preference = backend.to_host(tie_break(backend, size))
    rank = 0
    while rank < most:
        heights = backend.to_host(remaining[rank:]) * preference[order[rank:]] ** 2
        best = np.argsort(-heights, kind="stable")[:_CANDIDATES]
        floor = max(cutoff, _SPAN * heights[best[0]])
        rows = rank + best[heights[best] > floor]
        if not len(rows):
            break
        candidates, known = products[backend.to_device(order[rows])], factor[backend.to_device(rows), :rank]
        weights = backend.to_device(preference[order[rows]])
        block = (candidates.overlap(candidates) - known @ known.conj().T) * weights * weights[:, None]
        pivots, corner = backend.fused.pivoted_cholesky(block, floor)
        pivots, corner = pivots[: most - rank], corner[: most - rank, : most - rank]
        if not len(pivots):
            remaining[backend.to_device(rows)] = block.diagonal().real / weights**2 * (1 - 1e-9)
            continue
        new = slice(rank, rank + len(pivots))
        target, source = _swaps(rows[backend.to_host(pivots)], rank)
        order[target] = order[source]
        target, source = backend.to_device(target), backend.to_device(source)
        factor[target, :rank], remaining[target] = factor[source, :rank], remaining[source]
        factor[new, new] = corner = corner / weights[pivots][:, None]
        if new.stop < size:
            columns = candidates[pivots].overlap(products[backend.to_device(order[new.stop :])])
            columns -= known[pivots] @ factor[new.stop :, :rank].conj().T
            factor[new.stop :, new] = panel = backend.solve_lower(corner, columns).conj().T
            backend.fused.downdate_diagonal(remaining[new.stop :], panel)
        rank = new.stop
        context.advance(max(rank / most, math.log(floor) / math.log(cutoff)))
    return products[backend.to_device(order[:rank])], factor[:rank, :rank].copy()


def _swaps(chosen: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Targets and sources of the row moves that put `chosen`, in order, right after the first `rank`."""
    front = np.arange(rank, rank + len(chosen))
    vacated, displaced = np.setdiff1d(chosen, front), np.setdiff1d(front, chosen)
    return np.concatenate([front, vacated]), np.concatenate([chosen, displaced])
