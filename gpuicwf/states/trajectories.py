"""Ensembles of independent trajectories at one time. They have means and densities, but no wavefunction."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Protocol, Self

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import InputError
from gpuicwf.states.elements import terms_of
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import NO_WAVEFUNCTION, States, Surfaces
from gpuicwf.states.products import Products
from gpuicwf.system.grids.grid import Grid
from gpuicwf.system.grids.stencil import LagrangeStencil
from gpuicwf.system.groups import exchanges
from gpuicwf.system.operator import Coupling, LocalOperator, Operator


class TrajectoryEnsemble(States):
    """One state, made of trajectories with these `weights`."""

    has_wavefunction: ClassVar[bool] = False
    weights: Array

    def __len__(self) -> int:
        return 1

    def __getitem__(self, chosen: slice) -> Self:
        if not range(1)[chosen]:
            raise IndexError("An ensemble of trajectories is one state.")
        return self

    def single(self, index: int) -> Self:
        return self[index : index + 1]

    def norm(self) -> Array:
        return self.weights.sum()[None]

    def expect(self, operator: Operator) -> Array:
        total = operator.constant * self.norm()
        for term in terms_of(self.backend, operator):
            if len(term.factors) == 1 and not term.is_diagonal:
                ((name, factor),) = term.factors.items()
                functions, signs = self._mixture(name)
                total = total + factor.means(functions).sum(axis=0) @ signs
            else:
                total = total + self._mean(term)
        return total

    def reduced_density(self, particle: str) -> Array:
        functions, weights = self._mixture(particle)
        if bool((weights < 0).any()):
            raise InputError("Trajectories with negative weights have no density matrix. Use another method.")
        return (functions * weights[:, None] ** 0.5)[None]

    @abstractmethod
    def _mixture(self, name: str) -> tuple[Array, Array]:
        """Functions f [k, point] and weights w with the particle's ρ = Σ_k w_k f_k f_k*."""

    @abstractmethod
    def _mean(self, term: Coupling) -> Array:
        """The ensemble's mean of a term."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(NO_WAVEFUNCTION)

    overlaps = exchange = combined = slices_through = transformed = draw = _refuse
    on_grid = as_products = record = footprint = _refuse


@dataclass(frozen=True)
class BohmianEnsemble(TrajectoryEnsemble):
    """The Hermitian approximation (Eq. 29): a unit slice's square is its particle's density given the others.

    `places` are fractional grid indices, [trajectory, axis]. Results are averaged over the groups' exchanges.
    """

    products: Products
    places: dict[str, Array]
    shapes: dict[str, tuple[int, ...]]
    weights: Array

    @property
    def backend(self) -> Backend:
        return self.products.backend

    def probabilities(self, particle: str) -> Array:
        alike = exchanges(self.products.groups, [particle])
        return sum((self.weights @ self._densities(name))[None] for (name,) in alike) / len(alike)

    def pair_probabilities(self, first: str, second: str) -> Array:
        """One particle's |slice|², with the other at its trajectory's nearest point, averaged both ways."""

        def given(fixed: str, free: str) -> Array:
            there = self.backend.xp.arange(math.prod(self.shapes[fixed]))[:, None] == self._nearest(fixed)
            return (there * self.weights) @ self._densities(free)

        alike = exchanges(self.products.groups, [first, second])
        return sum((given(a, b) + given(b, a).T)[None] for a, b in alike) / (2 * len(alike))

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        """The trajectories sample ρ(R), so |χ_n|² is each one's share times ρ, with ρ from the slices."""
        xp, count, slices = self.backend.xp, len(self.weights), self.products.slices
        points, kernel = xp.zeros(count, dtype=xp.int64), xp.ones((count, 1))
        for other, size in surfaces.sizes.items():
            nearest = self._nearest(other)
            points, kernel = points * size + nearest, kernel * xp.abs(slices[other][:, nearest]) ** 2
        shares = surfaces.shares(self.backend, slices[surfaces.name] @ surfaces.basis.T, points)
        return points, self.weights[:, None] * shares, (self.weights @ kernel)[:, None] * shares

    def _mixture(self, name: str) -> tuple[Array, Array]:
        join, alike = self.backend.xp.concatenate, exchanges(self.products.groups, [name])
        weights = join([self.weights / len(alike)] * len(alike))
        return join([self.products.slices[i] for (i,) in alike]), weights

    def _mean(self, term: Coupling) -> Array:
        """Each particle in turn is integrated over its slice, with the others at their positions."""
        tables = term.tables
        alike, total = exchanges(self.products.groups, list(tables)), 0.0
        for factors in (dict(zip(names, tables.values(), strict=True)) for names in alike):
            values = {
                i: LagrangeStencil(self.backend, self.shapes[i]).values(f, self.places[i])
                for i, f in factors.items()
            }
            for name, factor in factors.items():
                others = math.prod(value for other, value in values.items() if other != name)
                total = total + self.weights @ (self._densities(name) @ factor.T * others).sum(axis=1)
        return total / (len(tables) * len(alike))

    def _nearest(self, particle: str) -> Array:
        """The flat index of the grid point nearest to each trajectory."""
        xp, index = self.backend.xp, 0
        for axis, count in enumerate(self.shapes[particle]):
            index = index * count + xp.clip(xp.rint(self.places[particle][:, axis]), 0, count - 1)
        return xp.rint(index).astype(xp.int64)

    def _densities(self, particle: str) -> Array:
        return abs(self.products.slices[particle]) ** 2


class QuantumRows(Protocol):
    """Reads the quantum particles' state in each trajectory, from `orbitals` in a form of its own."""

    backend: Backend

    def means(self, orbitals: Any, factors: Mapping[str, LocalOperator]) -> Array:
        """⟨Π_i factors[i]_l⟩ as [trajectory, l]."""

    def reduced_density(self, orbitals: Any, name: str) -> Array:
        """As `States.reduced_density`, with a state for each trajectory."""

    def pair_probabilities(self, orbitals: Any, first: str, second: str) -> Array: ...

    def on_grid(self, orbitals: Any) -> GridStates: ...


@dataclass(frozen=True)
class EhrenfestEnsemble(TrajectoryEnsemble):
    """Mean-field trajectories. Particles in `grids` are classical, at `positions` [trajectory, axis].

    A weight may be negative.
    """

    quantum: QuantumRows
    orbitals: Any
    grids: Mapping[str, Grid]
    positions: Mapping[str, Array]
    weights: Array

    @property
    def backend(self) -> Backend:
        return self.quantum.backend

    @property
    def classical(self) -> Collection[str]:
        return self.grids

    def probabilities(self, particle: str) -> Array:
        return (self.weights @ self._each(particle))[None]

    def pair_probabilities(self, first: str, second: str) -> Array:
        if first in self.grids or second in self.grids:
            return ((self._each(first).T * self.weights) @ self._each(second))[None]
        each = self.quantum.pair_probabilities(self.orbitals, first, second)
        return (self.weights @ each.reshape(len(each), -1)).reshape(1, *each.shape[1:])

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        """Each trajectory's shares are interpolated to its positions. Their histogram gives |χ_n|²."""
        self._require_quantum(surfaces.name, "adiabatic states")
        xp, count, names = self.backend.xp, len(self.weights), list(surfaces.sizes)
        own = self.quantum.on_grid(self.orbitals).reduced_density(surfaces.name)
        slices = own.reshape(-1, own.shape[-1]) @ surfaces.basis.T
        # The joint points as [those of the classical particles, those of the other quantum ones].
        joint = xp.arange(len(surfaces.coefficients)).reshape(*surfaces.sizes.values())
        joint = xp.moveaxis(joint, [names.index(name) for name in self.grids], list(range(len(self.grids))))
        joint = joint.reshape(-1, len(slices) // count)
        indices, weights = self._stencil(list(self.grids), width=4)
        shares: Array = 0.0
        for node in range(indices.shape[1]):
            found = surfaces.shares(self.backend, slices, joint[indices[:, node]].ravel())
            shares = shares + (self.weights * weights[:, node])[:, None] * found.reshape(count, -1)
        spread = (self._histogram(list(self.grids)).T @ shares).reshape(joint.size, -1)
        return joint.ravel(), spread, spread

    def _mixture(self, name: str) -> tuple[Array, Array]:
        self._require_quantum(name, "density matrix or momentum operator")
        functions = self.quantum.reduced_density(self.orbitals, name)
        weights = self.backend.xp.repeat(self.weights, functions.shape[1])
        return functions.reshape(-1, functions.shape[2]), weights

    def _mean(self, term: Coupling) -> Array:
        quantum = {name: factor for name, factor in term.factors.items() if name not in self.grids}
        values = self.quantum.means(self.orbitals, quantum) if quantum else 1.0
        for name, factor in ((i, factor) for i, factor in term.factors.items() if i in self.grids):
            if not factor.is_diagonal:
                self._require_quantum(name, "operators but functions of its position")
            indices, shares = self._stencil([name], width=4)
            values = values * (factor.values.T[indices] * shares[:, :, None]).sum(axis=1)
        return (self.weights @ values).sum()

    def _require_quantum(self, name: str, what: str) -> None:
        if name in self.grids:
            raise InputError(f"{name} is classical, so it has no {what}. Choose a quantum particle.")

    def _stencil(self, names: Sequence[str], width: int) -> tuple[Array, Array]:
        """Each trajectory's stencil in the joint grid of `names`."""
        xp, axes = self.backend.xp, [(i, k, axis) for i in names for k, axis in enumerate(self.grids[i].axes)]
        places = [xp.clip(axis.places(self.positions[i][:, k]), 0, axis.count - 1) for i, k, axis in axes]
        return LagrangeStencil(self.backend, [axis.count for _, _, axis in axes], width).at(
            xp.stack(places, axis=1)
        )

    def _histogram(self, names: Sequence[str]) -> Array:
        """Each trajectory shared among the nearest points of the joint grid, as [trajectory, point]."""
        xp, (indices, shares) = self.backend.xp, self._stencil(names, width=2)
        found = xp.zeros((len(indices), math.prod(self.grids[name].size for name in names)))
        found[xp.arange(len(indices))[:, None], indices] = shares
        return found

    def _each(self, name: str) -> Array:
        """A particle's probabilities as [trajectory, point]."""
        if name in self.grids:
            return self._histogram([name])
        return (abs(self.quantum.reduced_density(self.orbitals, name)) ** 2).sum(axis=1)
