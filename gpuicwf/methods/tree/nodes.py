"""The eigenproblem at one node, with the rest of the tree held: at a junction, and at one particle's leaf.

The *centre* is that node's tensor, with a first axis for the states. `far` has its legs' environments.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.eigensolvers import Improved, improved
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.tree.junction import Junction, facing
from gpuicwf.states.tree.leaves import OnPoints

_ITERATIONS, _ITERATIONS_AT_A_LEAF = 6, 20
_BATCHES = 4
# A leaf that misses its goals by this factor is diagonalised, up to this size.
_STALLED, _DIRECT = 30, 1500


class Aim(NamedTuple):
    """For each state: its weight in what all share, and the `goals`, energies that a solution may leave.

    `gap` is a small excitation energy, below which no preconditioner divides.
    """

    weights: np.ndarray
    goals: np.ndarray
    gap: float


class Side(Protocol):
    """The channels of a node and of all behind it, seen from one leg, on rows over its other axes."""

    def images(self, rows: Array, mixing: Array) -> Array: ...

    def environment(self, rows: Array) -> Array: ...


class TreeNode(Protocol):
    def side(self, leg: int, far: Sequence[Array]) -> Side: ...

    def solve(self, far: Sequence[Array], levels: Array, centre: Array, aim: Aim) -> Improved:
        """A better centre. `levels` are the mean-field energies of the slices beyond the first leg."""


class JunctionNode:
    def __init__(self, backend: Backend, core: np.ndarray) -> None:
        self._backend, self._junction = backend, Junction(backend, core)

    def side(self, leg: int, far: Sequence[Array]) -> Side:
        return self._junction.towards(leg, far)

    def solve(self, far: Sequence[Array], levels: Array, centre: Array, aim: Aim) -> Improved:
        backend, xp = self._backend, self._backend.xp
        last = max(range(3), key=lambda leg: len(far[leg]))
        legs, outer = self._junction.towards(last, far), facing(backend, far[last])
        turned = centre.transpose(0, *(1 + leg for leg in legs.order))
        shape, closing = turned.shape[1:], outer.reshape(len(outer), -1).T
        step = max(1, _BATCHES * backend.batch_elements // (centre[0].size * outer.shape[1]))

        def apply(rows: Array) -> Array:
            out = xp.empty_like(rows)
            for start in range(0, len(rows), step):
                images = legs.on(rows[start : start + step].reshape(-1, *shape))
                xp.matmul(
                    images.reshape(-1, len(closing)),
                    closing,
                    out=out[start : start + step].reshape(-1, len(outer)),
                )
            return out

        def precondition(residuals: Array, values: Array) -> Array:
            return residuals / (abs(diagonal - values[:, None]) + aim.gap)

        diagonal = (legs.diagonal() @ outer.diagonal(axis1=0, axis2=2).real).ravel()
        found = improved(
            backend, apply, precondition, turned.reshape(len(centre), -1), aim.goals, _ITERATIONS
        )
        back = (1 + legs.order.index(leg) for leg in range(3))
        return found._replace(vectors=found.vectors.reshape(-1, *shape).transpose(0, *back))


class ParticleNode:
    """`field` is the particle's mean field, whose levels precondition its slices."""

    def __init__(self, channels: OnPoints, field: GridHamiltonian) -> None:
        self._channels, self._part = channels, field.separable_part()

    def side(self, leg: int, far: Sequence[Array]) -> Side:
        return self._channels

    def solve(self, far: Sequence[Array], levels: Array, centre: Array, aim: Aim) -> Improved:
        backend, part, (count, size) = self._channels.backend, self._part, centre.shape[1:]
        outer = facing(backend, far[0])
        excitations = (levels - levels.min())[:, None] + (part.energies - part.energies.min())

        def apply(rows: Array) -> Array:
            return self._channels.apply(outer, rows.reshape(-1, count, size)).reshape(len(rows), -1)

        def precondition(residuals: Array, values: Array) -> Array:
            gaps = abs(excitations - (values - values[0])[:, None, None]) + aim.gap
            return part.divided(residuals.reshape(-1, size), gaps.reshape(-1, size)).reshape(residuals.shape)

        start = centre.reshape(len(centre), -1)
        found = improved(backend, apply, precondition, start, aim.goals, _ITERATIONS_AT_A_LEAF)
        if start.shape[1] <= _DIRECT and (found.left > _STALLED * aim.goals).any():
            # The mean field is no guide at a hard core.
            direct = improved(backend, apply, precondition, start, aim.goals, 0, _DIRECT)
            found = direct._replace(before=found.before)
        return found._replace(vectors=found.vectors.reshape(-1, count, size))
