"""Evaluation that takes the limit at a removable singularity, such as erf(d)/d at d = 0, and finds poles."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from gpuicwf.errors import InputError

Variables = Mapping[str, np.ndarray]
Function = Callable[[Variables], np.ndarray]

# These extrapolate f(h), f(2h) … f(5h) to f(0) from one side, so a kink such as |d| does no harm.
_EXTRAPOLATION = np.array([5.0, -10.0, 10.0, -5.0, 1.0])
_MULTIPLES = np.arange(1.0, 6.0)
# In units of the scale. The long steps serve where cancellation spoils the short ones, as in (1 − cos x)/x².
_SHORT_STEPS = 0.125 * 4.0 ** -np.arange(21)
_LONG_STEPS = 0.125 * 4.0 ** np.arange(6)
_AGREEMENT = 1e-8
_ROUGH_AGREEMENT = 1e-3
# Slopes of rays are powers of these, so that no coordinate, sum or difference stays at its value.
_SLOPE_RATIOS = (0.77, -0.71)
# A pole that rounding has missed is this many times the lower quartile, and among so many largest values.
_SUSPICIOUS = 1e4
_MOST_SUSPECTS = 64


class OutOfRange(InputError):
    """A table was asked for a value beyond its ends."""


def evaluate(function: Function, variables: Variables, scale: float) -> np.ndarray:
    """`function` on broadcastable variables, with limits filled in; not finite where none exists.

    `scale` is a length over which the function varies little, such as the grid's spacing.
    """
    shape = np.broadcast_shapes(*(np.shape(value) for value in variables.values()))
    with np.errstate(all="ignore"):
        values = np.array(np.broadcast_to(function(variables), shape))
        singular = ~np.isfinite(values)
        if not singular.any() or not variables:
            return values
        points = select(variables, singular)
        # One true pole settles the matter, and spares the search at what may be millions of points.
        if np.isfinite(_limit(function, {name: value[:1] for name, value in points.items()}, scale)).all():
            limits = _limit(function, points, scale)
            values = values.astype(np.result_type(values, limits), copy=False)
            values[singular] = limits
    return values


def select(variables: Variables, chosen: np.ndarray) -> Variables:
    return {name: np.broadcast_to(value, chosen.shape)[chosen] for name, value in variables.items()}


def missed_poles(function: Function, variables: Variables, values: np.ndarray, scale: float) -> np.ndarray:
    """A mask of poles that rounding left finite: huge values that fall off within 1e-9 of the scale."""
    suspect = _outstanding(values)
    if not variables or not suspect.any():
        return np.zeros_like(suspect)
    points = select(variables, suspect)
    falling = []
    with np.errstate(all="ignore"):
        for sign in (1, -1):
            direction = sign * scale * _SLOPE_RATIOS[0] ** np.arange(len(points))
            near, far = (np.abs(_ray(function, points, direction, step)[:, 0]) for step in (1e-9, 1e-6))
            falling.append((np.abs(values[suspect]) > 5 * near) & (near > 5 * far))
    suspect[suspect.copy()] = np.any(falling, axis=0)
    return suspect


def _outstanding(values: np.ndarray) -> np.ndarray:
    """A mask of the few largest values, if they tower over most. Of too few to judge by, all are marked."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0).ravel()
    some = np.sort(sizes[:: 1 + 2 * (len(sizes) // 512)])
    large = np.flatnonzero(sizes > (_SUSPICIOUS * some[len(some) // 4] if len(some) >= 4 else 0.0))
    mask = np.zeros(len(sizes), dtype=bool)
    # One of each value, so that a flat wall cannot crowd out a pole.
    mask[large[np.unique(sizes[large], return_index=True)[1][-_MOST_SUSPECTS:]]] = True
    return mask.reshape(values.shape)


def in_walls(function: Function, variables: Variables, infinite: np.ndarray, scale: float) -> np.ndarray:
    """Of the `infinite` points, those in a region that is infinite, and so no poles."""
    points, found = select(variables, infinite), np.array(infinite)
    with np.errstate(all="ignore"):
        steps = (
            sign * scale * ratio ** np.arange(len(points)) for ratio in _SLOPE_RATIOS for sign in (1, -1)
        )
        found[infinite] = np.any(
            [_ray(function, points, step, 1e-3)[:, 0] == np.inf for step in steps], axis=0
        )
    return found


def _limit(function: Function, points: Variables, scale: float) -> np.ndarray:
    """The limit at each point if four rays agree on it, else NaN. Rays outside the domain are ignored."""
    directions = [sign * ratio ** np.arange(len(points)) for ratio in _SLOPE_RATIOS for sign in (1, -1)]
    rays = [_along_ray(partial(_ray, function, points, scale * direction)) for direction in directions]
    limits, sizes = map(np.array, zip(*rays, strict=True))
    defined = ~np.isnan(sizes)
    mean = np.where(defined, limits, 0).sum(axis=0) / defined.sum(axis=0)
    agreed = np.abs(limits - mean) <= 100 * _AGREEMENT * np.where(defined, sizes, 0).max(axis=0)
    return np.where((agreed | ~defined).all(axis=0), mean, np.nan)


def _ray(function: Function, points: Variables, direction: np.ndarray, step: float) -> np.ndarray:
    """The function one to five steps away from each point, shape (points, 5)."""
    slopes = zip(points, direction, strict=True)
    moved = {name: points[name][:, None] + step * slope * _MULTIPLES for name, slope in slopes}
    shape = next(iter(moved.values())).shape
    try:
        return np.broadcast_to(function(moved), shape)
    except OutOfRange:
        if shape[0] == 1:
            return np.full(shape, np.nan)
    # Only the points at a table's end are without a value.
    first = np.arange(shape[0]) < shape[0] // 2
    return np.concatenate([_ray(function, select(points, half), direction, step) for half in (first, ~first)])


def _along_ray(ray: Callable[[float], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The limit from one side, NaN if it never settles, and the function's size nearby."""
    nearby = ray(_SHORT_STEPS[0])
    first = previous = nearby @ _EXTRAPOLATION
    size = np.maximum(np.abs(nearby[:, 0]), np.fmax.reduce(np.abs(nearby), axis=1))
    limit, least_change = np.full_like(first, np.nan), np.full_like(size, np.inf)
    searching, noisy = np.isfinite(size), np.zeros(len(size), dtype=bool)
    for step in _SHORT_STEPS[1:]:
        nearby = ray(step)
        estimate, size = nearby @ _EXTRAPOLATION, np.where(searching, np.fmax(size, abs(nearby[:, 0])), size)
        change = np.abs(estimate - previous) / size
        # Past this point lies only noise, and at last a false agreement when everything has cancelled.
        noisy |= searching & (least_change < _ROUGH_AGREEMENT) & (change > 10 * least_change)
        settled = searching & ~noisy & (change < _AGREEMENT) & np.isfinite(size)
        limit, least_change = np.where(settled, estimate, limit), np.fmin(least_change, change)
        searching, previous = searching & ~settled & ~noisy, estimate
        if not searching.any():
            break
    previous = first
    for step in _LONG_STEPS[1:]:
        if not noisy.any():
            break
        estimate = ray(step) @ _EXTRAPOLATION
        settled = noisy & (np.abs(estimate - previous) < _AGREEMENT * size)
        settled &= np.abs(estimate - first) < _ROUGH_AGREEMENT * size
        limit, noisy, previous = np.where(settled, previous, limit), noisy & ~settled, estimate
    return np.where(size == 0, 0.0, limit), size
