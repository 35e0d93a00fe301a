"""The one-body part of a moving basis's step: what a drift applies exactly, and what the kicks add."""

import copy
import weakref
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.moving.fitting import kinetic_energy, potential_energy
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.propagator import Propagator
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System

# A longer axis is diagonalised once, since doing so for every new mean field would cost more than it saves.
_LONGEST_FOLLOWING_AXIS = 400
# From this accuracy and size on, single precision is good enough and worth its conversions.
_ROUGH_ACCURACY = 3e-3
_ROUGH_POINTS = 2000
# Shared by the runs of one call, and dropped with its tables.
_OWN_PROPAGATORS = weakref.WeakKeyDictionary[GridHamiltonian, Propagator]()
_PROBES = 6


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


class TrialSlices(NamedTuple):
    """A few slices of one particle, (P, n), whose squares sum to 1, and the couplings that each feels."""

    slices: Array
    potentials: Array


class Motion(Protocol):
    """The state is kept normalised. `survival` is the share not absorbed, `lost` what fits dropped."""

    survival: Array
    lost: Array

    def __len__(self) -> int:
        """The number of products."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None: ...

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        """Apply the couplings for `dt`, and multiply by each particle's one-body factor.

        Every second kick runs `backward`, which makes the whole step symmetric in time. Each gate may err by
        `slack` in norm for each unit of time.
        """

    def density(self, name: str) -> Array: ...

    def trial_slices(self) -> dict[str, TrialSlices]: ...

    def energy(self) -> float | None:
        """⟨H⟩ without the field, if the method should conserve it."""

    def kinetic_energy(self) -> float:
        """The scale against which a drift of `energy` is judged."""

    def states(self, phase: complex) -> States: ...


class CoherentMotion(ABC):
    state: ProductStates

    def __init__(
        self, hamiltonian: Hamiltonian, gates: list[Gate], absorbs: bool, fitted: ProductStates
    ) -> None:
        self.hamiltonian, self.gates, self.absorbs = hamiltonian, gates, absorbs
        self.backend = hamiltonian.backend
        self.survival, self.lost = self.backend.xp.ones(()), self.backend.xp.zeros(())
        self._accept(fitted)

    def __len__(self) -> int:
        return len(self.state.products)

    @abstractmethod
    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        """The fit of the state after one gate."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        state = self.state
        self.state = state.rotated(
            {i: drifts[i].apply(s, dt, state.products.orthonormal) for i, s in state.slices.items()}
        )

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        for gate in reversed(self.gates) if backward else self.gates:
            self._accept(self._couple(gate, dt, backward, slack))
        slices = {name: part * factors[name] for name, part in self.state.slices.items()}
        if self.absorbs:
            self.replace(ProductStates.of(self.backend, slices, self.state.weights))
        else:
            self.state = self.state.rotated(slices)

    def replace(self, state: ProductStates) -> None:
        """Take the state after a change that only an absorber should have made smaller."""
        state = state.with_unit_slices()
        if not self.absorbs:
            self._accept(state)
            return
        kept = state.norm()[0]
        self.state, self.survival = state.reweighted(state.weights / kept**0.5), self.survival * kept

    def density(self, name: str) -> Array:
        return self.state.probabilities(name)[0]

    def trial_slices(self) -> dict[str, TrialSlices]:
        """The state's slices with the others at quantiles of their densities."""
        xp, state = self.backend.xp, self.state
        points, rows, found = {}, {}, {}
        for index, name in enumerate(state.slices):
            density = xp.abs(self.density(name))
            # Irrational offsets keep a quantile off the boundary between two points of a symmetric density.
            quantiles = ((xp.arange(_PROBES) + 0.47) / _PROBES + 0.618 * index) % 1
            points[name] = xp.searchsorted(xp.cumsum(density), quantiles * density.sum())
            rows[name] = (points[name][:, None] == xp.arange(len(density))) / xp.sqrt(
                density[points[name], None]
            )
        for name, slices in state.slices_through(rows, rows).items():
            potentials = self.hamiltonian.conditional_potentials(name, points, _PROBES)
            found[name] = TrialSlices(slices / xp.linalg.norm(slices), potentials)
        return found

    def energy(self) -> float | None:
        return self.kinetic_energy() + float(potential_energy(self.state, self.hamiltonian))

    def kinetic_energy(self) -> float:
        return float(kinetic_energy(self.state, self.hamiltonian))

    def states(self, phase: complex) -> States:
        """The part with the groups' symmetry, of squared norm `survival`."""
        products = Products.of(self.backend, self.state.slices, self.hamiltonian.groups)
        state = ProductStates(products, self.state.coefficients * phase)
        scale = self.survival / state.norm() if products.groups else self.survival
        return ProductStates(products, state.coefficients * scale**0.5, self.survival[None])

    def _accept(self, fitted: ProductStates) -> None:
        """A fit projects a state of norm 1, so what its norm lacks is what it missed."""
        kept = fitted.norm()[0]
        self.lost = self.lost + self.survival * self.backend.xp.abs(1 - kept)
        self.state = fitted.reweighted(fitted.weights / kept**0.5)
