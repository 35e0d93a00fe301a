"""A tree's states in the other forms: on the full grid, and as a sum of products."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpuicwf.backend import Array
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree.network import Network

# The heaviest products are kept, down to this share of the norm.
MOST_PRODUCTS, _LIGHTEST = 2000, 1e-8


def on_grid(network: Network, order: Sequence[str]) -> Array:
    """As [state, joint point], with the particles in that `order`."""
    shape, contract = network.shape, network.backend.contract
    whole, names = dict[int, Array](), dict[int, list[str]]()
    for node, tensor in enumerate(network.tensors):
        if shape.is_leaf(node):
            names[node] = shape.members(node)
            whole[node] = _group_on_grid(network, node) if node in network.spaces else tensor
        else:
            first, second = shape.below(node)
            names[node] = names.pop(first) + names.pop(second)
            whole[node] = contract("pab,ax,by->pxy", tensor, whole.pop(first), whole.pop(second))
            whole[node] = whole[node].reshape(len(tensor), -1)
    listed, count = names[shape.root], len(network.tensors[-1])
    amplitudes = whole[shape.root].reshape(count, *(network.slices_of(name).shape[1] for name in listed))
    return amplitudes.transpose(0, *(1 + listed.index(name) for name in order)).reshape(count, -1)


def _group_on_grid(network: Network, site: int) -> Array:
    space, array = network.spaces[site], network.tensors[site].T[:, None]
    for name in network.shape.members(site):
        flavour = network.shape.places[name][1]
        space, taken = space.fewer(flavour), space.exposed(flavour, array)
        array = network.backend.contract("hpc,px->hcx", taken, network.slices_of(name)).reshape(
            len(taken), 1, -1
        )
    return array.reshape(len(network.tensors[site]), -1)


def as_products(network: Network, order: Sequence[str]) -> ProductStates:
    """The first state's heaviest products, from a Schmidt decomposition at each node. They are orthogonal."""
    backend, shape = network.backend, network.shape
    weights: NDArray = np.ones(1)
    waiting = {shape.root: np.eye(1, len(network.tensors[-1]))}
    # For each step: the product that each new one came from, and the particles' coefficients that it settled.
    steps: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
    while waiting:
        tensor = backend.to_host(network.tensors[node := min(waiting)])
        vectors, origins, settled = waiting.pop(node), np.arange(len(weights)), dict[str, np.ndarray]()
        if node in network.spaces:
            amplitudes = weights[:, None] * (vectors @ tensor)
            origins, ways = _heaviest(amplitudes)
            settled, repeats = _filled(network, node, ways)
            weights = amplitudes[origins, ways] / repeats
        elif shape.is_leaf(node):
            settled = {shape.members(node)[0]: vectors if node < shape.root else vectors[:, :1]}
        else:
            left, values, right = np.linalg.svd(np.tensordot(vectors, tensor, 1), full_matrices=False)
            origins, terms = _heaviest(amplitudes := weights[:, None] * values)
            weights = amplitudes[origins, terms]
        waiting = {other: own[origins] for other, own in waiting.items()}
        if not shape.is_leaf(node):
            waiting |= zip(shape.below(node), (left[origins, :, terms], right[origins, terms]), strict=True)
        steps.append((origins, settled))
    slices, lineage = dict[str, Array](), np.arange(len(weights))
    for origins, settled in steps[::-1]:
        slices |= {name: backend.to_device(own[lineage]) for name, own in settled.items()}
        lineage = origins[lineage]
    bases = {name: network.slices_of(name)[: slices[name].shape[1]] for name in order}
    groups = [group for site in shape.sites for group in site if len(group.names) > 1]
    products = Products(backend, bases, {name: slices[name] for name in order}, tuple(groups))
    return ProductStates(products, backend.to_device(weights[:, None]))


def _heaviest(amplitudes: np.ndarray) -> tuple[np.ndarray, ...]:
    sizes = np.abs(amplitudes).ravel()
    kept = np.argsort(-sizes, kind="stable")[:MOST_PRODUCTS]
    return np.unravel_index(kept[sizes[kept] > _LIGHTEST * sizes.max()], amplitudes.shape)


def _filled(network: Network, site: int, ways: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each member's slice in these ways, as unit vectors, and the norms of the permanents that they make."""
    space, found, norms = network.spaces[site], {}, np.ones(len(ways))
    each = zip(network.shape.sites[site], space.flavours, np.unravel_index(ways, space.sizes), strict=False)
    for (names, _), flavour, own in each:
        filled = flavour.numbers[own].cumsum(axis=1)
        for k, name in enumerate(names):
            taken = (filled <= k).sum(axis=1)
            found[name] = np.eye(space.slices)[taken]
            norms *= np.sqrt(filled[np.arange(len(own)), taken] - k)
    return found, norms
