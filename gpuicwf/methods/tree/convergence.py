"""Sweeps with ever more slices, until the estimate of the energies' error is within a tolerance."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf import clock
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.tree.forecast import Needs, of_a_group
from gpuicwf.methods.tree.group import GroupNode
from gpuicwf.methods.tree.nodes import Aim
from gpuicwf.methods.tree.sweeps import Growth, Sweeps, Swept
from gpuicwf.states.tree.network import Network

_MOST_SWEEPS, _PATIENCE, _SETTLING = 200, 8, 4
# Shares of the tolerance: for truncation, for the groups' slices, and for what the eigensolvers leave.
_TRUNCATION, _SLICES, _SOLVERS = 0.3, 0.7, 0.1
# The weight that a bond drops: at first at most, and its fall in one sweep at most.
_FIRST_THRESHOLD, _FALL = 1e-4, 20
_LEAST_WEIGHT = 0.01
# The error after a first sweep, in units of what its way back gained.
_FIRST_SWEEP = 3
# Slices that are too light to keep cost at least so many energy scales for their weight.
_LIGHT = 2
# By the sweeps done: a request is refused if no slices that fit come within this factor of it.
_HOPELESS = (10, 10, 5)
_RANK, _MEMORY = "Raise max_rank, or the tolerance.", "No more slices fit in memory. Raise the tolerance."
_EFFORT = "More slices would take long. Give a tolerance to have it met."


@dataclass(frozen=True)
class Bounds:
    """For `count` states. `scale` is the energy scale, and `gap` a small excitation energy.

    A visit to a group may take so many `flops`. If it `insists`, a tolerance that cannot fit is refused.
    `unseen` is an error that no sweep can measure.
    """

    count: int
    tolerance: float
    max_rank: int
    deadline: float
    flops: float
    insists: bool
    unseen: float
    scale: float
    gap: float


class Overdue(Exception):
    """Ends a sweep once `max_seconds` have passed."""


class Convergence:
    """`records` has each sweep's energies, its direct measures of their errors, and the estimates.

    `kept` has the wanted energies and their states: after the last sweep, and before it from one that was
    clearly worse. `obstacle` says why the tolerance was missed, if it was.
    """

    def __init__(self, context: Context, sweeps: Sweeps, bounds: Bounds) -> None:
        self._context, self.sweeps, self._bounds = context, sweeps, bounds
        self._bonds = max(1, sweeps.shape.root)
        self._final = _TRUNCATION * bounds.tolerance / (bounds.scale * self._bonds)
        self.threshold = min(_FIRST_THRESHOLD, self._final * (_FALL**2 if bounds.count > 1 else 1))
        self.records: list[dict[str, Any]] = []
        self.kept: list[tuple[list[float], Network]] = []
        self.obstacle = self._held = ""

    @property
    def estimate(self) -> float:
        return max(self.records[-1]["estimates"][: self._bounds.count]) if self.records else math.inf

    def check_time(self) -> None:
        if self.kept and clock.now() > self._bounds.deadline:
            raise Overdue

    def step(self) -> bool:
        sweeps, bounds, self._held = self.sweeps, self._bounds, ""
        before = sweeps.energies
        self.kept = self.kept or [(sweeps.energies[: bounds.count], sweeps.network(bounds.count))]
        growth = Growth(
            self.threshold, bounds.max_rank, 0.8 * self._context.backend.free_bytes(), self._grown
        )
        try:
            with self._context.within(f"sweep {len(self.records) + 1} from rank {self.kept[-1][1].rank}"):
                swept = sweeps.sweep(self._aim(), growth)
        except Overdue:
            self.obstacle = "It reached the time limit. Raise max_seconds, or the tolerance."
            return False
        # Trials can bring back just what was dropped. No energy is then lost, though slices are missing.
        swept = swept._replace(lost=np.maximum(swept.lost, _LIGHT * bounds.scale * swept.light))
        if swept.capped or bounds.unseen:
            self._held = _MEMORY if 0 < swept.capped < bounds.max_rank else _RANK
        self._record(swept)
        if self.estimate <= bounds.tolerance:
            return False
        if self._is_stuck():
            self.obstacle = self._held or "The sweeps make no more progress. Raise the tolerance."
            return False
        self._tighten(swept.lost[: bounds.count].max())
        sweeps.keep(self._needed(before))
        return True

    def settle(self, goal: float) -> None:
        """Sweep on for the ground state without growing, until a sweep gains no more than `goal`."""
        sweeps, bounds = self.sweeps, self._bounds
        sweeps.keep(1)
        aim = Aim(np.ones(1), np.full(1, 0.1 * goal / self._bonds), bounds.gap)
        growth = Growth(self.threshold, min(bounds.max_rank, self.kept[-1][1].rank), 1e30, lambda _, own: own)
        with suppress(Overdue):
            for _ in range(_SETTLING):
                for group in sweeps.groups.values():
                    group.missing = []
                before, swept = sweeps.energies[0], sweeps.sweep(aim, growth)
                self.kept[-1] = sweeps.energies, sweeps.network(1)
                if before - sweeps.energies[0] <= max(goal, swept.lost[0]):
                    break

    def earlier(self) -> tuple[Network, float] | None:
        """Worse states, and the share of their distance from the last ones that those may still err by."""
        if not math.isfinite(self.estimate):
            return None
        # A mean errs to first order in the state, and the energy to second.
        fall = max(self._fall(self.kept[0][0]), self.estimate, 1e-300)
        return self.kept[0][1], min(1.0, 2 * math.sqrt(self.estimate / fall))

    def _aim(self) -> Aim:
        """A spare state needs only be known well enough to tell that it lies above the wanted ones."""
        bounds, energies = self._bounds, np.array(self.sweeps.energies)
        count, tolerance = bounds.count, bounds.tolerance
        measures = self.records[-1]["measures"][:count] if self.records else [bounds.scale]
        accuracy = max(tolerance, min(self.estimate, 3 * max(measures)) / _FALL)
        # The bonds' threshold bounds what this sweep can reach.
        reach = max(tolerance, min(accuracy, tolerance * self.threshold / self._final))
        heights = np.maximum(energies - energies[count - 1], 1e-300)
        known = accuracy if self.sweeps.groups else reach
        weights = np.clip(10 * known / np.maximum(heights, known), _LEAST_WEIGHT, 1.0)
        accuracy = reach if self.sweeps.cores else accuracy
        return Aim(weights, _SOLVERS * accuracy / (self._bonds * weights), bounds.gap)

    def _grown(self, site: int, centre: Array) -> Array:
        """A group's centre, in a larger space if its last visit showed the need and that fits."""
        group, bounds, sweeps = self.sweeps.groups[site], self._bounds, self.sweeps
        if not group.missing:
            return centre
        allowed = _SLICES * bounds.tolerance / (len(sweeps.groups) * self._slope().max())
        allowed /= 1 + bool(sweeps.cores)
        if len(group.slices) >= bounds.max_rank and sum(group.shares) > allowed:
            self._held = _RANK
        free = self._context.backend.free_bytes()
        if bounds.insists and len(self.records) < len(_HOPELESS):
            self._refuse_if_hopeless(group, centre, free)
        for caps in group.wanted(allowed, bounds.max_rank):
            needs = self._needs(group, caps, *centre.shape[:2])
            if needs.bytes < free and needs.flops < bounds.flops:
                return group.grow(caps, centre.reshape(-1, centre.shape[2])).reshape(*centre.shape[:2], -1)
            self._held = _MEMORY if needs.bytes >= free else _EFFORT
        return centre

    def _needs(self, group: GroupNode, caps: Sequence[Sequence[int]], states: int, far: int) -> Needs:
        slices = group.slices
        return of_a_group(
            group.space_with(caps), slices.shape[1], states, far, group.terms.kinds, slices.itemsize
        )

    def _refuse_if_hopeless(self, group: GroupNode, centre: Array, free: float) -> None:
        count, tolerance = self._bounds.count, self._bounds.tolerance
        for more, remainder in enumerate(np.cumsum(group.shares[::-1])[::-1]):
            if remainder <= _HOPELESS[len(self.records)] * tolerance:
                return
            if self._needs(group, group.with_more(group.caps, more + 1), count, centre.shape[1]).bytes > free:
                raise InputError(
                    f"{group.site[0].names[0]} and the particles like it cannot reach the tolerance of "
                    f"{tolerance:.3g} in the {free / 2**30:.3g} GiB that are free: the "
                    f"{len(group.slices) + more} slices that fit would leave about {remainder:.1g}. "
                    "Raise the tolerance, or use fewer particles. With max_rank or max_seconds you get what "
                    "is within reach."
                )

    def _record(self, swept: Swept) -> None:
        sweeps, count, energies = self.sweeps, self._bounds.count, swept.energies.tolist()
        network = sweeps.network(count)
        missing = sum(np.array(group.missing) for group in sweeps.groups.values())
        measures = swept.lost + swept.left + missing + self._bounds.unseen
        fars = {site: len(network.tensors[site]) if sweeps.cores else 1 for site in sweeps.groups}
        needs = [self._needs(own, own.caps, len(energies), fars[k]).bytes for k, own in sweeps.groups.items()]
        stored = sum(own.nbytes for own in (*sweeps.tensors, *sweeps.tensors, *sweeps.environments))
        record = {
            "energies": energies,
            "measures": measures.tolist(),
            "rank": network.rank,
            "size": network.size,
        }
        self.records.append(record | {"bytes": stored + max([swept.bytes, *needs])})
        self.records[-1]["estimates"] = (
            self._slope(len(energies)) * measures + self._unfinished(swept)
        ).tolist()
        worse = [k for k, (own, _) in enumerate(self.kept) if self._fall(own) >= 3 * self.estimate]
        self.kept = [self.kept[k] for k in sorted({max(worse, default=0), len(self.kept) - 1})]
        self.kept.append((energies[:count], network))

    def _fall(self, energies: Sequence[float]) -> float:
        """How far the wanted energies have fallen from these."""
        count = self._bounds.count
        return float(np.subtract(energies[:count], self.records[-1]["energies"][:count]).max())

    def _slope(self, count: int | None = None) -> np.ndarray:
        """The error in units of its measure, which misses a part, by how the two have fallen together."""
        count = count or self._bounds.count
        energies, measures = (
            np.array([own[key][:count] for own in self.records]) for key in ("energies", "measures")
        )
        wanted = slice(self._bounds.count)
        for k in range(len(self.records) - 2, -1, -1) if self.sweeps.groups else ():
            if measures[k, wanted].sum() > 2 * measures[-1, wanted].sum():
                slope = (energies[k] - energies[-1])[wanted].sum() / (measures[k] - measures[-1])[
                    wanted
                ].sum()
                return np.full(count, 1.2 * np.clip(slope, 0.8, 4.0))
        return np.full(count, 2.0 if self.sweeps.groups else 1.0)

    def _unfinished(self, swept: Swept) -> np.ndarray:
        """What further sweeps would still gain, if their gains go on falling as they have."""
        count, wanted = len(self.records[-1]["energies"]), slice(self._bounds.count)
        gains = np.abs(np.diff([own["energies"][:count] for own in self.records[-3:]], axis=0))
        kinds = (kind for group in self.sweeps.groups.values() for kind in group.terms.kinds)
        # One leaf's measures tell all, unless a term takes three of its particles.
        if not self.sweeps.cores and max(map(sum, kinds), default=0) <= 2:
            return np.zeros(count)
        if not len(gains):
            # Along a chain the way back is a second sweep, which may vouch for a ground state.
            is_twice = self.sweeps.shape.is_chain and not self.sweeps.groups and self._bounds.count == 1
            return _FIRST_SWEEP * swept.again if is_twice else np.full(count, math.inf)
        ratio = gains[-1, wanted].max() / (gains[0, wanted].max() + 1e-300) if len(gains) > 1 else 0.5
        is_noise = (
            gains[-1, wanted].max()
            < 0.3 * max(self.records[-1]["measures"][wanted]) + 1e-3 * self._bounds.tolerance
        )
        ratio = min(ratio, 0.5 if is_noise else 0.9)
        return gains[-1] * max(ratio / (1 - ratio), 0.25)

    def _is_stuck(self) -> bool:
        records, count = self.records, self._bounds.count
        patience = 2 if self._held else _PATIENCE
        if len(records) <= patience:
            return False
        grew = records[-1]["size"] > 1.1 * records[-1 - patience]["size"]
        fell = self._fall(records[-1 - patience]["energies"]) > 0.05 * min(
            self.estimate, max(records[-1]["measures"][:count]) + self._bounds.tolerance
        )
        return len(records) >= _MOST_SWEEPS or not (grew or fell)

    def _tighten(self, lost: float) -> None:
        share = 0.7 * _TRUNCATION * self._bounds.tolerance / (lost + 1e-300)
        if share < 0.7:
            self.threshold *= max(share, 1 / _FALL)
        elif self.threshold > self._final or len(self.records) > 3:
            self.threshold = max(self.threshold / _FALL, min(self._final, self.threshold / 2))

    def _needed(self, before: Sequence[float]) -> int:
        """The states to follow: the wanted ones, and the spare ones that might yet come down among them."""
        count, now = self._bounds.count, self.records[-1]
        # A group's first slices may not have changed at all, however poor they are.
        if self.sweeps.groups and len(self.records) == 1:
            return len(before)
        old, new, measures = (
            np.array(own[count - 1 :]) for own in (before, now["energies"], now["measures"])
        )
        doubt = 4 * np.abs((old - old[0]) - (new - new[0])) + 4 * np.abs(measures - measures[0])
        return count + int(np.flatnonzero(new - new[0] <= doubt + 3 * self._bounds.tolerance).max())
