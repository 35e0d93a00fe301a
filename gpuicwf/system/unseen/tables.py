"""Which tables and lines are looked at. The particles count as independent, each with its probabilities."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.lines import Lines
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term
from gpuicwf.system.unseen.along import Sampled, Wall
from gpuicwf.system.unseen.spikes import Spikes

_LINES = 12
_LINES_OF_ONE_PARTICLE = 64

Probabilities = Mapping[str, np.ndarray]
# A particle, and the number of one of its axes.
Coordinate = tuple[str, int]


@dataclass
class Unseen:
    """For each coordinate: the size of the change [state], and the high steps that its lines have met."""

    changes: dict[Coordinate, np.ndarray] = field(default_factory=dict)
    walls: dict[Coordinate, list[Wall]] = field(default_factory=lambda: defaultdict(list))


def unseen(
    tabulator: Tabulator,
    terms: Sequence[Term],
    probabilities: Probabilities,
    first_of: Mapping[str, str],
    still: Collection[str],
) -> Unseen:
    """`probabilities` are [state, point]. Each species counts by its `first_of`, and `still` ones not."""
    found = Unseen()
    for group, free, count in _tables(tabulator, terms, first_of):
        for name in (name for name in free if name not in still):
            axes, key = tabulator.grids[name].axes, first_of[name]
            is_alone = len(free) == 1 and len(axes) > 1 and not group[0].tabulated
            spikes = Spikes(tabulator, group, name).change(probabilities[name]) if is_alone else 0.0
            for k in (k for k, axis in enumerate(axes) if axis.even):
                sampled = _sampled(tabulator, group, {i: probabilities[i] for i in free}, name, k)
                change, walls = sampled.of_an_array() if group[0].tabulated else sampled.of_a_formula()
                found.changes[key, k] = found.changes.get((key, k), 0.0) + count * (
                    change + spikes / len(axes)
                )
                found.walls[key, k] += [wall._replace(weight=count) for wall in walls]
    return found


def _tables(
    tabulator: Tabulator, terms: Sequence[Term], first_of: Mapping[str, str]
) -> Iterator[tuple[list[Term], tuple[str, ...], int]]:
    """The terms that can hide something, by their particles, with the number of tables that are alike."""
    groups: dict[tuple[tuple[str, ...], bool], list[Term]] = defaultdict(list)
    for term in terms:
        if term.tabulated or not term.on_points_only:
            groups[tuple(sorted(i for i in term.particles if i in first_of)), term.tabulated].append(term)
    alike: dict[Hashable, tuple[tuple[str, ...], bool]] = {}
    counts: Counter[tuple[tuple[str, ...], bool]] = Counter()
    for key, group in groups.items():
        if key[0] and not all(term.is_polynomial for term in group):
            roles = {name: k for k, name in enumerate(key[0])}
            form = *(first_of[name] for name in key[0]), *(term.form(roles) for term in group)
            counts[alike.setdefault(form, key)] += 1
    return ((groups[key], key[0], count) for key, count in counts.items())


def quantiles(probabilities: np.ndarray, count: int) -> np.ndarray:
    """So many points that stand for equal shares of the probabilities [point]."""
    cumulative = np.cumsum(probabilities)
    return np.searchsorted(cumulative, (np.arange(count) + 0.4871) / count * cumulative[-1])


def _sampled(
    tabulator: Tabulator, terms: Sequence[Term], probabilities: Probabilities, name: str, k: int
) -> Sampled:
    """Some likely lines along axis k of one particle, with each state's weights on them."""
    grid, free, random = tabulator.grids[name], list(probabilities), np.random.default_rng(0)
    count = _LINES_OF_ONE_PARTICLE if len(free) == 1 else _LINES
    means = {i: own.mean(axis=0) + 1e-300 for i, own in probabilities.items()}
    rows = np.moveaxis(np.arange(grid.size).reshape(grid.shape), k, -1).reshape(-1, grid.shape[k])
    means[name] = means[name][rows].sum(axis=1)
    drawn = np.array([random.permutation(quantiles(means[i], count)) for i in free])
    chosen, repeats = np.unique(drawn, axis=1, return_counts=True)
    points = {i: rows[own] if i == name else own[:, None] for i, own in zip(free, chosen, strict=True)}
    weights = (
        probabilities[i][:, points[i]] * (means[i].sum() / means[i][own, None])
        for i, own in zip(free, chosen, strict=True)
    )
    at, label = coordinates_at(tabulator.grids, points), grid.coordinate_names(name)[k]
    others = tabulator.with_fixed(terms, {i: x[:, 0] for i, x in at.items() if i != label})
    return Sampled(
        lines=Lines(terms, label, grid.axes[k], others, len(repeats)),
        values=np.broadcast_to(tabulator.sum_at(terms, at).real, points[name].shape),
        shares=math.prod(weights, start=(repeats / count)[:, None]),
        unit=tabulator.units([name])[k],
        integrated=tabulator.integrates(terms, free),
        aligned=len(at) == 1 or all(term.is_aligned for term in terms),
        coupled=len(free) > 1,
    )
