"""Time integrators that know nothing of particles: Runge-Kutta, and the Chebyshev series."""

import cmath
import functools
import math
from collections.abc import Callable

import numpy as np

from gpuicwf.backend import Array

Arrays = list[Array]
# Longer times go in pieces, which bounds the table of coefficients and the wait between reports.
_LONGEST_PHASE = 500.0
# A step's start, middle and end, as shares of it. The ends lie just inside, since a drive may jump there.
RUNGE_KUTTA_TIMES = np.array([1e-9, 0.5, 1 - 1e-9])


def count_steps(span: float, dt: float) -> int:
    """The fewest equal steps of at most `dt` that cover `span`. Rounding adds none."""
    return math.ceil(span / dt * (1 - 1e-9))


def runge_kutta(rate: Callable[[Arrays, int], Arrays], state: Arrays, dt: float) -> Arrays:
    """One classical fourth-order step of dy/dt = rate(y, k), where k indexes `RUNGE_KUTTA_TIMES`."""
    slopes = [rate(state, 0)]
    for k, share in ((1, 0.5), (1, 0.5), (2, 1.0)):
        slopes.append(rate([y + share * dt * slope for y, slope in zip(state, slopes[-1], strict=True)], k))
    return [y + dt / 6 * (a + 2 * (b + c) + d) for y, a, b, c, d in zip(state, *slopes, strict=True)]


def chebyshev_series(
    apply: Callable[[Array], Array],
    bounds: tuple[float, float],
    rows: Array,
    time: float,
    accuracy: float,
    advance: Callable[[float], None] = lambda share: None,
) -> tuple[Array, float]:
    """exp(−iH time) on each row, and a bound on the error as a share of its norm, at most `accuracy`.

    The series is that of Tal-Ezer and Kosloff (1984). `apply` is a Hermitian H whose whole spectrum lies
    within `bounds`: outside them the series diverges.
    """
    middle, radius = (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2
    pieces = max(1, math.ceil(radius * abs(time) / _LONGEST_PHASE))
    coefficients, tail = _series(radius * time / pieces, accuracy / pieces)
    for piece in range(pieces):
        older, newer, total = None, rows, coefficients[0] * rows
        for coefficient in coefficients[1:]:
            image = apply(newer) - middle * newer
            older, newer = newer, image / radius if older is None else image * (2 / radius) - older
            total += coefficient * newer
        rows = total * cmath.exp(-1j * middle * time / pieces)
        advance((piece + 1) / pieces)
    return rows, tail * pieces


@functools.lru_cache(maxsize=32)
def _series(phase: float, accuracy: float) -> tuple[list[complex], float]:
    """The c_k of exp(−i phase x) = Σ c_k T_k(x), and the sum of those left out, since |T_k| ≤ 1."""
    from scipy.special import jv

    # J_k(z) dies within some z^(1/3) orders of k = z. At the end of this range it is below 1e-25.
    orders = np.arange(int(abs(phase) + 15 * abs(phase) ** (1 / 3)) + 30)
    terms = np.where(orders, 2, 1) * np.array([1, -1j, -1, 1j])[orders % 4] * jv(orders, phase)
    tails = np.append(np.abs(terms)[::-1].cumsum()[::-1], 0.0)
    kept = max(1, int((tails > accuracy).sum()))
    return terms[:kept].tolist(), float(tails[kept])
