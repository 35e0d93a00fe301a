"""The relaxed method: after every gate the slices themselves are fitted again."""

import copy
import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuicwf import checks
from gpuicwf.backend.pointwise import product
from gpuicwf.context import Context
from gpuicwf.methods.interface import Request, Solver
from gpuicwf.methods.moving.fitting import Sum, Target, extended, own_weights, refit
from gpuicwf.methods.moving.gates import Gate
from gpuicwf.methods.moving.motion import CoherentMotion, SplitHamiltonian
from gpuicwf.methods.moving.options import Moving, plain_sum
from gpuicwf.methods.moving.pair import RelaxedPair
from gpuicwf.methods.propagator import phased
from gpuicwf.methods.thresholds import checked_threshold
from gpuicwf.methods.tree.motion.ranks import Quota
from gpuicwf.methods.tree.motion.solver import Course
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.system import System

# So many products are kept below the weight that matters, as places where new correlation can gather.
_SPARE = 2
_FIRST_FIT_SWEEPS = 12
_MOST_PRODUCTS = 256
# Shares of the tolerance: a negligible product's weight, the steps' accuracy and the pairs' threshold,
# which is in units of the energy scale.
_NEGLIGIBLE = 0.1
_STEPS = 0.5
_THRESHOLD = 1e-4
# For two particles, as shares of the accuracy: the least amplitude of a product, and the error of the means.
_FAINTEST, _PAIR_STEPS = 0.02, 0.1
# A collision can fill several products in one step, and without a tolerance no finer run would follow.
_PAIR_SPARES = 5


@dataclass(frozen=True)
class Sizing:
    """How many products to keep: at most `most`. Those that add less than `negligible` are spare."""

    most: int
    negligible: float
    extra_spares: int
    cutoff: float
    seed: int
    context: Context

    def report_full(self) -> None:
        self.context.facts["missed_tolerance"] = True
        advice = "Raise samples above that, or the tolerance."
        self.context.warn(f"The tolerance needs more than {self.most} products. {advice}")


class RefittedMotion(CoherentMotion):
    """A sum of products whose slices are fitted by alternating least squares, and whose size adapts."""

    def __init__(self, terms: SplitHamiltonian, start: ProductStates, sizing: Sizing) -> None:
        self.sizing, self._random = sizing, np.random.default_rng(sizing.seed)
        sizes = sorted(own.size for own in terms.hamiltonian.one_body.values())
        self._most = min(sizing.most, math.prod(sizes[:-1]))
        super().__init__(terms, self._first_fit(start.with_unit_slices()))

    def _first_fit(self, start: ProductStates) -> ProductStates:
        names = list(start.slices)
        if len(names) <= 2 or len(start.products) <= min(self._most, 24):
            return start.terms(slice(self._most))
        target, fit = Sum(start), start.terms(start.backend.xp.argsort(-abs(start.weights))[:1])
        while True:
            for _ in range(_FIRST_FIT_SWEEPS):
                fit = refit(target, fit, names, self.sizing.cutoff)
            missed, room = 1 - float(fit.norm()[0]), self._most - len(fit.products)
            if room <= 0 or missed < max(self.sizing.negligible**2, 1e-13):
                return fit
            fit = extended(target, fit, min(1 + len(fit.products) // 4, room), self._random)

    def _couple(self, gate: Gate, dt: float, backward: bool, slack: float) -> ProductStates:
        target, coupled = gate.apply(self.state, dt, slack), list(gate.coupling.tables)
        order = coupled[:: -1 if backward else 1] + [i for i in self.state.slices if i not in coupled]
        fit = refit(target, self._in_mean_field(gate, dt), order, self.sizing.cutoff)
        return self._resized(target, fit, order)

    def _in_mean_field(self, gate: Gate, dt: float) -> ProductStates:
        """The state after the gate's mean field, from which the fit has little left to do."""
        backend, state, factors = self.backend, self.state, gate.coupling.tables
        means = {name: factor @ state.probabilities(name)[0] for name, factor in factors.items()}
        mean, slices = backend.summed(product, list(means.values())), dict(state.slices)
        for name, factor in factors.items():
            felt = backend.product([value for other, value in means.items() if other != name]) @ factor
            slices[name] = backend.pointwise(
                lambda part, felt, mean, share, dt: phased(part, felt - share * mean, dt),
                *(slices[name], felt, mean, 1 - 1 / len(factors), dt),
            )
        return state.rotated(slices)

    def _resized(self, target: Target, fit: ProductStates, order: list[str]) -> ProductStates:
        """The fit with products dropped or added, so that a few of them stay spare."""
        xp, sizing = self.backend.xp, self.sizing
        if len(fit.products) == self._most and not sizing.negligible:
            return fit
        weights = own_weights(fit, sizing.cutoff)
        spare = int((weights * self.survival**0.5 < sizing.negligible).sum())
        wanted = _SPARE + sizing.extra_spares + len(fit.products) // 16
        if spare > 2 * wanted:
            fit = fit.terms(xp.sort(xp.argsort(weights)[1:]))
        elif spare < wanted and len(fit.products) < self._most:
            fit = extended(target, fit, min(2 * wanted - spare, self._most - len(fit.products)), self._random)
        else:
            if not spare and len(fit.products) == sizing.most:
                sizing.report_full()
            return fit
        return refit(target, fit, order, sizing.cutoff)


@dataclass(frozen=True, kw_only=True)
class Relaxed(Moving):
    """Up to `samples` refitted products, or as many as keep the state's error within `tolerance` in norm.

    The steps err by about `accuracy` in norm, and `threshold` is the least singular value kept of a pair
    potential: in hartree or with a unit, and by default 1e-4 of the system's energy scale. A tolerance sets
    the first and tightens the second. `cutoff` regularises the fits, and `seed` draws new products. With
    `estimate`, a coarser run estimates the error.
    """

    kind: ClassVar[str] = "relaxed"
    # With a tolerance, each finer run has one more step between stops and one more spare product. Both are
    # whole numbers, so two runs might otherwise coincide, and hide their error from each other.
    _level: ClassVar[int] = 1
    samples: int = 16
    tolerance: float | None = None
    cutoff: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(cutoff=checks.fraction(self.cutoff, "cutoff", least=1e-12))
        if self.tolerance is not None:
            self._set(tolerance=checks.fraction(self.tolerance, "tolerance", least=1e-6))

    def supports(self, verb: str) -> Collection[Feature]:
        return FEATURES

    def _threshold(self, system: System) -> float:
        tightened = _THRESHOLD * (self.tolerance or math.inf) * system.energy_scale
        return min(super()._threshold(system), tightened)

    def solver(self, context: Context, system: System, request: Request) -> Solver:
        most, negligible, accuracy = self.samples, 0.0, self.accuracy
        level = self._level if self.tolerance is not None and self.estimate else 0
        if self.tolerance is not None:
            most, negligible = max(most, _MOST_PRODUCTS), _NEGLIGIBLE * self.tolerance
            accuracy = _STEPS * self.tolerance
        # A checkpoint of an earlier release may hold a pair's gates, and then goes on with them.
        is_pair = len(system.particles) == 2 and not any(isinstance(key, tuple) for key in request.carried)
        if is_pair:
            self._check_size(context, system, most)
            context.advance(None)
        terms = None if is_pair else self._terms(context, system, request, most)
        states = self._start(context, system, request, accuracy)
        # Exchanges commute with H, so they can wait until the state is reported. An absorber's yield cannot.
        deferred = request.start is not None and len(states.products) == 1 and not system.absorbers
        start = _unexchanged(states) if deferred else plain_sum(states)
        sizing = Sizing(most, negligible, level, self.cutoff, self.seed, context)
        if terms is None:
            threshold = checked_threshold(context, system, self._threshold(system))
            spares = _SPARE + level if negligible else _PAIR_SPARES
            quota = Quota((negligible or _FAINTEST * accuracy) ** 2, spares, most, self.seed)
            # From a product the first step may err the most, so the two runs must not share it.
            first = 1 if self._level else 2
            course = Course(quota, _PAIR_STEPS * accuracy, self._level, lambda _: threshold, first=first)
            request = dataclasses.replace(request, start=start)
            return RelaxedPair(context, system, request, course, sizing.report_full if negligible else None)
        with context.stage("first fit"):
            motion = RefittedMotion(terms, start, sizing)
        return self._gauss_solver(context, request, motion, accuracy, extra_steps=level)

    def coarser(self, in_time: bool) -> "Relaxed | None":
        if self.tolerance is not None:
            return self._moved(self.tolerance, -1) if self.estimate else None
        if coarse := super().coarser(in_time):
            coarse._set(samples=math.ceil(2 * self.samples / 3), _level=self._level - 1)
        return coarse

    def finer(self) -> "Relaxed | None":
        return None if self.tolerance is None else self._moved(self.tolerance, 1)

    def _moved(self, tolerance: float, levels: int) -> "Relaxed":
        # Not through `replace`, since it may go beyond what a user may ask for.
        moved = copy.copy(self)
        moved._set(tolerance=tolerance / 4**levels, _level=self._level + levels)
        return moved


def _unexchanged(states: ProductStates) -> ProductStates:
    """The plain product whose exchanges make up a state of one determinant or permanent."""
    products = states.products.normalised()
    phase = (products.overlap(states.products) @ states.weights).astype(complex)
    slices = {name: part.astype(complex) for name, part in products.on_grids().items()}
    plain = ProductStates.of(states.backend, slices, phase).with_unit_slices()
    return plain.reweighted(plain.weights / abs(plain.weights))
