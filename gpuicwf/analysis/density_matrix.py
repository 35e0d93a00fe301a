"""The one-body density matrix ρ(x, x′) of a particle or a family, with its eigenvalues and eigenfunctions."""

from typing import Any

import numpy as np

from gpuicwf.analysis.measurement import (
    NATURAL_ORBITAL,
    ArrayLayout,
    Measurement,
    grid_coordinates,
    identical_sets,
    listed_particles,
    representatives,
)
from gpuicwf.analysis.observables import density_dimension
from gpuicwf.backend import Array
from gpuicwf.formula.units import PURE
from gpuicwf.states.interface import States
from gpuicwf.system.system import System

OCCUPATION, ENTROPY, ORBITAL = "occupation_", "entropy_", "orbital"
_MOST_OCCUPATIONS = 1024
# An orbital with less than this share of the first one's occupation is rounding.
_EMPTY = 1e-12
# An entry is large from this share of the largest on. The largest itself may have a twin of the other sign.
LARGE = 0.61


def density_factors(system: System, states: States, name: str) -> Array:
    """F[state, k, point] with ρ(x, x′) = Σ_k F_k(x) F_k*(x′). Its trace is the count times the norm."""
    factors = [len(own) ** 0.5 * states.reduced_density(own[0]) for own in identical_sets(system, name)]
    return states.backend.xp.concatenate(factors, axis=1)


def _occupations(system: System, states: States, name: str) -> Array:
    """ρ's eigenvalues as [state, orbital], falling."""
    xp, rows = states.backend.xp, density_factors(system, states, name)
    rows = rows if rows.shape[1] <= rows.shape[2] else rows.transpose(0, 2, 1)
    return xp.maximum(states.backend.linalg.eigvalsh(rows @ rows.conj().transpose(0, 2, 1))[:, ::-1], 0.0)


def _roots_of_weights(system: System, states: States, name: str) -> Array:
    return states.backend.to_device(np.sqrt(system.volumes(system.members_of(name)[:1])))


class DensityMatrices(Measurement):
    def __init__(self, system: System, given: Any) -> None:
        super().__init__(system, listed_particles(system, given, "density_matrices"))
        for name in self.listed:
            axes = grid_coordinates(system, name) | grid_coordinates(system, name, "'")
            dimension = density_dimension(system, system.members_of(name)[:1])
            self.layouts[label := f"density_matrix_{name}"] = ArrayLayout(dimension, axes)
            self.shows[label] = representatives(system, name)

    def measure(self, states: States) -> dict[str, Array]:
        found = {}
        for name in self.listed:
            rows = density_factors(self.system, states, name) / _roots_of_weights(self.system, states, name)
            found[f"density_matrix_{name}"] = rows.transpose(0, 2, 1) @ rows.conj()
        return found


class NaturalOccupations(Measurement):
    def __init__(self, system: System, given: Any) -> None:
        super().__init__(system, listed_particles(system, given, "occupations"))
        sizes = [system.particles[system.members_of(name)[0]].grid.size for name in self.listed]
        # One axis serves all.
        self._count = min(max(sizes, default=0), _MOST_OCCUPATIONS)
        self.layouts = {OCCUPATION + name: ArrayLayout(PURE, {ORBITAL: self._count}) for name in self.listed}

    def measure(self, states: States) -> dict[str, Array]:
        found = {}
        for name in self.listed:
            values = _occupations(self.system, states, name)[:, : self._count]
            found[OCCUPATION + name] = states.backend.xp.zeros((len(states), self._count))
            found[OCCUPATION + name][:, : values.shape[1]] = values
        return found


class Entropies(Measurement):
    """S = −Σ p ln p, with the occupations scaled to a sum of 1: one particle's entanglement with the rest."""

    def __init__(self, system: System, given: Any) -> None:
        super().__init__(system, listed_particles(system, given, "entropies"))
        self.layouts = {ENTROPY + name: ArrayLayout(PURE) for name in self.listed}

    def measure(self, states: States) -> dict[str, Array]:
        xp, found = states.backend.xp, {}
        for name in self.listed:
            values = _occupations(self.system, states, name)
            shares = values / xp.maximum(values.sum(axis=1, keepdims=True), 1e-300)
            found[ENTROPY + name] = abs((shares * xp.log(xp.maximum(shares, 1e-300))).sum(axis=1))
        return found


class NaturalOrbitals(Measurement):
    """The `count` most occupied, with unit norm and their first large value positive. Empty ones are zero."""

    def __init__(self, system: System, names: Any, count: int) -> None:
        super().__init__(system, {"of": listed_particles(system, names, "orbitals"), "count": count})
        for name in self.listed["of"]:
            _, length = density_dimension(system, system.members_of(name)[:1])
            axes: dict[str, Any] = {NATURAL_ORBITAL: count, **grid_coordinates(system, name)}
            self.layouts[label := f"orbital_{name}"] = ArrayLayout((0, length / 2), axes)
            self.shows[label] = representatives(system, name)

    def measure(self, states: States) -> dict[str, Array]:
        xp, count, found = states.backend.xp, self.listed["count"], {}
        for name in self.listed["of"]:
            _, roots, rows = states.backend.linalg.svd(
                density_factors(self.system, states, name), full_matrices=False
            )
            rows = rows[:, :count] * (roots[:, :count] ** 2 > _EMPTY * roots[:, :1] ** 2)[:, :, None]
            is_large = abs(rows) > LARGE * abs(rows).max(axis=2, keepdims=True)
            lead = (rows * (is_large & (xp.cumsum(is_large, axis=2) == 1))).sum(axis=2, keepdims=True)
            rows = rows * (lead.conj() / xp.maximum(abs(lead), 1e-300))
            found[label := f"orbital_{name}"] = xp.zeros((len(states), count, rows.shape[2]), rows.dtype)
            found[label][:, : rows.shape[1]] = rows / _roots_of_weights(self.system, states, name)
        return found
