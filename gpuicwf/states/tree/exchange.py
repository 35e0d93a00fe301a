"""Exchanges between the two flavours of a leaf, as the spin needs them.

Each stands for the mean over all exchanges of as many pairs. These means obey the three-term recurrence of
Johnson's association scheme, so all follow from that of one pair.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from gpuicwf.backend import Array
from gpuicwf.states.interface import Exchange
from gpuicwf.states.tree.network import Network


def matrix(network: Network, known: dict[int, Array], exchanged: Exchange) -> Array:
    """⟨Ψ_s|P|Ψ_t⟩. `known` keeps them by the number of pairs."""
    pairs, shape = len(exchanged) // 2, network.shape
    if pairs not in known:
        path = shape.path(shape.places[next(iter(exchanged))][0]) if pairs else [shape.root]
        rows = network.tensors[path[0]].reshape(len(network.tensors[path[0]]), -1)
        found = rows.conj() @ (_exchanged(network, path[0], pairs)[-1] if pairs else rows).T
        for child, node in pairwise(path):
            tensor = _with_first(network, child, network.tensors[node])
            found = network.backend.contract("pab,ac,qcb->pq", tensor.conj(), found, tensor)
        known[pairs] = found
    return known[pairs]


def combined(network: Network, terms: Sequence[tuple[Exchange, Array]]) -> Network:
    """Σ P Ψ_s mixing[s, t]. The nodes from the leaf to the root get the slices of all the terms."""
    backend, shape, tensors = network.backend, network.shape, list(network.tensors)
    mixings: dict[int, Any] = defaultdict(float)
    for exchanged, mixing in terms:
        mixings[len(exchanged) // 2] += mixing
    stack = tensors[-1][None]
    if names := [name for exchanged, _ in terms for name in exchanged]:
        path = shape.path(shape.places[names[0]][0])
        stack = backend.xp.stack(_exchanged(network, path[0], max(mixings)))
        for child, node in pairwise(path):
            rows, lower = backend.orthonormalised(stack.reshape(stack.shape[0] * stack.shape[1], -1))
            tensors[child], lower = rows.reshape(-1, *stack.shape[2:]), lower.reshape(*stack.shape[:2], -1)
            stack = backend.contract("kac,pab->kpcb", lower, _with_first(network, child, tensors[node]))
            stack = _with_first(network, child, stack)
    rows = sum(mixing.T @ stack[pairs].reshape(len(mixing), -1) for pairs, mixing in mixings.items())
    tensors[-1] = backend.xp.reshape(rows, (-1, *stack.shape[2:]))
    return replace(network, tensors=tensors)


def _with_first(network: Network, child: int, tensor: Array) -> Array:
    """Its parent's tensor with the child's leg before the other child's, or back again."""
    return tensor if network.shape.leg_of(child) == 1 else tensor.swapaxes(-2, -1)


def _exchanged(network: Network, site: int, most: int) -> list[Array]:
    """The leaf's slices after the mean exchange of 0, 1, … `most` pairs."""
    space, found = network.spaces[site], [network.tensors[site]]
    up, down = (flavour.count for flavour in space.flavours)
    for k in range(most):
        taken = space.fewer(1).exposed(0, 1, space.exposed(1, 1, found[k].T[:, None]))
        swapped = (
            taken.reshape(len(taken), space.slices, space.slices, -1).swapaxes(1, 2).reshape(taken.shape)
        )
        once = up * down * space.covered(1, 1, space.fewer(1).covered(0, 1, swapped))[:, 0].T
        # Exchanging twice within a flavour of fermions gives a sign.
        onwards, back = (up - k) * (down - k), k**2
        found.append((once + (up * down - onwards - back) * found[k] - back * found[k - 1]) / onwards)
    return found
