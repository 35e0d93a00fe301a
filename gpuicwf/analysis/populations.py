"""Adiabatic populations P_n and the decoherence indicator D_nm."""

import math

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.formula.units import Dimension
from gpuicwf.primitives.adiabatic import adiabatic_states, partners_of, require_room
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.trajectories import CUBIC, BohmianEnsemble, EhrenfestEnsemble
from gpuicwf.system.system import System

_CHUNK_ELEMENTS = 2**22
# The population that may lie where a surface is not well defined.
_NOTICEABLE = 1e-3


class Populations:
    """With χ_n(R) = ⟨Φ_n(R)|Ψ⟩ over all other particles R: P_n = ∫|χ_n|², and D_nm = ∫|χ_n|²|χ_m|²."""

    def __init__(self, context: Context, system: System, name: str, count: int) -> None:
        self.backend, self.name = context.backend, name
        grids = {other: particle.grid for other, particle in system.particles.items() if other != name}
        self._sizes = {other: grid.size for other, grid in grids.items()}
        self._cell = math.prod(grid.cell for grid in grids.values())
        joint = math.prod(map(float, self._sizes.values()))
        require_room(context, system, name, count, joint, "Use fewer points, or leave out populations.")
        partners = partners_of(system, name)
        shape = [size if other in partners else 1 for other, size in self._sizes.items()]
        points = {i: at.ravel() for i, at in zip(grids, np.indices(shape), strict=True) if i in partners}
        with context.stage("adiabatic states"):
            states = adiabatic_states(self.backend, system, name, count, points)
        rows = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), [*self._sizes.values()]).flatten()
        # Both are bras.
        self._basis = states.basis.conj()
        self._coefficients = states.coefficients.conj()[self.backend.to_device(rows)]
        tied = np.stack([states.degenerate(level)[rows] for level in range(count)], axis=1)
        self._tied = self.backend.to_device(1.0 * tied)

    def measure(self, context: Context, states: States) -> tuple[Array, Array]:
        """Shapes (states, count) and (states, count, count)."""
        xp = self.backend.xp
        found = [self._of_one(states[k : k + 1]) for k in range(len(states))]
        populations, coherences, ambiguous = (xp.stack(list(column)) for column in zip(*found, strict=True))
        if float(ambiguous.max()) > _NOTICEABLE:
            context.warn(
                f"Some populated surfaces of {self.name} are degenerate, so only the sum of their "
                "populations has a meaning."
            )
        return populations, coherences / self._cell

    def _of_one(self, state: States) -> tuple[Array, Array, Array]:
        if isinstance(state, BohmianEnsemble):
            return self._of_swarm(state)
        if isinstance(state, EhrenfestEnsemble):
            return self._of_bundle(state)
        shares = self._shares(self._coefficients, self._in_basis(state))
        return shares.sum(axis=0), shares.T @ shares, (shares * self._tied).sum()

    def _shares(self, coefficients: Array, slices: Array) -> Array:
        return self.backend.xp.abs(self.backend.matmul(coefficients, slices[:, :, None])[:, :, 0]) ** 2

    def _in_basis(self, state: States) -> Array:
        """Ψ with shape (joint positions of the others, adiabatic basis)."""
        backend, xp = self.backend, self.backend.xp
        if isinstance(state, GridStates):
            full = state.amplitudes.reshape(*state.sizes.values())
            leading = xp.moveaxis(full, list(state.sizes).index(self.name), 0)
            return backend.matmul(self._basis, leading.reshape(len(leading), -1)).T
        assert isinstance(state, ProductStates)
        state = state.expanded()
        bases, slices = state.products.bases, state.products.slices
        own = state.coefficients * (slices[self.name] @ backend.matmul(self._basis, bases[self.name].T).T)
        total, chunk = 0.0, max(1, _CHUNK_ELEMENTS // len(self._coefficients))
        for start in range(0, len(own), chunk):
            rows = slice(start, start + chunk)
            joint = xp.ones((len(own[rows]), 1))
            for other in self._sizes:
                part = slices[other][rows] @ bases[other]
                joint = (joint[:, :, None] * part[:, None, :]).reshape(len(joint), -1)
            total = total + backend.matmul(joint.T, own[rows])
        return total

    def _of_swarm(self, swarm: BohmianEnsemble) -> tuple[Array, Array, Array]:
        """The trajectories sample ρ(R), so D_nm is their mean of p_n p_m ρ, with ρ from the slices."""
        xp, count = self.backend.xp, len(swarm.weights)
        rows, kernel = xp.zeros(count, dtype=xp.int64), xp.ones((count, 1))
        for other, size in self._sizes.items():
            nearest = swarm.nearest(other)
            rows, kernel = rows * size + nearest, kernel * xp.abs(swarm.slices[other][:, nearest]) ** 2
        shares = self._shares(self._coefficients[rows], swarm.slices[self.name] @ self._basis.T)
        weighted = swarm.weights[:, None] * shares
        coherence = (weighted.T * (swarm.weights @ kernel)) @ shares
        return weighted.sum(axis=0), coherence, (weighted * self._tied[rows]).sum()

    def _of_bundle(self, bundle: EhrenfestEnsemble) -> tuple[Array, Array, Array]:
        """Each trajectory's shares are interpolated to its positions. Their histogram gives |χ_n|²."""
        if self.name in bundle.grids:
            raise InputError(
                f"{self.name} is classical, so it has no adiabatic states. Choose a quantum particle."
            )
        xp, states, names = self.backend.xp, bundle.on_grid(), list(self._sizes)
        own = xp.moveaxis(
            states.amplitudes.reshape(-1, *states.sizes.values()), 1 + [*states.sizes].index(self.name), -1
        )
        slices = own.reshape(-1, own.shape[-1]) @ self._basis.T
        # The joint positions as (those of the classical particles, those of the other quantum ones).
        joint = xp.arange(len(self._coefficients)).reshape(*self._sizes.values())
        joint = xp.moveaxis(
            joint, [names.index(name) for name in bundle.grids], list(range(len(bundle.grids)))
        )
        joint = joint.reshape(-1, len(slices) // len(states))
        indices, weights = bundle.stencil(list(bundle.grids), CUBIC)
        shares: Array = 0.0
        for node in range(indices.shape[1]):
            found = self._shares(self._coefficients[joint[indices[:, node]].ravel()], slices)
            shares = shares + (bundle.weights * weights[:, node])[:, None] * found.reshape(len(states), -1)
        spread = (bundle.histogram(list(bundle.grids)).T @ shares).reshape(joint.size, -1)
        return spread.sum(axis=0), spread.T @ spread, (spread * self._tied[joint.ravel()]).sum()


def coherence_dimension(system: System, name: str) -> Dimension:
    """D_nm is a density in all coordinates but those of the particle `name`."""
    return 0, -sum(len(p.grid.axes) for other, p in system.particles.items() if other != name)
