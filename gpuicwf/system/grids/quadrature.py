"""Adaptive integrals of a function along the lines of an even grid, cell by cell, with its jumps and poles.

A *place* is a fractional index, and cell c runs from point c to point c + 1.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

# Takes lines and places, broadcastable, to the function's values there: NaN where it has none.
LineFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DEGREES = 10
_PARTS = 4
_LEVELS = 13
# Two more nodes lie just outside an interval, so that a kink is seen at its very end too.
_GUARD = 1.0317
_TOLERANCE = 1e-9
_ROUNDING = 1e-13
# What is still unresolved at this level, in a 64th of a cell, counts as a jump or a kink.
_BROKEN = 3
# A function that is rough everywhere, such as a noisy table, is not followed further than this.
_MOST_INTERVALS = 2**16


class Spots(NamedTuple):
    """Places on some of the lines."""

    lines: np.ndarray
    places: np.ndarray


class Jumps(NamedTuple):
    """Where the function jumps, with its values just `before` and `after`, and its `whole` height uncut."""

    lines: np.ndarray
    places: np.ndarray
    before: np.ndarray
    after: np.ndarray
    whole: np.ndarray


class Cells(NamedTuple):
    """The Legendre `moments` [line, cell, degree], and masks [line, cell] of what was met.

    A cell is `broken` by a jump or a kink, and `singular` by a pole or a gap in the function's domain. A
    gap leaves NaN in its moments.
    """

    moments: np.ndarray
    broken: np.ndarray
    singular: np.ndarray
    jumps: Jumps


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes on [−1, 1] with the two guards last, weights of sum 1, and the map to Legendre series."""
    nodes, weights = legendre.leggauss(_DEGREES)
    return np.append(nodes, [-_GUARD, _GUARD]), weights / 2, np.linalg.inv(_legendre(nodes)).T


def _legendre(x: np.ndarray) -> np.ndarray:
    return legendre.legvander(x, _DEGREES - 1)


def integrate(
    function: LineFunction, wanted: np.ndarray, scale: float, suspects: Spots, ceiling: float = math.inf
) -> Cells:
    """The `wanted` cells [line, cell] of min(function, ceiling), each to a small share of `scale`.

    An interval is divided until one polynomial holds on it. It must also fit probes that close in on the
    `suspects`, which is how a feature far thinner than a cell is found.
    """
    nodes, weights, to_series = _rule()
    moments, at_guards = np.zeros((wanted.size, _DEGREES)), _legendre(nodes[-2:]).T
    broken, singular = np.zeros((2, wanted.size), dtype=bool)
    sizes = np.full(wanted.size, scale)
    keys, count = np.flatnonzero(wanted), wanted.shape[1]
    probes, probed = _probes(function, suspects, count, ceiling)
    jumps = Jumps(keys[:0], *np.zeros((4, 0)))
    for level in range(_LEVELS + 1):
        parts = _PARTS**level
        cells, inside = np.divmod(keys, parts)
        shares = (inside[:, None] + (nodes + 1) / 2) / parts
        raw = function((cells // count)[:, None], (cells % count)[:, None] + shares)
        values = np.minimum(raw, ceiling)
        gaps = ~np.isfinite(values[:, :-2]).all(axis=1)
        singular[cells[gaps]], moments[cells[gaps]], values[gaps] = True, np.nan, 0.0
        series = values[:, :-2] @ to_series
        misfits = np.nan_to_num(np.abs(series @ at_guards - values[:, -2:])).max(axis=1, initial=0)
        _check_probes(misfits, series, keys, probes.lines * count * parts, probes.places * parts, probed)
        np.maximum.at(sizes, cells, np.ptp(values[:, :-2], axis=1))
        noise = 1e3 * _ROUNDING * np.abs(series[:, 0])
        rough = (misfits > np.maximum(_TOLERANCE * sizes[cells] * parts, noise)) & ~gaps
        broken[cells[rough]] |= level >= _BROKEN
        if level == _LEVELS:
            # On so short an interval a jump has two values, and a pole has many.
            sharp, apart = misfits > 1e-3 * sizes[cells], np.abs(values[:, :, None] - values[:, None, -2:])
            singular[cells[sharp & (apart.min(axis=2).max(axis=1) > 1e-3 * apart[:, -1, 0])]] = True
            sharp &= ~singular[cells]
            jumps = _jumps(
                cells[sharp] // count, cells[sharp, None] % count + shares[sharp], raw[sharp], ceiling
            )
        if level == _LEVELS or rough.sum() > _MOST_INTERVALS:
            rough[:] = False
        done = ~rough
        if level:
            polynomials = _legendre(2 * shares[done, :-2] - 1)
            np.add.at(
                moments,
                cells[done],
                np.einsum("iq,iqd->id", values[done, :-2] * weights, polynomials) / parts,
            )
        else:
            moments[cells[done]] += series[done] / (2 * np.arange(_DEGREES) + 1)
        if not len(keys := (keys[rough, None] * _PARTS + np.arange(_PARTS)).ravel()):
            break
    shape = wanted.shape
    return Cells(moments.reshape(*shape, -1), broken.reshape(shape), singular.reshape(shape), jumps)


def _probes(function: LineFunction, suspects: Spots, count: int, ceiling: float) -> tuple[Spots, np.ndarray]:
    offsets = np.outer([0.61, -0.53], float(_PARTS) ** -np.arange(1, _LEVELS)).ravel()
    places = (suspects.places[:, None] + offsets).ravel()
    inside = (places > 0) & (places < count)
    probes = Spots(np.repeat(suspects.lines, len(offsets))[inside], places[inside])
    return probes, np.minimum(function(*probes), ceiling) if inside.any() else places[:0]


def _check_probes(
    misfits: np.ndarray,
    series: np.ndarray,
    keys: np.ndarray,
    firsts: np.ndarray,
    places: np.ndarray,
    probed: np.ndarray,
) -> None:
    """Raise the intervals' misfits to their probes'. `places` count intervals from each line's first key."""
    if not len(keys):
        return
    whole, rest = np.divmod(places, 1)
    own = firsts + whole.astype(int)
    rows = np.searchsorted(keys, own).clip(0, len(keys) - 1)
    met = keys[rows] == own
    fitted = (series[rows[met]] * _legendre(2 * rest[met] - 1)).sum(axis=1)
    np.maximum.at(misfits, rows[met], np.nan_to_num(np.abs(fitted - probed[met])))


def _jumps(lines: np.ndarray, places: np.ndarray, raw: np.ndarray, ceiling: float) -> Jumps:
    """From the finest intervals, in order. Two neighbours may both see a jump with their guards."""
    middles, values = places[:, -2:].mean(axis=1), np.minimum(raw, ceiling)
    kept = np.isfinite(values[:, -2:]).all(axis=1)
    kept[1:] &= (np.diff(lines) != 0) | (np.diff(middles) > 1.5 * float(_PARTS) ** -_LEVELS)
    return Jumps(
        lines[kept], middles[kept], values[kept, -2], values[kept, -1], np.ptp(raw[kept, -2:], axis=1)
    )


def finer_means(moments: np.ndarray, parts: int) -> np.ndarray:
    """The function's means on so many equal `parts` of each cell, as [line, part]."""
    integrals = legendre.legval(
        np.linspace(-1, 1, parts + 1), legendre.legint(np.diag(2.0 * np.arange(_DEGREES) + 1))
    )
    return (moments @ np.diff(integrals) * (parts / 2)).reshape(len(moments), -1)


def at_points(moments: np.ndarray, ends: np.ndarray, order: int) -> np.ndarray:
    """∫ f L_k as [line, point], where L_k interpolates from the `order` nearest points.

    Then Σ_k of this times g(x_k) is ∫ f g for any smooth g, however rough f is. Beyond the grid, f keeps its
    values at the `ends` [line, 2].
    """
    kernel, reach = _kernel(order), order // 2
    beyond = np.zeros((2, len(moments), reach, _DEGREES))
    beyond[..., 0] = ends.T[:, :, None]
    padded, count = np.concatenate([beyond[0], moments, beyond[1]], axis=1), moments.shape[1] + 1
    return np.sum([padded[:, k : k + count] @ row for k, row in enumerate(kernel[::-1])], axis=0)


@functools.cache
def _kernel(order: int) -> np.ndarray:
    """The Legendre series, on cell 0, of the Lagrange polynomial of each point around it."""
    nodes, _, to_series = _rule()
    points, shares = np.arange(order) - (order // 2 - 1), (nodes[:-2] + 1) / 2
    others = (np.delete(points, k)[:, None] for k in range(order))
    return (
        np.array([((shares - o) / (p - o)).prod(axis=0) for p, o in zip(points, others, strict=True)])
        @ to_series
    )
