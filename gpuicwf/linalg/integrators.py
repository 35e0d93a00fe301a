"""Time integrators that know nothing of particles: Runge-Kutta, and the Chebyshev and Faber series."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend

Arrays = list[Array]
# Longer times go in pieces, which bounds the table of coefficients and the wait between reports.
_LONGEST_PHASE = 500.0
# With damping, single terms exceed their sum. Up to this exponent, rounding does not show.
_LARGEST_GAIN = 5.0
# Terms are gathered for one matrix product, if several times are wanted.
_GATHERED = 8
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


class Spectrum(NamedTuple):
    """Bounds on H − iΓ: H lies between `low` and `high`, and Γ between 0 and `damping`."""

    low: float
    high: float
    damping: float = 0.0

    @property
    def ellipse(self) -> tuple[complex, float, float]:
        """The centre and the real and imaginary half axes of the smallest ellipse around the bounds."""
        real, imaginary = ((self.high - self.low) / 2) ** (2 / 3), (self.damping / 2) ** (2 / 3)
        size = math.sqrt(real + imaginary)
        return complex(self.high + self.low, -self.damping) / 2, real * size, imaginary * size

    @property
    def reach(self) -> float:
        """The longest time for one series."""
        centre, real, imaginary = self.ellipse
        return 1 / max((real + imaginary) / _LONGEST_PHASE, (imaginary + centre.imag) / _LARGEST_GAIN, 1e-300)

    def terms(self, time: float, accuracy: float) -> float:
        """About how often a series applies H."""
        _, real, imaginary = self.ellipse
        phase, digits = (real + imaginary) * time, -math.log10(accuracy)
        return phase + 1.7 * digits ** (2 / 3) * phase ** (1 / 3) + digits / 4


def faber_series(
    backend: Backend,
    apply: Callable[[Array], Array],
    spectrum: Spectrum,
    rows: Array,
    times: tuple[float, ...],
    accuracy: float,
    real_terms: bool = False,
) -> tuple[Array, float]:
    """exp(−iHt) rows as [time, row, point], and a bound on the error as a share of a row's norm.

    exp(−iHt) = Σ c_k(t) F_k(z), with z = (H − centre)/radius and F_{k+1} = z F_k − γ F_{k−1}. These are the
    Faber polynomials of an ellipse (Huisinga and others, 1999), and without damping they are Chebyshev's.
    The times must be within the spectrum's `reach`. Where H and the rows are real, the
    polynomials may be `real_terms`, at half the work.
    """
    centre, real, imaginary = spectrum.ellipse
    coefficients, tail = _coefficients(spectrum, times, accuracy)

    xp, dtype = backend.xp, float if real_terms else complex
    shift, gamma = centre if centre.imag else centre.real, (real - imaginary) / (real + imaginary)
    # A large state is worked through in pieces that stay in the cache.
    pieces = [
        slice(k, k + backend.batch_elements // 2) for k in range(0, rows.size, backend.batch_elements // 2)
    ]
    # The last few polynomials. The rows are used in turn, since fresh memory costs more than the arithmetic.
    count = 3 if len(times) == 1 else min(_GATHERED << real_terms, max(3, coefficients.shape[1]))
    ring = xp.empty((count, rows.size), dtype=dtype)

    def polynomial(order: int) -> Array:
        older, newer, following = ring[(order - 2) % count], ring[(order - 1) % count], ring[order % count]
        if not order:
            following[...] = rows.ravel()
            return following
        image, factor = apply(newer.reshape(rows.shape)).ravel(), gamma * (2 if order == 2 else 1)
        for piece in pieces:
            part = xp.multiply(newer[piece], -shift, out=following[piece])
            part += image[piece]
            part *= 2 / (real + imaginary)
            if order > 1:
                part -= older[piece] if factor == 1 else factor * older[piece]
        return following

    total = xp.zeros((len(times), rows.size), dtype=complex)
    if len(times) == 1:
        for order, coefficient in enumerate(coefficients[0].tolist()):
            total += coefficient * polynomial(order)
        return total.reshape(1, *rows.shape), tail
    table = backend.to_device(
        np.vstack([coefficients.real, coefficients.imag]) if real_terms else coefficients
    )
    for first in range(0, table.shape[1], count):
        weights = table[:, first : first + count]
        for order in range(first, first + weights.shape[1]):
            polynomial(order)
        for piece in pieces:
            sums, into = weights @ ring[: weights.shape[1], piece], total[:, piece]
            if real_terms:
                xp.add(into.real, sums[: len(times)], out=into.real)
                xp.add(into.imag, sums[len(times) :], out=into.imag)
            else:
                into += sums
    return total.reshape(len(times), *rows.shape), tail


def chebyshev_series(
    backend: Backend,
    apply: Callable[[Array], Array],
    bounds: tuple[float, float],
    rows: Array,
    time: float,
    accuracy: float,
) -> tuple[Array, float]:
    """exp(−iH time) on each row, for any time, and a bound on the error, at most `accuracy`.

    The series is that of Tal-Ezer and Kosloff (1984). `apply` is a Hermitian H whose whole spectrum lies
    within `bounds`: outside them the series diverges.
    """
    spectrum = Spectrum(*bounds)
    pieces, tail = max(1, math.ceil(abs(time) / spectrum.reach)), 0.0
    for _ in range(pieces):
        found, tail = faber_series(backend, apply, spectrum, rows, (time / pieces,), accuracy / pieces)
        rows = found[0]
    return rows, tail * pieces


@functools.lru_cache(maxsize=64)
def _coefficients(spectrum: Spectrum, times: tuple[float, ...], accuracy: float) -> tuple[np.ndarray, float]:
    """The c_k as [time, k], from a Fourier series along the ellipse. ‖F_k‖ ≤ 2 bounds what is left out."""
    centre, real, imaginary = spectrum.ellipse
    phase = (real + imaginary) * max(map(abs, times))
    count = 2 ** math.ceil(math.log2(3 * phase + 100))
    angles = np.arange(count) * (2 * np.pi / count)
    values = np.exp(
        -1j * np.outer(times, real * np.cos(angles) + 1j * (imaginary * np.sin(angles) + centre.imag))
    )
    terms = np.fft.fft(values)[:, : count // 2] / count * np.exp(-1j * centre.real * np.array(times))[:, None]
    sizes = np.abs(terms).max(axis=0)
    # Smaller terms are the transform's own rounding.
    sizes[sizes < 2e-16 * (1 + math.sqrt(phase)) * np.abs(values).max()] = 0
    tails = 2 * np.append(sizes[::-1].cumsum()[::-1], 0.0)
    kept = max(1, int((tails > accuracy).sum()))
    return terms[:, :kept], float(tails[kept])
