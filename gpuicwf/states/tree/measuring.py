"""Means and densities of a tree's states. Only the nodes between the particles concerned are visited."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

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


class CompiledOperator:
    """An operator without its constant, for the trees of one shape on one backend.

    The one-body `tables` stay apart, since the particles' probabilities give their means at once.
    """

    def __init__(self, network: Network, operator: Operator) -> None:
        self.backend, self.shape = backend, shape = network.backend, network.shape
        tables: dict[str, Any] = defaultdict(float)
        for name, table in operator.one_body.items():
            site, flavour = shape.places[name]
            tables[shape.sites[site][flavour].names[0]] += table
        self.names, self.tables = list(tables), backend.to_device(np.concatenate([[], *tables.values()]))
        monomials = Monomials(shape).add_operator(replace(operator, one_body={}))
        compression, self._leaves = Compression(shape, monomials), dict[int, Any]()
        for site, leaf in compression.leaves():
            size = network.slices_of(shape.sites[site][0].names[0]).shape[1]
            own = Symbols(backend, monomials.symbols, [k for word in leaf.words for k in word], size)
            is_group, flavours = shape.is_group(site), len(shape.sites[site])
            self._leaves[site] = (
                GroupTerms(own, monomials.symbols, leaf, flavours) if is_group else OnPoints(own, leaf)
            )
        self._junctions = [(node, Junction(backend, core)) for node, core in compression.cores()]

    @classmethod
    def of(cls, network: Network, operator: Operator) -> "CompiledOperator":
        """Kept while the operator lives, since a run measures it at every report."""
        known = _COMPILED.get(operator)
        if known is None or known.backend is not network.backend or known.shape != network.shape:
            known = _COMPILED[operator] = cls(network, operator)
        return known

    def mean(
        self, network: Network, weights: Sequence[Array], probabilities: Callable[[str], Array]
    ) -> Array:
        """As [state]. `weights` are the `densities`."""
        shape, tensors, xp = network.shape, network.tensors, network.backend.xp
        total, environments = xp.zeros(len(tensors[-1])), dict[int, Array]()
        if self.names:
            total += xp.concatenate(list(map(probabilities, self.names)), axis=1) @ self.tables

        def close(node: int, environment: Array) -> None:
            total[...] += (weights[node] * environment[:, 1]).real.sum(axis=(1, 2))
            environment[:, 1] = 0
            environments[node] = environment

        for site, own in self._leaves.items():
            is_group = site in network.spaces
            channels = OnOccupations(own, network.spaces[site], network.slices[site]) if is_group else own
            close(site, channels.environment(tensors[site]))
        for node, junction in self._junctions:
            sides = []
            for child in shape.below(node):
                unit = xp.eye(len(tensors[child]))
                sides.append(
                    environments.pop(child) if child in environments else xp.stack([unit, 0 * unit], axis=1)
                )
            dtype = np.result_type(tensors[node].dtype, *(side.dtype for side in sides))
            rows = tensors[node].reshape(len(tensors[node]), -1).astype(dtype, copy=False)
            close(node, junction.towards(0, [None, *sides]).environment(rows))
        return total


_COMPILED = WeakKeyDictionary[Operator, CompiledOperator]()


def one_body(network: Network, weights: Sequence[Array], name: str) -> Array:
    """A particle's density matrices among its slices, as [state, slice′, slice]."""
    site = network.shape.places[name][0]
    return _of_members(network, weights[site], [name]) if site in network.spaces else weights[site]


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
    for values, vectors in zip(*network.backend.linalg.eigh(weights), strict=True):
        kept = int((values < 1e-15 * values[-1]).sum())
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
