"""The gauge in which a vector potential is smallest around a density, whichever gauge it was given in."""

import math
from collections.abc import Sequence

from gpuicwf.backend import Array, Backend


def quiet_gauge(
    backend: Backend, angles: Sequence[Array], kinetic: Sequence[Array], densities: Sequence[Array]
) -> tuple[Array, Array]:
    """χ, and the energy (qA − ∇χ)²/2m that is left, both flat. `angles` holds q ∫A_k dx_k for each axis.

    Integrating A from the density's centre along the axes in turn gives one Landau gauge, and in reverse
    order another. Their best mixture is the symmetric gauge for a round dot, and follows a wire's length.
    """
    xp, shape = backend.xp, [len(density) for density in densities]
    tables, axes = [angle.reshape(shape) for angle in angles], list(range(len(shape)))
    # Not 0.5, so that rounding never decides between the two middle points of a symmetric density.
    centre = [int(float(density @ xp.arange(len(density))) + 0.49) for density in densities]
    weight = math.prod(d.reshape([-1 if i == k else 1 for i in axes]) for k, d in enumerate(densities))
    # The diagonal of T is about π²/3 times the energy 1/(2m spacing²) there.
    units = [
        t.diagonal().reshape([-1 if i == k else 1 for i in axes]) * 3 / math.pi**2
        for k, t in enumerate(kinetic)
    ]

    def integral(order: list[int]) -> Array:
        def held(table: Array, fixed: list[int]) -> Array:
            return table[tuple(slice(c, c + 1) if k in fixed else slice(None) for k, c in enumerate(centre))]

        return sum(held(tables[k], order[n + 1 :]) - held(tables[k], order[n:]) for n, k in enumerate(order))

    def slope(table: Array, axis: int) -> Array:
        steps = xp.diff(table, axis=axis)
        return steps.take(xp.minimum(xp.arange(shape[axis]), shape[axis] - 2), axis=axis)

    chi = integral(axes)
    change, overlap, norm = integral(axes[::-1]) - chi, 0.0, 0.0
    for k in axes:
        turn = slope(change, k)
        overlap += float((units[k] * weight * turn * slope(tables[k] - chi, k)).sum())
        norm += float((units[k] * weight * turn**2).sum())
    chi = chi + change * (min(1.0, max(0.0, overlap / norm)) if norm else 0.0)
    # The grid has no momentum beyond π per spacing.
    left: Array = sum(units[k] * xp.minimum(slope(tables[k] - chi, k) ** 2, math.pi**2) for k in axes)
    return chi.ravel(), left.ravel()
