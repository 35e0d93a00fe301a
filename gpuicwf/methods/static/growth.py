"""The solver on a growing basis. It grows only once the task is known, since each needs other states."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.methods.hartree import solve_mean_fields
from gpuicwf.methods.interface import Request, Response
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.static import refinement
from gpuicwf.methods.static.by_sites import BySites, slow_particle
from gpuicwf.methods.static.contracted import SiteFactors, contract
from gpuicwf.methods.static.contracted_route import ContractedRoute
from gpuicwf.methods.static.grid_factors import GridFactors
from gpuicwf.methods.static.grower import Grower, Limits, LowestGrowth
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.methods.static.on_grid import OnGrid, suits_the_grid
from gpuicwf.methods.static.refinement import ByProducts, RefinementWeights, TimeGrowth
from gpuicwf.methods.static.rest_grid import RestGrid
from gpuicwf.methods.static.routes import Eigenbasis, FastRoute
from gpuicwf.methods.static.sampling import configuration_products
from gpuicwf.methods.static.sectors import sector_products
from gpuicwf.methods.thresholds import tables
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.primitives.pseudoinverse import DenseOrthogonaliser
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# The run that estimates the other results' errors uses this share of the products.
_COARSER = 0.7
# The next system, such as a surface's next position, inherits this share of them.
_INHERITED = 0.25
_EXCITATIONS = 4
# On the rest's grid, steps may err by this share of what the drives do. Their ends err a hundred times less.
_SLACK = 3e-4
# The entry of `Request.carried` that a run with a tighter tolerance may go on from.
ROUNDS = "rounds"

# What a route is built from: a basis, or a contracted one's factors and its states at each site.
GrownBasis = NestedBasis | tuple[SiteFactors, list[int]]
# A run's weights on a route, given the lowest gap.
Weigh = Callable[[FastRoute, float], RefinementWeights]


@dataclass(eq=False)
class GrowingSolver:
    """A `Solver` that grows a basis within `limits`, and hands the task to a `FastRoute` on it."""

    context: Context
    system: System
    request: Request
    limits: Limits
    threshold: float
    # The method's tolerance as given. Unlike that of `limits`, it is the same for all systems of one run.
    setting: float

    def lowest(self) -> tuple[Array, States]:
        return self._route(None).lowest()

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        if self.request.start is None and not schedule.operators:
            return self._route(None).evolve(schedule)
        checked = refinement.check_times(schedule)
        route = self._route(lambda own, gap: refinement.run_weights(own, checked, gap), schedule.operators)
        return route.evolve(schedule)

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        route = self._route(
            lambda own, _: refinement.kick_weights(own, dipole, kick, until, highest), [dipole]
        )
        return route.respond(dipole, kick, until, highest)

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        return tables(self.context, self.system, self.threshold)

    def _route(self, weigh: Weigh | None, drives: Sequence[Operator] = ()) -> FastRoute:
        """The route on a basis grown for the lowest states, or for a run in time as `weigh` directs."""
        shared, carried = self.request.shared, self.request.carried
        if "coarser" in carried and carried["tolerance"] != self.setting:
            # Asked again for the error estimate, which is under the first run's Hamiltonian.
            self.threshold = carried["threshold"]
            if "hamiltonian" in shared:
                self._hamiltonian = shared["hamiltonian"]
            route = shared.get("coarser") or self._route_on(carried["coarser"])
            route.context = self.context
            return route
        built: list[FastRoute] = []

        def grow() -> GrownBasis:
            grower = self._initial_grower()
            with self.context.within("growing"):
                if weigh is None:
                    return self._for_lowest(grower)
                built.append(self._for_run(grower, weigh, drives))
                return built[0].grown

        grown = self.context.journal.once("grown", grow)
        shared["hamiltonian"] = self._hamiltonian
        return built[0] if built else self._route_on(grown)

    def _for_lowest(self, grower: Grower) -> NestedBasis:
        initial = len(grower.basis)
        growth = LowestGrowth(grower, self.request.count, self._inherit(grower))
        self.context.journal.loop("rounds for the lowest", growth, grower)
        self._carry(grower.basis.leading(max(initial, math.floor(_COARSER * len(grower.basis)))))
        self.request.carried["lowest"] = grower.basis, growth.columns
        self._report(grower, growth.estimate, len(grower.basis))
        return grower.basis

    def _for_run(self, grower: Grower, weigh: Weigh, drives: Sequence[Operator]) -> FastRoute:
        journal, slow = self.context.journal, slow_particle(grower) if self.request.start is None else None

        def weights(route: FastRoute) -> RefinementWeights:
            return weigh(route, grower.corrections.gap)

        if slow and suits_the_grid(rest := RestGrid(self.context.backend, self.system, slow)):
            growth = self._on_the_grid(grower, rest.symmetrised(drives), weights)
        else:
            if self.request.start is None and not slow:
                ground = partial(journal.loop, "rounds for the lowest", LowestGrowth(grower, 1), grower)
                journal.once("ground state", ground, changing=grower)
            refiner = BySites(grower, slow, self._route_on) if slow else ByProducts(grower, self._route_on)
            journal.loop("rounds in time", growth := TimeGrowth(refiner, weights), refiner)
        route, earlier = growth.routes
        self.request.shared["coarser"] = earlier
        self._carry(earlier.grown)
        self._report(growth.refiner.grower, growth.history.estimate, len(route.energies))
        return route

    def _on_the_grid(
        self, grower: Grower, rest: RestGrid, weights: Callable[[FastRoute], RefinementWeights]
    ) -> TimeGrowth:
        """A run that follows a looser one adds a round at least, and repeats none that is still in memory."""
        shared, carried = self.request.shared, self.request.carried
        threshold, growth = shared.pop("growth", (None, None))
        if threshold != self.threshold or ROUNDS not in carried:
            growth = TimeGrowth(OnGrid(grower, rest, self._route_on), weights)
        growth.refiner.grower.limits, growth.least = self.limits, carried.get(ROUNDS, 0) + 1
        self.context.journal.loop("rounds on the grid", growth, growth.refiner)
        shared["growth"], carried[ROUNDS] = (self.threshold, growth), len(growth.history.efforts)
        return growth

    def _carry(self, basis: GrownBasis) -> None:
        self.request.carried.update(coarser=basis, tolerance=self.setting, threshold=self.threshold)

    def _initial_grower(self) -> Grower:
        """A grower with the initial state, and the lowest configurations of every mean-field solution."""
        context, request, hamiltonian = self.context, self.request, self._hamiltonian
        count, excitations = 2 * block_size(request.count), _EXCITATIONS * request.in_time
        with context.stage("mean field"):
            guesses = {name: self.system.guess(name) for name in self.system.particles}
            fields = solve_mean_fields(hamiltonian, count, guesses)
            grower = Grower(context, hamiltonian, fields[0], self.limits)
        if request.start is not None:
            grower.add(request.start.products.normalised().on_grids())
        for field in fields:
            grower.add(configuration_products(context.backend, field, count, excitations))
        for slices in sector_products(hamiltonian, fields[0], count) if request.start is None else ():
            grower.add(slices)
        if len(grower.basis) < request.count:
            raise InputError(
                f"{request.count} states were asked for, and the grids hold only {len(grower.basis)}. "
                "Lower count, or use more points."
            )
        return grower

    def _inherit(self, grower: Grower) -> int:
        """Take in the previous system's most important products. Returns their count for each state."""
        if "lowest" not in self.request.carried:
            return 0
        basis, columns = self.request.carried["lowest"]
        backend, before = self.context.backend, len(grower.basis)
        importance = backend.to_host(basis.importance(columns)).max(axis=1)
        count = min(int(_INHERITED * len(basis)), (self.limits.most - before) // 2)
        if count > 0:
            chosen = np.argsort(-importance.round(9), kind="stable")[:count]
            grower.add(basis.products[backend.to_device(chosen)].normalised().on_grids(), roughly=True)
        return (len(grower.basis) - before) // self.request.count

    def _route_on(self, grown: GrownBasis) -> FastRoute:
        context, request = self.context, self.request
        common, scale = (context, self.system, self._hamiltonian, request), self.system.energy_scale
        if isinstance(grown, NestedBasis):
            orthogonaliser = DenseOrthogonaliser(context.backend, grown.transform)
            solved = Eigenbasis.of(
                context, request, grown.products, orthogonaliser, grown.matrix.copy(), scale
            )
            return FastRoute(*common, *solved, grown)
        basis, matrix = contract(context, self._hamiltonian, *grown)
        # Each state has products of its own, or none.
        products = NestedBasis.empty(self._hamiltonian).products
        solved = Eigenbasis.of(context, request, products, None, matrix, scale)
        slack = _SLACK if isinstance(basis.factors, GridFactors) else 0.0
        return ContractedRoute(*common, *solved, grown, slack, basis=basis)

    def _report(self, grower: Grower, estimate: float, size: int) -> None:
        context = self.context
        context.record(basis_size=size, rank=size)
        if estimate >= context.estimates.get("energy", 0.0):
            context.facts["history"] = grower.records
        if math.isfinite(estimate):
            context.estimate("energy", estimate)
