"""Refinement for a run in time when one particle is much slower than the rest, as a nucleus is.

Such a run fills dozens of vibrational levels, and a product fitted to one is of little use to the next. They
do share the states of the rest at each position of the slow particle, so those are grown instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.subspaces import new_directions
from gpuicwf.methods.hartree import solve_mean_fields
from gpuicwf.methods.static.contracted import Factors, Sites
from gpuicwf.methods.static.contracted_route import ContractedRoute
from gpuicwf.methods.static.grower import Grower
from gpuicwf.methods.static.refinement import RefinementWeights, shared_out
from gpuicwf.methods.static.sampling import configuration_products, draw_points
from gpuicwf.primitives.hamiltonian import Hamiltonian

# A particle is slow if its levels lie this much closer than those of any other.
_SLOW = 0.15
# The kinetic energy that the sites span at first, in the slow particle's level spacings.
FIRST_REACH = 16
# At first: points at which the rest is solved, states that are improved there, and states at each site.
_PLACES, _SURFACES, _LOCAL = 6, 5, 8
_MOST_SURFACES = 32
_PRODUCTS_PER_STATE = 6
# The population from which a surface is improved, and the powers of populations by which work is shared.
_POPULATED = 1e-5
_EVENNESS, _SITE_EVENNESS = 0.2, 0.1


def slow_particle(grower: Grower) -> str | None:
    """The name of the slow particle, if there is one and its sites leave room for a few states each."""
    gaps = grower.corrections.gaps
    name, *others = sorted(gaps, key=gaps.__getitem__)
    if not others or grower.hamiltonian.matrices or grower.hamiltonian.one_body[name].matrices:
        return None
    if gaps[name] > _SLOW * gaps[others[0]]:
        return None
    sites = Sites.count(grower.hamiltonian.one_body[name], FIRST_REACH * gaps[name])
    return name if sites * _LOCAL <= grower.limits.most else None


class Occupancy(NamedTuple):
    """Where a run goes, on the host: the slow particle's `density` relative to its peak, the probability of
    the sites' `fast` waves, and the `populations` [site, local state].
    """

    density: list[float]
    fast: float
    populations: np.ndarray

    @classmethod
    def of(cls, route: ContractedRoute, wanted: RefinementWeights) -> "Occupancy":
        backend, basis = route.backend, route.basis
        chosen = np.flatnonzero(wanted.weights > 1e-8 * wanted.weights.max())
        scales = backend.to_device(np.sqrt(wanted.weights[chosen]))
        columns = route.vectors[:, backend.to_device(chosen)] * scales
        amplitudes, sites = basis.amplitudes(columns).reshape(len(basis.local), -1), basis.factors.sites
        reduced = amplitudes @ amplitudes.conj().T
        density = backend.to_host((reduced @ sites.functions * sites.functions).real.sum(axis=0))
        return cls(
            np.maximum(density / density.max(), 1e-7).tolist(),
            float((sites.fast @ reduced * sites.fast).real.sum()),
            backend.to_host((abs(basis.by_site(columns)) ** 2).sum(axis=2)),
        )


class BySites:
    """A `Refiner` that grows the states of the rest, with the slow particle clamped at a few points."""

    def __init__(self, whole: Grower, slow: str, route_on: Callable[[Any], Any]) -> None:
        self.hamiltonian, self.slow, self.backend = whole.hamiltonian, slow, whole.backend
        self.route_on, self._reach = route_on, FIRST_REACH * whole.corrections.gaps[slow]
        self._places, self._surfaces, self._local = _PLACES, _SURFACES, float(_LOCAL)
        self._density = [1.0] * self.hamiltonian.one_body[slow].size
        rest = self.hamiltonian.without(slow)
        self.grower = Grower(whole.context, rest, whole.field.without(slow), whole.limits)
        for clamped in self._clamped(_PLACES):
            with whole.context.stage("mean field"):
                fields = solve_mean_fields(clamped, _LOCAL, dict.fromkeys(clamped.one_body))
            for field in fields:
                self.grower.add(configuration_products(self.backend, field, _LOCAL), roughly=True)
        self.head_start = _PLACES * _SURFACES * _PRODUCTS_PER_STATE
        self._improve(np.ones(_SURFACES), self.head_start)

    @property
    def point(self) -> int:
        """Where the slow particle was last clamped for the grower."""
        return self._point

    @point.setter
    def point(self, point: int) -> None:
        self._point = point
        self.grower.move_to(self.hamiltonian.without(self.slow, point))

    def first(self) -> ContractedRoute:
        grower, xp = self.grower, self.backend.xp
        local, span = min(math.ceil(self._local), len(grower.basis)), xp.zeros((0, len(grower.basis)))
        # Improved states enter the span to the tolerance. Those above only serve to correct them.
        improved = 0.05 * min(1.0, grower.limits.tolerance / self.hamiltonian.scale) ** 0.5
        floors = np.where(np.arange(local) < self._surfaces, improved, 0.05)
        floors = self.backend.to_device(floors[:, None])
        for clamped in self._clamped(self._places):
            with grower.context.stage("conditional states"):
                states = self.backend.eigh_lowest(grower.basis.under(clamped).matrix, local)[1]
                span = xp.concatenate([span, new_directions(self.backend, states / floors, span, 1.0)])
        sites = Sites.up_to(self.hamiltonian.one_body[self.slow], self._reach)
        density = self.backend.to_host(sites.functions) ** 2 @ self._density
        counts = local * (density / density.max()) ** _SITE_EVENNESS
        counts *= min(1.0, grower.limits.most / counts.sum())
        factors = Factors(self.slow, sites, grower.basis, span.T)
        return self.route_on((factors, np.ceil(counts - 1e-6).astype(int).tolist()))

    def refined(
        self, route: ContractedRoute, wanted: RefinementWeights, typical: float, effort: int
    ) -> ContractedRoute:
        occupancy = Occupancy.of(route, wanted)
        if occupancy.fast * self._reach > self.grower.limits.tolerance:
            self._reach *= 1.4
        self._density, populations = occupancy.density, occupancy.populations.sum(axis=0)
        # A surface matters as much as any above it, which it would disturb in passing.
        shares = np.append(np.maximum.accumulate(populations[::-1])[::-1], 0.0)
        self._surfaces = min(_MOST_SURFACES, int((shares > _POPULATED).sum()) + 1)
        self._places, self._local = self._places + 1, max(1.2 * self._local, self._surfaces + 2)
        self._improve((shares[: self._surfaces] + _POPULATED) ** _EVENNESS, effort)
        return self.first()

    def overlap(self, new: ContractedRoute, old: ContractedRoute) -> Array:
        return new.overlap(old)

    def _improve(self, shares: np.ndarray, effort: int) -> None:
        """Try `effort` products, divided among the surfaces by `shares`, at several points in turn."""
        grower = self.grower
        visits = min(self._places, math.ceil(effort / (_PRODUCTS_PER_STATE * len(shares))))
        for point in self._points(visits):
            self.point = point
            with grower.context.stage("conditional states"):
                count = min(len(shares), len(grower.basis))
                energies, rows = self.backend.eigh_lowest(grower.basis.matrix, count)
            counts = grower.affordable(shared_out(shares[: len(rows)], effort // visits, grower.random))
            excitations = self.backend.to_host(energies - energies[0])
            grower.improve(grower.energy_residuals(energies, rows.T), rows.T, excitations, counts)

    def _clamped(self, count: int) -> list[Hamiltonian]:
        """The rest's Hamiltonian at `count` points of the slow particle."""
        return [self.hamiltonian.without(self.slow, point) for point in self._points(count)]

    def _points(self, count: int) -> list[int]:
        """Grid indices, spread over where the slow particle goes."""
        return draw_points(np.array(self._density) ** _EVENNESS, count, self.grower.random).tolist()
