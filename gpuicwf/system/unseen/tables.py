"""Which tables and lines are looked at. The particles count as independent, each with its probabilities."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuicwf.system.grids.fourier import BoxAxis
from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.lines import Lines
from gpuicwf.system.steps import unrolled
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term
from gpuicwf.system.unseen.along import Sampled, Wall
from gpuicwf.system.unseen.spikes import Spikes
from gpuicwf.system.unseen.uneven import missed_between

_LINES = 12
_LINES_OF_ONE_PARTICLE = 64

Probabilities = Mapping[str, np.ndarray]
# A particle, and the number of one of its axes.
Coordinate = tuple[str, int]
# The particles of some terms, whether those are arrays, and their class.
_Table = tuple[tuple[str, ...], bool, type]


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
    nodes: Mapping[Coordinate, np.ndarray],
    multiplicity: Callable[[Iterable[str]], float],
) -> Unseen:
    """`probabilities` are [state, point]. Each species counts by its `first_of`, and `still` ones not.

    `nodes` has the probabilities between the points of each uneven axis. A table stands for `multiplicity` of
    its particles like it.
    """
    found = Unseen()
    for group, free, alike in _tables(tabulator, terms, first_of):
        count = alike * multiplicity(free)
        is_plain = all(term.is_polynomial for term in group)
        for name in (name for name in free if name not in still):
            axes, key = tabulator.grids[name].axes, first_of[name]
            is_alone = len(free) == 1 and len(axes) > 1 and not (group[0].tabulated or is_plain)
            spikes = Spikes(tabulator, group, name).change(probabilities[name]) if is_alone else 0.0
            for k in (k for k, axis in enumerate(axes) if axis.even or not group[0].tabulated):
                if is_plain and not isinstance(axes[k], BoxAxis):
                    continue
                sampled = _sampled(tabulator, group, {i: probabilities[i] for i in free}, name, k)
                if is_plain:
                    change, walls = np.zeros(len(sampled.shares)), list[Wall]()
                elif axes[k].even:
                    change, walls = sampled.of_an_array() if group[0].tabulated else sampled.of_a_formula()
                else:
                    change, walls = missed_between(sampled, nodes[key, k]), []
                change = change + (_at_the_walls(sampled) if isinstance(axes[k], BoxAxis) else 0.0)
                found.changes[key, k] = found.changes.get((key, k), 0.0) + count * (
                    change + spikes / len(axes)
                )
                shift = unrolled({name: axes[k]})[1][0]
                found.walls[key, k] += [
                    wall._replace(weight=count, places=wall.places - shift) for wall in walls
                ]
    return found


def _at_the_walls(sampled: Sampled) -> np.ndarray:
    """A box's points sum V|ψ|² by the trapezoidal rule, which errs by Δ⁴ V′ψ′²/120 at each wall.

    A pole on the wall adds far more, and shows in the third difference.
    """
    total, ceiling = np.zeros(len(sampled.shares)), math.pi**2 * sampled.unit
    for inwards in (slice(None), slice(None, None, -1)):
        values = sampled.values[:, inwards][:, :4]
        slope, third = (np.abs(np.diff(values, n)).sum(axis=1) / max(1, 4 - n) for n in (1, 3))
        total += sampled.shares[:, :, inwards][:, :, 0] @ np.minimum(slope / 120 + third / 3, ceiling)
    return total


def _tables(
    tabulator: Tabulator, terms: Sequence[Term], first_of: Mapping[str, str]
) -> Iterator[tuple[list[Term], tuple[str, ...], int]]:
    """The terms that can hide something, by their particles, with the number of tables that are alike."""
    groups: dict[_Table, list[Term]] = defaultdict(list)
    for term in terms:
        if term.tabulated or not term.on_points_only:
            groups[
                tuple(sorted(i for i in term.particles if i in first_of)), term.tabulated, type(term)
            ].append(term)
    alike: dict[Hashable, _Table] = {}
    counts: Counter[_Table] = Counter()
    for key, group in groups.items():
        boxed = any(isinstance(axis, BoxAxis) for name in key[0] for axis in tabulator.grids[name].axes)
        if key[0] and (boxed or not all(term.is_polynomial for term in group)):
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
    # A ring goes on across its seam, where the points that come again have no share.
    axes, (extra,) = unrolled({label: grid.axes[k]})
    values = np.broadcast_to(tabulator.sum_at(terms, at).real, points[name].shape)
    shares = math.prod(weights, start=(repeats / count)[:, None])
    return Sampled(
        lines=Lines(terms, label, axes[label], others, len(repeats)),
        values=np.pad(values, ((0, 0), (extra, extra)), "wrap"),
        shares=np.pad(shares, ((0, 0), (0, 0), (extra, extra))),
        unit=tabulator.units([name])[k],
        integrated=tabulator.integrates(terms, free),
        aligned=len(at) == 1 or all(term.is_aligned for term in terms),
        coupled=len(free) > 1,
    )
