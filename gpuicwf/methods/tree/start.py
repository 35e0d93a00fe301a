"""The first tree: from the leaves up, each node keeps its lowest states in the mean field of the rest."""

import math

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.subspaces import new_directions
from gpuicwf.methods.tree.bonds import Bond
from gpuicwf.methods.tree.group import FIRST_CAP, GroupNode
from gpuicwf.methods.tree.mean_field import FieldLevels, MeanFields
from gpuicwf.methods.tree.minima import LowProducts, low_products
from gpuicwf.methods.tree.model import Model
from gpuicwf.methods.tree.nodes import Aim
from gpuicwf.methods.tree.sweeps import Sweeps
from gpuicwf.states.tree.junction import facing

_NOISE = 0.05
# As shares of the least gap: how well the first states are solved, and levels that count as equal.
_ROUGH, _EQUAL = 1e-3, 0.05
# The overlap from which a hollow is the mean field's own, and the most ways to share bosons among hollows.
_ALIKE, _MOST_SHARINGS = 0.9, 20_000


def begin(sweeps: Sweeps, model: Model, fields: MeanFields, count: int, most: int, gap: float) -> bool:
    """With `count` states if there are so many. Returns whether other hollows got slices too."""
    backend, shape, xp = sweeps.backend, sweeps.shape, sweeps.backend.xp
    means, dtype = _far_means(sweeps, fields), model.dtype
    low = (
        low_products(model, fields, count, sweeps.random)
        if model.has_hollows
        else LowProducts([], np.zeros(1))
    )
    minima = dict(enumerate(low.orbitals))
    for node, own in enumerate(sweeps.nodes):
        sweeps.environments[node] = backend.to_device(means[node][None, :, None].astype(dtype))
        sweeps.levels[node], far = xp.zeros(1), sweeps.far(node)
        if node in sweeps.groups:
            _first_slices(sweeps.groups[node], fields.levels[node], count, most, gap, dtype)
            if model.is_condensate(node):
                # Repelling bosons swing from side to side in the search, and end above the broad solution.
                deep = low.energies < min(-_ROUGH * gap, low.energies[0] + count * model.scale)
                _add_hollows(sweeps.groups[node], minima[node][: int(deep.sum())], most)
        elif not shape.is_leaf(node):
            first, second = (minima.pop(child) for child in shape.below(node))
            minima[node] = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        centre = _lowest(sweeps, fields, node, count, gap, dtype)
        if node == shape.root:
            sweeps.tensors[node] = _with(sweeps, centre, minima[node], gap) if shape.children else centre
            break
        rows = centre.reshape(len(centre), -1)
        if node in sweeps.groups:
            minima[node] = rows[:1].repeat(len(minima[node]), axis=0)
        rows = xp.concatenate([rows, new_directions(backend, minima[node], rows, 0.03)])[:most]
        bond = Bond.of(backend, own.side(0, far), rows, backend.to_device(means[node]))
        sweeps.tensors[node] = bond.rows.reshape(-1, *centre.shape[2:])
        sweeps.environments[node], sweeps.levels[node] = bond.environment, bond.levels
        minima[node] = minima[node] @ bond.rows.conj().T
    return len(low.energies) > 1


def _lowest(sweeps: Sweeps, fields: MeanFields, node: int, count: int, gap: float, dtype: np.dtype) -> Array:
    """A node's lowest states, as a centre. Their energies go to `sweeps`."""
    backend, xp, far = sweeps.backend, sweeps.backend.xp, sweeps.far(node)
    if sweeps.shape.is_leaf(node) and node not in sweeps.groups:
        sweeps.energies = fields.levels[node].energies[:count].tolist()
        return fields.levels[node].orbitals[:count, None].astype(dtype)
    if group := sweeps.groups.get(node):
        outer = facing(backend, far[0])
        diagonal = group.side(0, far).diagonal(outer)[0]
    else:
        first, second = (sweeps.levels[child] for child in sweeps.shape.below(node))
        diagonal = first[:, None] + second
    heights = backend.to_host(diagonal).ravel()
    lowest, heights = np.argsort((heights / gap).round(6), kind="stable")[:count], heights - heights.min()
    # Noise gives the start a part of every symmetry, and a hollow far above the rest its chance.
    start = (
        sweeps.random.standard_normal((len(lowest), len(heights)))
        / (heights + heights[lowest[-1]] + gap) ** 2
    )
    start *= _NOISE / np.linalg.norm(start, axis=1, keepdims=True)
    start[np.arange(len(lowest)), lowest] += 1
    centre = backend.to_device(start.astype(dtype)).reshape(len(lowest), 1, *diagonal.shape)
    goals = np.full(len(lowest), _ROUGH * gap)
    if group:
        found = group.amplitudes(outer, centre, goals, gap)
    else:
        found = sweeps.nodes[node].solve(far, xp.zeros(1), centre, Aim(1 + 0 * goals, goals, gap))
    sweeps.energies = found.values.tolist()
    return found.vectors


def _with(sweeps: Sweeps, centre: Array, minima: Array, gap: float) -> Array:
    """The root's lowest states, once the `minima` compete with them."""
    root, rows = sweeps.shape.root, centre.reshape(len(centre), -1)
    rows = sweeps.backend.xp.concatenate([rows, new_directions(sweeps.backend, minima, rows, 0.3)])
    aim = Aim(np.ones(len(rows)), np.full(len(rows), _ROUGH * gap), gap)
    found = sweeps.nodes[root].solve(sweeps.far(root), None, rows.reshape(-1, *centre.shape[1:]), aim)
    sweeps.energies = found.values[: len(centre)].tolist()
    return found.vectors[: len(centre)]


def _first_slices(
    group: GroupNode, levels: FieldLevels, count: int, most: int, gap: float, dtype: np.dtype
) -> None:
    """The levels that the lowest `count` ways of filling them need, and any that are as low as the last."""
    flavours, heights = (
        group.space_with([[1]] * len(group.site)).flavours,
        levels.energies - levels.energies[0],
    )
    filled = [own.count if own.sign < 0 else 1 for own in flavours]
    for number in range(max(filled), min(len(heights), most) + 1):
        group.caps = group.with_more([[own.count] for own in flavours], number - 1)
        excitations = np.zeros(1)
        for own in group.space.flavours:
            excitations = np.add.outer(excitations, np.sort(own.numbers @ heights[:number])[:count]).ravel()
        excitations = np.sort(excitations) - excitations.min()
        if len(excitations) >= count and number < len(heights):
            is_beyond = heights[number] - heights[min(filled) - 1] > excitations[count - 1]
            if is_beyond and heights[number] - heights[number - 1] > _EQUAL * gap:
                break
    if len(flavours) == 1 and flavours[0].sign > 0:
        # As many bosons in each level as fit below the highest of the states.
        fitting = excitations[:count][-1] / np.maximum(heights[:number], gap / 5)
        group.caps = [
            np.minimum(np.maximum(group.caps[0], np.minimum(fitting + 1, count)), flavours[0].count)
            .astype(int)
            .tolist()
        ]
    group.slices = levels.orbitals[:number].astype(dtype)


def _add_hollows(group: GroupNode, orbitals: Array, most: int) -> None:
    """Put first, and without a cap, the `orbitals` of hollows in which attracting bosons can all gather."""
    backend, (count, *caps) = group.terms.backend, group.caps[0]
    if not len(orbitals) or (
        len(orbitals) == 1 and float(abs(orbitals[0].conj() @ group.slices[0])) > _ALIKE
    ):
        return
    slices = group.slices[:0]
    for rows, is_hollow in ((orbitals, True), (group.slices, False)):
        hollows = len(slices)
        for row in rows:
            if not is_hollow or math.comb(count + len(slices), count) <= _MOST_SHARINGS:
                slices = backend.xp.concatenate([slices, new_directions(backend, row[None], slices, 0.2)])
    group.slices = slices[:most]
    group.caps = [[*[count] * hollows, *caps, *[min(count, FIRST_CAP)] * len(slices)][: len(group.slices)]]


def _far_means(sweeps: Sweeps, fields: MeanFields) -> list[np.ndarray]:
    """For each node, the means of the channels beyond its bond. That side's own energy counts as 0."""
    shape, near = sweeps.shape, []
    for site in range(len(shape.sites)):
        words, coefficients = sweeps.leaves[site]
        near.append(coefficients @ [fields.means[list(word)].prod() for word in words])
        near[-1][:2] = 1, 0
    for core, (first, second) in zip(sweeps.cores, shape.children, strict=True):
        near.append(core @ near[second] @ near[first])
        near[-1][:2] = 1, 0
    far = [np.array([1.0, 0.0])] * len(near)
    for node in range(shape.root, len(shape.sites) - 1, -1):
        (first, second), core = (
            shape.below(node),
            np.tensordot(far[node], sweeps.cores[node - len(shape.sites)], 1),
        )
        far[first], far[second] = core @ near[second], near[first] @ core
        far[first][:2] = far[second][:2] = 1, 0
    return far
