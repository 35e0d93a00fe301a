"""Sweeps over a tree: the centre goes round it, and each node's eigenproblem is solved on the way."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.tree.bonds import renewed
from gpuicwf.methods.tree.group import GroupNode
from gpuicwf.methods.tree.mean_field import MeanFields
from gpuicwf.methods.tree.model import Model
from gpuicwf.methods.tree.nodes import Aim, JunctionNode, ParticleNode, TreeNode
from gpuicwf.states.tree.channels import Compression, uncoupled_core
from gpuicwf.states.tree.leaves import OnPoints
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.shape import Shape


class Growth(NamedTuple):
    """A bond drops a weight of `threshold`, and keeps `most` slices or what makes a node's work `room` bytes.

    `of_group` may enlarge a group's centre before it is solved.
    """

    threshold: float
    most: int
    room: float
    of_group: Callable[[int, Array], Array]


def vectors_per_node(states: int) -> int:
    """About how many tensors of one state a node's eigenproblem holds."""
    return 2 * max(3 * states, 12) + 8 * states


class Swept(NamedTuple):
    """For each state: its energy, what truncation `lost` of it on a way round, and what the solvers `left`.

    `again` is what the nodes gained that had been solved before in the same sweep. `capped` is the most
    slices of a bond that wanted more, or 0. `light` is a state's weight below the threshold, over all
    bonds. `bytes` is what the largest junction took.
    """

    energies: np.ndarray
    lost: np.ndarray
    left: np.ndarray
    again: np.ndarray
    capped: int
    light: float
    bytes: float


class Sweeps:
    """Between two sweeps the centre is at the root, whose entry in `tensors` has a first axis for the states.

    Each other node has the `environments` and the `levels` of its bond's side away from the centre.
    `advance` gets the finished share of a sweep.
    """

    def __init__(
        self,
        model: Model,
        fields: MeanFields,
        shape: Shape,
        random: np.random.Generator,
        advance: Callable[[float], None],
    ) -> None:
        self.backend, self.shape, self.random, self._advance = model.backend, shape, random, advance
        compression = Compression(shape, model.monomials, model.threshold / len(shape.sites))
        self.leaves, coupled = dict(compression.leaves()), dict(compression.cores())
        self.cores = [
            coupled.get(node, uncoupled_core(0, 0, 0)) for node in range(len(shape.sites), shape.root + 1)
        ]
        self.groups: dict[int, GroupNode] = {}
        self.nodes: list[TreeNode] = []
        for site, levels in enumerate(fields.levels):
            if shape.is_group(site):
                self.groups[site] = GroupNode(model, site, self.leaves[site], random, self._go_on)
            channels = self.groups.get(site) or ParticleNode(
                OnPoints(model.symbols[site], self.leaves[site]), levels.field
            )
            self.nodes.append(channels)
        self.nodes += [JunctionNode(self.backend, core) for core in self.cores]
        self.tensors: list[Array] = [None] * len(self.nodes)
        self.environments: list[Array] = [None] * len(self.nodes)
        self.levels: list[Array] = [None] * len(self.nodes)
        self.energies: list[float] = []
        self._share = 0.0

    def far(self, node: int) -> list[Array]:
        """The environments on a node's legs."""
        below = () if self.shape.is_leaf(node) else self.shape.below(node)
        return [self.environments[bond] for bond in (node, *below)]

    def network(self, count: int) -> Network:
        """The lowest states, as they stand between two sweeps."""
        tensors = [*self.tensors[:-1], self.tensors[-1][:count, 0]]
        slices = {site: group.slices for site, group in self.groups.items()}
        return Network(
            self.backend, self.shape, tensors, slices, {k: g.space for k, g in self.groups.items()}
        )

    def keep(self, count: int) -> None:
        """Follow only so many states."""
        self.tensors[-1], self.energies = self.tensors[-1][:count], self.energies[:count]

    def sweep(self, aim: Aim, growth: Growth) -> Swept:
        stops = [self.shape.root, *self._tour()]
        energies, (lost, left, again) = np.array(self.energies), np.zeros((3, len(self.energies)))
        self._capped, self._light, self._bytes, solved = 0, 0.0, 0.0, set()
        roots = self.backend.to_device(np.sqrt(aim.weights))
        for number, (node, following) in enumerate(zip(stops, [*stops[1:], None], strict=True)):
            self._share = number / len(stops)
            self._go_on()
            # A junction is solved after a leaf of its own, which brings slices on trial.
            if following is None or (number and not self.shape.is_leaf(following)):
                centre = (
                    growth.of_group(node, self.tensors[node]) if node in self.groups else self.tensors[node]
                )
                found = self.nodes[node].solve(self.far(node), self.levels[node], centre, aim)
                lost, left = lost + np.maximum(found.before - energies, 0), left + found.left
                again += (node in solved) * (found.before - found.values)
                solved.add(node)
                energies, self.tensors[node] = found.values, found.vectors
            if following is not None:
                self._move(node, following, roots, growth)
        self.energies = energies.tolist()
        # Each bond is passed twice, and a capped one drops its trials once.
        lost, left = lost / (1 if self._capped else 2), left / (1 + bool(self.cores))
        light = float(self._light) / (2 * aim.weights.sum())
        return Swept(energies, lost, left, again, self._capped, light, self._bytes)

    def _go_on(self) -> None:
        self._advance(self._share)

    def _tour(self) -> Iterator[int]:
        """The nodes on a way round the tree, from the root's first child back to the root."""
        shape, waiting = self.shape, [(self.shape.root, 0)]
        while waiting:
            node, done = waiting.pop()
            if done or node != shape.root:
                yield node
            if not shape.is_leaf(node) and done < 2:
                waiting += [(node, done + 1), (sorted(shape.below(node))[done], 0)]

    def _move(self, node: int, following: int, roots: Array, growth: Growth) -> None:
        """Take the centre across a bond."""
        xp, bond = self.backend.xp, min(node, following)
        leg, entry = (0, self.shape.leg_of(bond)) if bond == node else (self.shape.leg_of(bond), 0)
        centre, far = xp.moveaxis(self.tensors[node], 1 + leg, 1), self.far(node)
        amplitudes = centre.reshape(*centre.shape[:2], -1)
        side, weighted = self.nodes[node].side(leg, far), amplitudes * roots[:, None, None]
        tensor = xp.moveaxis(self.tensors[following], entry, 0)
        each = tensor[0].nbytes * (vectors_per_node(len(centre)) + 3 * far[leg].shape[1])
        most = min(growth.most, max(len(tensor), int(growth.room // each)))
        # Trials beyond the limit go on the way back, and what is lost then tells the error.
        new = renewed(
            self.backend, side, far[leg], weighted, growth.threshold, most, bond != node, self.random
        )
        self._capped, self._bytes = (
            max(self._capped, most * new.is_capped),
            max(self._bytes, each * len(new.rows)),
        )
        self._light = self._light + new.light
        self.environments[bond], self.levels[bond] = new.environment, new.levels
        self.tensors[node] = xp.moveaxis(new.rows.reshape(-1, *centre.shape[2:]), 0, leg)
        carried = new.rows.conj() @ amplitudes.reshape(-1, amplitudes.shape[2]).T
        carried = carried.reshape(len(carried), *centre.shape[:2]).transpose(1, 0, 2)
        joined = carried.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
        self.tensors[following] = xp.moveaxis(
            joined.reshape(*carried.shape[:2], *tensor.shape[1:]), 1, 1 + entry
        )
