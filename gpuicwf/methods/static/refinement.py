"""Growth for a run in time: for the eigenstates that it populates, and for what the dipole makes of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.static.environments import Residuals
from gpuicwf.methods.static.grower import Grower, History
from gpuicwf.methods.static.routes import FastRoute
from gpuicwf.states.elements import terms_of
from gpuicwf.system.operator import Operator

_MOST_SOURCES = 24
# Among more columns than this, the main ones are found from a random sketch.
_SKETCHED = 384
# An operator's size is its spread in the lowest of so many states, unless that is far below the others'.
_LOW_STATES = 16
_LEAST_PER_ROUND = 32
_CHECKS, _CHECKS_PER_PULSE = 128, 32
# Lines above the highest frequency fade from the error over this share of it.
_FADE = 0.1
_DIPOLE_SHARE, _LEAST_PER_DRIVE = 0.15, 2
# States are given products in proportion to this power of their weight.
_EVENNESS = 0.4
# A level that is still falling disturbs those that it passes, so it counts for this share of any above it.
_IN_THE_WAY = 1e-2


@dataclass(frozen=True)
class RefinementWeights:
    """Where a run in time needs a better basis, in terms of the eigenstates.

    `weights` [state], on the host, are their shares in the error. Each of the `operators` acts on its
    `sources` [state, column], scaled to the energy that drives them. `relevance` weighs excitation energies.
    The run may reach `quanta` times its usual excitation, as a pulse does that goes on acting.
    """

    weights: np.ndarray
    operators: Sequence[Operator]
    sources: Sequence[Array]
    relevance: Callable[[np.ndarray], np.ndarray] = np.ones_like
    quanta: int = 2


class Refiner(Protocol):
    """A way to enlarge a basis. `head_start` counts the products that it began with."""

    grower: Grower
    head_start: int

    @property
    def route_on(self) -> Callable[[Any], FastRoute]: ...

    def first(self) -> FastRoute:
        """The route on the basis as it stands."""

    def refined(self, route: Any, wanted: RefinementWeights, typical: float, effort: int) -> FastRoute:
        """The route after trying `effort` more products, for the run's `typical` excitation energy."""

    def overlap(self, new: Any, old: Any) -> Array:
        """The overlaps of two routes' eigenstates, as [new, old]."""


class TimeGrowth:
    """Rounds of growth for a run in time. `history.estimate` is the mean error of the populated levels.

    `routes` are the last two, the best first, and `bases` are what a checkpoint keeps of them.
    Only a limit ends the growth before it has made the `least` number of bases.
    """

    def __init__(self, refiner: Refiner, weigh: Callable[[FastRoute], RefinementWeights]) -> None:
        self.refiner, self.weigh, self.least = refiner, weigh, 0
        self.history = History([refiner.head_start], [0.0])
        self.bases: list[Any] = []
        self.routes: list[FastRoute] = []

    def step(self) -> bool:
        """Rerun the task, refine what it uses, and measure how far that moves. False at the end."""
        refiner, grower, history = self.refiner, self.refiner.grower, self.history
        if not self.bases:
            self.routes = [refiner.first()] * 2
            self.bases = [route.grown for route in self.routes]
            return True
        self.routes = self.routes or list(map(refiner.route_on, self.bases))
        earlier, tolerance, backend = self.routes[0], grower.limits.tolerance, grower.backend
        is_met = history.estimate <= tolerance and len(history.efforts) >= self.least
        if is_met or grower.gives_up(history.estimate, len(earlier.energies)):
            return False
        del self.routes[1]
        wanted, energies = self.weigh(earlier), backend.to_host(earlier.energies)
        mean = float(np.average(energies - energies[0], weights=wanted.weights))
        typical = max(mean, grower.corrections.gap)
        pairs = zip(wanted.operators, wanted.sources, strict=True)
        sources = [_principal(earlier, *pair, 1e-2 * typical * tolerance) for pair in pairs]
        wanted = replace(wanted, sources=sources)
        effort = min(max(_LEAST_PER_ROUND, history.next_effort), grower.limits.most - len(grower.basis))
        route = refiner.refined(earlier, wanted, typical, effort)

        overlap = refiner.overlap(route, earlier)
        # The levels' moves, as half the mean distance to the new ones, which needs no matching.
        falls = (abs(overlap) ** 2 * abs(route.energies[:, None] - earlier.energies)).sum(axis=0) / 2
        gain = float(wanted.weights @ backend.to_host(falls))
        gaps = backend.to_host(route.energies - route.energies[0])
        # Second-order shifts from the states that the drives now reach, and did not before.
        relevance = backend.to_device(wanted.relevance(gaps) / np.maximum(gaps - typical, typical))
        for operator, source in zip(wanted.operators, wanted.sources, strict=True):
            if source.shape[1]:
                driven = route.matrix(operator) @ (overlap @ source)
                gain += float((relevance @ abs(driven - overlap @ (overlap.conj().T @ driven)) ** 2).sum())
        history.note(effort, history.values[-1] - gain)
        grower.note(float(route.energies[0]), history.estimate, len(route.energies))
        self.routes, self.bases = [route, earlier], [route.grown, earlier.grown]
        return True


def shared_out(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    """Whole numbers in proportion to the weights, summing to `total`. Those too light for one take turns."""
    running = np.cumsum([0, *weights])
    return np.diff(np.floor(total * running / running[-1] + random.uniform(0.001, 0.999)).astype(int))


def _principal(route: FastRoute, operator: Operator, columns: Array, floor: float) -> Array:
    """Few columns with the same Σ |c⟩⟨c|, real if the basis is. The rest have ‖Oc‖² below about `floor`."""
    xp, low = route.backend.xp, route.matrix(operator)[:_LOW_STATES]
    variances = (abs(low) ** 2 * (1 - xp.eye(*low.shape))).sum(axis=1)
    variance = xp.maximum(variances[0], 1e-2 * variances.mean())
    if route.vectors.dtype.kind != "c" and columns.dtype.kind == "c":
        columns = xp.concatenate([columns.real, columns.imag], axis=1)
    if columns.shape[1] > 4 * len(columns):
        # A train of pulses is checked at far more times than there are states.
        columns = route.backend.linalg.qr(columns.conj().T)[1].conj().T
    if min(columns.shape) > _SKETCHED:
        noise = np.random.default_rng(0).standard_normal((4 * _MOST_SOURCES, len(columns)))
        rows = route.backend.to_device(noise) @ columns @ columns.conj().T @ columns
        columns = columns @ route.backend.orthonormalised(rows)[0].conj().T
    weights, mixing = route.backend.linalg.eigh(columns.conj().T @ columns)
    return columns @ mixing[:, max(int((weights * variance <= floor).sum()), len(weights) - _MOST_SOURCES) :]


def kick_weights(
    route: FastRoute, dipole: Operator, kick: float, until: float, highest: float
) -> RefinementWeights:
    """The weights for a spectrum: each level's line strength, fading above the `highest` frequency."""
    backend, xp = route.backend, route.backend.xp
    path = [route.start()]
    for _ in range(2):
        path.append(route.kicked(path[-1], route.matrix(dipole), kick / 2))
    gaps = backend.to_host(route.energies - route.energies[0])
    strengths = backend.to_host(xp.abs(path[-1]) ** 2) * (np.arange(len(gaps)) > 0)

    def relevance(energies: np.ndarray) -> np.ndarray:
        return (1 + (np.maximum(energies - highest, 0.0) / (_FADE * highest + 2 * np.pi / until)) ** 2) ** -2

    weights = strengths * relevance(gaps)
    # A window without lines need not be resolved to the digits of one with them.
    total = max(weights.sum(), 1e-2 * strengths.sum(), 1e-300)
    drive = kick * (strengths @ gaps) / (strengths.sum() + 1e-300) / np.sqrt(len(path) * total)
    weights[0] = total
    source = xp.stack(path, axis=1) * float(drive)
    return RefinementWeights(weights / total, [dipole], [source], relevance, quanta=1)


def check_times(schedule: Schedule) -> Schedule:
    """The times at which populations are measured: over the whole run, and in every pulse however short."""
    pulses = [np.linspace(leg.start, leg.stops[-1], _CHECKS_PER_PULSE) for leg in schedule.legs if leg.driven]
    times = np.unique(np.concatenate([np.linspace(0, schedule.until, _CHECKS), *pulses]))
    return Schedule.of(times, schedule.drives, schedule.step)


def run_weights(route: FastRoute, schedule: Schedule, gap: float) -> RefinementWeights:
    """The weights for `evolve`: each level's mean population, relative to that outside the fullest level."""
    backend, xp = route.backend, route.backend.xp
    states = xp.concatenate(list(route.batches(route.start(), schedule)), axis=1)
    spans = np.gradient(schedule.times) / schedule.until
    weights = backend.to_host(xp.abs(states) ** 2) @ spans
    # A weak field's response is small, and must still be right.
    total = max(weights.sum() - weights.max(), 1e-12 if route.request.start is None else 1e-2)
    sources = []
    for strength in np.abs(schedule.amplitudes(schedule.times, bool(schedule.operators))).T:
        # A pulse shorter than the system's own periods acts only through its area.
        drive = np.minimum(strength, gap * schedule.until * (strength @ spans)) * np.sqrt(spans / total)
        sources.append(states * backend.to_device(drive))
    return RefinementWeights(np.minimum(weights / total, 1.0), schedule.operators, sources)


@dataclass
class ByProducts:
    """A `Refiner` that fits products to the weighted levels' residuals, and to what the drives lead to."""

    grower: Grower
    route_on: Callable[[Any], FastRoute]
    head_start: int = 0

    def first(self) -> FastRoute:
        return self.route_on(self.grower.basis)

    def refined(self, route: FastRoute, wanted: RefinementWeights, typical: float, effort: int) -> FastRoute:
        grower, backend = self.grower, route.backend
        driven = [(o, s) for o, s in zip(wanted.operators, wanted.sources, strict=True) if s.shape[1]]
        # A moving potential is dozens of drives. One that got no product would seem to need none.
        for_each = max(_LEAST_PER_DRIVE, int(_DIPOLE_SHARE * effort / max(len(driven), 1)))
        above = np.maximum.accumulate(wanted.weights[::-1])[::-1]
        weights = np.maximum(wanted.weights, _IN_THE_WAY * above)
        counts = self._counts(weights, max(effort - len(driven) * for_each, effort // 2))
        chosen = backend.to_device(np.flatnonzero(counts))
        energies, columns = route.energies[chosen], route.vectors[:, chosen]
        excitations = backend.to_host(energies - route.energies[0])
        grower.improve(grower.energy_residuals(energies, columns), columns, excitations, counts[counts > 0])
        for dipole, source in driven:
            counts = self._counts(backend.to_host((abs(source) ** 2).sum(axis=0)), for_each)
            excitations = np.full(len(counts), typical)
            grower.improve(_missed(route, dipole, source), route.vectors @ source, excitations, counts)
        return self.route_on(grower.basis)

    def overlap(self, new: FastRoute, old: FastRoute) -> Array:
        return new.vectors[: len(old.vectors)].conj().T @ old.vectors

    def _counts(self, weights: np.ndarray, total: int) -> np.ndarray:
        shares = np.maximum(weights / weights.max() - 1e-7, 0.0) ** _EVENNESS
        return np.minimum(shared_out(shares, total, self.grower.random), self.grower.block)


def _missed(route: FastRoute, operator: Operator, source: Array) -> Residuals:
    """The part of operator·source that lies outside the basis."""
    products, coefficients, images = route.products, route.orthogonaliser.coefficients, dict[str, Array]()
    terms = terms_of(route.backend, operator)
    for ((name, factor),) in (term.factors.items() for term in terms if len(term.factors) == 1):
        images[name] = images.get(name, 0.0) + factor.apply(products.bases[name]).sum(axis=0)
    couplings = [term for term in terms if len(term.factors) > 1]
    inside = coefficients(route.matrix(operator) @ source)
    return Residuals(products, images, couplings, coefficients(source), -inside)
