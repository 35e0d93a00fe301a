"""Projector splitting on a tree, at fixed ranks: the centre goes round, and each node moves on its way.

A node goes forwards in time and its bond backwards (Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal.
53, 917 (2015)). A *tour* takes parents first or children first, and one of each makes a symmetric step.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.exponentials import lanczos
from gpuicwf.methods.tree.motion.flows import Apply, Pace, Stiffness, across_bond, with_norm_of
from gpuicwf.methods.tree.motion.group import Shared
from gpuicwf.methods.tree.motion.terms import Terms
from gpuicwf.methods.tree.nodes import Side
from gpuicwf.states.tree.network import Network

_FIRST_VECTORS = 4
# The products in one application, from which single precision is worth its conversions.
_LARGE_FLOW = 1e5


class Seen(NamedTuple):
    """A bond as the centre last crossed it upwards: its `far` environment and `matrix` [far slice, slice]."""

    far: Array
    matrix: Array


class Tours:
    """Between tours the centre is at the root, and each other node has the `environments` of its own side.

    `shared` has the groups' slices, and `efforts` the size of each flow's last Krylov space. If the run
    `is_rough`, large flows work in single precision. The state itself never does. Under the drives'
    `amplitudes` the energy is `expected` to stay, and `drift` is the most that it has been seen to stray.
    """

    def __init__(self, terms: Terms, start: Network, advance: Callable[[], None]) -> None:
        self.is_rough = False
        self.terms, self.backend, self.shape, self._advance = terms, terms.backend, terms.shape, advance
        self.tensors: list[Array] = [tensor.astype(complex) for tensor in start.tensors]
        self.shared = {k: Shared(own.astype(complex), start.spaces[k]) for k, own in start.slices.items()}
        self.environments: list[Array] = [None] * len(self.tensors)
        self.stiffness = dict.fromkeys(range(len(self.shape.sites)), Stiffness())
        self.amplitudes: list[float] | None = None
        self.expected: Array = 0.0
        self.drift: Array = 0.0
        self.efforts: dict[str, int] = {}
        self.seen: dict[int, Seen] = {}
        for node in range(self.shape.root):
            self.environments[node] = self.environment(node, 0, self.rows(node))
        self.environments[-1] = terms.beyond_root(np.zeros(0))

    def fork(self) -> "Tours":
        """A twin. No array is ever changed in place, so the two share them."""
        twin = copy.copy(self)
        for name in ("tensors", "shared", "stiffness", "environments", "efforts", "seen"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def network(self) -> Network:
        slices, spaces = ({k: own[part] for k, own in self.shared.items()} for part in (0, 1))
        return Network(self.backend, self.shape, list(self.tensors), slices, spaces)

    def rows(self, node: int) -> Array:
        return self.tensors[node].reshape(len(self.tensors[node]), -1)

    def far(self, node: int) -> list[Array]:
        below = () if self.shape.is_leaf(node) else self.shape.below(node)
        return [self.environments[bond] for bond in (node, *below)]

    def side(self, node: int, leg: int = 0) -> Side:
        terms = self.terms
        if node in terms.junctions:
            return terms.junctions[node].junction.towards(leg, self.far(node))
        if node in terms.groups:
            return terms.groups[node].channels(self.shared[node])
        return terms.particles[node].channels

    def environment(self, node: int, leg: int, rows: Array) -> Array:
        """That of a node and all behind it, seen from a `leg`, among some rows."""
        if node in self.terms.junctions:
            found = self.terms.junctions[node].environment(
                leg, self.far(node), self._rounded(rows, self.far(node))
            )
        else:
            found = self.side(node).environment(
                rows if node in self.shared else self._rounded(rows, self.far(node))
            )
        return self.backend.xp.ascontiguousarray(found, dtype=complex)

    def _rounded(self, array: Array, far: Sequence[Array]) -> Array:
        work = array.size * max(own.size // len(own) for own in far) if self.is_rough else 0
        return array.astype(np.complex64) if work > _LARGE_FLOW else array

    def energy(self) -> Array:
        """Less the model's constant, under the drives of the last tour."""
        root, xp = self.shape.root, self.backend.xp
        if self.shape.is_leaf(root):
            means = self.side(root).environment(self.rows(root))[0, :, 0]
            return ((means[1] + means[2:] @ self.environments[root][0, 2:, 0]) / (means[0] + 1e-300)).real
        matrix, far = self.tensors[root][0], self.far(root)
        image = across_bond(self.backend, far[2], self.terms.root.environment(2, far))(matrix)
        return (xp.vdot(matrix, image) / (xp.vdot(matrix, matrix) + 1e-300)).real

    def tour(self, pace: Pace, amplitudes: np.ndarray, parents_first: bool) -> None:
        """H stands still in a tour, so the drives do all their work between two of them."""
        beyond, is_measured = self.terms.beyond_root(amplitudes), not self.terms.absorbs
        if is_measured and (self.amplitudes is None or not _are_equal(self.amplitudes, amplitudes)):
            change = 0.0 if self.amplitudes is None else self.note_drift()
            self.environments[-1], self.amplitudes = beyond, amplitudes.tolist()
            self.expected = self.energy() - change
        self.environments[-1] = beyond
        self._go_round(pace, parents_first)

    def note_drift(self) -> Array:
        """Returns the energy's change that the drives' work does not explain."""
        change = self.energy() - self.expected
        self.drift = self.backend.xp.maximum(abs(change), self.drift)
        return change

    def _go_round(self, pace: Pace, parents_first: bool) -> None:
        shape, root = self.shape, self.shape.root
        if shape.is_leaf(root):
            return self._forward(root, pace)
        for node, is_down in self._way(parents_first):
            # The root is a mere bond between its children, which one of them takes backwards.
            has_bond = node != shape.below(root)[1]
            if is_down:
                self._down(node, pace if parents_first else None, has_bond)
            else:
                self._up(node, None if parents_first else pace, has_bond)

    def _way(self, parents_first: bool) -> Iterator[tuple[int, bool]]:
        """Each bond by its lower node, on the way down and on the way up."""
        shape, order = self.shape, 1 if parents_first else -1
        waiting = [(child, True) for child in shape.below(shape.root)[::order]]
        while waiting:
            node, is_down = waiting.pop()
            if is_down and self._is_left_to_parent(node):
                continue
            yield node, is_down
            if is_down:
                below = () if shape.is_leaf(node) else shape.below(node)[::order]
                waiting += [(node, False), *((child, True) for child in below)]

    def _is_left_to_parent(self, node: int) -> bool:
        """Whether it is a leaf whose slices span its grid."""
        flow, shape = self.terms.particles.get(node), self.shape
        is_plain = flow is not None and flow.damping is None and shape.parents[node] != shape.root
        return is_plain and len(self.tensors[node]) == self.tensors[node].shape[1]

    def _cancels(self, node: int, count: int) -> bool:
        """Whether so many slices span all below a junction, whose flow its bond then undoes."""
        return node in self.terms.junctions and count == self.tensors[node][0].size

    def _down(self, node: int, pace: Pace | None, has_bond: bool) -> None:
        xp, parent, leg = self.backend.xp, self.shape.parents[node], self.shape.leg_of(node)
        order = (1, 0, 2) if leg == 1 else (2, 0, 1)
        centre, own = self.tensors[parent].transpose(order), self.tensors[node]
        amplitudes = centre.reshape(len(centre), -1)
        if parent == self.shape.root:
            rows, matrix = xp.eye(amplitudes.shape[1], dtype=complex), amplitudes.T
            far = xp.ascontiguousarray(self.terms.root.environment(leg, self.far(parent)))
        else:
            rows, lower = self.backend.orthonormalised(amplitudes)
            far, matrix = self.environment(parent, leg, rows), lower.T
        self.tensors[parent] = rows.reshape(-1, *centre.shape[1:]).transpose(
            (1, 0, 2) if leg == 1 else (1, 2, 0)
        )
        if has_bond and self._cancels(node, min(matrix.shape)):
            pace = None
        if pace and has_bond:
            matrix = self._backward(node, self.environments[node], far, matrix, pace)
        self.tensors[node] = (matrix @ self.rows(node)).reshape(-1, *own.shape[1:])
        self.environments[node] = far
        if pace:
            self._forward(node, pace)

    def _up(self, node: int, pace: Pace | None, has_bond: bool) -> None:
        parent, far = self.shape.parents[node], self.environments[node]
        if has_bond and self._cancels(node, min(len(far), self.tensors[node][0].size)):
            pace = None
        if pace:
            self._forward(node, pace)
        rows, matrix = self.backend.orthonormalised(self.rows(node))
        self.tensors[node] = rows.reshape(-1, *self.tensors[node].shape[1:])
        self.environments[node] = self.environment(node, 0, rows)
        if pace and has_bond:
            matrix = self._backward(node, self.environments[node], far, matrix, pace)
        self.seen[node], tensor = Seen(far, matrix), self.tensors[parent]
        if self.shape.leg_of(node) == 1:
            self.tensors[parent] = matrix.T @ tensor
        else:
            self.tensors[parent] = (tensor.reshape(-1, len(matrix)) @ matrix).reshape(*tensor.shape[:2], -1)

    def _forward(self, node: int, pace: Pace) -> None:
        terms, centre, far = self.terms, self.tensors[node], self.far(node)
        follow = partial(self._follow, f"node {node}", pace.accuracy)
        self._advance()
        if node in terms.groups:
            moved = terms.groups[node].forward(
                far[0], centre, self.shared[node], self.stiffness[node], follow, pace
            )
            self.tensors[node], self.shared[node], self.stiffness[node] = moved
        elif node in terms.junctions:
            moved = terms.junctions[node].forward(far, self._rounded(centre, far), partial(follow, pace.time))
            self.tensors[node] = with_norm_of(self.backend, centre, moved)
        else:
            flow, vectors = terms.particles[node], self.efforts.get(f"node {node}", 0)
            # Split off, since the steps backwards must not undo it.
            half = 1.0 if flow.damping is None else self.backend.xp.exp(-pace.time / 2 * flow.damping)
            start = self._rounded(centre := centre * half, far)
            moved, self.stiffness[node] = flow.forward(
                far[0], start, self.stiffness[node], follow, pace, vectors
            )
            self.tensors[node] = with_norm_of(self.backend, centre, moved) * half

    def _backward(self, node: int, near: Array, far: Array, matrix: Array, pace: Pace) -> Array:
        start = self.backend.xp.ascontiguousarray(self._rounded(matrix, [near]))
        apply = across_bond(self.backend, *(own.astype(start.dtype, copy=False) for own in (near, far)))
        return with_norm_of(
            self.backend, matrix, self._follow(f"bond {node}", pace.accuracy, -pace.time, apply, start)
        )

    def _follow(self, key: str, accuracy: float, time: complex, apply: Apply, start: Array) -> Array:
        key += " damped" * bool(time.imag)
        size = self.efforts.get(key, _FIRST_VECTORS)
        found, self.efforts[key] = lanczos(self.backend, apply, start, time, accuracy, size)
        return found

    def look_around(self, amplitudes: np.ndarray) -> None:
        """Note what is `seen` of each bond, without moving anything."""
        twin = self.fork()
        twin.environments[-1] = self.terms.beyond_root(amplitudes)
        for node, is_down in twin._way(True) if self.shape.children else ():
            (twin._down if is_down else twin._up)(node, None, True)
        self.seen = twin.seen
        if self.amplitudes is None:
            self.environments[-1] = twin.environments[-1]


def _are_equal(first: list[float], second: np.ndarray) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-13, atol=0)
