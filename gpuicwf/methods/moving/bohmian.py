"""The dynamic motion: Hermitian slices on Bohmian trajectories, with coefficients found by projection."""

from collections.abc import Callable, Mapping
from functools import partial

from gpuicwf.backend import Array
from gpuicwf.methods.moving.fitting import project
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.moments import Slices
from gpuicwf.methods.moving.motion import CoherentMotion, TrialSlices
from gpuicwf.methods.moving.one_body import Drift
from gpuicwf.methods.moving.trajectories import Trajectories
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.trajectories import BohmianEnsemble

_PROBES = 8


def guides(state: ProductStates, paths: Trajectories, velocities: str) -> Callable[[Slices], Slices]:
    """What steers the trajectories: their own slices, or the whole state's slices through their places."""
    return partial(paths.slices_through, state) if velocities == "ansatz" else lambda _: state.slices


class GuidedMotion(CoherentMotion):
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        gates: list[Gate],
        absorbs: bool,
        fitted: ProductStates,
        paths: Trajectories,
        velocities: str,
        cutoff: float,
    ) -> None:
        super().__init__(hamiltonian, gates, absorbs, fitted)
        self.paths, self.velocities, self.cutoff = paths, velocities, cutoff

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = guides(self.state, self.paths, self.velocities)
        super().drift(drifts, dt)
        self.paths.advance(before, guides(self.state, self.paths, self.velocities), dt)

    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        state = self.state
        slices = self.paths.kicked(state.slices, gate.coupling, dt)
        guess = ProductStates.of(self.backend, slices, self.backend.xp.zeros(len(state.products)))
        return project(gate.apply(state, dt, slack), guess, self.cutoff)


class IndependentMotion:
    def __init__(self, hamiltonian: Hamiltonian, slices: dict[str, Array], paths: Trajectories) -> None:
        self.hamiltonian, self.backend, self.slices, self.paths = (
            hamiltonian,
            hamiltonian.backend,
            slices,
            paths,
        )
        count = len(next(iter(slices.values())))
        self._amplitudes = self.backend.xp.full(count, count**-0.5)
        self.survival, self.lost = self.backend.xp.ones(()), self.backend.xp.zeros(())

    def __len__(self) -> int:
        return len(self._amplitudes)

    def drift(self, drifts: Mapping[str, Drift], dt: float) -> None:
        before = self.slices
        self.slices = {name: drifts[name].apply(part, dt) for name, part in before.items()}
        self.paths.advance(lambda _: before, lambda _: self.slices, dt)

    def kick(self, factors: Mapping[str, Array], dt: float, backward: bool, slack: float) -> None:
        slices = {name: part * factors[name] for name, part in self.slices.items()}
        for coupling in self.hamiltonian.couplings:
            slices = self.paths.kicked(slices, coupling, dt)
        damped = ProductStates.of(self.backend, slices, self._amplitudes).with_unit_slices()
        self.slices, self._amplitudes, self.survival = (
            damped.slices,
            damped.weights,
            (damped.weights**2).sum(),
        )

    def density(self, name: str) -> Array:
        return self.states(1).probabilities(name)[0] / self.survival

    def trial_slices(self) -> dict[str, TrialSlices]:
        few = slice(None, None, max(1, len(self) // _PROBES))
        potentials = self.paths.potentials(self.hamiltonian.couplings)
        return {
            i: TrialSlices(s[few] / len(s[few]) ** 0.5, potentials[i][few]) for i, s in self.slices.items()
        }

    def energy(self) -> float | None:
        return None

    def kinetic_energy(self) -> float:
        return 0.0

    def states(self, phase: complex) -> States:
        paths, weights = self.paths, self._amplitudes**2
        products = Products(self.backend, {}, self.slices, self.hamiltonian.groups)
        return BohmianEnsemble(products, paths.places, paths.shapes, weights)
