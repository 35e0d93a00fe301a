"""What the choice of a route needs to know of a system, read from a few lines through each of its tables."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

_LINES = 24


class Relief(NamedTuple):
    """A potential's `span` below its walls, and its `height` with them.

    It turns a state at about the frequency `pace`, and is `rough` if it has steps or cusps.
    """

    span: float = 0.0
    height: float = 0.0
    pace: float = 0.0
    rough: bool = False

    @classmethod
    def of(cls, tables: np.ndarray, particle: Particle, wall: float) -> "Relief":
        """Of a table [point], or some [table, point]. All that is `wall` above their minimum is a wall."""
        lines = list(_lines(tables.reshape(-1, *particle.grid.shape)))
        least = min(line.min() for line in lines)
        lines, pace, rough = [line - least for line in lines], 0.0, False
        span = max(line[line <= wall].max(initial=0) for line in lines)
        for line, axis in zip(lines, particle.grid.axes, strict=True):
            if axis.discrete:
                continue
            # What lies far above the minimum is seldom reached, unless it is reached in one jump.
            near = np.minimum(np.minimum(line[:, :-4], line[:, 4:]), line[:, 2:-2]) <= wall / 8
            second = (np.abs(np.diff(line, 2))[:, 1:-1] * near).max(initial=0)
            fourth = (np.abs(np.diff(line, 4)) * near).max(initial=0)
            # Their ratio is (kΔ)² for the function's wave number k, and is large if the grid misses that.
            ratio, unit = fourth / (second + 1e-9 * span + 1e-300), 1 / (particle.mass * axis.spacing**2)
            pace, rough = max(pace, 1.3 * math.sqrt(second * unit), 0.4 * ratio * unit), rough or ratio > 1.5
        return cls(float(span), float(max(line.max() for line in lines)), float(pace), bool(rough))

    def __add__(self, other: Any) -> "Relief":
        span, height = self.span + other.span, self.height + other.height
        return Relief(span, height, max(self.pace, other.pace), self.rough or other.rough)


def _lines(tables: np.ndarray) -> Iterator[np.ndarray]:
    """Some lines [line, point] of each table along each of its axes."""
    most = _LINES ** (1 / max(1, tables.ndim - 2))
    for axis, points in enumerate(tables.shape[1:], 1):
        strides = [1 if k in (0, axis) else math.ceil(count / most) for k, count in enumerate(tables.shape)]
        chosen = tables[tuple(slice(stride // 2, None, stride) for stride in strides)]
        yield np.moveaxis(chosen, axis, -1).reshape(-1, points)


def reliefs(system: System, wall: float) -> tuple[Relief, Relief]:
    """Of the whole potential, and of what `axis_potentials` leave for a split step's kicks."""
    potential, particles, coupled, seen = system.potential, system.particles, Relief(), dict[int, Relief]()
    for names, table in potential.pairs.items():
        if id(table) not in seen:
            # Only some rows and columns, since a large table is never formed whole.
            first, second = (
                Relief.of(side[np.linspace(0, side.shape[0] - 1, 7).astype(int)], particles[name], wall)
                for side, name in zip((table.T, table), names, strict=True)
            )
            seen[id(table)] = Relief._make(map(max, first, second))
        coupled += seen[id(table)]
    for term in potential.split()[0].products:
        sizes = {name: np.abs(table).max(axis=1) for name, table in term.tables.items()}
        height = 2 * float(np.prod(list(sizes.values()), axis=0).sum())
        coupled += Relief(min(height, wall), height, math.sqrt(height * system.energy_scale) / 8)
        for name, table in term.tables.items():
            coupled += Relief(rough=Relief.of(table[:_LINES], particles[name], np.inf).rough)
    whole = left = coupled
    for name, table in potential.one_body.items():
        relief = Relief.of(table, particles[name], wall)
        whole, left = whole + relief, left + (Relief() if _separated(system, name) else relief)
    return whole, left


def axis_potentials(system: System) -> list[np.ndarray]:
    """For each axis a potential v_k(x_k) that a split step's drifts should hold, or zeros."""
    own = (_separated(system, i) or map(np.zeros, p.grid.shape) for i, p in system.particles.items())
    return [potential for potentials in own for potential in potentials]


def is_mirrored(potential: np.ndarray) -> bool:
    return bool(np.allclose(potential, potential[::-1], 1e-13, 1e-14 * np.median(potential)))


def _separated(system: System, name: str) -> list[np.ndarray]:
    """A particle's own potential as a sum over its axes, if it is nearly such a sum."""
    if system.is_magnetic or (table := system.potential.one_body.get(name)) is None:
        return []
    table = (table - table.min()).reshape(system.particles[name].grid.shape)
    bottom = np.unravel_index(table.argmin(), table.shape)
    lines = [table[(*bottom[:k], slice(None), *bottom[k + 1 :])] for k in range(table.ndim)]
    # Where two capped walls meet, their sum is capped too. Nothing reaches such a corner.
    total = np.minimum(sum(np.meshgrid(*lines, indexing="ij", sparse=True)), table.max())
    # The kicks take a small rest, such as the placing of walls leaves near a box's corners.
    return lines if np.allclose(total, table, 1e-2, 1e-6 * system.energy_scale) else []
