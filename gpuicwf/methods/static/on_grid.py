"""Refinement by sites where the rest's full grid is small, so that its states need not be fitted products.

Each site keeps the rest's states below one energy, the *ceiling*. All sites share one span of them. It grows
as in Davidson's method, by the preconditioned residuals at a few points, as far as the run populates them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.linalg.subspaces import new_directions, row_norms, row_overlaps
from gpuicwf.methods.static.by_sites import FIRST_REACH, Occupancy
from gpuicwf.methods.static.contracted import Sites
from gpuicwf.methods.static.contracted_route import ContractedRoute
from gpuicwf.methods.static.grid_factors import GridFactors
from gpuicwf.methods.static.grower import Grower
from gpuicwf.methods.static.refinement import RefinementWeights
from gpuicwf.methods.static.rest_grid import RestGrid
from gpuicwf.primitives.grid_hamiltonian import SeparablePart
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.grid import row_products

MOST_POINTS = 2**16
# Memory must hold so many complex functions of the rest.
_ROOM = 4096
_PLACES, _ITERATIONS = 8, 4
# States at the slow particle's usual place at first, and at any site.
_FIRST_LEVELS, _FEWEST = 4, 2
# A round adds so many there at least. Selection rules may hide fewer, which would look like convergence.
_MORE_LEVELS = 3
# The ceiling rises by a factor between these. The usual excitation is the energy with this share below it.
_RISE, _BULK = (1.08, 1.4), 0.9
# The weighted error that a state at a point may keep: at first, in energy scales, and its fall in each round.
_FIRST_GOAL, _FALL = 4e-4, 0.2
# The sites' fastest waves may hold so many times that energy. Those beyond them hold far less.
_FAST_GOALS = 100
# The sites' reach grows by the second factor if they hold more. It always grows, so that its error shows.
_WIDER = (1.12, 1.4)
# No state counts for less than this population, or it would stay too high to be reached.
_LEAST_WEIGHT = 3e-3
_EVENNESS = 0.15
# Levels closer than this share of the energy scale are kept together.
_TIED = 1e-7


def suits_the_grid(rest: RestGrid) -> bool:
    """A single particle's slices already are functions on its full grid."""
    points = math.prod(rest.sizes.values())
    return len(rest.sizes) > 1 and points <= min(MOST_POINTS, rest.backend.free_bytes() / (16 * _ROOM))


class OnGrid:
    """A `Refiner` whose rounds do not depend on the tolerance, so a tight run can go on from a loose one."""

    # It tries no products. With this, each round counts as one span of effort.
    head_start = 100

    def __init__(self, grower: Grower, rest: RestGrid, route_on: Callable[[Any], Any]) -> None:
        self.grower, self.rest, self.route_on = grower, rest, route_on
        self.backend, hamiltonian, basis = grower.backend, grower.hamiltonian, grower.basis
        self._own, self._slow = rest.hamiltonian(hamiltonian), hamiltonian.one_body[rest.slow]
        self._couplings = rest.coupled(hamiltonian.couplings)
        self._reach, self._goal = FIRST_REACH * grower.corrections.gaps[rest.slow], _FIRST_GOAL
        lowest = basis.transform @ self.backend.eigh_lowest(basis.matrix, 1)[1].T
        density = self.backend.to_host(ProductStates(basis.products, lowest).probabilities(rest.slow)[0])
        self._density = np.maximum(density / density.max(), 1e-7).tolist()
        # The ceiling is measured from the lowest level at the centre, which keeps `levels` at least.
        self._centre = int(np.searchsorted(np.cumsum(density), 0.49 * density.sum()))
        self._ceiling, self._levels, self._seeded = 0.0, _FIRST_LEVELS, 0
        self.span = self._room = self.backend.xp.zeros((0, self._own.size))
        # The span's elements [term, span, span] of the rest's own H and of its factors in the couplings.
        self._elements = self.backend.xp.zeros((1 + sum(c.rank for c in self._couplings), 0, 0))

    def first(self) -> ContractedRoute:
        return self._grown(np.zeros((self._slow.size, 0)))

    def refined(
        self, route: ContractedRoute, wanted: RefinementWeights, typical: float, effort: int
    ) -> ContractedRoute:
        occupancy, to_host = Occupancy.of(route, wanted), self.backend.to_host
        self._goal, self._density = _FALL * self._goal, occupancy.density
        self._reach *= _WIDER[occupancy.fast * self._reach > _FAST_GOALS * self._goal * self._own.scale]
        excited = np.cumsum(wanted.weights[1:])
        bulk = float(
            route.energies[1 + int(np.searchsorted(excited, _BULK * excited[-1]))] - route.energies[0]
        )
        self._ceiling = min(max(wanted.quanta * bulk, _RISE[0] * self._ceiling), _RISE[1] * self._ceiling)
        nearest = to_host(abs(route.basis.factors.sites.functions)).argmax(axis=0)
        return self._grown(occupancy.populations[nearest] * len(occupancy.populations) / _PLACES)

    def overlap(self, new: ContractedRoute, old: ContractedRoute) -> Array:
        return new.overlap(old)

    def _grown(self, populations: np.ndarray) -> ContractedRoute:
        """The route after a round, given the `populations` [point, state there] that a place stands for."""
        running = np.cumsum(np.array(self._density) ** _EVENNESS)
        shares = (np.arange(_PLACES) + self.grower.random.random()) / _PLACES
        points = {self._centre, *np.searchsorted(running, shares * running[-1]).tolist()}
        sites = Sites.up_to(self._slow, self._reach)
        with self.grower.context.stage("conditional states"):
            part = self._own.plus(self._potential(self._centre)).separable_part()
            self._seed(part, block_size(self._levels))
            for point in sorted(points, key=lambda point: (abs(point - self._centre), point)):
                self._improve(part, point, populations[point])
            counts = self._counts(sites)
        return self.route_on((GridFactors(self.rest, sites, self.span), counts))

    def _counts(self, sites: Sites) -> list[int]:
        """The states below the ceiling at each site. The next round will keep more at the centre."""
        centre, top = self._below_the_ceiling()
        self._ceiling, self._levels = top - centre[0], int((centre <= top).sum()) + _MORE_LEVELS
        levels = np.stack([self._energies(self._matrix(own**2)) for own in sites.functions])
        if (most := self.grower.limits.most) < levels.size:
            top = min(top, np.sort(levels.ravel())[most - 1])
        return np.maximum((levels <= top).sum(axis=1), _FEWEST).tolist()

    def _below_the_ceiling(self) -> tuple[np.ndarray, float]:
        """The levels at the centre, and the ceiling on their scale."""
        centre = self._energies(self._matrix(self._at(self._centre)))
        least = centre[: self._levels][-1] + _TIED * self._own.scale
        return centre, float(max(centre[0] + self._ceiling, least))

    def _seed(self, part: SeparablePart, count: int) -> None:
        """Add the lowest products of modes, since residuals never lead to a state of another symmetry."""
        xp, subspace = self.backend.xp, self._own.subspace
        allowed = self.backend.to_host(subspace.ordered) if subspace else np.arange(self._own.size)
        levels = self.backend.to_host(part.energies)[allowed] / self._own.scale
        chosen = allowed[np.argsort((levels - levels.min()).round(9), kind="stable")[self._seeded : count]]
        if len(chosen):
            amplitudes = xp.zeros((len(chosen), self._own.size))
            amplitudes[xp.arange(len(chosen)), self.backend.to_device(chosen)] = 1
            self._add(100 * part.confined(part.from_modes(amplitudes)))
            self._seeded = count

    def _improve(self, part: SeparablePart, point: int, populations: np.ndarray) -> None:
        """Correct the states up to the ceiling, and a few that may sink below it, at the slow `point`."""
        backend, xp, scale = self.backend, self.backend.xp, self._own.scale
        clamped = self._own.plus(self._potential(point) + self._slow.potential[point])
        modes, settled, top = part.energies - part.energies.min(), 0, self._below_the_ceiling()[1]
        # A state matters as much as any above it, which it would disturb in passing.
        known = np.maximum.accumulate(populations[::-1])[::-1] if len(populations) else np.ones(_FEWEST)
        for _ in range(_ITERATIONS):
            energies, mixing = backend.linalg.eigh(self._matrix(self._at(point)))
            count = min(block_size(int((energies <= top).sum())), len(energies))
            if settled >= count:
                return
            own, states = energies[settled:count, None], mixing[:, settled:count].T @ self.span
            residuals = clamped.apply(states) - own * states
            steps = part.divided(residuals, xp.maximum(modes - (own - energies[0]), 0.0) + scale / 2)
            weights = np.append(known, np.zeros(count))[settled:count].clip(_LEAST_WEIGHT, 1.0)
            excess = backend.to_host(row_overlaps(residuals, steps)) * weights / (self._goal * scale)
            if not (wanted := np.flatnonzero(excess > 1)).size:
                return
            steps, settled = steps[backend.to_device(wanted)], settled + int(wanted[0])
            lengths = backend.to_device(2 * excess[wanted] ** 0.5) / row_norms(backend, steps)
            self._add(steps * lengths[:, None])
            self._seed(part, count)

    def _add(self, rows: Array) -> None:
        """Extend the span by the directions in which the `rows` exceed 1."""
        xp, subspace, known = self.backend.xp, self._own.subspace, len(self.span)
        fresh = new_directions(self.backend, subspace.project(rows) if subspace else rows, self.span, 1.0)
        if not len(fresh):
            return
        if subspace:
            # Rounding outside the symmetry would grow from one addition to the next.
            fresh = subspace.project(fresh)
        self._append(fresh)
        own = self.span.conj() @ self._own.apply(fresh).T
        right = xp.concatenate([own[None], *self.rest.elements(self._couplings, self.span, fresh)])
        left = xp.concatenate([self._elements, right[:, :known].conj().transpose(0, 2, 1)], axis=1)
        self._elements = xp.concatenate([left, right], axis=2)

    def _append(self, fresh: Array) -> None:
        """The span is the head of a larger array, since copying it each time would outlast the algebra."""
        known, size = len(self.span), len(self.span) + len(fresh)
        if size > len(self._room) or fresh.dtype != self._room.dtype:
            self._room = self.backend.xp.empty((2 * size, fresh.shape[1]), dtype=fresh.dtype)
            self._room[:known] = self.span
        self._room[known:size] = fresh
        self.span = self._room[:size]

    def _at(self, point: int) -> Array:
        return 1.0 * (self.backend.xp.arange(self._slow.size) == point)

    def _matrix(self, probabilities: Array) -> Array:
        """H in the span, less the slow particle's kinetic energy, if that has these `probabilities`."""
        xp = self.backend.xp
        strengths = [xp.ones(1), *(c.tables[self.rest.slow] @ probabilities for c in self._couplings)]
        own = xp.eye(len(self.span)) * (self._slow.potential @ probabilities)
        return own + xp.tensordot(xp.concatenate(strengths), self._elements, axes=1)

    def _energies(self, matrix: Array) -> np.ndarray:
        return self.backend.to_host(self.backend.linalg.eigvalsh(matrix))

    def _potential(self, point: int) -> Array:
        """The couplings on the rest's grid, with the slow particle at `point`."""
        xp, sizes = self.backend.xp, self.rest.sizes
        total = xp.zeros(tuple(sizes.values()))
        for tables in (coupling.tables for coupling in self._couplings):
            *leading, last = (table for name, table in tables.items() if name != self.rest.slow)
            joint = row_products([tables[self.rest.slow][:, point, None], *leading]).T @ last
            total += joint.reshape([size if name in tables else 1 for name, size in sizes.items()])
        return total.ravel()
