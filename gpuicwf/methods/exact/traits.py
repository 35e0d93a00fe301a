"""What the choice of a route needs to know of a system, read from a few lines through each of its tables."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.methods.exact.kinetic import FOLDED_POINTS
from gpuicwf.system.system import System

_LINES = 24


class Relief(NamedTuple):
    """A potential's `span` below walls and `height` with them, and if steps or cusps make it `rough`."""

    span: float = 0.0
    height: float = 0.0
    rough: bool = False

    @classmethod
    def of(cls, table: np.ndarray, shape: Sequence[int], wall: float) -> "Relief":
        """A table of this shape, in which all that is `wall` above the minimum is a wall."""
        lines = list(_lines(table.reshape(shape)))
        least = min(line.min() for line in lines)
        span = max((line - least)[line - least <= wall].max(initial=0) for line in lines)
        height, rough = max(line.max() for line in lines) - least, False
        for line in (line - least for line in lines if line.shape[1] > 4):
            # Differences shrink with their order where the grid resolves a function. What lies far above the
            # minimum is seldom reached, unless it is reached in one jump.
            near = np.minimum(np.minimum(line[:, :-4], line[:, 4:]), line[:, 2:-2]) <= wall / 8
            second, fourth = np.abs(np.diff(line, 2))[:, 1:-1] * near, np.abs(np.diff(line, 4)) * near
            rough |= bool(fourth.max() > 1.5 * second.max() + 1e-9 * span)
        return cls(float(span), float(height), rough)

    def __add__(self, other: Any) -> "Relief":
        return Relief(self.span + other.span, self.height + other.height, self.rough or other.rough)


def _lines(table: np.ndarray) -> Iterator[np.ndarray]:
    """Some lines [line, point] along each axis."""
    most = _LINES ** (1 / max(1, table.ndim - 1))
    for axis, points in enumerate(table.shape):
        strides = [1 if k == axis else math.ceil(count / most) for k, count in enumerate(table.shape)]
        chosen = table[tuple(slice(stride // 2, None, stride) for stride in strides)]
        yield np.moveaxis(chosen, axis, -1).reshape(-1, points)


def reliefs(system: System, wall: float) -> tuple[Relief, Relief]:
    """Of the whole potential, and of what `axis_potentials` leave for a split step's kicks."""
    potential, shapes = system.potential, {name: p.grid.shape for name, p in system.particles.items()}
    coupled, seen = Relief(), dict[int, Relief]()
    for (first, second), table in potential.pairs.items():
        if id(table) not in seen:
            # Rows only, since a large table is never formed whole.
            rows = table[np.arange(0, table.shape[0], math.ceil(table.shape[0] / _LINES))]
            parts = [Relief.of(row, shapes[second], wall) for row in rows[:: math.ceil(len(rows) / 6)]]
            parts += [Relief.of(table.T[np.array([table.shape[1] // 2])][0], shapes[first], wall)]
            span = float((rows - rows.min())[rows - rows.min() <= wall].max())
            seen[id(table)] = Relief(span, float(np.ptp(rows)), any(part.rough for part in parts))
        coupled += seen[id(table)]
    for term in potential.products:
        height = 2 * float(
            np.prod([np.abs(table).max(axis=1) for table in term.tables.values()], axis=0).sum()
        )
        rough = any(Relief.of(table.sum(axis=0), shapes[i], np.inf).rough for i, table in term.tables.items())
        coupled += Relief(min(height, wall), height, rough)
    whole = left = coupled
    for name, table in potential.one_body.items():
        relief = Relief.of(table, shapes[name], wall)
        whole, left = whole + relief, left + (Relief() if _separated(system, name) else relief)
    return whole, left


def axis_potentials(system: System) -> list[np.ndarray]:
    """For each axis a potential v_k(x_k) that a split step's drifts should hold, or zeros."""
    own = (_separated(system, i) or map(np.zeros, p.grid.shape) for i, p in system.particles.items())
    return [potential for potentials in own for potential in potentials]


def _separated(system: System, name: str) -> list[np.ndarray]:
    """A particle's own potential as a sum over its axes, if it is such a sum and the drifts gain by it."""
    particle, potential = system.particles[name], system.potential
    if system.is_magnetic or name not in potential.one_body:
        return []
    table = (potential.one_body[name] - potential.one_body[name].min()).reshape(shape := particle.grid.shape)
    bottom = np.unravel_index(table.argmin(), shape)
    lines = [table[(*bottom[:k], slice(None), *bottom[k + 1 :])] for k in range(len(shape))]
    # Where two capped walls meet, their sum is capped too. Nothing reaches such a corner.
    if not np.allclose(
        np.minimum(sum(np.meshgrid(*lines, indexing="ij", sparse=True)), table.max()), table, 1e-9, 0
    ):
        return []
    # Without a potential, a long axis's drift costs half as much.
    dear = max(shape) >= FOLDED_POINTS and bool(potential.pairs or potential.products)
    return [] if dear and not Relief.of(table, shape, np.inf).rough else lines
