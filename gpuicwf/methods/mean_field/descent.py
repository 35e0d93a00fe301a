"""The orbitals of least energy, row by row, by L-BFGS. Unlike Roothaan's cycle it cannot oscillate."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.errors import RunError
from gpuicwf.methods.mean_field.blocks import Orbitals, normalised, outside
from gpuicwf.methods.mean_field.fock import Fock, Scales

_MEMORY = 8
VECTORS_HELD = 2 * _MEMORY + 12
# The preconditioner is rebuilt after each of these numbers of iterations.
_ROUNDS = (12, 60, *[200] * 10)
_LONGEST_STEP = 0.7
_ROUNDING = 1e-13
# Along a nearly flat valley the energy is settled long before the residual is.
_TOLERATED = 1e-5

Preconditioner = Callable[[Array], Array]


class Layout:
    """All blocks' orbitals as one vector for each row."""

    def __init__(self, fock: Fock) -> None:
        self.xp = fock.backend.xp
        self.shapes = [(block.orbitals, own.size) for block, own in zip(fock.blocks, fock.own, strict=True)]
        self.ends = [0, *itertools.accumulate(count * size for count, size in self.shapes)]

    def join(self, parts: Orbitals) -> Array:
        return self.xp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def split(self, vectors: Array) -> Orbitals:
        spans = zip(self.ends, self.ends[1:], self.shapes, strict=False)
        return [vectors[:, first:last].reshape(-1, *shape) for first, last, shape in spans]


class Descent:
    """Block k keeps the orbitals of block `equivalents[k]`, if it starts with them."""

    def __init__(self, fock: Fock, scales: Scales = None, equivalents: Sequence[int] | None = None) -> None:
        self.fock, self.scales, self.equivalents = fock, scales, equivalents or range(len(fock.blocks))
        self.layout, self.xp = Layout(fock), fock.backend.xp

    def run(self, start: Orbitals, tolerance: float) -> tuple[Array, Orbitals]:
        """Each row's energy and orbitals, once the Fock operator's residual is below `tolerance`."""
        xp = self.xp
        scale = max(
            float(xp.abs(own.potential).max() + sum(k.trace() for k in own.kinetic)) for own in self.fock.own
        )
        tolerance = max(tolerance, 1e-14 * scale)
        point, energy, gradient = self._visit(self.layout.join(start))
        for iterations in _ROUNDS:
            precondition, history = self._preconditioner(point), deque[tuple[Array, ...]](maxlen=_MEMORY)
            for _ in range(iterations):
                active = _dot(gradient, gradient) > tolerance**2
                if not bool(active.any()):
                    return energy[:, 0], self.layout.split(point)
                direction = -self._tangent(point, _inverse_hessian(gradient, history, precondition)) * active
                moved, energy, following = self._search(point, energy, gradient, direction)
                step, change = self._tangent(moved, moved - point), following - self._tangent(moved, gradient)
                curvature = _dot(step, change) * active
                history.append((step, change, (curvature > 0) / xp.maximum(curvature, 1e-200)))
                point, gradient = moved, following
        if not (residual := float(_dot(gradient, gradient).max()) ** 0.5) <= max(tolerance, _TOLERATED):
            raise RunError(
                f"The mean field stalled at a residual of {residual:.1e}. A potential with very high walls "
                "can cause this: cap it with min(), or narrow the grid."
            )
        return energy[:, 0], self.layout.split(point)

    def _search(self, point: Array, energy: Array, gradient: Array, direction: Array) -> tuple[Array, ...]:
        """Shorten each row's step until its energy falls, as far as rounding can tell."""
        xp, slope = self.xp, _dot(gradient, direction)
        length = _LONGEST_STEP / xp.maximum(_dot(direction, direction) ** 0.5, _LONGEST_STEP)
        for _ in range(30):
            found = self._visit(point + length * direction)
            short = found[1] <= energy + 1e-3 * length * slope + _ROUNDING * (1 + xp.abs(energy))
            if bool(short.all()):
                break
            length = xp.where(short, length, 0.3 * length)
        return found

    def _visit(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The nearest orthonormal orbitals, their energy, and half its gradient."""
        fock, parts = self.fock, self.layout.split(vectors)
        orbitals = [normalised(fock.backend, b, part) for b, part in zip(fock.blocks, parts, strict=True)]
        energy, images = fock.apply(orbitals, self.scales)
        gradients = [fock.blocks[k].occupancy * outside(orbitals[k], images[k]) for k in self.equivalents]
        return self.layout.join(orbitals), energy[:, None], self.layout.join(gradients)

    def _tangent(self, point: Array, vectors: Array) -> Array:
        return self.layout.join(list(map(outside, self.layout.split(point), self.layout.split(vectors))))

    def _preconditioner(self, point: Array) -> Callable[[Array], Array]:
        blocks, local = self.fock.blocks, self.fock.local(self.layout.split(point), self.scales)
        inverses = {k: local[k].preconditioner(blocks[k].orbitals) for k in set(self.equivalents)}

        def precondition(vectors: Array) -> Array:
            parts = self.layout.split(vectors)
            return self.layout.join([inverses[k](parts[k]) / blocks[k].occupancy for k in self.equivalents])

        return precondition


def smooth_noise(fock: Fock, inverses: Sequence[Preconditioner], rows: int) -> Orbitals:
    """Random unit vectors of low energy, which have a part of every symmetry."""
    backend, random, found = fock.backend, np.random.default_rng(0), []
    for block, own, inverse in zip(fock.blocks, fock.own, inverses, strict=True):
        noise = inverse(inverse(backend.to_device(random.standard_normal((rows, block.orbitals, own.size)))))
        found.append(noise / backend.xp.linalg.norm(noise, axis=2, keepdims=True))
    return found


def preconditioners(fock: Fock, orbitals: Orbitals, scales: Scales = None) -> list[Preconditioner]:
    return [
        h.preconditioner(b.orbitals) for h, b in zip(fock.local(orbitals, scales), fock.blocks, strict=True)
    ]


def _dot(first: Array, second: Array) -> Array:
    return (first.conj() * second).real.sum(axis=1, keepdims=True)


def _inverse_hessian(
    vector: Array, history: Sequence[tuple[Array, ...]], precondition: Callable[[Array], Array]
) -> Array:
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _dot(step, vector))
        vector = vector - shares[-1] * change
    vector = precondition(vector)
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        vector = vector + (share - weight * _dot(change, vector)) * step
    return vector
