"""Groups of identical particles: reading them, checking that H has their symmetry, and their exchanges."""

import itertools
import math
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.system.assembly import Assembler
from gpuicwf.system.grids.grid import Grid, coordinates_at
from gpuicwf.system.hermitian import probe_means
from gpuicwf.system.particle import Particle
from gpuicwf.system.terms import Term, at_time

KEYS = {1: "symmetric", -1: "antisymmetric"}
# The potential is compared at about this many points, and at least this often at each point of a grid.
_POINTS = 2**14
_LEAST_ROUNDS = 4
# Shares of the terms' size above its least, and of their whole size, which a constant may dominate.
_AGREEMENT, _ROUNDING = 1e-10, 1e-13
# Flat grid indices for each particle.
Points = dict[str, np.ndarray]


class Group(NamedTuple):
    """Particles whose exchange multiplies the wavefunction by `sign`. Names are in the system's order."""

    names: tuple[str, ...]
    sign: int


def read_groups(
    particles: Collection[str], symmetric: Any, antisymmetric: Any, implied: Mapping[int, list[list[str]]]
) -> tuple[Group, ...]:
    """The groups that the user lists, checked, with those `implied` by the statistics for each sign."""
    groups = []
    seen: set[str] = set()
    order = {name: index for index, name in enumerate(particles)}
    for sign, given in ((1, symmetric), (-1, antisymmetric)):
        key = KEYS[sign]
        given = () if given is None else given
        if not isinstance(given, list | tuple) or not all(isinstance(names, list | tuple) for names in given):
            raise InputError(
                f'{key} must be a list of groups of names, as in [["r1", "r2"]], not {shown(given)}.'
            )
        for names in (*implied[sign], *given):
            for name in names:
                if not isinstance(name, str) or name not in particles:
                    raise unknown(f"particle in {key}:", name, particles)
                if name in seen:
                    raise InputError(
                        f"{name} is listed twice in symmetric, antisymmetric and statistics. "
                        "Name each particle once, in one group."
                    )
                seen.add(name)
            if len(names) < 2:
                raise InputError(
                    f"The group {list(names)!r} in {key} has nothing to exchange. "
                    "Give it two or more particles, or remove it."
                )
            groups.append(Group(tuple(sorted(names, key=order.__getitem__)), sign))
    return tuple(groups)


def as_keywords(groups: tuple[Group, ...]) -> dict[str, list[list[str]]]:
    """The arguments `symmetric` and `antisymmetric` that give these groups, without empty ones."""
    listed = {key: [list(g.names) for g in groups if g.sign == sign] for sign, key in KEYS.items()}
    return {key: names for key, names in listed.items() if names}


def check_exchange(
    group: Group, particles: Mapping[str, Particle], terms: Sequence[Term], assembler: Assembler, time: float
) -> None:
    """Refuse a group whose exchange changes H at that time. Exchanges of neighbours generate all others."""
    member = particles[group.names[0]]
    unit = min(1 / (member.mass * axis.spacing**2) for axis in member.grid.axes) * (
        not member.grid.is_discrete
    )
    for first, second in itertools.pairwise(group.names):
        problem = _unlike(particles[first], particles[second])
        if not problem and (left := at_time(_without_mirror_images(first, second, terms), time)):
            functions, others = [t for t in left if not t.operators], [t for t in left if t.operators]
            problem = _asymmetry(first, second, assembler.tabulator.grids, functions, unit)
            problem = problem or _asymmetry_of_operators(first, second, others, assembler)
        if problem:
            raise InputError(
                f"{first} and {second} are listed as {KEYS[group.sign]}, but {problem}. "
                "Make them identical, or take them out of the group."
            )


def _unlike(first: Particle, second: Particle) -> str | None:
    if first.grid != second.grid:
        return "their grids differ"
    for name in ("mass", "charge", "absorber"):
        if getattr(first, name) != getattr(second, name):
            return f"they differ in {name} ({getattr(first, name)} and {getattr(second, name)})"
    return None


def _asymmetry(
    first: str, second: str, grids: Mapping[str, Grid], terms: Sequence[Term], unit: float
) -> str | None:
    """How the exchange changes the sum of the terms. One by one, a pair term could hide a one-body part.

    Where the terms pass through zero, the grid's `unit` of energy stands in for their size.
    """
    if not terms:
        return None
    involved = {first, second}.union(*(term.particles for term in terms))
    points = _points(first, second, {name: grids[name] for name in sorted(involved)})
    exchanged = points | {first: points[second], second: points[first]}
    with np.errstate(all="ignore"):
        before, size = _total(terms, grids, points)
        after, exchanged_size = _total(terms, grids, exchanged)
        change, size = np.abs(after - before), size + exchanged_size
    # Poles are left to the tabulation, which knows whether a particle is clamped away from them.
    judged = np.isfinite(size)
    least, floor = size[judged].min(initial=1e300), min(unit, size[judged].max(initial=0))
    wrong = judged & (change > _AGREEMENT * (size - least + floor) + _ROUNDING * size)
    if not wrong.any():
        return None
    worst = np.where(wrong, change, 0).argmax()
    variables = coordinates_at(grids, {name: points[name][worst] for name in (first, second)})
    place = ", ".join(f"{name} = {x:g}" for name, x in variables.items())
    return f"exchanging them changes the potential by {change[worst]:.3g} at {place}"


def _asymmetry_of_operators(
    first: str, second: str, terms: Sequence[Term], assembler: Assembler
) -> str | None:
    seeds, operator = assembler.tabulator.order, assembler.unchecked(terms)[0]
    before, size = probe_means(operator, seeds)
    after, _ = probe_means(operator, ChainMap({first: seeds[second], second: seeds[first]}, seeds))
    return (
        f"exchanging them changes the term `{terms[0].text}`"
        if np.abs(after - before).max() > _AGREEMENT * size
        else None
    )


def _without_mirror_images(first: str, second: str, terms: Sequence[Term]) -> list[Term]:
    """The terms left to evaluate: not those that the exchange turns into each other, letter for letter."""
    terms = [term for term in terms if term.particles & {first, second}]
    forms = [term.form({first: 0, second: 1}) for term in terms]
    images = Counter(term.form({first: 1, second: 0}) for term in terms)
    left = []
    for term, form in zip(terms, forms, strict=True):
        images[form] -= 1
        if images[form] < 0:
            left.append(term)
    return left


def _points(first: str, second: str, grids: Mapping[str, Grid]) -> Points:
    """Where to compare. In each round both particles cover their grid, so one-body terms are seen in full."""
    random, size = np.random.default_rng(0), grids[first].size
    order = random.permutation(size)
    shifts = np.arange(1, min(size, 1 + max(_LEAST_ROUNDS, _POINTS // size)))
    # The last round pairs neighbours, which chance would rarely do for a term of short range.
    partners = np.concatenate([*(np.roll(order, shift) for shift in shifts), (order + 1) % size])
    points = {name: random.integers(grid.size, size=len(partners)) for name, grid in grids.items()}
    return points | {first: np.tile(order, len(shifts) + 1), second: partners}


def _total(terms: Sequence[Term], grids: Mapping[str, Grid], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the terms, and of their magnitudes."""
    variables = coordinates_at(grids, points)
    total = size = np.zeros(len(next(iter(points.values()))))
    for term in terms:
        values = term(variables)
        total, size = total + values, size + np.abs(values)
    return total, size


def exchanges(groups: Iterable[Group], names: Sequence[str]) -> list[tuple[str, ...]]:
    """Every way in which identical particles can stand in for those named."""
    members = {name: group.names for group in groups for name in group.names}
    choices = itertools.product(*(members.get(name, (name,)) for name in names))
    return [chosen for chosen in choices if len(set(chosen)) == len(names)]


def ways_to_fill(functions: int, count: int, sign: int) -> int:
    """Those of `count` bosons or fermions in so many one-particle functions."""
    return math.comb(functions + (count - 1) * (sign > 0), count)


def dimension_of(particles: Mapping[str, Particle], groups: Iterable[Group]) -> int:
    """The number of states on the grids that have the groups' symmetry."""
    each = species_of(particles, groups)
    return math.prod(ways_to_fill(particles[names[0]].grid.size, len(names), sign) for names, sign in each)


def electrons_of(particles: Mapping[str, Particle], groups: Iterable[Group]) -> list[Group]:
    """The up and any down electrons, if the particles of charge −1 are alike and form at most two species."""
    electrons = {name: particle for name, particle in particles.items() if particle.charge == -1}
    species = species_of(electrons, groups)
    alike = len({(particle.mass, particle.grid.axes) for particle in electrons.values()}) == 1
    bosons = any(len(names) > 1 and sign > 0 for names, sign in species)
    return species if len(electrons) > 1 and len(species) <= 2 and alike and not bosons else []


def species_of(names: Iterable[str], groups: Iterable[Group]) -> list[Group]:
    """The groups, and every other particle as a group of one, in the order of their first members."""
    home = {name: group for group in groups for name in group.names}
    each = (home.get(name) or Group((name,), 1) for name in names)
    return list({group.names[0]: group for group in each}.values())
