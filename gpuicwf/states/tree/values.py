"""A tree's first state at given positions, and positions drawn from it, without the full grid."""

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.states.tree.network import Network

_CHUNK_ELEMENTS = 2**22

_Visit = Generator[tuple[int, Array], Array, Array]


def slices_through(network: Network, rows: Mapping[str, Array], free: str) -> Array:
    """As [sample, point of `free`], with each other particle contracted with its `rows` [sample, point]."""
    rows = {name: own for name, own in rows.items() if name != free}
    count, step = max(map(len, rows.values()), default=1), _at_once(network)
    parts = [{name: own[k : k + step] for name, own in rows.items()} for k in range(0, count, step)]
    return network.backend.xp.concatenate([_through(network, part, free) for part in parts])


def draw(network: Network, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Flat grid indices for each particle."""
    step = _at_once(network)
    parts = [_Draw(network, min(step, count - k), random).points for k in range(0, count, step)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _at_once(network: Network) -> int:
    widths = [space.size * space.slices for space in network.spaces.values()]
    return max(1, _CHUNK_ELEMENTS // max([*widths, *(tensor[0].size for tensor in network.tensors)]))


def _through(network: Network, rows: Mapping[str, Array], free: str) -> Array:
    shape, tensors, backend = network.shape, network.tensors, network.backend
    path, values = shape.path(site := shape.places[free][0]), dict[int, Array]()
    among = {name: backend.matmul(own, network.slices_of(name).T) for name, own in rows.items()}
    for node in sorted(set(range(shape.root)) - set(path)):
        if node in network.spaces:
            values[node] = _of_a_group(network, node, among)
        elif shape.is_leaf(node):
            values[node] = among[shape.members(node)[0]]
        else:
            values[node] = _joined(tensors[node], *(values.pop(child) for child in shape.below(node)))
    vectors = backend.xp.eye(1, len(tensors[-1]))
    for node, child in zip(path[::-1], path[-2::-1], strict=False):
        tensor = network.with_first(child, _opened(tensors[node], vectors))
        vectors = (tensor * values[shape.sibling(child)][:, None]).sum(axis=2)
    if site in network.spaces:
        slices = _of_a_group(network, site, among, free)
        vectors = (slices.reshape(len(slices), -1, vectors.shape[1]) * vectors[:, None]).sum(axis=2)
    return vectors @ network.slices_of(free)


def _opened(tensor: Array, vectors: Array) -> Array:
    """A combination of a node's slices for each sample."""
    return (vectors @ tensor.reshape(len(tensor), -1)).reshape(-1, *tensor.shape[1:])


def _joined(tensor: Array, first: Array, second: Array) -> Array:
    """The values [sample, slice] of a node's slices, from those of its children's."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1) @ tensor.reshape(len(tensor), -1).T


def _of_a_group(
    network: Network, site: int, among: Mapping[str, Array], free: str | None = None, rescaled: bool = False
) -> Array:
    """The leaf's values [sample, slice], from those of the shared slices at each member.

    With a `free` member they are [sample, (shared slice, slice)]. `rescaled` ones cannot underflow.
    """
    space, array, xp = network.spaces[site], network.tensors[site].T[:, :, None], network.backend.xp
    if free:
        flavour = network.shape.places[free][1]
        names, sign = network.shape.sites[site][flavour]
        space, array = space.fewer(flavour), sign ** names.index(free) * space.exposed(flavour, array)
    samples = max((len(among[name]) for name in network.shape.members(site) if name != free), default=1)
    ways = []
    for flavour, (names, _) in enumerate(network.shape.sites[site]):
        ways.append(xp.ones((1, samples)))
        # The members are put back from the last one on.
        for missing, name in list(enumerate(name for name in names if name != free))[::-1]:
            holes = space.fewer(flavour, missing).holes(flavour)
            ways[-1] = holes.restore((ways[-1][:, None] * among[name].T).reshape(-1, samples))
            if rescaled:
                ways[-1] = ways[-1] / abs(ways[-1]).max(axis=0)
    values = (ways[0].T @ array.reshape(len(ways[0]), -1)).reshape(samples, space.sizes[1], -1)
    return (values * ways[1].T[:, :, None]).sum(axis=1) if len(ways) == 2 else values[:, 0]


class _Draw:
    """Draws `points` leaf by leaf. What is not yet drawn is traced out by drawing one of its slices."""

    def __init__(self, network: Network, count: int, random: np.random.Generator) -> None:
        self._network, self._random, xp = network, random, network.backend.xp
        self._samples = xp.arange(count)
        self.points: dict[str, np.ndarray] = {}
        # A chain is too deep for Python's recursion.
        first = xp.eye(1, len(network.tensors[-1])).repeat(count, axis=0)
        visits, answer = [self._visit(network.shape.root, first)], None
        while visits:
            try:
                visits.append(self._visit(*visits[-1].send(answer)))
                answer = None
            except StopIteration as done:
                answer = done.value / abs(done.value).max(axis=1, keepdims=True)
                visits.pop()

    def _visit(self, node: int, vectors: Array) -> _Visit:
        """Draws the particles below a node from combinations of its slices, whose values it returns."""
        network, shape = self._network, self._network.shape
        amplitudes = _opened(network.tensors[node], vectors / abs(vectors).max(axis=1, keepdims=True))
        if node in network.spaces:
            return self._group(node, amplitudes.T[:, None])
        if shape.is_leaf(node):
            return self._point(shape.members(node)[0], amplitudes)
        traced = self._chosen((abs(amplitudes) ** 2).sum(axis=1))
        first = yield shape.below(node)[0], amplitudes.swapaxes(1, 2)[self._samples, traced]
        second = yield shape.below(node)[1], (first[:, :, None] * amplitudes).sum(axis=1)
        return _joined(network.tensors[node], first, second)

    def _group(self, site: int, array: Array) -> Array:
        network, space, among = self._network, self._network.spaces[site], {}
        for name in network.shape.members(site):
            flavour = network.shape.places[name][1]
            space, taken = space.fewer(flavour), space.exposed(flavour, array)
            traced = self._chosen((abs(taken) ** 2).sum(axis=1).T)
            own = taken.transpose(2, 0, 1)[self._samples, traced]
            among[name] = self._point(name, own @ network.slices_of(name))
            array = (taken * among[name].T).sum(axis=1, keepdims=True)
            array = array / abs(array).max(axis=0)
        return _of_a_group(network, site, among, rescaled=True)

    def _point(self, name: str, amplitudes: Array) -> Array:
        points = self._chosen(abs(amplitudes) ** 2)
        self.points[name] = self._network.backend.to_host(points)
        return self._network.slices_of(name).T[points]

    def _chosen(self, weights: Array) -> Any:
        cumulative = weights.cumsum(axis=1)
        shares = self._network.backend.to_device(self._random.random((len(weights), 1)))
        return (cumulative <= shares * cumulative[:, -1:]).sum(axis=1)
