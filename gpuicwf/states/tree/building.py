"""A state of any form as a tree of a given shape. This is done once for a run, on the host."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.linalg.subspaces import leading_rows
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree import measuring
from gpuicwf.states.tree.holes import Holes
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.occupations import Occupations
from gpuicwf.states.tree.overlaps import carried
from gpuicwf.states.tree.shape import Shape, Site
from gpuicwf.states.tree.space import Space

_HOST = Backend()
# The weights that are rounding: among squared singular values, and among a density matrix's eigenvalues.
_ROUNDING, _RESOLUTION = 1e-28, 1e-15
_FIRST_CAP = 8
_CHUNK_ELEMENTS = 2**22


def network_of(backend: Backend, state: States, shape: Shape, dropped: float) -> Network:
    """The first state, normalised, less about the weight `dropped` at most. The other rows are orthonormal.

    A tree with the same leaves keeps them. Otherwise a group's slices are its natural orbitals, and bosons
    have one cap for all slices but the first.
    """
    state = state.original
    tree, share = state.as_tree(), max(dropped / (shape.root + 1 + 3 * len(shape.sites)), _ROUNDING)
    if tree and set(tree.shape.sites) == set(shape.sites):
        network = _moved(_HOST, tree.with_root(tree.tensors[-1][:1]))
        network = network if tree.shape == shape else _reshaped(_orthonormal(network), shape, share)
    elif state.is_in_products:
        network = _natural(_of_products(state.as_products(), shape, share), share)
    else:
        amplitudes = state.backend.to_host(state[:1].on_grid()[0])
        network = _natural(_of_grid(amplitudes, cast(Any, state).sizes, shape, share), share)
    return _moved(backend, network.with_root(_unit(network.tensors[-1])))


def _moved(backend: Backend, network: Network) -> Network:
    def move(array: Any) -> Any:
        return backend.to_device(network.backend.to_host(array).copy())

    slices, caps = {k: move(own) for k, own in network.slices.items()}, network.spaces.items()
    return Network.of(
        backend, network.shape, list(map(move, network.tensors)), slices, {k: own.caps for k, own in caps}
    )


def _unit(array: np.ndarray) -> np.ndarray:
    return array / (np.linalg.norm(array) or 1.0)


def _orthonormal(network: Network) -> Network:
    """The same states, with orthonormal rows at every node but the root."""
    shape, tensors = network.shape, list(network.tensors)
    for node in range(shape.root):
        rows, lower = _HOST.orthonormalised(tensors[node].reshape(len(tensors[node]), -1))
        tensors[node], parent = rows.reshape(-1, *tensors[node].shape[1:]), shape.parents[node]
        tensors[parent] = network.with_first(node, lower.T @ network.with_first(node, tensors[parent]))
    return replace(network, tensors=tensors)


def _leading(density: np.ndarray, dropped: float, least: int = 1) -> np.ndarray:
    """The main functions of ρ[p, q] = Σ conj(Ψ_p) Ψ_q as rows, without the share `dropped` of its trace."""
    weights, vectors = np.linalg.eigh(density)
    weights = np.where(weights > _RESOLUTION * weights[-1], weights, 0)
    return vectors.conj().T[::-1][: max(least, int((weights.cumsum() > dropped * weights.sum()).sum()))]


def _space(site: Site, slices: int, cap: int | None = None) -> Space:
    each = ((len(names), len(names) if sign < 0 or cap is None else cap) for names, sign in site)
    return Space(_HOST, site, [[count, *[min(count, own)] * (slices - 1)] for count, own in each])


def _tail_weights(space: Space, rows: np.ndarray) -> np.ndarray:
    """For each k, the share of the `rows` in which over k bosons of a flavour are outside the first slice."""
    tails = [own.tails[:, 1] * (own.sign > 0) for own in space.flavours]
    most = np.maximum.outer(*tails).ravel() if len(tails) > 1 else tails[0]
    weights = np.bincount(most, (abs(_unit(rows)) ** 2).sum(axis=0))
    return np.append(weights[:0:-1].cumsum()[::-1], 0)


def _natural(network: Network, dropped: float) -> Network:
    """With each group in its leading natural orbitals, and under the lowest cap that will do."""
    network = _orthonormal(network)
    tensors, slices, spaces = list(network.tensors), dict(network.slices), dict(network.spaces)
    densities = measuring.densities(network) if spaces else []
    for site, space in network.spaces.items():
        weights, vectors = np.linalg.eigh(densities[site][0])
        mixing, counts = (vectors.conj() * abs(weights) ** 0.5).T, [own.count for own in space.flavours]
        weighted = (mixing @ tensors[site]).T[:, None]
        density: Any = sum(n * space.density(space.one_of(k), weighted) for k, n in enumerate(counts))
        orbitals = _leading(density, dropped / sum(counts), _fewest(space.site))
        turned = _space(space.site, len(orbitals), max(own[-1] for own in space.caps))
        rows = carried(orbitals.conj(), space, turned, tensors[site])
        cap = int((_tail_weights(turned, mixing @ rows) > dropped).sum())
        spaces[site], slices[site] = _space(space.site, len(orbitals), max(1, cap)), orbitals @ slices[site]
        tensors[site] = _within(spaces[site], turned, rows)
    return _orthonormal(replace(network, tensors=tensors, slices=slices, spaces=spaces))


def _within(smaller: Space, space: Space, rows: np.ndarray) -> np.ndarray:
    """The amplitudes [row, way] that lower caps leave."""
    places = (own.places(few.tails) for own, few in zip(space.flavours, smaller.flavours, strict=True))
    array = rows.reshape(len(rows), *(own.size for own in space.flavours))
    return array[np.ix_(np.arange(len(rows)), *places)].reshape(len(rows), -1)


def _fewest(site: Site) -> int:
    """The slices that the exclusion principle asks for."""
    return max(len(names) if sign < 0 else 1 for names, sign in site)


# From a sum of products.


def _of_products(state: ProductStates, shape: Shape, dropped: float) -> Network:
    """Each node keeps the leading functions among the products' parts below it, given the parts outside."""
    if any(len({shape.places[name] for name in names}) > 1 for names, _ in state.products.groups):
        state = state.expanded()
    weights, count = state.backend.to_host(state.weights), len(state.products)
    what = f"A start of {count} products as a tree"
    require_memory(32.0 * count**2 * (shape.root + 2), free_host_bytes(), what, "Start from fewer products.")
    parts, slices, spaces = dict[int, np.ndarray](), dict[int, np.ndarray](), dict[int, Space]()
    for site in range(len(shape.sites)):
        own = np.stack([state.backend.to_host(state.products.on_grid(i)) for i in shape.members(site)])
        if shape.is_group(site):
            slices[site] = _orbitals(state, shape.sites[site], own, dropped)
            spaces[site], parts[site] = _filled(shape.sites[site], own @ slices[site].conj().T, dropped)
        else:
            parts[site] = own[0]
    grams = {site: part.conj() @ part.T for site, part in parts.items()}
    for node, (first, second) in enumerate(shape.children, len(shape.sites)):
        grams[node] = grams[first] * grams[second]
    outside = {shape.root: np.outer(weights.conj(), weights)}
    for node in range(shape.root - 1, -1, -1):
        outside[node] = outside[shape.parents[node]] * grams.pop(shape.sibling(node))
    tensors = []
    for node in range(shape.root + 1):
        own, *other = [parts.pop(k) for k in ([node] if shape.is_leaf(node) else shape.below(node))]
        if node == shape.root:
            tensors.append(((own.T * weights) @ other[0] if other else weights @ own)[None])
            break
        own = own[:, :, None] * other[0][:, None] if other else own
        rows, lower = _HOST.orthonormalised(own.reshape(count, -1))
        kept = _leading(lower.conj().T @ outside.pop(node) @ lower, dropped)
        tensors.append((kept @ rows).reshape(-1, *own.shape[1:]))
        parts[node] = lower @ kept.conj().T
    return Network(_HOST, shape, tensors, slices, spaces)


def _orbitals(state: ProductStates, site: Site, slices: np.ndarray, dropped: float) -> np.ndarray:
    """Orthonormal functions that hold the state, from the members' `slices` [member, product, point]."""
    groups, count = state.products.groups, len(slices)
    if len(state.products) > 1 and state.has_norm and all(g in groups for g in site if g.names[1:]):
        # The natural orbitals, which are far fewer than many products' slices.
        each = (len(names) ** 0.5 * state[:1].reduced_density(names[0])[0] for names, _ in site)
        rows, cut = np.concatenate([state.backend.to_host(own) for own in each]), max(dropped, _RESOLUTION)
    else:
        # A determinant may consist of what little its slices differ by.
        rows, cut = slices.reshape(-1, slices.shape[2]), dropped / count * (_fewest(site) == 1)
    _, values, functions = np.linalg.svd(_unit(rows), full_matrices=False)
    kept = int(((values[::-1] ** 2).cumsum() > max(cut / count, _ROUNDING)).sum())
    return functions[: max(kept, _fewest(site))]


def _filled(site: Site, members: np.ndarray, dropped: float) -> tuple[Space, np.ndarray]:
    """The amplitudes [product, way] of `members` [member, product, slice], up to a common factor."""
    cap, (_, count, slices) = _FIRST_CAP, members.shape
    while True:
        space, rows = _space(site, slices, cap), np.ones((count, 1))
        what = f"A start of {len(members)} identical particles in {slices} orbitals"
        needed = space.size * (48.0 * count + 100.0 * slices)
        require_memory(needed, free_host_bytes(), what, "Give them fewer different states.")
        for ways, own in zip(space.flavours, np.split(members, [len(site[0].names)]), strict=False):
            chunk = max(1, _CHUNK_ELEMENTS // (ways.size * slices))
            rows = (rows[:, :, None] * _symmetrised(ways, own, chunk)[:, None]).reshape(count, -1)
        # Adding a particle never empties a slice, so the ways under a cap are exact.
        is_whole = not any(own.is_capped for own in space.flavours)
        if is_whole or (rows.any() and not (_tail_weights(space, rows)[3 * cap // 4 :] > dropped).any()):
            return space, rows
        cap *= 2


def _symmetrised(ways: Occupations, members: np.ndarray, chunk: int) -> np.ndarray:
    """The same for one flavour, with a `chunk` of products at a time."""
    count, products, slices = members.shape
    strips = [slice(start, start + chunk) for start in range(0, products, chunk)]
    if slices == 1:
        return (members / abs(members).max(axis=1, keepdims=True).clip(1e-300)).prod(axis=0)
    if ways.sign < 0 and slices < 2 * count - 2:
        # Fewer particles would have more ways than all of them.
        filled = np.nonzero(ways.numbers)[1].reshape(-1, count)
        minors = [np.linalg.det(members[:, own][:, :, filled].transpose(1, 2, 0, 3)) for own in strips]
        return _unit(np.concatenate(minors))
    array = np.ones((1, products))
    for missing in range(count - 1, -1, -1):
        holes, last = Holes(_HOST, ways.fewer(missing), 1, False), members[missing].T
        parts = [holes.restore((array[:, None, k] * last[:, k]).reshape(holes.rows, -1)) for k in strips]
        array = _unit(np.concatenate(parts, axis=1))
    return array.T


# From the full grid.


def _of_grid(amplitudes: np.ndarray, sizes: Mapping[str, int], shape: Shape, dropped: float) -> Network:
    """Splits off one node after another by a singular value decomposition."""
    rest = _Tensor(_unit(amplitudes).reshape(list(sizes.values())), list(sizes))
    tensors, slices, spaces = [], dict[int, np.ndarray](), dict[int, Space]()
    for node in range(shape.root + 1):
        legs: Sequence[Hashable] = shape.members(node) if shape.is_leaf(node) else shape.below(node)
        if shape.is_group(node):
            site = shape.sites[node]
            rows = np.concatenate([len(names) ** 0.5 * rest.matrix(names[:1]) for names, _ in site])
            slices[node] = leading_rows(_HOST, rows, min(dropped, 0.5))[1]
            spaces[node] = _space(site, len(slices[node]))
            rest, legs = _in_ways(rest, slices[node], spaces[node]), [site]
        if node == shape.root:
            tensors.append(rest.matrix(legs).reshape(1, *rest.sizes(legs)))
        else:
            tensors.append(rest.split(legs, node, dropped))
    return Network(_HOST, shape, tensors, slices, spaces)


def _in_ways(tensor: "_Tensor", slices: np.ndarray, space: Space) -> "_Tensor":
    """With one leg for the ways of a site, in place of its members' points."""
    names = [name for group in space.site for name in group.names]
    array, legs = tensor.matrix(names).T, [leg for leg in tensor.legs if leg not in names]
    for flavour, own in enumerate(space.flavours):
        array = array.reshape(slices.shape[1] ** own.count, 1, -1)
        # The members are put in from the last one on, and the flavour's ways then go behind the other legs.
        for missing in range(own.count - 1, -1, -1):
            holes = space.fewer(flavour, missing).holes(flavour)
            array = array.reshape(-1, slices.shape[1], holes.size, array.shape[2])
            array = np.tensordot(slices.conj(), array, (1, 1)).transpose(2, 0, 1, 3)
            array = holes.restore(array.reshape(holes.rows, *array.shape[2:])).swapaxes(0, 1)
        array = array[0].T
    return _Tensor(array.reshape(*tensor.sizes(legs), -1), [*legs, space.site])


class _Tensor:
    """An array with named `legs`."""

    def __init__(self, array: np.ndarray, legs: Sequence[Hashable]) -> None:
        self.array, self.legs = array, list(legs)

    def sizes(self, legs: Sequence[Hashable]) -> list[int]:
        return [self.array.shape[self.legs.index(leg)] for leg in legs]

    def matrix(self, legs: Sequence[Hashable]) -> np.ndarray:
        """As [the other legs, these]."""
        moved = np.moveaxis(self.array, [self.legs.index(leg) for leg in legs], range(-len(legs), 0))
        return moved.reshape(-1, math.prod(self.sizes(legs)))

    def split(self, legs: Sequence[Hashable], bond: Hashable, dropped: float) -> np.ndarray:
        """Returns its leading functions [bond, *legs], and keeps their coefficients."""
        matrix, sizes, others = self.matrix(legs), self.sizes(legs), [i for i in self.legs if i not in legs]
        rows = leading_rows(_HOST, matrix, dropped)[1]
        self.array, self.legs = (matrix @ rows.conj().T).reshape(*self.sizes(others), -1), [*others, bond]
        return rows.reshape(-1, *sizes)

    def absorb(self, other: "_Tensor", bond: Hashable) -> None:
        self.array = np.tensordot(self.array, other.array, (self.legs.index(bond), other.legs.index(bond)))
        self.legs = [leg for leg in (*self.legs, *other.legs) if leg != bond]


# From a tree of another shape.


def _reshaped(network: Network, shape: Shape, dropped: float) -> Network:
    """For each new junction, one child's leg travels through the old junctions until it meets the other's.

    The `centre` has the weights, and all the others are orthonormal towards it.
    """
    old, tensors = network.shape, list(network.tensors)
    sites = [old.sites.index(site) for site in shape.sites]
    legs = {node: sites.index(node) if old.is_leaf(node) else f"bond {node}" for node in range(old.root + 1)}
    *others, centre = (
        _Tensor(tensors[node], [legs[node], *(legs[child] for child in pair)])
        for node, pair in enumerate(old.children, len(sites))
    )
    centre.array, tensors = _unit(centre.array), [tensors[site] for site in sites]
    for node, pair in enumerate(shape.children, len(sites)):
        for goal, travelling in ((pair[0], ()), (pair[1], pair[:1])):
            for bond, onwards in itertools.pairwise(_path(centre, others, goal)):
                others.remove(ahead := next(own for own in others if bond in own.legs))
                kept = [*travelling, onwards] if travelling else ahead.legs
                centre.absorb(ahead, bond)
                if len(behind := [leg for leg in centre.legs if leg not in kept]) > 1:
                    others.append(_Tensor(centre.split(behind, bond, dropped / len(sites)), [bond, *behind]))
        if node == shape.root:
            tensors.append(centre.matrix(pair).reshape(1, *centre.sizes(pair)))
        else:
            tensors.append(centre.split(pair, node, dropped / 2))
    groups = {new: site for new, site in enumerate(sites) if site in network.spaces}
    slices, spaces = ({new: own[k] for new, k in groups.items()} for own in (network.slices, network.spaces))
    return Network(_HOST, shape, tensors, slices, spaces)


def _path(centre: _Tensor, others: Sequence[_Tensor], goal: Hashable) -> list[Hashable]:
    """The legs that lead from the centre to the leg `goal`, which is the last of them."""
    ends = defaultdict[Hashable, list[Hashable]](list)
    for tensor in others:
        for leg in tensor.legs:
            ends[leg] += tensor.legs
    paths = [[leg] for leg in centre.legs]
    seen = set(centre.legs)
    while (path := paths.pop())[-1] != goal:
        paths += [[*path, leg] for leg in ends[path[-1]] if leg not in seen]
        seen.update(ends[path[-1]])
    return path
