"""One run of a tree in time: from its start to its states, or to its response to a kick."""

import cmath
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpuicwf import clock
from gpuicwf.context import Context
from gpuicwf.methods.interface import Request, Response
from gpuicwf.methods.schedule import Leg, Schedule, response_times
from gpuicwf.methods.tree import layout
from gpuicwf.methods.tree.levels import LevelSolver, Search
from gpuicwf.methods.tree.mean_field import MeanFields
from gpuicwf.methods.tree.model import Model, sites_of
from gpuicwf.methods.tree.motion.kicks import kicked, linear_signal, response, spread
from gpuicwf.methods.tree.motion.ranks import Quota, Ranks
from gpuicwf.methods.tree.motion.steps import Precision, Stepping
from gpuicwf.methods.tree.motion.terms import Terms
from gpuicwf.methods.tree.motion.tours import Tours
from gpuicwf.states.interface import States
from gpuicwf.states.tree.building import network_of
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.overlaps import overlap
from gpuicwf.states.tree.shape import Shape, Site
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# The times in each driven leg at which the drives' largest amplitudes are sought.
_SAMPLES = 257
# An operator's spread in a state is at most this share of that over the grid. A fainter signal is rounding.
_OCCUPIED, _FAINTEST = 0.2, 1e-6
# A kick's lines reach so many energy scales, as far as its signal is sampled.
_BAND = 40
# The states that a step and its check hold.
_COPIES = 8
# A ground state's error for each bond, in weights times the energy scale. Its motion's share of the error.
_GROUND, _UNREST = 3, 0.1
# To differ from a coarser run's, it is made better by this factor at most.
_BETTER = 30
# In radians of the energy scale.
_SHORT_RUN = 8
# Rounding hides a smaller weight.
_LIGHTEST = 1e-14
# The phase by which a bond's weak channels could turn the state at worst, in units of the run's error. They
# oscillate in space, and so do far less. A short run counts as one of so many radians.
_PHASE, _SHORTEST = 30, 1e3
# However weak a coupling is, its effect may be all that is asked for. So many more channels stay per level.
_CHANNELS = 8
# The rounding of single precision with a margin, and the times that it adds up in a state.
_SINGLE, _FLOWS = 3e-7, 300


class Course(NamedTuple):
    """A run's `quota`, and the error of its `state` by the steps. Its `level` is 0 for a call's coarsest.

    For a run of some duration, `threshold` gives the least singular value of a pair's table. The ranks stop
    growing if the run would outlast the `deadline`. `tree` is the user's, if any.
    The `first` step is so many times as long as usual.
    """

    quota: Quota
    state: float
    level: int
    threshold: Callable[[float], float]
    deadline: float = math.inf
    tree: Any = None
    first: float = 1.0

    def over(self, radians: float) -> "Course":
        """For a run of this phase. A missing slice shifts energies by about its weight, and that adds up."""
        return self.scaled(1 / (1 + radians / _SHORT_RUN), 1.0)

    def scaled(self, weight: float, state: float) -> "Course":
        quota = self.quota._replace(weight=max(weight * self.quota.weight, _LIGHTEST))
        return self._replace(quota=quota, state=state * self.state)


class MotionSolver:
    def __init__(self, context: Context, system: System, request: Request, course: Course) -> None:
        self._context, self._system, self._request = context, system, request
        self._course, self._backend = course, context.backend

    def lowest(self) -> NoReturn:
        raise TypeError("A propagation has no levels.")

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        terms, course = self._terms(schedule), self._course.over(schedule.until * self._system.energy_scale)
        if (given := self._request.start) is None:
            # The ground state's response to a weak drive is faint, and must still be right.
            signal = self._reach(schedule)
            course = course.scaled(signal, signal)
            start = self._at_rest(terms.shape, course)
        else:
            with self._context.stage("start"):
                start = network_of(self._backend, given, terms.shape, 1e-2 * course.quota.weight)
        yield from self._propagate(terms, start, schedule, course, "lengths")

    def respond(self, dipole: Operator, kick: float, until: float, highest: float) -> Response:
        context, system, scale = self._context, self._system, self._system.energy_scale
        band = min(_BAND * scale * (1 + self._course.level / 4), system.tabulator.fastest or math.inf)
        schedule = Schedule.of(response_times(until, highest, band))
        signal = linear_signal(self._course.state)
        terms, course = self._terms(schedule), self._course.over(until * scale).scaled(signal, signal)
        ground = TreeStates(self._at_rest(terms.shape, course), list(system.particles))

        def follow(strength: float, name: str) -> np.ndarray:
            found: dict[str, list[float]] = {"dipoles": []}
            # The first kick leaves time for the second.
            own = course._replace(deadline=(clock.now() + course.deadline) / 2) if strength > 0 else course
            with context.journal.following("signal", found, on_host=True):
                start, rest = kicked(ground.network, dipole, strength), schedule.after(len(found["dipoles"]))
                for state in self._propagate(terms, start, rest, own, name):
                    found["dipoles"].append(float(state.expect(dipole)[0]))
            return np.subtract(found["dipoles"], found["dipoles"][0])

        def change(strength: float) -> np.ndarray:
            name = f"kick {np.sign(strength):g}"
            return context.journal.once(name, partial(follow, strength, name), True, context)

        strongest = signal / (spread(ground, dipole) or math.inf)
        return Response(schedule.times, response(change, kick, strongest, bool(system.absorbers)), ground)

    def _reach(self, schedule: Schedule) -> float:
        """A generous bound on the amplitude that the drives can excite."""
        drives, areas = self._system.few.drives, 0.0
        for leg in (leg for leg in schedule.legs if leg.driven):
            areas += leg.duration * np.abs(schedule.amplitudes(_inside(leg))).mean(axis=0)
        if not drives or not np.any(areas):
            return 1.0
        spans = [own.weighted(self._system.multiplicity).span() for own in drives.operators]
        return float(np.clip(_OCCUPIED * np.dot(areas, spans), _FAINTEST, 1))

    def _terms(self, schedule: Schedule) -> Terms:
        """The call's runs share a shape, and a model as long as that is fine enough."""
        context, system, shared = self._context, self._system, self._request.shared
        course, threshold = self._course, self._course.threshold(schedule.until)
        cut = _PHASE * course.state / max(schedule.until, _SHORTEST / system.energy_scale)
        if not (known := shared.get("tree model")) or known[0].threshold > threshold:
            times = [_inside(leg) for leg in schedule.legs if leg.driven]
            drives = []
            if times and (own := system.few.drives):
                peaks = np.abs(schedule.amplitudes(np.concatenate(times))).max(axis=0)
                drives = list(zip(own.operators, peaks.tolist(), strict=True))
            with context.stage("tables"):
                model = Model(self._backend, system, threshold, self._sites(), drives)
                known = shared["tree model"] = model, known[1] if known else self._shape(model, drives)
        context.record(energy_scale=system.energy_scale, pair_threshold=threshold)
        context.facts["tree"] = layout.as_lists(known[1])
        with context.stage("tables"):
            return Terms(
                known[0], known[1], (cut / len(known[1].sites), _CHANNELS * (2 + course.level), course.state)
            )

    def _sites(self) -> tuple[Site, ...]:
        """Two electrons move more simply in a leaf each, unless the start or the user has them in one."""
        system, start, tree = self._system, self._request.start, self._course.tree
        shared, apart = sites_of(system), sites_of(system, apart=True)
        if any(len({system.particles[names[0]].absorber for names, _ in site}) > 1 for site in shared):
            return apart
        if start is not None and (own := start.as_tree()) and own.shape.sites in (shared, apart):
            return own.shape.sites if tree is None else layout.sites_for(system, tree, own.shape.sites)
        return apart if tree is None else layout.sites_for(system, tree, apart)

    def _shape(self, model: Model, drives: list[tuple[Operator, float]]) -> Shape:
        system, start, sites = self._system, self._request.start, model.sites
        if self._course.tree is not None:
            return layout.given_shape(system, sites, self._course.tree)
        if start is not None and (own := start.as_tree()) and own.shape.sites == sites:
            return own.shape
        if len(sites) <= 3:
            return layout.given_shape(system, sites, [site[0].names[0] for site in sites])
        if drives:
            model = Model(self._backend, system, model.threshold, sites, drives, timed=False)
        return layout.chosen_shape(model, MeanFields(model, 1))

    def _at_rest(self, shape: Shape, course: Course) -> Network:
        """The ground state, with the slices that matter to the run and the phase of the call's first one."""
        context, system, quota, carried = self._context, self._system, course.quota, self._request.carried

        def solved() -> tuple[Network, float]:
            inner = Context(context.backend, lambda *_: context.advance(None), context.journal)
            tolerance = _GROUND * quota.weight * max(1, shape.root) * system.energy_scale
            # A coarser run may have done better than it had to, and the two must differ.
            tolerance = min(tolerance, max(carried.get("ground error", math.inf) / 4, tolerance / _BETTER))
            request = Request(shared={"deadline": (2 * clock.now() + course.deadline) / 3})
            levels = LevelSolver(
                Search(tolerance, quota.most, seed=quota.seed, estimate=False), inner, system, request
            )
            ground = levels.lowest(shape, _UNREST * course.state)[1].network
            return ground, inner.estimates.get("energy", tolerance)

        with context.stage("ground state"):
            ground, carried["ground error"] = context.journal.once("ground state", solved)
        turn = overlap(ground, carried.setdefault("ground", ground))[0, 0] + 1e-300
        return ground.with_root(ground.tensors[-1] * (turn / abs(turn)))

    def _propagate(
        self, terms: Terms, start: Network, schedule: Schedule, course: Course, name: str
    ) -> Iterator[States]:
        context, carried, order = self._context, self._request.carried, list(self._system.particles)
        pace: dict[str, Any] = {"held": None, "rank": 1, "size": 1}

        def advance() -> None:
            context.advance(steps.time / schedule.until)

        with context.stage("propagating"):
            tours = Tours(terms, start, advance)
            # Rounding changes H by a share of its size, and so turns the phase.
            size = abs(float(tours.energy())) + terms.model.scale * len(terms.shape.sites)
            tours.is_rough = _SINGLE * (size * schedule.until + _FLOWS) < course.state
            ranks = Ranks(tours, course.quota)
            steps = Stepping(
                tours,
                ranks,
                schedule,
                Precision(course.state, not course.level, carried.get(f"{name} {course.level - 1}", ())),
            )
            steps.length *= course.first
            with context.journal.following("steps", steps, ranks, pace):
                if not schedule.done:
                    yield TreeStates(start, order)
                while not steps.is_done:
                    context.journal.safe_point()
                    began, before, is_plain = clock.now(), steps.time, bool(steps.unchecked)
                    with context.within(f"rank {steps.tours.network().rank}"):
                        reached = steps.advance()
                    # The start may have had more slices than the run allows.
                    if steps.count:
                        network = steps.tours.network()
                        pace["rank"] = max(pace["rank"], network.rank)
                        pace["size"] = max(pace["size"], network.size)
                    for now, own in reached:
                        phase = cmath.exp(-1j * terms.model.constant * now)
                        yield TreeStates(own.with_root(phase * own.tensors[-1]), order)
                    if is_plain and (taken := steps.time - before):
                        left = (clock.now() - began) * (schedule.until - steps.time) / taken
                        ranks.is_frozen = clock.now() + 1.2 * left > course.deadline
                    if ranks.held and not pace["held"]:
                        pace["held"] = [before, ranks.held]
            advance()
        carried[f"{name} {course.level}"] = steps.lengths
        context.record(rank=pace["rank"], lost_norm=ranks.lost, steps=steps.count)
        context.record(array_bytes=ranks.bytes + 16.0 * _COPIES * pace["size"])
        context.facts["energy_drift"] = None if terms.absorbs else float(steps.tours.drift)
        self._report(pace["size"], pace["held"])

    def _report(self, size: int, held: list[Any] | None) -> None:
        """The most numbers in a state, and when and by what the growth was first `held`."""
        self._context.record(basis_size=size)
        if held:
            self._context.facts["held"] = min(held, self._context.facts.get("held", held))


def _inside(leg: Leg) -> np.ndarray:
    return np.linspace(leg.start, leg.stops[-1], _SAMPLES)[1:-1]
