"""Two functions of a one-body Hamiltonian h: a rough inverse, and the propagator of its easy part."""

import functools

from gpuicwf.backend import Array
from gpuicwf.linalg.chebyshev import propagate
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian, along_axes

_SERIES_ACCURACY = 1e-15


class Preconditioner:
    """About (h − ε)⁻¹, for energies ε below the lowest `filled` levels' top. Positive definite."""

    def __init__(self, local: GridHamiltonian, filled: int) -> None:
        xp = local.backend.xp
        self.local = local
        energies, self._modes, self._gauge = local.gauged_separable_part()
        ascending = xp.sort(energies)
        # Two levels further up, since the nearest may be degenerate.
        gap = xp.maximum(ascending[min(filled + 1, len(ascending) - 1)] - ascending[0], 1e-6)
        self._inverse = 1 / (energies - ascending[0] + gap / 2)

    def __call__(self, vectors: Array) -> Array:
        backend, subspace = self.local.backend, self.local.subspace
        flat = vectors.reshape(-1, self.local.size)
        flat = flat if self._gauge is None else flat * self._gauge.conj()
        flat = along_axes(backend, self._modes, flat) * self._inverse
        flat = along_axes(backend, [mode.T for mode in self._modes], flat)
        flat = flat if self._gauge is None else flat * self._gauge
        return (subspace.project(flat) if subspace else flat).reshape(vectors.shape)


class Flight:
    """exp(−i h₀ t), where h₀ holds the kinetic energy and h − h₀ is the potential `remainder`.

    h₀ is a sum of one-axis terms. A vector potential has none, so then h₀ = h and a series does the work.
    """

    def __init__(self, local: GridHamiltonian) -> None:
        self.local, self.backend, xp = local, local.backend, local.backend.xp
        self.remainder = 0 * local.potential
        if local.phases is not None:
            top = sum(float(xp.linalg.eigvalsh(kinetic)[-1]) for kinetic in local.kinetic)
            self._bounds = float(local.potential.min()), float(local.potential.max()) + top
            return
        self._energies, self._modes, _ = local.gauged_separable_part()
        self._matrices = functools.lru_cache(maxsize=12)(self._axis_propagators)
        if len(local.shape) > 1:
            ones = xp.ones((1, local.size))
            easy = along_axes(self.backend, self._modes, ones) * self._energies
            self.remainder = (local.apply(ones) - along_axes(self.backend, [m.T for m in self._modes], easy))[
                0
            ]

    def __call__(self, vectors: Array, dt: float) -> Array:
        backend, xp, flat = self.backend, self.backend.xp, vectors.reshape(-1, self.local.size)
        if self.local.phases is not None:
            flat = propagate(self.local.apply, self._bounds, flat, dt, _SERIES_ACCURACY)[0]
        elif len(self._modes) > 1:
            flat = along_axes(backend, self._matrices(dt), flat)
        else:
            turned = backend.matmul(self._modes[0], flat.T) * xp.exp(-1j * dt * self._energies)[:, None]
            flat = xp.ascontiguousarray(backend.matmul(self._modes[0].T, turned).T)
        return flat.reshape(vectors.shape)

    def _axis_propagators(self, dt: float) -> list[Array]:
        xp, axes = self.backend.xp, len(self._modes)
        table, matrices = self._energies.reshape(self.local.shape), []
        for axis, mode in enumerate(self._modes):
            levels = xp.moveaxis(table, axis, 0).reshape(len(mode), -1)[:, 0] - self._energies[0] * (
                1 - 1 / axes
            )
            matrices.append(self.backend.matmul(mode.T, xp.exp(-1j * dt * levels)[:, None] * mode))
        return matrices
