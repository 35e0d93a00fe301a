"""A system's field-free Hamiltonian on the device, as one-body parts and couplings."""

import copy
import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.elements import ReducedOperator, couplings_of, with_one_body
from gpuicwf.states.products import Products
from gpuicwf.system.operator import Coupling
from gpuicwf.system.system import System


def own_hamiltonian(backend: Backend, system: System, name: str, centre: bool = True) -> GridHamiltonian:
    """A particle's kinetic energy and one-body terms, with `centre` less any large constant in them."""
    potential = system.centred_potential if centre else system.potential
    return GridHamiltonian.of(backend, system, potential.among([name]), [name])


class Hamiltonian:
    """H = constant + Σ_i one_body[i] + Σ couplings (Eq. 2), with pair tables factorised to `threshold`.

    `scale` is the system's energy scale. With `centre`, large constants in the tables join `constant`.
    """

    def __init__(
        self, backend: Backend, system: System, threshold: float | None = None, centre: bool = True
    ) -> None:
        self.backend, self.scale = backend, system.energy_scale
        self.operator = operator = system.centred_potential if centre else system.potential
        self.constant, self.groups = operator.constant, system.groups
        self.one_body = {name: own_hamiltonian(backend, system, name, centre) for name in system.particles}
        couplings = couplings_of(backend, operator, threshold or THRESHOLD * self.scale)
        self.couplings = [coupling for coupling in couplings if len(coupling.factors) > 1]

    @property
    def potentials(self) -> list[dict[str, Array]]:
        """The tables of the couplings that are functions of the positions. They guide the sampling."""
        return [coupling.tables for coupling in self.couplings if coupling.is_diagonal]

    @property
    def matrices(self) -> list[Coupling]:
        """The other couplings."""
        return [coupling for coupling in self.couplings if not coupling.is_diagonal]

    def reduced(self, products: Products) -> ReducedOperator:
        """H in the small bases of some products, from which their matrix elements (Eq. 14) follow."""
        backend, bases = self.backend, products.bases
        one_body = {
            i: backend.brackets(basis, self.one_body[i].apply(basis))[None] for i, basis in bases.items()
        }
        unit = backend.xp.eye(max(map(len, bases.values())))[None]
        couplings = ReducedOperator.of_couplings(products, self.couplings).terms
        terms = with_one_body(couplings, one_body, lambda i: unit[:, : len(bases[i]), : len(bases[i])])
        return ReducedOperator(
            self.constant, [{i: joined(backend, p) for i, p in own.items()} for own in terms]
        )

    def on_host(self) -> "Hamiltonian | None":
        """A copy on NumPy, if all its terms but the kinetic ones are functions of the positions."""
        if self.matrices or any(own.matrices for own in self.one_body.values()):
            return None
        moved, download = copy.copy(self), self.backend.to_host
        moved.backend, moved.one_body = Backend(), {}
        moved.couplings = [Coupling.of({i: download(f) for i, f in own.items()}) for own in self.potentials]
        for name, own in self.one_body.items():
            kinetic, angles = list(map(download, own.kinetic)), own.angles and list(map(download, own.angles))
            moved.one_body[name] = dataclasses.replace(
                own, backend=moved.backend, kinetic=kinetic, potential=download(own.potential), angles=angles
            )
        return moved

    def without(self, name: str, point: int | None = None) -> "Hamiltonian":
        """H of the other particles, alone or with `name` clamped at a grid `point`, less its own terms."""
        rest = copy.copy(self)
        rest.one_body = {other: own for other, own in self.one_body.items() if other != name}
        rest.couplings = [coupling for coupling in self.couplings if name not in coupling.factors]
        for coupling in (c for c in self.couplings if name in c.factors and point is not None):
            (first, factor), *more = ((i, f) for i, f in coupling.tables.items() if i != name)
            scaled = factor * coupling.tables[name][:, point, None]
            if more:
                rest.couplings.append(Coupling.of({first: scaled, **dict(more)}))
            else:
                rest.one_body[first] = rest.one_body[first].plus(scaled.sum(axis=0))
        return rest

    def partners(self, name: str) -> list[str]:
        """The particles that a function of the positions couples to `name`."""
        coupled = {other for tables in self.potentials if name in tables for other in tables}
        return [other for other in self.one_body if other in coupled and other != name]

    def mean_potential(self, name: str, densities: Mapping[str, Array]) -> Array:
        """The Hartree potential [point] of one particle, from the others' probabilities [point]."""
        total = self.backend.xp.zeros(self.one_body[name].size)
        for tables in self.potentials:
            if name in tables:
                means = (f @ densities[other] for other, f in tables.items() if other != name)
                total += math.prod(means) @ tables[name]
        return total

    def in_mean_field(
        self, name: str, densities: Mapping[str, Array], mixtures: Mapping[str, Array]
    ) -> GridHamiltonian:
        """One particle's Hartree operator. Matrices take the others' ρ = Σ_k |f_k⟩⟨f_k| from `mixtures`."""
        own = self.one_body[name].plus(self.mean_potential(name, densities))
        for factors in (coupling.factors for coupling in self.matrices if name in coupling.factors):
            means = (f.means(mixtures[other]).sum(axis=1) for other, f in factors.items() if other != name)
            own = own.plus_operators(name, factors[name], math.prod(means))
        return own

    def product_energy(self, orbitals: Mapping[str, Array]) -> float:
        """⟨H⟩ in one product of normalised orbitals, without the constant."""
        xp = self.backend.xp
        total = sum(xp.vdot(o, self.one_body[name].apply(o[None])[0]).real for name, o in orbitals.items())
        for coupling in self.couplings:
            means = [factor.means(orbitals[name][None]) for name, factor in coupling.factors.items()]
            total += xp.stack(means).prod(axis=0).sum()
        return float(total)

    def conditional_potentials(self, name: str, points: Mapping[str, Array], count: int) -> Array:
        """The couplings' part of W^α (Eq. 8) as [sample, point], with the others at the grid `points`."""
        backend, xp = self.backend, self.backend.xp
        total = xp.zeros((count, self.one_body[name].size))
        for tables in self.potentials:
            if name in tables:
                others = {other: f for other, f in tables.items() if other != name}
                offsets = np.cumsum([0, *(f.shape[1] for f in others.values())])[:-1]
                shifted = zip(others, offsets.tolist(), strict=True)
                columns = joined(
                    backend, [backend.to_device(points[i][:, None] + k) for i, k in shifted], axis=1
                )
                partners = joined(backend, list(others.values()), axis=1)
                backend.fused.conditional_potentials(total, tables[name], partners, columns)
        return total
