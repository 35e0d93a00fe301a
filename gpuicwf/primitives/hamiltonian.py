"""A system's field-free Hamiltonian on the device, as one-body parts and couplings."""

import copy
import math
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.couplings import couplings_of
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.system import System


def own_hamiltonian(backend: Backend, system: System, name: str) -> GridHamiltonian:
    """A particle's kinetic energy and one-body potential."""
    return GridHamiltonian.of(
        backend, system, Operator(one_body=system.potential.one_body).among([name]), [name]
    )


class Hamiltonian:
    def __init__(self, backend: Backend, system: System, threshold: float = THRESHOLD) -> None:
        self.backend = backend
        self.constant, self.groups = system.potential.constant, system.groups
        self.one_body = {name: own_hamiltonian(backend, system, name) for name in system.particles}
        self.couplings = couplings_of(backend, system.potential, threshold)

    def without(self, name: str, point: int | None = None) -> "Hamiltonian":
        """The other particles, alone or with this one held at a grid point. Its own terms are left out."""
        rest = copy.copy(self)
        rest.one_body = {other: own for other, own in self.one_body.items() if other != name}
        rest.couplings = [coupling for coupling in self.couplings if name not in coupling.factors]
        for coupling in (c for c in self.couplings if name in c.factors and point is not None):
            (first, factor), *more = ((i, f) for i, f in coupling.factors.items() if i != name)
            scaled = factor * coupling.factors[name][:, point, None]
            if more:
                rest.couplings.append(Coupling({first: scaled, **dict(more)}))
            else:
                rest.one_body[first] = rest.one_body[first].plus(scaled.sum(axis=0))
        return rest

    def partners(self, name: str) -> list[str]:
        coupled = {other for c in self.couplings if name in c.factors for other in c.factors}
        return [other for other in self.one_body if other in coupled and other != name]

    def mean_potential(self, name: str, densities: Mapping[str, Array]) -> Array:
        """The couplings felt by one particle, averaged over the others' densities."""
        total = self.backend.xp.zeros(self.one_body[name].size)
        for coupling in self.couplings:
            if name in coupling.factors:
                means = (f @ densities[other] for other, f in coupling.factors.items() if other != name)
                total += math.prod(means) @ coupling.factors[name]
        return total

    def product_energy(self, orbitals: Mapping[str, Array]) -> float:
        """⟨H⟩ in one product of normalised orbitals, without the constant."""
        xp = self.backend.xp
        total = sum(xp.vdot(o, self.one_body[name].apply(o[None])[0]).real for name, o in orbitals.items())
        for coupling in self.couplings:
            means = [factor @ xp.abs(orbitals[name]) ** 2 for name, factor in coupling.factors.items()]
            total += xp.stack(means).prod(axis=0).sum()
        return float(total)

    def conditional_potentials(self, name: str, points: Mapping[str, Array], count: int) -> Array:
        """The couplings felt by one particle, (count, n), with the others at the given grid indices."""
        backend, xp = self.backend, self.backend.xp
        total = xp.zeros((count, self.one_body[name].size))
        for coupling in self.couplings:
            if name in coupling.factors:
                others = {other: f for other, f in coupling.factors.items() if other != name}
                offsets = np.cumsum([0, *(f.shape[1] for f in others.values())])[:-1]
                shifted = zip(others, offsets.tolist(), strict=True)
                columns = xp.stack([backend.to_device(points[i]) + offset for i, offset in shifted], axis=1)
                side_by_side = xp.concatenate(list(others.values()), axis=1)
                backend.fused.conditional_potentials(
                    total, coupling.factors[name], side_by_side, columns.astype(np.int64)
                )
        return total
