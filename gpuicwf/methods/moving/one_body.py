"""The one-body part of a moving basis's step: what a drift applies exactly, and what the kicks add."""

import copy
import weakref

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.propagator import Propagator
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.system.system import System

# A longer axis is diagonalised once, since doing so for every new mean field would cost more than it saves.
_LONGEST_FOLLOWING_AXIS = 400
# From this accuracy and size on, single precision is good enough and worth its conversions.
_ROUGH_ACCURACY = 3e-3
_ROUGH_POINTS = 2000
# Shared by the runs of one call, and dropped with its tables.
_OWN_PROPAGATORS = weakref.WeakKeyDictionary[GridHamiltonian, Propagator]()


class OneBodyTerms:
    """The one-body potentials that are not part of H₀: the drives' O_k and the absorbers' Γ, by particle."""

    def __init__(self, backend: Backend, system: System) -> None:
        operators = [system.absorbers, *(system.drives.operators if system.drives else ())]
        self.damping, *self.drives = (
            {i: backend.to_device(t) for i, t in o.one_body.items()} for o in operators
        )

    def add(self, name: str, potential: Array, amplitudes: list[float]) -> Array:
        """potential + Σ_k f_k O_k − iΓ, for one particle. An empty list of `amplitudes` is no drive."""
        for amplitude, tables in zip(amplitudes, self.drives, strict=False):
            if name in tables:
                potential = potential + amplitude * tables[name]
        return potential - 1j * self.damping[name] if name in self.damping else potential


class Drift:
    """One particle in its own potential and the mean field. The kicks apply `remainder` and the couplings.

    The splitting errs with the square of the kicks' forces, which is why the drift takes over the mean field.
    On one axis it is exact. On several it is split in turn, with kicks that cost little, by Simpson's rule.
    In a magnetic field the axes do not commute, and a Chebyshev series does the work.
    """

    def __init__(self, own: GridHamiltonian, accuracy: float) -> None:
        self.own, self._long_line = own, len(own.shape) == 1 and own.size > _LONGEST_FOLLOWING_AXIS
        self._rough = accuracy >= _ROUGH_ACCURACY and (self._long_line or own.size >= _ROUGH_POINTS)
        self.remainder: Array = 0 * own.potential
        # What the propagator is made from.
        self.modes: list[tuple[Array, ...]] = []
        self.inseparable: Array = None
        self._propagator: Propagator | None = None

    def follow(self, density: Array, mean_field: Array) -> None:
        """Take over this mean field. Each axis gets the potential's average over the others' `density`."""
        xp, own, axes = self.own.backend.xp, self.own, range(len(self.own.shape))
        if self._long_line:
            if own not in _OWN_PROPAGATORS:
                # Of a copy, or the entry would keep its own key alive.
                _OWN_PROPAGATORS[own] = Propagator.of(copy.copy(own), [own.potential])
            self._propagator = _OWN_PROPAGATORS[own]
        else:
            self.remainder, followed = -mean_field, own.plus(mean_field)
            parts = [followed.potential]
            if len(axes) > 1:
                total, weights = (
                    parts[0].reshape(own.shape),
                    (xp.abs(density) / xp.abs(density).sum()).reshape(own.shape),
                )
                others = [tuple(other for other in axes if other != k) for k in axes]
                parts = [(total * weights.sum(axis=k, keepdims=True)).sum(axis=others[k]) for k in axes]
            self._propagator = Propagator.of(followed, parts)
        self.modes, self.inseparable = self._propagator.modes, self._propagator.remainder

    def apply(self, slices: Array, dt: float, orthonormal: bool = False) -> Array:
        """Only `orthonormal` slices can bear single precision."""
        if self._propagator is None:
            self._propagator = Propagator(self.own.plus(-self.remainder), self.modes, self.inseparable)
        return self._propagator.whole(
            slices, dt, np.complex64 if orthonormal and self._rough else np.complex128
        )
