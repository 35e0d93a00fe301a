"""What the stepper asks of a moving basis."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from gpuicwf.backend import Array
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.moments import kinetic_energy, potential_energy
from gpuicwf.methods.moving.one_body import Drift
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates

_PROBES = 6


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
