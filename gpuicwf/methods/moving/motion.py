"""The two parts of a split step, one-body drifts and coupling kicks, and how they move a state."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.moving.fitting import mean_coupling
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.propagator import Propagator
from gpuicwf.methods.walled import diagonalised, needs_matrix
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
_TRIAL_SLICES = 6


class SplitHamiltonian:
    """H(t) = H₀ + Σ_k f_k(t) O_k − iΓ, with H₀'s couplings as `gates`, and O_k and Γ by particle."""

    def __init__(self, hamiltonian: Hamiltonian, gates: list[Gate], system: System) -> None:
        self.hamiltonian, self.gates = hamiltonian, gates
        operators = [system.absorbers, *(system.drives.operators if system.drives else ())]
        tables = ({i: hamiltonian.backend.to_device(t) for i, t in o.one_body.items()} for o in operators)
        self.damping, *self.drives = tables

    def one_body(self, name: str, potential: Array, amplitudes: list[float]) -> Array:
        """potential + Σ_k f_k O_k − iΓ, for one particle. An empty list of `amplitudes` is no drive."""
        for amplitude, tables in zip(amplitudes, self.drives, strict=False):
            if name in tables:
                potential = potential + amplitude * tables[name]
        return potential - 1j * self.damping[name] if name in self.damping else potential


class Drift:
    """exp(−ih dt) for one particle in its own potential and the mean field, which `remainder` takes back.

    The kicks apply `remainder` with the couplings: the splitting errs with the square of their net force.
    On one axis, or between walls, a drift is exact. Else it is split in turn, with kicks by Simpson's rule.
    In a magnetic field the axes do not commute, and a Chebyshev series does the work.
    """

    def __init__(self, own: GridHamiltonian, accuracy: float) -> None:
        long_line = len(own.shape) == 1 and own.size > _LONGEST_FOLLOWING_AXIS
        self.own, self._once = own, long_line or needs_matrix(own)
        self._rough = accuracy >= _ROUGH_ACCURACY and (long_line or own.size >= _ROUGH_POINTS)
        self.remainder: Array = 0 * own.potential
        # A checkpoint keeps these two, from which the propagator is built again.
        self.modes: list[tuple[Array, ...]] = []
        self.inseparable: Array = None
        self._propagator: Propagator | None = None

    def follow(self, density: Array, mean_field: Array) -> None:
        """Take over this mean field. Each axis gets the potential's average over the others' `density`."""
        xp, own, axes = self.own.backend.xp, self.own, range(len(self.own.shape))
        if self._once:
            if own not in _OWN_PROPAGATORS:
                _OWN_PROPAGATORS[own] = diagonalised(own)
            self._propagator, self.remainder = _OWN_PROPAGATORS[own], 0 * own.potential
        else:
            self.remainder, followed = -mean_field, own.plus(mean_field)
            parts = [followed.potential]
            if len(axes) > 1:
                total = followed.potential.reshape(own.shape)
                weights = (xp.abs(density) / xp.abs(density).sum()).reshape(own.shape)
                others = [tuple(other for other in axes if other != k) for k in axes]
                parts = [(total * weights.sum(axis=k, keepdims=True)).sum(axis=others[k]) for k in axes]
            self._propagator = Propagator.of(followed, parts)
        self.modes, self.inseparable = self._propagator.modes, self._propagator.remainder

    def apply(self, slices: Array, dt: float, orthonormal: bool = False) -> Array:
        """The slices [product, point] after `dt`. Only `orthonormal` ones can bear single precision."""
        if self._propagator is None:
            self._propagator = Propagator(self.own.plus(-self.remainder), self.modes, self.inseparable)
        dtype = np.complex64 if orthonormal and self._rough else np.complex128
        return self._propagator.whole(slices, dt, dtype)


class TrialSlices(NamedTuple):
    """A few slices [slice, point] of one particle, of joint norm 1, and their conditional potentials."""

    slices: Array
    potentials: Array


class Motion(ABC):
    """A normalised state, and how a drift and a kick change it.

    `survival` is the probability not absorbed, and `lost` the squared norm that the fits have dropped.
    """

    longest_kick = math.inf

    def __init__(self, terms: SplitHamiltonian) -> None:
        self.terms, self.hamiltonian, self.backend = terms, terms.hamiltonian, terms.hamiltonian.backend
        self.survival, self.lost = self.backend.xp.ones(()), self.backend.xp.zeros(())

    @abstractmethod
    def __len__(self) -> int:
        """The number of products."""

    @abstractmethod
    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None: ...

    @abstractmethod
    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        """Apply the couplings for `dt`, and multiply each particle's slices by its `factors` [point].

        Every second kick takes the gates `backward`, which makes the whole step symmetric in time. Each gate
        may err by `slack` in norm for each unit of time.
        """

    @abstractmethod
    def density(self, name: str) -> Array:
        """The probability of each of the particle's points."""

    @abstractmethod
    def trial_slices(self) -> dict[str, TrialSlices]: ...

    @abstractmethod
    def states(self, phase: complex) -> States: ...

    def energy(self) -> float | None:
        """⟨H₀⟩ without its constant, or None if the method does not conserve it."""
        return None

    def kinetic_energy(self) -> float:
        return 0.0


class CoherentMotion(Motion):
    """The motion of one sum of products (Eq. 30), which is fitted again after each gate."""

    state: ProductStates

    def __init__(self, terms: SplitHamiltonian, fitted: ProductStates) -> None:
        super().__init__(terms)
        self.longest_kick = min((gate.longest for gate in terms.gates), default=math.inf)
        self._accept(fitted)

    def __len__(self) -> int:
        return len(self.state.products)

    @abstractmethod
    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        """The fit of the state after one gate."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        slices, orthonormal = self.state.slices, self.state.products.orthonormal
        self.state = self.state.rotated({i: drifts[i].apply(s, dt, orthonormal) for i, s in slices.items()})

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        for gate in reversed(self.terms.gates) if backward else self.terms.gates:
            self._accept(self._couple(gate, dt, backward, slack))
        slices = {name: part * factors[name] for name, part in self.state.slices.items()}
        if self.terms.damping:
            self.replace(ProductStates.of(self.backend, slices, self.state.weights))
        else:
            self.state = self.state.rotated(slices)

    def replace(self, state: ProductStates) -> None:
        """Normalise and take a state. Its missing norm counts as absorbed, or without absorbers as lost."""
        state = state.with_unit_slices()
        if not self.terms.damping:
            self._accept(state)
            return
        kept = state.norm()[0]
        self.state, self.survival = state.reweighted(state.weights / kept**0.5), self.survival * kept

    def density(self, name: str) -> Array:
        return self.state.probabilities(name)[0]

    def trial_slices(self) -> dict[str, TrialSlices]:
        """Each particle's conditional wavefunctions, with the others at quantiles of their densities."""
        xp, state = self.backend.xp, self.state
        points, rows, found = {}, {}, {}
        for index, name in enumerate(state.slices):
            density = xp.abs(self.density(name))
            # Irrational offsets keep a quantile off the boundary between two points of a symmetric density.
            quantiles = ((xp.arange(_TRIAL_SLICES) + 0.47) / _TRIAL_SLICES + 0.618 * index) % 1
            points[name] = at = xp.searchsorted(xp.cumsum(density), quantiles * density.sum())
            rows[name] = (at[:, None] == xp.arange(len(density))) / xp.sqrt(density[at, None])
        for name, slices in state.slices_through(rows, rows).items():
            potentials = self.hamiltonian.conditional_potentials(name, points, _TRIAL_SLICES)
            found[name] = TrialSlices(slices / xp.linalg.norm(slices), potentials)
        return found

    def energy(self) -> float | None:
        one_body = sum(own.potential @ self.density(name) for name, own in self.hamiltonian.one_body.items())
        couplings = sum(mean_coupling(self.state, coupling.tables) for coupling in self.hamiltonian.couplings)
        return self.kinetic_energy() + float(one_body + couplings)

    def kinetic_energy(self) -> float:
        state, total = self.state, 0.0
        for name, own in self.hamiltonian.one_body.items():
            kinetic = state.slices[name].conj() @ own.plus(-own.potential).apply(state.slices[name]).T
            total = total + state.weights.conj() @ (state.products.gram(name) * kinetic) @ state.weights
        return float(total.real)

    def states(self, phase: complex) -> States:
        """The state times `phase`, projected on the groups' symmetry and of squared norm `survival`."""
        products = Products.of(self.backend, self.state.slices, self.hamiltonian.groups)
        state = ProductStates(products, self.state.coefficients * phase)
        scale = self.survival / state.norm() if products.groups else self.survival
        return ProductStates(products, state.coefficients * scale**0.5, self.survival[None])

    def _accept(self, fitted: ProductStates) -> None:
        """Normalise and take a fit. It projects a state of norm 1, so what its norm lacks is `lost`."""
        kept = fitted.norm()[0]
        self.lost = self.lost + self.survival * self.backend.xp.abs(1 - kept)
        self.state = fitted.reweighted(fitted.weights / kept**0.5)
