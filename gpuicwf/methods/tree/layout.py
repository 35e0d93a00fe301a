"""How the leaves are joined: as the user says, or so that strong couplings cross few bonds."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.methods.tree.mean_field import MeanFields
from gpuicwf.methods.tree.model import Model, sites_of
from gpuicwf.states.tree.shape import Shape, Site
from gpuicwf.system.system import System

_DEEPEST = 200


def read_tree(given: Any, depth: int = 0) -> Any:
    """Nested lists of names, as tuples."""
    if isinstance(given, str) and depth:
        return str(given)
    if depth > _DEEPEST:
        raise InputError(f"tree is nested over {_DEEPEST} deep. Write a chain as one flat list.")
    if not checks.is_list(given) or not len(given):
        raise InputError(
            f'tree must be nested lists of particles, as in [["a", "b"], ["c", "d"]], not {shown(given)}.'
        )
    return tuple(read_tree(part, depth + 1) for part in given)


def given_shape(system: System, sites: Sequence[Site], tree: Any) -> Shape:
    """A list is joined from left to right. A family stands for its members, and clamped ones are left out."""
    unjoined, children = Shape(tuple(sites), ()), list[tuple[int, int]]()
    seen: set[int] = set()

    def leaves(name: str) -> list[int]:
        members = system.members_of(name, clamped=True)
        if not members:
            raise unknown("particle in tree:", name, system.particles)
        return [unjoined.places[member][0] for member in members if member in unjoined.places]

    def joined(entries: Sequence[Any]) -> list[int]:
        nodes, here = list[int](), set[int]()
        for entry in entries:
            if not isinstance(entry, str):
                nodes += joined(entry)
            for site in dict.fromkeys(leaves(entry)) if isinstance(entry, str) else ():
                is_group = unjoined.is_group(site)
                if site in seen and not (site in here and is_group):
                    reason = " Identical particles, and electrons of both spins, share one leaf." * is_group
                    raise InputError(f"tree has the leaf of {entry} in two places.{reason} Name it once.")
                nodes += [site] * (site not in seen)
                seen.add(site)
                here.add(site)
        for node in nodes[1:]:
            children.append((nodes[0], node))
            nodes[0] = len(sites) + len(children) - 1
        return nodes[:1]

    joined(tree)
    if missing := [site[0].names[0] for number, site in enumerate(sites) if number not in seen]:
        listed = ", ".join(missing[:6]) + " and others" * (len(missing) > 6)
        raise InputError(f"tree lacks {listed}. Name every particle, or leave out tree to have it chosen.")
    return Shape(tuple(sites), tuple(children))


def sites_for(system: System, tree: Any, preferred: tuple[Site, ...]) -> tuple[Site, ...]:
    """The leaves that a given tree fits in time: it may name two electrons apart, or one for both."""
    for sites in (preferred, sites_of(system)):
        with suppress(InputError):
            return given_shape(system, sites, tree).sites
    return given_shape(system, sites_of(system, apart=True), tree).sites


def chosen_shape(model: Model, fields: MeanFields) -> Shape:
    """Again and again, join the two subtrees that together are least coupled to the rest.

    A chain of neighbours thus stays a chain, and a star or a branching molecule gets its own shape.
    """
    strengths, count = fields.entanglement()[0], len(model.sites)
    cuts, nodes, children = strengths.sum(axis=1), list(range(count)), list[tuple[int, int]]()
    # Among equals the earlier ones go first, whatever the rounding.
    bias = (1e-7 * (cuts.max() or 1.0) / count) * np.arange(count)

    def costs(row: int) -> np.ndarray:
        found = cuts[row] + cuts - 2 * strengths[row] + bias[row] + bias
        # Parts that do not feel each other are joined last.
        found = np.where(strengths[row] > 0, found, np.where(cuts < np.inf, 1e300, np.inf))
        found[row] = np.inf
        return found

    best = np.array([costs(row).min() for row in range(count)])
    while len(children) < count - 1:
        first = int(best.argmin())
        second = int((own := costs(first)).argmin())
        if own[second] > best[first]:
            best[first] = own[second]
            continue
        first, second = sorted((first, second))
        children.append((nodes[first], nodes[second]))
        strengths[first] += strengths[second]
        strengths[first, [first, second]] = strengths[:, second] = 0
        strengths[:, first], nodes[first] = strengths[first], count + len(children) - 1
        cuts[first], cuts[second], best[second] = strengths[first].sum(), np.inf, np.inf
        best[first] = (own := costs(first)).min()
        best = np.minimum(best, np.where(np.arange(count) == first, np.inf, own))
    return Shape(model.sites, tuple(children))


def as_lists(shape: Shape) -> Any:
    """As a user would give it. A group goes by its first member."""
    found: list[Any] = [site[0].names[0] for site in shape.sites]
    for pair in shape.children:
        # The longer list goes on, which keeps the nesting shallow.
        parts = (found[child] for child in pair)
        first, second = sorted(parts, key=lambda part: 0 if isinstance(part, str) else -len(part))
        found.append([first, second] if isinstance(first, str) else [*first, second])
    return found[-1] if shape.children else found
