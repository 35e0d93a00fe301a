"""The part of one particle's Hamiltonian that a step applies exactly."""

import functools
import weakref

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.chebyshev import propagate
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian, along_axes, outer

# A longer axis is diagonalised once, since doing so for every new mean field would cost more than it saves.
_LONGEST_FOLLOWING_AXIS = 400
_SERIES_ERROR = 1e-12
# From this accuracy and size on, single precision is good enough and worth its conversions.
_ROUGH_ACCURACY = 3e-3
_ROUGH_POINTS = 2000
# Shared by the runs of one call, and dropped with its tables.
_OWN_MODES = weakref.WeakKeyDictionary[GridHamiltonian, tuple[Array, Array]]()


class Drift:
    """One particle in its own potential and the mean field. The kicks apply `remainder` and the couplings.

    The splitting errs with the square of the kicks' forces, which is why the drift takes over the mean field.
    On one axis it is exact. On several it is split in turn, with kicks that cost little, by Simpson's rule.
    In a magnetic field the axes do not commute, and a Chebyshev series does the work.
    """

    saved = ("remainder", "_modes", "_inseparable", "_bounds")

    def __init__(self, own: GridHamiltonian, accuracy: float) -> None:
        self._long_line = len(own.shape) == 1 and own.size > _LONGEST_FOLLOWING_AXIS
        self._rough = accuracy >= _ROUGH_ACCURACY and (self._long_line or own.size >= _ROUGH_POINTS)
        self._rough_vectors: Array = None
        self.own, self.backend = own, own.backend
        self.remainder: Array = 0 * own.potential
        self._modes: list[tuple[Array, Array]] = []
        self._inseparable: Array = None
        self._prepared = functools.lru_cache(maxsize=8)(self._prepare)
        self._magnetic = own.phases is not None and len(own.shape) > 1
        self._bounds = 0.0, 0.0

    def follow(self, density: Array, mean_field: Array) -> None:
        xp, own = self.backend.xp, self.own
        if self._long_line:
            if own not in _OWN_MODES:
                _OWN_MODES[own] = tuple(xp.linalg.eigh(own.kinetic[0] + xp.diag(own.potential)))
            self._modes = [_OWN_MODES[own]]
            return
        self.remainder = -mean_field
        parts = [total := own.potential - self.remainder]
        if self._magnetic:
            fastest = sum(xp.linalg.eigvalsh(kinetic)[-1] for kinetic in own.kinetic)
            self._bounds = float(total.min()), float(total.max() + fastest)
            return
        self._prepared.cache_clear()
        if len(own.shape) > 1:
            weights, axes = (
                (xp.abs(density) / xp.abs(density).sum()).reshape(own.shape),
                range(len(own.shape)),
            )
            parts = [
                (total.reshape(own.shape) * weights.sum(axis=axis, keepdims=True)).sum(
                    axis=tuple(other for other in axes if other != axis)
                )
                for axis in axes
            ]
            self._inseparable = total - outer(xp.add, parts)
        self._modes = [
            tuple(xp.linalg.eigh(t + xp.diag(part))) for t, part in zip(own.kinetic, parts, strict=True)
        ]

    def apply(self, slices: Array, dt: float, orthonormal: bool = False) -> Array:
        """Only `orthonormal` slices can bear single precision."""
        backend, phases = self.backend, self.own.phases
        if self._magnetic:
            followed = self.own.plus(-self.remainder)
            return propagate(followed.apply, self._bounds, slices, dt, _SERIES_ERROR)[0]
        dtype = np.complex64 if orthonormal and self._rough else np.complex128
        if len(self._modes) > 1:
            # Rounded, so that equal steps share their tables.
            halves, ends, middle = self._prepared(float(f"{dt:.12e}"), dtype)
            slices = along_axes(backend, halves, slices.astype(dtype, copy=False) * ends) * middle
            return (along_axes(backend, halves, slices) * ends).astype(complex, copy=False)
        if phases is None:
            return self._on_line(slices, dt, dtype)
        return self._on_line(slices * phases[0].conj(), dt, dtype) * phases[0]

    def _on_line(self, slices: Array, dt: float, dtype: type) -> Array:
        backend, xp, ((energies, vectors),) = self.backend, self.backend.xp, self._modes
        if dtype is np.complex64:
            # Only a long line is rough, and its modes never change.
            if self._rough_vectors is None:
                self._rough_vectors = vectors.astype(np.float32)
            vectors = self._rough_vectors
        amplitudes = backend.matmul(vectors.T, xp.ascontiguousarray(slices.T, dtype=dtype))
        amplitudes *= xp.exp(-1j * dt * energies).astype(dtype, copy=False)[:, None]
        return xp.ascontiguousarray(backend.matmul(vectors, amplitudes).T, dtype=complex)

    def _prepare(self, dt: float, dtype: type) -> tuple[list[Array], Array, Array]:
        exp = self.backend.xp.exp
        halves = [(vectors * exp(-0.5j * dt * energies)) @ vectors.T for energies, vectors in self._modes]
        ends = exp(-1j * dt / 6 * self._inseparable)
        return [half.astype(dtype) for half in halves], ends.astype(dtype), (ends**4).astype(dtype)
