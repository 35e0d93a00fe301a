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


class Exchanges:
    """Those of a `network`'s states. What has been worked out is kept."""

    def __init__(self, network: Network) -> None:
        self._network, self._matrices = network, dict[int, Array]()
        self._slices: dict[int, list[Array]] = {}

    def matrix(self, exchanged: Exchange) -> Array:
        """⟨Ψ_s|P|Ψ_t⟩."""
        network, pairs, shape = self._network, len(exchanged) // 2, self._network.shape
        if pairs in self._matrices:
            return self._matrices[pairs]
        path = shape.path(shape.places[next(iter(exchanged))][0]) if pairs else [shape.root]
        rows = network.tensors[path[0]].reshape(len(network.tensors[path[0]]), -1)
        found = rows.conj() @ (self._exchanged(path[0], pairs)[pairs] if pairs else rows).T
        for child, node in pairwise(path):
            tensor = network.with_first(child, network.tensors[node])
            found = network.backend.contract("pab,ac,qcb->pq", tensor.conj(), found, tensor)
        return self._matrices.setdefault(pairs, found)

    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> Network:
        """Σ P Ψ_s mixing[s, t]. The nodes from the leaf to the root get the slices of all the terms."""
        network = self._network
        backend, shape, tensors = network.backend, network.shape, list(network.tensors)
        mixings: dict[int, Any] = defaultdict(float)
        for exchanged, mixing in terms:
            mixings[len(exchanged) // 2] += mixing
        stack = tensors[-1][None]
        if names := [name for exchanged, _ in terms for name in exchanged]:
            path = shape.path(shape.places[names[0]][0])
            stack = backend.xp.stack(self._exchanged(path[0], max(mixings)))
            for child, node in pairwise(path):
                rows, lower = backend.orthonormalised(stack.reshape(stack.shape[0] * stack.shape[1], -1))
                tensors[child], lower = (
                    rows.reshape(-1, *stack.shape[2:]),
                    lower.reshape(*stack.shape[:2], -1),
                )
                stack = backend.contract("kac,pab->kpcb", lower, network.with_first(child, tensors[node]))
                stack = network.with_first(child, stack)
        rows = sum(mixing.T @ stack[pairs].reshape(len(mixing), -1) for pairs, mixing in mixings.items())
        tensors[-1] = backend.xp.reshape(rows, (-1, *stack.shape[2:]))
        return replace(network, tensors=tensors)

    def _exchanged(self, site: int, most: int) -> list[Array]:
        """The leaf's slices after the mean exchange of 0, 1, … `most` pairs."""
        space, found = (
            self._network.spaces[site],
            self._slices.setdefault(site, [self._network.tensors[site]]),
        )
        (up, down), count = (flavour.count for flavour in space.flavours), space.slices
        for k in range(len(found) - 1, most):
            swap = self._network.backend.xp.eye(count**2).reshape(count, count, -1).swapaxes(0, 1)
            once = up * down * space.apply((1, 1), swap.reshape(count**2, -1), found[k].T[:, None])[:, 0].T
            # Exchanging twice within a flavour of fermions gives a sign.
            onwards, back = (up - k) * (down - k), k**2
            found.append((once + (up * down - onwards - back) * found[k] - back * found[k - 1]) / onwards)
        return found[: most + 1]
