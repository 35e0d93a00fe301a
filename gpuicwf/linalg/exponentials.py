"""Exponential integrators that need no bounds on the spectrum: Lanczos's, and Krogstad's for a stiff part.

Each takes the effort that served last time and returns that for the next, so it reads few scalars back.
"""

from collections.abc import Callable

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import RunError

# Of a Krylov space. A longer time goes in pieces.
MOST_VECTORS = 48
_MOST_HALVINGS = 24
_TINY = 1e-18


def lanczos(
    backend: Backend, apply: Callable[[Array], Array], start: Array, time: complex, accuracy: float, size: int
) -> tuple[Array, int]:
    """exp(−iH time) start for a Hermitian H, to a relative `accuracy`, from `size` applications or more."""
    xp, shape = backend.xp, start.shape
    norm, span = xp.vdot(start, start).real ** 0.5 + _TINY, abs(time)
    rows, small = [start * (1 / norm)], xp.zeros((MOST_VECTORS + 1,) * 2)
    beta: Array = 0.0
    size = min(size, MOST_VECTORS)
    while True:
        for k in range(len(rows) - 1, size):
            # Without a unit, so that no square leaves the range of single precision.
            image = apply(rows[k]) * span
            small[k, k] = alpha = xp.vdot(rows[k], image).real
            image -= alpha * rows[k]
            if k:
                image -= beta * rows[k - 1]
            small[k + 1, k] = beta = xp.vdot(image, image).real ** 0.5 + _TINY
            image *= 1 / beta
            rows.append(image)
        # The last vector costs nothing, though its own energy is a guess.
        small[size, size] = small[size - 1, size - 1]
        values, vectors = backend.linalg.eigh(small[: size + 1, : size + 1])
        for halvings in range(_MOST_HALVINGS):
            share = 0.8**halvings
            phases = xp.exp(-0.5j * share * time / span * values)
            halfway = phases * vectors[0]
            weights = vectors @ (phases * halfway)
            # All that flows into it counts as error. In a stiff problem that is far more than stays there.
            error = share * float(beta * (abs(weights[-2]) / size + abs(vectors[-2] @ halfway)))
            if error <= share * accuracy or size < MOST_VECTORS:
                break
        if not np.isfinite(error):
            raise RunError("The state stopped being finite. Look for extreme values in the system.")
        if error <= share * accuracy or size == MOST_VECTORS:
            break
        size = min(size + 1 + (size // 4) * (error > 10 * accuracy), MOST_VECTORS)
    weights = (weights * norm).astype(start.dtype)
    if start.size > backend.batch_elements // 8:
        found = rows[0] * weights[0]
        for k in range(1, len(rows)):
            rows[k] *= weights[k]
            found += rows[k]
    else:
        found = (weights @ xp.concatenate(rows).reshape(len(rows), -1)).reshape(shape)
    if share < 1:
        del rows
        found = lanczos(backend, apply, found, (1 - share) * time, (1 - share) * accuracy, size)[0]
        return found, round(size / share)
    # One vector fewer errs more by about the ratio of the last two weights.
    return found, size - (size > 1 and error * max(2.0, size / float(beta)) < accuracy)


def krogstad(
    backend: Backend,
    frequencies: Array,
    remainder: Callable[[Array], Array],
    start: Array,
    time: float,
    excess: Callable[[Array], Array],
    halvings: int,
    first: Array,
) -> tuple[Array, int]:
    """Follow dy/dt = −i frequencies y + remainder(y), in steps of `time` halved so often or more.

    The scheme is that of Krogstad, J. Comput. Phys. 203, 75 (2005). `excess` gives an error as a multiple of
    what the whole time may leave, and `first` is the remainder at the start.
    """
    y, done, known = start, 0.0, dict[int, tuple[Array, ...]]()

    def phis(count: int) -> tuple[Array, ...]:
        if count not in known:
            known[count] = _phis(backend, frequencies * (time / 2**count))
        return known[count]

    while done < 1:
        share = 0.5**halvings
        (half, a1, a2, _), (whole, b1, b2, b3), dt = phis(halvings + 1), phis(halvings), share * time
        with np.errstate(all="ignore"):
            middle, end = half * y + dt / 2 * a1 * first, whole * y + dt * b1 * first
            second = remainder(middle) - first
            third = remainder(middle + dt * a2 * second) - first
            fourth = remainder(end + 2 * dt * b2 * third) - first
            last = dt * (4 * b3 - b2)
            found = end + dt * (2 * b2 - 4 * b3) * (second + third) + last * fourth
            following = remainder(found)
            error = float(excess(last * (following - first - fourth))) / share**0.5
        if not error <= 1:
            if (halvings := halvings + 1 + (not error < 300)) > _MOST_HALVINGS:
                raise RunError(
                    "No step is short enough for the slices. Look for extreme values in the system."
                )
            continue
        y, first, done = found, following, done + share
        halvings -= halvings > 0 and error < 0.06 and done % (2 * share) == 0
    return y, halvings


def _phis(backend: Backend, angles: Array) -> tuple[Array, ...]:
    """φ₀ to φ₃ of −i angles."""
    xp, z = backend.xp, -1j * angles
    is_small = abs(angles) < (0.02 if angles.itemsize > 4 else 0.3)
    inverse = 1j / xp.where(is_small, 1.0, angles)
    # NumPy's real sine and cosine are vectorised, and its complex exponential is not.
    direct = (((xp.cos(angles) - 1 - 1j * xp.sin(angles)) * inverse - 1) * inverse - 0.5) * inverse
    third = xp.where(is_small, 1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040))), direct)
    second = 0.5 + z * third
    first = 1 + z * second
    return 1 + z * first, first, second, third
