"""The `Static` method: its options, and the solver that they choose."""

import bisect
import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuicwf import checks, clock
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import block_size
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.methods.hartree import solve_mean_fields
from gpuicwf.methods.interface import Cost, Method, Request, Solver, Work
from gpuicwf.methods.static import sampling
from gpuicwf.methods.static.fixed_basis import orthonormal_hamiltonian
from gpuicwf.methods.static.forecast import Footprint, StaticCost
from gpuicwf.methods.static.grower import Limits
from gpuicwf.methods.static.growth import GrowingSolver
from gpuicwf.methods.static.hard_cores import warn_of_hard_cores
from gpuicwf.methods.static.routes import Eigenbasis, FastRoute, PaperRoute
from gpuicwf.methods.thresholds import DEFAULT_TOLERANCE, Relative, in_hartree, reachable, read_energy, tables
from gpuicwf.primitives.hamiltonian import Hamiltonian, own_hamiltonian
from gpuicwf.primitives.pseudoinverse import CholeskyOrthogonaliser, canonical_orthogonaliser
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.system import System

# A pair potential may be changed by this share of the tolerance, or of that share of the energy scale.
_THRESHOLD_SHARE = 1e-2
# Rounding hides an energy's changes below this share of the energy scale.
_ROUNDING = 1e-13
# This share of the start's kinetic energy stands in for a smaller energy scale.
_PACKET_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class Static(Method):
    """Static ICWF: a sum of fixed products (Eq. 9), grown to a tolerance or sampled as in the paper.

    By default the basis grows until energies are within `tolerance`, and stops short at
    `max_products` or after `max_seconds`. With `samples` and no tolerance it has that many random positions
    times `levels` conditional eigenstates (Eq. 8). Then `products` is "mixed", or "paper" to keep all
    particles of a product in one level, and `route` is "fast" to diagonalise H, or "paper" for the
    pseudoinverse, imaginary time and Runge-Kutta steps. Products that the others span to within `cutoff` in
    squared norm are dropped, and so are the pair potentials' singular values below `threshold` (Eq. 60).
    `seed` fixes the random choices. With `estimate`, a smaller basis estimates the errors.

    `tolerance` and `threshold` are in hartree, or text such as "1 Hz". The default tolerance is 1e-5 of the
    system's energy scale, about its zero-point energy.
    """

    kind: ClassVar[str] = "static"
    takes_steps: ClassVar[bool] = False
    tolerance: float | str | None = None
    samples: int | None = None
    levels: int = 3
    cutoff: float = 1e-8
    seed: int = 0
    products: str = "mixed"
    route: str = "fast"
    threshold: float | str | None = None
    max_products: int = 8000
    max_seconds: float | None = None
    estimate: bool = True

    def __post_init__(self) -> None:
        self._set(
            levels=checks.whole(self.levels, "levels"),
            cutoff=checks.fraction(self.cutoff, "cutoff", least=1e-12),
            seed=checks.whole(self.seed, "seed", least=0),
            products=checks.choice(self.products, "kind of products", ("mixed", "paper")),
            route=checks.choice(self.route, "route", ("fast", "paper")),
            max_products=checks.whole(self.max_products, "max_products"),
            estimate=checks.flag(self.estimate, "estimate"),
        )
        if self.samples is not None:
            self._set(samples=checks.whole(self.samples, "samples"))
        if self.threshold is not None:
            self._set(threshold=read_energy(self.threshold, "threshold"))
        if self.max_seconds is not None:
            self._set(max_seconds=checks.positive(self.max_seconds, "max_seconds"))
        if self.tolerance is not None or self.samples is None:
            tolerance = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
            self._set(tolerance=read_energy(tolerance, "tolerance"))
            if "paper" in (self.products, self.route):
                raise InputError(
                    "The paper's products and route have a fixed basis. Give samples, and no tolerance."
                )

    def _threshold(self, system: System) -> float:
        """`threshold` in hartree, or its default, which follows the tolerance."""
        if self.threshold is not None:
            return float(self.threshold)
        if self.tolerance is None:
            return THRESHOLD * system.energy_scale
        tolerance = in_hartree(self.tolerance, system)
        return _THRESHOLD_SHARE * min(tolerance, _THRESHOLD_SHARE * system.energy_scale)

    def supports(self, verb: str) -> Collection[Feature]:
        return set(FEATURES) - {"absorber"}

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        warn_of_hard_cores(context, system)
        if self.tolerance is not None:
            limits = self._limits(context, system, request)
            return GrowingSolver(
                context, system, request, limits, self._threshold(system), float(self.tolerance)
            )
        assert self.samples is not None
        self._check_size(context, system, request, self.samples)
        hamiltonian = tables(context, system, self._threshold(system))
        products = self._products(context, system, hamiltonian, request, self.samples)
        context.record(basis_size=len(products))
        if self.route == "paper":
            with context.stage("pseudoinverse"):
                x = canonical_orthogonaliser(context.backend, products.overlap(products), self.cutoff)
            rank = x.transform.shape[1]
            matrix = orthonormal_hamiltonian(context, hamiltonian, products, x, rank, request.count)
            return PaperRoute(context, system, hamiltonian, request, products, x, matrix)
        with context.stage("independent products"):
            products, lower = sampling.independent_products(context, products, self.cutoff)
        needed = Footprint(system, request).diagonalised(len(products)) - lower.nbytes
        context.require_memory(needed, f"A basis of rank {len(products)}", "Lower samples or levels.")

        def solved() -> Eigenbasis:
            x = CholeskyOrthogonaliser(context.backend, lower)
            matrix = orthonormal_hamiltonian(context, hamiltonian, products, x, len(lower), request.count)
            return Eigenbasis.of(context, request, products, x, matrix, hamiltonian.scale)

        # The products are saved with their states, since made anew they might differ in sign.
        return FastRoute(context, system, hamiltonian, request, *context.journal.once("diagonalised", solved))

    def coarser(self, in_time: bool) -> "Static | None":
        if not self.estimate:
            return None
        if self.tolerance is not None:
            return dataclasses.replace(self, tolerance=type(self.tolerance)(8 * float(self.tolerance)))
        assert self.samples is not None
        # More samples reveal neither too few levels for a run in time, nor the floor that the cutoff sets.
        levels = math.ceil(2 * self.levels / 3) if in_time else self.levels
        samples, cutoff = max(1, self.samples // 2), min(0.5, 10 * self.cutoff)
        if (samples, levels) == (self.samples, self.levels):
            return None
        return dataclasses.replace(self, samples=samples, levels=levels, cutoff=cutoff)

    def cost(self, work: Work, demanded: float, trial: Context | None) -> Cost:
        return StaticCost(self, work).probed(trial) if trial else StaticCost(self, work).bounded()

    def _limits(self, context: Context, system: System, request: Request) -> Limits:
        if request.count > self.max_products:
            raise InputError(
                f"{request.count} states need more than max_products = {self.max_products}. Raise it."
            )
        bytes_for, n = Footprint(system, request).grown, 8 * request.count
        context.require_memory(bytes_for(n), f"A basis of {n} products", "Lower count, or use fewer points.")
        fitting = bisect.bisect(range(1, 2**24), 0.8 * context.backend.free_bytes(), key=bytes_for)
        remedy = "Raise max_products, or the tolerance."
        if fitting < self.max_products:
            remedy = "No more fit in memory. Raise the tolerance."
        # All the positions of a surface share one deadline.
        deadline = request.shared.setdefault("deadline", clock.now() + (self.max_seconds or math.inf))
        most = min(self.max_products, fitting)
        return Limits(
            self._reachable(context, system, request), self.cutoff, self.seed, most, deadline, remedy
        )

    def _reachable(self, context: Context, system: System, request: Request) -> float:
        """The tolerance in hartree, raised with a warning if rounding does not allow it."""
        tolerance = in_hartree(self.tolerance, system)
        if isinstance(self.tolerance, Relative) and request.start is not None:
            # The scale of free particles is only that of their box, far below a packet's energy.
            tolerance = max(
                tolerance, self.tolerance * _PACKET_SHARE * _kinetic_energy(system, request.start)
            )
        return reachable(
            context, tolerance, _ROUNDING * system.energy_scale, system.centred_potential.constant
        )

    def _products(
        self, context: Context, system: System, hamiltonian: Hamiltonian, request: Request, samples: int
    ) -> Products:
        excitations = self.levels * (1 + int(math.log2(samples)) // 3) if request.in_time else 0
        configurations = block_size(request.count)
        guesses = {name: system.guess(name) for name in system.particles}
        with context.stage("mean field"):
            fields = solve_mean_fields(hamiltonian, max(self.levels, excitations, configurations), guesses)
        given = [] if request.start is None else [request.start.products.on_grids()]
        for field in fields if self.products == "mixed" else ():
            given.append(sampling.configuration_products(context.backend, field, configurations, excitations))
        random = np.random.default_rng(self.seed)
        regions = sampling.sampling_regions(context.backend, fields, self.levels, request.start, guesses)
        points = sampling.draw_samples(regions, samples, random)
        shape, mixed = (samples, self.levels, len(points)), self.products == "mixed"
        raised = sampling.mixed_levels(*shape, random) if mixed else sampling.paper_levels(*shape)
        levels = fields[0].stacked(raised)
        with context.stage("slices"):
            values = sampling.draw_values(hamiltonian, fields[0], points, self.levels, random)
            return sampling.sampled_products(hamiltonian, points, values, levels, given, self.cutoff)

    def _check_size(self, context: Context, system: System, request: Request, samples: int) -> None:
        size = samples * self.levels
        if request.count > size:
            raise InputError(
                f"{request.count} states were asked for, and the basis holds only {size} "
                f"({samples} samples × {self.levels} levels). Raise samples or levels, or lower count."
            )
        paper, points = self.route == "paper", math.prod(p.grid.size for p in system.particles.values())
        # The fast route checks what depends on the rank once that is known.
        rank = min(size, points) if paper else request.count
        needed = Footprint(system, request).sampled(samples, size, rank, paper)
        context.require_memory(needed, f"A basis of {size} products", "Lower samples or levels.")


def _kinetic_energy(system: System, state: ProductStates) -> float:
    """The largest kinetic energy of one particle in the state's heaviest product."""
    heaviest, energies = int(abs(state.weights).argmax()), []
    for name, row in state.products[heaviest : heaviest + 1].normalised().on_grids().items():
        own = own_hamiltonian(state.backend, system, name)
        energies.append(
            float((row.conj() * own.plus(-own.potential).apply(row)).sum().real / (abs(row) ** 2).sum())
        )
    return max(energies)
