"""The two parts of a split step, one-body drifts and coupling kicks, and how they move a state."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from gpuicwf.backend import Array
from gpuicwf.backend.pointwise import over_root
from gpuicwf.methods.moving.fitting import mean_coupling
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.stages import Stage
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
# Shared by the runs of one call, and dropped with its tables.
_OWN_PROPAGATORS = weakref.WeakKeyDictionary[GridHamiltonian, Propagator]()
_TRIAL_SLICES = 6
# The amplitudes of the potential's drives are at most 2, and below this they are rounding.
_OFF, _STRONGEST = 1e-14, 2.0


class SplitHamiltonian:
    """H(t) = H₀ + Σ_k f_k(t) O_k − iΓ: the one-body tables of O_k and Γ by particle, the rest in `stages`.

    Each of those has one of the `gates`.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, stages: list[Stage], gates: list[Gate], system: System
    ) -> None:
        self.hamiltonian, self.stages, self.gates = hamiltonian, stages, gates
        operators = [system.absorbers, *(system.drives.operators if system.drives else ())]
        tables = ({i: hamiltonian.backend.to_device(t) for i, t in o.one_body.items()} for o in operators)
        self.damping, *self.drives = tables

    def one_body(self, name: str, potential: Array, amplitudes: list[float]) -> Array:
        """potential + Σ_k f_k O_k − iΓ, for one particle. An empty list of `amplitudes` is no drive."""
        for amplitude, tables in zip(amplitudes, self.drives, strict=False):
            if name in tables:
                potential = potential + amplitude * tables[name]
        return potential - 1j * self.damping[name] if name in self.damping else potential

    def acting(self, amplitudes: list[float], backward: bool = False) -> list[tuple[Stage, Gate, float]]:
        """The stages that are switched on, in the order of a kick, with their gates and strengths."""
        every = [(s, gate, s.strength(amplitudes)) for s, gate in zip(self.stages, self.gates, strict=True)]
        return [entry for entry in every[:: -1 if backward else 1] if abs(entry[2]) > _OFF]


class Drift:
    """exp(−ih dt) for one particle in its own potential and the mean field, which `remainder` takes back.

    The kicks apply `remainder` with the couplings: the splitting errs with the square of their net force.
    On one axis, or between walls, a drift is exact. Else it is split in turn, with kicks by Simpson's rule.
    In a magnetic field, or with matrices, the axes do not commute, and a Chebyshev series does the work.
    """

    def __init__(self, own: GridHamiltonian) -> None:
        long_line = len(own.shape) == 1 and own.size > _LONGEST_FOLLOWING_AXIS
        self.own, self._once = own, long_line or needs_matrix(own)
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

    def apply(self, slices: Array, dt: float) -> Array:
        """The slices [product, point] after `dt`."""
        if self._propagator is None:
            self._propagator = Propagator(self.own.plus(-self.remainder), self.modes, self.inseparable)
        return self._propagator.whole(slices, dt)


class TrialSlices(NamedTuple):
    """A few slices [slice, point] of one particle, of joint norm 1, and their conditional potentials.

    `potentials` are those of H₀'s functions. Each of the `others` has a stage's, in its basis.
    """

    slices: Array
    potentials: Array
    others: list[tuple[Stage, Array]]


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
    def kick(
        self, factors: Mapping[str, Array], amplitudes: list[float], dt: float, backward: bool, slack: float
    ) -> None:
        """Apply the stages for `dt` under the drives' `amplitudes`, and each particle's `factors` [point].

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

    def drive_means(self) -> Array:
        """⟨O_k⟩ as [k], if there is an `energy`."""
        raise NotImplementedError


class CoherentMotion(Motion):
    """The motion of one sum of products (Eq. 30), which is fitted again after each gate."""

    state: ProductStates

    def __init__(self, terms: SplitHamiltonian, fitted: ProductStates) -> None:
        super().__init__(terms)
        self.longest_kick = min(
            (
                gate.longest / (1 if stage.drive is None else _STRONGEST)
                for stage, gate in zip(terms.stages, terms.gates, strict=True)
            ),
            default=math.inf,
        )
        self._accept(fitted)

    def __len__(self) -> int:
        return len(self.state.products)

    @abstractmethod
    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        """The fit of the state after one gate."""

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        self.state = self.state.rotated({i: drifts[i].apply(s, dt) for i, s in self.state.slices.items()})

    def kick(
        self, factors: Mapping[str, Array], amplitudes: list[float], dt: float, backward: bool, slack: float
    ) -> None:
        # The factors commute with functions of the positions, and otherwise are the last of the stages.
        is_first = backward and any(stage.rotations for stage in self.terms.stages)
        if is_first:
            self._multiply(factors)
        for stage, gate, strength in self.terms.acting(amplitudes, backward):
            self.state = stage.rotated(self.state)
            if len(tables := stage.coupling.tables) > 1:
                self._accept(self._couple(gate, strength * dt, backward, slack))
            else:
                phases = {
                    i: self.backend.xp.exp(-1j * strength * dt * table[0]) for i, table in tables.items()
                }
                self.state = self.state.rotated(
                    {i: s * phases.get(i, 1) for i, s in self.state.slices.items()}
                )
            self.state = stage.rotated(self.state, back=True)
        if not is_first:
            self._multiply(factors)

    def _multiply(self, factors: Mapping[str, Array]) -> None:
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
            points[name] = at = self._quantiles(density, index)
            rows[name] = (at[:, None] == xp.arange(len(density))) / xp.sqrt(density[at, None])
        others: dict[str, list[tuple[Stage, Array]]] = {name: [] for name in points}
        for stage in (stage for stage in self.terms.stages if stage.rotations or stage.drive is not None):
            # An operator on a partner has one of its eigenvalues, as its position has one of its points.
            rotated, tables = stage.rotated(state), stage.coupling.tables
            densities = {name: xp.abs(rotated.probabilities(name)[0]) for name in stage.rotations}
            at = points | {
                name: self._quantiles(own, k) for k, (name, own) in enumerate(densities.items(), 7)
            }
            for name, table in tables.items():
                values = (own[:, at[other]].T for other, own in tables.items() if other != name)
                others[name].append((stage, math.prod(values, start=xp.ones((1, len(table)))) @ table))
        for name, slices in state.slices_through(rows, rows).items():
            potentials = self.hamiltonian.conditional_potentials(name, points, _TRIAL_SLICES)
            found[name] = TrialSlices(slices / xp.linalg.norm(slices), potentials, others[name])
        return found

    def _quantiles(self, density: Array, turn: int) -> Array:
        xp = self.backend.xp
        # Irrational offsets keep a quantile off the boundary between two points of a symmetric density.
        quantiles = ((xp.arange(_TRIAL_SLICES) + 0.47) / _TRIAL_SLICES + 0.618 * turn) % 1
        return xp.searchsorted(xp.cumsum(density), quantiles * density.sum())

    def energy(self) -> float | None:
        one_body = sum(own.potential @ self.density(name) for name, own in self.hamiltonian.one_body.items())
        return self.kinetic_energy() + float(one_body + self._mean_of_stages(None))

    def drive_means(self) -> Array:
        xp, drives = self.backend.xp, self.terms.drives
        densities = {name: self.density(name) for name in set().union(*drives)}
        means = (sum((t @ densities[i] for i, t in tables.items()), xp.zeros(())) for tables in drives)
        return xp.stack([mean + self._mean_of_stages(k) for k, mean in enumerate(means)])

    def _mean_of_stages(self, drive: int | None) -> Array:
        stages = (stage for stage in self.terms.stages if stage.drive == drive)
        state = self._fewest()
        return sum(mean_coupling(stage.rotated(state), stage.coupling.tables) for stage in stages)

    def kinetic_energy(self) -> float:
        state, means = self._fewest(), []
        for name, own in self._kinetic.items():
            part = state.slices[name]
            means.append(state.mean_of(self.backend.brackets(part, own.apply(part)), name))
        return float(sum(means[1:], means[0]))

    @cached_property
    def _kinetic(self) -> dict[str, GridHamiltonian]:
        return {name: own.plus(-own.potential) for name, own in self.hamiltonian.one_body.items()}

    def _fewest(self) -> ProductStates:
        """The state, for measuring. Of two particles, it needs no more products than either has points."""
        sizes = [part.shape[1] for part in self.state.slices.values()]
        if len(sizes) != 2 or len(self) <= min(sizes):
            return self.state
        small, large = sorted(self.state.slices, key=lambda name: self.state.slices[name].shape[1])
        rest = (self.state.slices[small].T * self.state.weights) @ self.state.slices[large]
        weights, units = self.backend.fused.unit_rows(rest)
        slices = {small: self.backend.xp.eye(len(rest), dtype=complex), large: units}
        return ProductStates.of(self.backend, {name: slices[name] for name in self.state.slices}, weights)

    def states(self, phase: complex) -> States:
        """The state times `phase`, projected on the groups' symmetry and of squared norm `survival`."""
        fewest = self._fewest()
        products = Products.of(self.backend, fewest.slices, self.hamiltonian.groups)
        state = ProductStates(products, fewest.coefficients * phase)
        scale = self.survival / state.norm() if products.groups else self.survival
        return ProductStates(products, state.coefficients * scale**0.5, self.survival[None])

    def _accept(self, fitted: ProductStates) -> None:
        """Normalise and take a fit. It projects a state of norm 1, so what its norm lacks is `lost`."""
        kept = fitted.norm()[0]
        self.lost = self.backend.pointwise(lambda a, b, c: a + b * abs(1 - c), self.lost, self.survival, kept)
        self.state = fitted.reweighted(self.backend.pointwise(over_root, fitted.weights, kept))
