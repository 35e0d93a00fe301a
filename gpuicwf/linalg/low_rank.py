"""Low-rank factors of a pair's table (Eq. 60), by SVD, or by cross approximation if it is never stored.

A *fibre* is one whole row or column of a table.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.backend.threads import scipy_call
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.system.operator import LazyTable

# By default, singular values below this share of the problem's scale are dropped. No entry changes by more.
THRESHOLD = 1e-10
_FULL_SVD_SIZE = 400
_SKETCH = 64
# Rounding in a singular value, relative to the norm, and in an interpolated entry, to the largest one.
_ROUNDING = 2e-15
_CROSS_ROUNDING = 1e-11
# Cross approximation holds about this many arrays of the factors' size.
_WORKING_COPIES = 4
_CHECKED_ENTRIES = 2**22
_ATTEMPTS = 3
_RANDOM_FIBRES = 64
_READ_WHOLE = 400
# Fibres are read to this share of the threshold, since interpolation amplifies what they leave out.
_MARGIN = 0.03
_FIBRE_ROUNDING = 1e-14
# The entries at (rows, columns) of several real tables of one shape, as [table, row, column].
Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]
RankCheck = Callable[[int], None]


def low_rank(table: np.ndarray | LazyTable, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Factors [rank, point] with table ≈ leftᵀ right. On the host, so that all backends get the same."""
    if isinstance(table, LazyTable):
        if threshold not in table.factors:
            table.factors[threshold] = _from_fibres(table, threshold)
        return table.factors[threshold]
    floor = max(threshold, _ROUNDING * float(np.linalg.norm(table)))
    span = _sketched_range(table, floor) if min(table.shape) > _FULL_SVD_SIZE else None
    if span is None:
        return _truncated(table, floor)
    left, right = _truncated(span @ table, floor)
    return left @ span, right


def _truncated(matrix: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = int((values > floor).sum())
    return np.ascontiguousarray((left[:, :rank] * values[:rank]).T), right[:rank].copy()


def _sketched_range(table: np.ndarray, floor: float) -> np.ndarray | None:
    """Orthonormal rows that span the table's columns down to `floor`, or None if it has no low rank."""
    random = np.random.default_rng(0)
    span = np.empty((0, len(table)))
    while len(span) < min(table.shape) // 2:
        missed = random.standard_normal((max(_SKETCH, len(span) // 6), table.shape[1])) @ table.T
        missed -= (missed @ span.T) @ span
        if len(span) and np.linalg.norm(missed, axis=1).mean() < 2 * floor:
            return span
        # Normalising magnifies what rounding left inside the span, so it is projected out again.
        new = np.linalg.qr(missed.T)[0].T
        new -= (new @ span.T) @ span
        weights, mixing = np.linalg.eigh(new @ new.T)
        if not (outside := weights > 0.25).any():
            return span
        span = np.vstack([span, (mixing[:, outside] / np.sqrt(weights[outside])).T @ new])
    return None


def _from_fibres(table: LazyTable, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Cross approximation, accepted only once it predicts entries drawn afresh."""
    what, free = f"Factorising {table.what} at the threshold {threshold:g}", free_host_bytes()
    fix = "Raise the method's `threshold`, soften the interaction, or use fewer grid points."

    def check_rank(rank: int) -> None:
        require_memory(8.0 * _WORKING_COPIES * rank * sum(table.shape), free, what, fix)

    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return table.entries(rows, columns)[None]

    check_rank(_SKETCH)
    random, suspects = np.random.default_rng(1), np.empty(0, dtype=int)
    for _ in range(_ATTEMPTS):
        found = skeleton(entries, table.shape, threshold, check_rank, suspects)
        core = found.core(table.entries(*found.points))
        left, right = _truncated(core, max(threshold, _ROUNDING * float(np.linalg.norm(core))))
        left, right = left @ found.bases[0], right @ found.bases[1]
        errors, largest = _column_errors(table, left, right, random)
        wrong = errors > max(threshold, _CROSS_ROUNDING * largest)
        if not wrong.any():
            return left, right
        suspects = np.union1d(suspects, np.argsort(-errors)[: min(int(wrong.sum()), _SKETCH)])
    raise InputError(f"{what} failed its check: an entry is off by {errors.max():.2g}. {fix}")


def _column_errors(
    table: LazyTable, left: np.ndarray, right: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Each column's worst error, and the largest entry, in random blocks that meet every row and column."""
    count = min(*table.shape, max(1, math.prod(table.shape) // _CHECKED_ENTRIES))
    errors, largest = np.zeros(table.shape[1]), 0.0
    blocks = (np.array_split(random.permutation(size), count) for size in table.shape)
    for rows, columns in zip(*blocks, strict=True):
        block = table.entries(rows, columns)
        errors[columns] = np.abs(block - left[:, rows].T @ right[:, columns]).max(axis=0)
        largest = max(largest, float(np.abs(block).max()))
    return errors, largest


@dataclass(frozen=True)
class Skeleton:
    """table ≈ bases[0]ᵀ core(table at `points`) bases[1], for the tables given and their combinations."""

    points: list[np.ndarray]
    bases: list[np.ndarray]
    reducers: list[np.ndarray]

    def core(self, entries: np.ndarray) -> np.ndarray:
        return self.reducers[0] @ entries @ self.reducers[1].T


def skeleton(
    entries: Entries,
    shape: tuple[int, int],
    threshold: float,
    check_rank: RankCheck = lambda r: None,
    suspects: np.ndarray | None = None,
) -> Skeleton:
    """Orthonormal bases for the tables' columns and rows, down to the singular value `threshold`.

    Each side reads the fibres through the other's pivots and some at random, until neither span grows.
    `check_rank` may refuse a rank before it takes the memory. `suspects` are columns to read in any case.
    """
    if max(shape) <= _READ_WHOLE:
        points, spans = [np.arange(size) for size in shape], [np.eye(size) for size in shape]
    else:
        points, spans = _cross(entries, shape, threshold * _MARGIN, check_rank, suspects)
    inverses = [np.linalg.inv(span[chosen]) for span, chosen in zip(spans, points, strict=True)]
    cores = inverses[0] @ entries(points[0], points[1]) @ inverses[1].T
    kept = [_directions(np.hstack(list(c)), threshold) for c in (cores, cores.transpose(0, 2, 1))]
    bases = [np.ascontiguousarray((span @ mixing).T) for span, mixing in zip(spans, kept, strict=True)]
    reducers = [mixing.T @ inverse for mixing, inverse in zip(kept, inverses, strict=True)]
    return Skeleton(points, bases, reducers)


def _cross(
    entries: Entries, shape: tuple[int, int], floor: float, check_rank: RankCheck, suspects: np.ndarray | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each side's pivots [rank] and orthonormal span [point, rank]."""
    random = np.random.default_rng(0)
    spans = [np.empty((size, 0)) for size in shape]
    points = [np.empty(0, dtype=int), np.empty(0, dtype=int) if suspects is None else suspects]
    unread = [np.ones(size, dtype=bool) for size in shape]
    side = idle = 0
    while idle < 3:
        other, span = 1 - side, spans[side]
        drawn = random.permutation(np.flatnonzero(unread[other]))[: max(_RANDOM_FIBRES, span.shape[1] // 4)]
        fresh = np.union1d(points[other][unread[other][points[other]]], drawn)
        unread[other][fresh] = False
        idle += 1
        if len(fresh):
            check_rank(span.shape[1] + len(fresh))
            whole = np.arange(shape[side])
            read = entries(fresh, whole).transpose(0, 2, 1) if side else entries(whole, fresh)
            fibres = np.hstack(list(read))
            least = max(floor, 10 * _FIBRE_ROUNDING * float(np.linalg.norm(fibres)))
            new = _directions(fibres - span @ (span.T @ fibres), least)[:, : shape[side] - span.shape[1]]
            if new.shape[1]:
                spans[side] = np.hstack([span, np.linalg.qr(new - span @ (span.T @ new))[0]])
                points[side], idle = _pivots(spans[side]), 0
        side = other
    return [chosen[: span.shape[1]] for chosen, span in zip(points, spans, strict=True)], spans


def _directions(columns: np.ndarray, floor: float) -> np.ndarray:
    if not columns.size or np.linalg.norm(columns) <= floor:
        return columns[:, :0]
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > max(floor, _FIBRE_ROUNDING * values[0])]


def _pivots(span: np.ndarray) -> np.ndarray:
    """The rows at which the span interpolates stably. A longer span keeps the earlier ones."""
    from scipy.linalg import lu

    with scipy_call(span.size * span.shape[1]):
        return np.argsort(lu(span, p_indices=True, check_finite=False)[0])[: span.shape[1]]
