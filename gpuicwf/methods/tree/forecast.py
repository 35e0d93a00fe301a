"""The memory and the operations that a tree takes, and the least that a request can make do with."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from gpuicwf.backend import Backend
from gpuicwf.linalg.exponentials import MOST_VECTORS
from gpuicwf.methods.interface import PASS, Work
from gpuicwf.methods.tree.group import FIRST_CAP
from gpuicwf.methods.tree.model import sites_of
from gpuicwf.methods.tree.outside import outside_count
from gpuicwf.methods.tree.sweeps import vectors_per_node
from gpuicwf.states.tree.shape import Site
from gpuicwf.states.tree.space import Kind, Space
from gpuicwf.system.groups import ways_to_fill
from gpuicwf.system.system import System

# What can stop the ranks of a run from growing.
RANK, MEMORY, TIME = "max_rank", "the memory", "max_seconds"
# Bytes of an entry of the holes' tables, with what making them takes.
_ENTRY = 70
# Moving a number between the GEMMs takes as long as so many flops.
_MOVE = 150
# A visit applies H to each state about so often.
_APPLICATIONS = 25
# Correlated fermions need so many slices for each of a flavour, even for a rough energy.
_SLICES_EACH = 1.6
# The slices that a way of a capped space fills, about.
_FILLED = 6
_LARGEST = 10**100
# In time: the interpreter's seconds for a node and for a group in each tour, and a junction's flops for each
# product of its slices. The tours while the steps lengthen, and all of a call's runs in units of the last.
_VISIT, _GROUP_VISIT, _JUNCTION, _RAMP, _RUNS = 6e-4, 6e-3, 1500, 20, 1.8
# Pairs' tables have many channels, and make a junction so many times dearer than one channel does.
_TABLES = 300


class Needs(NamedTuple):
    """Of a visit to a node, or of a sweep."""

    bytes: float
    flops: float


def of_a_group(
    space: Space, points: int, states: int, far: int, kinds: Collection[Kind], itemsize: int
) -> Needs:
    """With `far` slices on its bond, and terms of these `kinds`."""
    if space.size > _LARGEST:
        return Needs(math.inf, math.inf)
    columns, slices, flops, tables, work = states * far, space.slices, 0.0, 0.0, 0.0
    for kind in kinds:
        rest, sets, share = space, 1.0, 1.0
        for flavour, count in (entry for entry in enumerate(kind) if entry[1]):
            own, rest = space.flavours[flavour], rest.fewer(flavour, count)
            sets *= (more := ways_to_fill(slices, count, own.sign))
            filled = math.comb(
                min(own.count, slices, _FILLED if own.is_capped else slices) + count - 1, count
            )
            share = min(1.0, 2 * filled / more) if own.is_capped else 1.0
            rows = own.fewer(count).size * more
            tables = max(tables, _ENTRY * own.size * filled + 12.0 * rows * share)
            work = max(work, 3.0 * rows * share * far + 6.0 * slices ** (2 * sum(kind)))
        flops += _APPLICATIONS * columns * rest.size * sets * share * (2 * sets * share + _MOVE)
    holes = max(space.fewer(flavour).size for flavour in range(len(space.flavours)))
    outside = outside_count(space, points, far)
    exposed = holes * max(4.0 * slices * columns * (len(space.flavours) > 1), 3.0 * (outside + slices) * far)
    numbers = (
        vectors_per_node(states) * float(space.size * far) + exposed + work + 3.0 * outside * slices * points
    )
    return Needs(2 * tables + itemsize * numbers, flops * (itemsize / 8) ** 2)


def guessed(system: System, count: int, slices_for: "Guess", rank: int) -> Needs:
    """A sweep for `count` states, with bonds of that `rank`, before anything is solved."""
    few, sites = system.few, sites_of(system)
    interacts, size, flops = bool(few.potential.pairs or few.potential.products), 0.0, 0.0
    far, itemsize = (
        min(rank, _product(system, sites)) if len(sites) > 1 else 1,
        16 if system.is_magnetic else 8,
    )
    for site in sites:
        points, counts = system.particles[site[0].names[0]].grid.size, [len(names) for names, _ in site]
        if sum(counts) == 1:
            numbers = points * min(far, count * points)
            own = Needs(
                itemsize * vectors_per_node(count) * numbers, _APPLICATIONS * count * numbers * 40 * far
            )
        else:
            slices = min(points, slices_for.of(site, interacts))
            caps = [
                [n, *[n if sign < 0 else min(n, FIRST_CAP)] * (slices - 1)]
                for n, (_, sign) in zip(counts, site, strict=True)
            ]
            kinds: list[Kind] = [(2,), (1,)] if len(site) == 1 else [(1, 1), (2, 0), (0, 2), (1, 0), (0, 1)]
            kinds = [
                k
                for k in kinds
                if all(a <= n for a, n in zip(k, counts, strict=True)) and sum(k) <= 1 + interacts
            ]
            own = of_a_group(Space(Backend(), site, caps), points, count, far, kinds, itemsize)
        size, flops = max(size, own.bytes), flops + own.flops
    junction = far**2 * min(far, 10) * (len(sites) > 2)
    size = max(size, itemsize * vectors_per_node(count) * junction) + 3 * itemsize * len(sites) * junction
    return Needs(size, flops + _APPLICATIONS * count * len(sites) * junction * 40 * far)


class Guess(NamedTuple):
    """A group has `each` times the slices that it fills, and `extra` ones, but no more than `most`."""

    extra: int
    each: float = _SLICES_EACH
    most: int = 2**31

    def of(self, site: Site, interacts: bool) -> int:
        filled = max(len(names) if sign < 0 else 1 for names, sign in site)
        wanted = math.ceil(self.each * filled) + self.extra if interacts else filled + 2
        return max(filled, min(wanted, self.most))


def _product(system: System, sites: Sequence[Site]) -> int:
    """A bound on every rank: the points of the grids of all leaves but the largest."""
    sizes = sorted(
        system.particles[site[0].names[0]].grid.size ** min(len(site[0].names) * len(site), 8)
        for site in sites
    )
    return math.prod(sizes[:-1][:30])


def in_time(work: Work, tolerance: float, most: int, share: float) -> tuple[float, float]:
    """The bytes and seconds of a call in time, if its ranks are that `share` of the usual ones.

    These are fits to the runs of `python -m perf motion`.
    """
    system, few, sites = work.system, work.system.few, sites_of(work.system, apart=True)
    operators = [few.potential, *(few.drives.operators if few.drives and work.driven else ())]
    has_tables, digits = any(own.pairs for own in operators), -math.log10(tolerance)
    interacts = has_tables or any(len(term.factors) > 1 for own in operators for term in own.products)
    is_at_rest = work.request.start is None
    in_field = bool(work.driven and few.drives and few.drives.is_field)
    # A spectrum follows two kicks. The ground state's response to those, or to a field, is faint.
    kicks = 2 if is_at_rest and not work.driven and work.times > 256 else 1
    digits *= 1.5 if kicks > 1 or (is_at_rest and in_field) else 1
    radians = work.until * system.energy_scale
    rank = min(most, _product(system, sites), round(share * (2 + 3 * digits) * (1 + radians / 100) ** 0.7))
    rank = rank if interacts and len(sites) > 1 else 1
    tours = max(
        work.times,
        work.until / (work.step or math.inf),
        2 * _RAMP + radians * digits * (1 + 2 * bool(system.groups)),
    )
    guess = Guess(round(share * digits), most=most)
    size, seconds = guessed(system, 3, guess, rank).bytes, 0.0
    for site in sites:
        grid, members = system.particles[site[0].names[0]].grid, sum(len(names) for names, _ in site)
        rows = guess.of(site, interacts) if members > 1 else min(rank, grid.size)
        channels = min(grid.size, 100) if has_tables else 4
        # A stiff leaf takes steps of its own.
        applications = 8 * max(1.0, 10 * radians / tours)
        flops = (
            grid.size
            * rows
            * (8 * channels * rows + applications * (12 * sum(grid.shape) + 30 * rows + 10 * PASS))
        )
        size = max(size, 16.0 * grid.size * rows * (MOST_VECTORS + rows))
        seconds += flops / work.rate + (_GROUP_VISIT if members > 1 else _VISIT)
    seconds += guessed(system, 1, guess, 1).flops * rank / work.rate * bool(system.groups)
    junction = _JUNCTION * rank**3 * (_TABLES if has_tables else min(rank, 10))
    seconds += max(0, len(sites) - 2) * (_VISIT + junction / work.rate)
    return size + 16.0 * MOST_VECTORS * rank**3 * (len(sites) > 2), _RUNS * kicks * tours * seconds
