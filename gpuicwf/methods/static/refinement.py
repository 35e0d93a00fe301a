"""Growth for a run in time: for the eigenstates that it populates, and for what the dipole makes of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.static.grower import Grower, History
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.methods.static.residuals import Residuals
from gpuicwf.methods.static.routes import FastRoute
from gpuicwf.system.operator import Operator

_MOST_SOURCES = 24
_LEAST_PER_ROUND = 32
_LOOKS = 128
_LOOKS_PER_PULSE = 32
# Lines above the highest frequency fade from the error over this share of it.
_FADE = 0.1
_DIPOLE_SHARE = 0.15
# States are given products in proportion to this power of their weight.
_EVENNESS = 0.4
# A level that is still falling disturbs those that it passes, so it counts for this share of any above it.
_IN_THE_WAY = 1e-2


@dataclass(frozen=True)
class RefinementWeights:
    """What a run asks of the basis, in its eigenbasis.

    `weights` (host) are the states' shares in the error. For each dipole, `sources` has the columns that it
    acts on, scaled to the energy with which they are driven. `relevance` weighs excitation energies.
    """

    weights: np.ndarray
    dipoles: Sequence[Operator]
    sources: Sequence[Array]
    relevance: Callable[[np.ndarray], np.ndarray] = np.ones_like


class Refiner(Protocol):
    """A way to enlarge a basis. `head_start` counts the products that it began with."""

    grower: Grower
    head_start: int

    def first(self) -> FastRoute: ...

    def refined(self, route: Any, demand: RefinementWeights, typical: float, effort: int) -> FastRoute:
        """After trying `effort` more products. `typical` is the run's typical excitation energy."""

    def overlap(self, new: Any, old: Any) -> Array:
        """Between two routes' eigenstates."""


def grow_in_time(
    refiner: Refiner,
    demand_of: Callable[[FastRoute], RefinementWeights],
    route_on: Callable[[Any], FastRoute],
) -> tuple[float, FastRoute, FastRoute]:
    """The estimated error of the populated levels, on average, and the last two routes, the best first."""
    at: dict[str, Any] = {"history": History(0.0, refiner.head_start), "recipes": []}
    with refiner.grower.context.journal.following("rounds in time", at, refiner):
        routes = [route_on(recipe) for recipe in at["recipes"]] or [refiner.first()] * 2
        return _rounds(refiner, demand_of, at, routes)


def _rounds(
    refiner: Refiner,
    demand_of: Callable[[FastRoute], RefinementWeights],
    at: dict[str, Any],
    routes: list[FastRoute],
) -> tuple[float, FastRoute, FastRoute]:
    grower, history, earlier, route = refiner.grower, at["history"], routes.pop(), routes.pop()
    while history.estimate > grower.limits.tolerance and not grower.gives_up(
        history.estimate, len(route.energies)
    ):
        at["recipes"] = [route.recipe, earlier.recipe]
        grower.context.journal.safe_point()
        earlier, demand = route, demand_of(route)
        energies = grower.backend.to_host(route.energies)
        typical = max(
            float(np.average(energies - energies[0], weights=demand.weights)), grower.corrections.gap
        )
        floor = 1e-2 * typical * grower.limits.tolerance
        demand = replace(demand, sources=[_principal(route, s, floor) for s in demand.sources])
        effort = min(max(_LEAST_PER_ROUND, history.next_effort), grower.limits.most - len(grower.basis))
        route = refiner.refined(route, demand, typical, effort)
        overlap = refiner.overlap(route, earlier)
        gain = _level_gain(earlier, route, overlap, demand.weights)
        gaps = grower.backend.to_host(route.energies - route.energies[0])
        relevance = grower.backend.to_device(demand.relevance(gaps) / np.maximum(gaps - typical, typical))
        for dipole, source in zip(demand.dipoles, demand.sources, strict=True):
            if source.shape[1]:
                driven = route.matrix(dipole) @ (overlap @ source)
                gain += float((relevance @ abs(driven - overlap @ (overlap.conj().T @ driven)) ** 2).sum())
        history.note(effort, history.values[-1] - gain)
        grower.note(float(route.energies[0]), history.estimate, len(route.energies))
    return history.estimate, route, earlier


def shared_out(weights: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    """Whole numbers in proportion to the weights, summing to `total`. Those too light for one take turns."""
    running = np.cumsum([0, *weights])
    return np.diff(np.floor(total * running / running[-1] + random.uniform(0.001, 0.999)).astype(int))


def _principal(route: FastRoute, columns: Array, floor: float) -> Array:
    """Few columns with the same Σ |c⟩⟨c|, down to `floor`. They are real if the basis is."""
    xp = route.backend.xp
    if route.vectors.dtype.kind != "c" and columns.dtype.kind == "c":
        columns = xp.concatenate([columns.real, columns.imag], axis=1)
    weights, mixing = xp.linalg.eigh(columns.conj().T @ columns)
    return columns @ mixing[:, max(int((weights <= floor).sum()), len(weights) - _MOST_SOURCES) :]


def _level_gain(old: FastRoute, new: FastRoute, overlap: Array, weights: np.ndarray) -> float:
    """How far the old levels moved, weighted. Half the mean distance to the new ones needs no matching."""
    falls = (abs(overlap) ** 2 * abs(new.energies[:, None] - old.energies)).sum(axis=0) / 2
    return float(weights @ new.backend.to_host(falls))


def kick_weights(
    route: FastRoute, dipole: Operator, kick: float, until: float, highest: float
) -> RefinementWeights:
    """Each level counts by its line's strength, up to the highest frequency."""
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
    return RefinementWeights(weights / total, [dipole], [xp.stack(path, axis=1) * float(drive)], relevance)


def check_times(schedule: Schedule) -> Schedule:
    """Times over the whole run, and within every pulse however short."""
    pulses = [np.linspace(leg.start, leg.stops[-1], _LOOKS_PER_PULSE) for leg in schedule.legs if leg.driven]
    times = np.unique(np.concatenate([np.linspace(0, schedule.until, _LOOKS), *pulses]))
    return Schedule.of(times, schedule.field, schedule.step)


def run_weights(
    route: FastRoute, dipoles: Sequence[Operator], looks: Schedule, gap: float
) -> RefinementWeights:
    """Each level counts by its mean population, among those that the run is not mostly in."""
    backend, xp = route.backend, route.backend.xp
    matrices = [route.matrix(dipole) for dipole in dipoles]
    states = xp.concatenate(list(route.batches(route.start(), looks, matrices)), axis=1)
    spans = np.gradient(looks.times) / looks.until
    weights = backend.to_host(xp.abs(states) ** 2) @ spans
    # A weak field's response is small, and must still be right.
    total = max(weights.sum() - weights.max(), 1e-12 if route.request.start is None else 1e-2)
    sources = []
    for strength in np.abs(looks.field(looks.times)).T if looks.field and dipoles else ():
        # A pulse shorter than the system's own periods acts only through its area.
        drive = np.minimum(strength, gap * looks.until * (strength @ spans)) * np.sqrt(spans / total)
        sources.append(states * backend.to_device(drive))
    return RefinementWeights(np.minimum(weights / total, 1.0), dipoles, sources)


@dataclass
class ByProducts:
    saved = ("grower",)

    grower: Grower
    route_on: Callable[[NestedBasis], FastRoute]
    head_start: int = 0

    def first(self) -> FastRoute:
        return self.route_on(self.grower.basis)

    def refined(self, route: FastRoute, demand: RefinementWeights, typical: float, effort: int) -> FastRoute:
        grower, backend = self.grower, route.backend
        driven = [(dipole, s) for dipole, s in zip(demand.dipoles, demand.sources, strict=True) if s.shape[1]]
        for_each = int(_DIPOLE_SHARE * effort / len(driven)) if driven else 0
        above = np.maximum.accumulate(demand.weights[::-1])[::-1]
        counts = self._counts(
            np.maximum(demand.weights, _IN_THE_WAY * above), effort - len(driven) * for_each
        )
        chosen = backend.to_device(np.flatnonzero(counts))
        energies, columns = route.energies[chosen], route.vectors[:, chosen]
        excitations = backend.to_host(energies - route.energies[0])
        grower.improve(grower.energy_residuals(energies, columns), columns, excitations, counts[counts > 0])
        for dipole, source in driven:
            counts = self._counts(backend.to_host((abs(source) ** 2).sum(axis=0)), for_each)
            grower.improve(
                _missed(route, dipole, source), route.vectors @ source, np.full(len(counts), typical), counts
            )
        return self.route_on(grower.basis)

    def overlap(self, new: FastRoute, old: FastRoute) -> Array:
        return new.vectors[: len(old.vectors)].conj().T @ old.vectors

    def _counts(self, weights: np.ndarray, total: int) -> np.ndarray:
        shares = np.maximum(weights / weights.max() - 1e-7, 0.0) ** _EVENNESS
        return np.minimum(shared_out(shares, total, self.grower.random), self.grower.block)


def _missed(route: FastRoute, dipole: Operator, source: Array) -> Residuals:
    """The part of dipole·source that lies outside the basis."""
    products, coefficients = route.products, route.orthogonaliser.coefficients
    images = {name: products.bases[name] * route.backend.to_device(x) for name, x in dipole.one_body.items()}
    return Residuals(products, images, [], coefficients(source), -coefficients(route.matrix(dipole) @ source))
