"""Means and densities of a tree's states. Only the nodes between the particles concerned are visited."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.states.tree.channels import Compression
from gpuicwf.states.tree.junction import Junction
from gpuicwf.states.tree.leaves import GroupTerms, OnOccupations, OnPoints, Symbols
from gpuicwf.states.tree.monomials import Monomials
from gpuicwf.states.tree.network import Network
from gpuicwf.system.operator import Operator


def densities(network: Network) -> list[Array]:
    """For each node, ρ[state, slice′, slice], so that a matrix among its slices has the mean Σ ρ · matrix."""
    shape, tensors = network.shape, network.tensors
    unit = network.backend.xp.eye(len(tensors[-1]))
    found = [unit[:, :, None] * unit[:, None]] * len(tensors)
    for node in range(shape.root, len(shape.sites) - 1, -1):
        tensor, (first, second) = tensors[node], shape.below(node)
        weighted = (found[node] @ tensor.reshape(len(tensor), -1)).reshape(-1, *tensor.shape)
        for child, order in ((first, (1, 0, 2)), (second, (2, 0, 1))):
            bras = tensor.conj().transpose(order).reshape(len(tensors[child]), -1)
            kets = weighted.transpose(0, *(1 + leg for leg in order)).reshape(len(weighted), *bras.shape)
            found[child] = bras @ kets.transpose(0, 2, 1)
    return found


def mean(network: Network, weights: Sequence[Array], operator: Operator) -> Array:
    """Of all but the operator's constant, as [state]. `weights` are the `densities`."""
    backend, shape, tensors, xp = network.backend, network.shape, network.tensors, network.backend.xp
    monomials = Monomials(shape).add_operator(operator)
    compression, environments = Compression(shape, monomials), dict[int, Array]()
    total = xp.zeros(len(tensors[-1]))

    def close(node: int, environment: Array) -> None:
        total[...] += (weights[node] * environment[:, 1]).real.sum(axis=(1, 2))
        environment[:, 1] = 0
        environments[node] = environment

    for site, leaf in compression.leaves():
        slices, numbers = (
            network.slices_of(shape.sites[site][0].names[0]),
            [k for word in leaf.words for k in word],
        )
        own = Symbols(backend, monomials.symbols, numbers, slices.shape[1])
        if site in network.spaces:
            terms = GroupTerms(own, monomials.symbols, leaf, len(shape.sites[site]))
            close(site, OnOccupations(terms, network.spaces[site], slices).environment(tensors[site]))
        else:
            close(site, OnPoints(own, leaf).environment(tensors[site]))
    for node, core in compression.cores():
        sides = []
        for child in shape.below(node):
            unit = xp.eye(len(tensors[child]))
            sides.append(
                environments.pop(child) if child in environments else xp.stack([unit, 0 * unit], axis=1)
            )
        dtype = np.result_type(tensors[node].dtype, *(side.dtype for side in sides))
        legs = Junction(backend, core).towards(0, [None, *sides])
        close(node, legs.environment(tensors[node].reshape(len(tensors[node]), -1).astype(dtype, copy=False)))
    return total


def reduced_density(network: Network, weights: Sequence[Array], name: str) -> Array:
    site = network.shape.places[name][0]
    matrices = _of_members(network, weights[site], [name]) if site in network.spaces else weights[site]
    values, vectors = network.backend.xp.linalg.eigh(matrices)
    return (vectors.conj() * abs(values[:, None]) ** 0.5).transpose(0, 2, 1) @ network.slices_of(name)


def pair_probabilities(network: Network, weights: Sequence[Array], first: str, second: str) -> Array:
    shape, contract = network.shape, network.backend.contract
    paths = [shape.path(shape.places[name][0]) for name in (first, second)]
    top = min(set(paths[0]) & set(paths[1]))
    if shape.is_leaf(top):
        names = sorted([first, second], key=lambda name: shape.places[name])
        left, right = (_at_points(network.slices_of(name)) for name in names)
        matrices = _of_members(network, weights[top], names).reshape(-1, *[len(left)] * 4)
        joint = contract("spqru,prx,quy->sxy", matrices, left, right).real
        return joint if names[0] == first else joint.transpose(0, 2, 1)
    ends = [
        _carried(network, name, path[: path.index(top)])
        for name, path in zip((first, second), paths, strict=True)
    ]
    tensor = network.with_first(paths[0][paths[0].index(top) - 1], network.tensors[top])
    return contract("spq,pab,acx,bdy,qcd->sxy", weights[top], tensor.conj(), *ends, tensor).real


def _of_members(network: Network, weights: Array, names: Sequence[str]) -> Array:
    """The density matrices [state, i, j] of some members of one group, over a slice for each."""
    xp, places = network.backend.xp, [network.shape.places[name] for name in names]
    space, rows = network.spaces[places[0][0]], network.tensors[places[0][0]]
    kind = tuple(sum(flavour == own for _, own in places) for flavour in range(len(space.flavours)))
    found = []
    for values, vectors in zip(*xp.linalg.eigh(weights), strict=True):
        kept = int((values <= 1e-15 * values[-1]).sum())
        amplitudes = (vectors[:, kept:].conj() * values[kept:] ** 0.5).T @ rows
        found.append(space.density(kind, amplitudes.T[:, None]))
    return space.packed(kind, xp.stack(found, axis=2), back=True).transpose(2, 0, 1)


def _at_points(slices: Array) -> Array:
    """The projector on each point, as [slice′, slice, point]."""
    return slices.conj()[:, None] * slices


def _carried(network: Network, name: str, path: Sequence[int]) -> Array:
    """The same for one particle, among the slices of the last node of a `path` from its leaf."""
    (site, flavour), contract = network.shape.places[name], network.backend.contract
    matrices = _at_points(network.slices_of(name))
    if site in network.spaces:
        space, rows = network.spaces[site], network.tensors[site]
        density = space.density(space.one_of(flavour), rows.T[:, :, None])
        matrices = contract("paqb,pqx->abx", density.reshape((space.slices, len(rows)) * 2), matrices)
    for child, node in pairwise(path):
        tensor = network.with_first(child, network.tensors[node])
        matrices = contract("pab,acx,qcb->pqx", tensor.conj(), matrices, tensor)
    return matrices
