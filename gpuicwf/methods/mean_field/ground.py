"""The mean-field ground state, and the options that the mean-field methods share."""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuicwf import checks
from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import RunError
from gpuicwf.linalg.low_rank import THRESHOLD
from gpuicwf.methods.hartree import MeanField, solve_mean_fields
from gpuicwf.methods.interface import Method
from gpuicwf.methods.mean_field.blocks import Block, Orbitals, normalised, outside
from gpuicwf.methods.mean_field.fock import Fock, Scales
from gpuicwf.methods.mean_field.quantum import Quantum
from gpuicwf.methods.thresholds import Relative, in_hartree, read_energy, tables
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.system.features import FEATURES, Feature
from gpuicwf.system.hermitian import probe_means
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

_MEMORY = 8
VECTORS_HELD = 2 * _MEMORY + 12
# The preconditioner is rebuilt after each of these numbers of iterations.
_ROUNDS = (12, 60, *[200] * 10)
_LONGEST_STEP = 0.7
# These three and _AGREEMENT are in units of the energy scale.
_ROUNDING = 1e-13
_TOLERANCE = 1e-8
# Along a nearly flat direction the energy converges long before the residual does.
_TOLERATED = 1e-5
# A symmetric start would stay symmetric, even on a saddle.
_NOISE = 0.05
_COMPARED_POINTS = 2048
_AGREEMENT = 1e-9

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

    def tangent(self, point: Array, vectors: Array) -> Array:
        """The part of `vectors` that is orthogonal to the orbitals `point`, block by block."""
        return self.join(list(map(outside, self.split(point), self.split(vectors))))


class Descent:
    """Minimises each row's energy by L-BFGS, which unlike Roothaan's cycle cannot oscillate.

    Block k keeps the orbitals of block `equivalents[k]`, if it starts with them.
    """

    def __init__(self, fock: Fock, scales: Scales = None, equivalents: Sequence[int] | None = None) -> None:
        self.fock, self.scales, self.equivalents = fock, scales, equivalents or range(len(fock.blocks))
        self.layout, self.xp, self.unit = Layout(fock), fock.backend.xp, fock.own[0].scale

    def run(self, start: Orbitals, tolerance: float) -> tuple[Array, Orbitals]:
        """Each row's energy and orbitals, once the Fock operator's residual is below `tolerance` units."""
        xp, tangent = self.xp, self.layout.tangent
        scales = (xp.abs(own.potential).max() + sum(k.trace() for k in own.kinetic) for own in self.fock.own)
        tolerance = max(tolerance * self.unit, 1e-14 * max(map(float, scales)))
        point, energy, gradient = self._evaluate(self.layout.join(start))
        for iterations in _ROUNDS:
            precondition, history = self._preconditioner(point), deque[tuple[Array, ...]](maxlen=_MEMORY)
            for _ in range(iterations):
                active = _dot(gradient, gradient) > tolerance**2
                if not bool(active.any()):
                    return energy[:, 0], self.layout.split(point)
                direction = -tangent(point, _inverse_hessian(gradient, history, precondition)) * active
                moved, energy, following = self._backtrack(point, energy, gradient, direction)
                step, change = tangent(moved, moved - point), following - tangent(moved, gradient)
                curvature = _dot(step, change) * active
                history.append((step, change, (curvature > 0) / xp.maximum(curvature, 1e-200)))
                point, gradient = moved, following
        residual = float(_dot(gradient, gradient).max()) ** 0.5
        if not residual <= max(tolerance, _TOLERATED * self.unit):
            raise RunError(
                f"The mean field stalled at a residual of {residual:.1e}. A potential with very high walls "
                "can cause this: cap it with min(), or narrow the grid."
            )
        return energy[:, 0], self.layout.split(point)

    def _backtrack(self, point: Array, energy: Array, gradient: Array, direction: Array) -> tuple[Array, ...]:
        """Shorten each row's step until its energy falls, as far as rounding can tell."""
        xp, slope = self.xp, _dot(gradient, direction)
        length = _LONGEST_STEP / xp.maximum(_dot(direction, direction) ** 0.5, _LONGEST_STEP)
        for _ in range(30):
            found = self._evaluate(point + length * direction)
            short = found[1] <= energy + 1e-3 * length * slope + _ROUNDING * (self.unit + xp.abs(energy))
            if bool(short.all()):
                break
            length = xp.where(short, length, 0.3 * length)
        return found

    def _evaluate(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The nearest orthonormal orbitals, their energy, and half its gradient."""
        fock, parts = self.fock, self.layout.split(vectors)
        orbitals = [normalised(fock.backend, b, part) for b, part in zip(fock.blocks, parts, strict=True)]
        energy, images = fock.apply(orbitals, self.scales)
        gradients = [fock.blocks[k].occupancy * outside(orbitals[k], images[k]) for k in self.equivalents]
        return self.layout.join(orbitals), energy[:, None], self.layout.join(gradients)

    def _preconditioner(self, point: Array) -> Preconditioner:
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


def _dot(first: Array, second: Array) -> Array:
    return (first.conj() * second).real.sum(axis=1, keepdims=True)


def _inverse_hessian(vector: Array, history: Sequence[Sequence[Array]], guess: Preconditioner) -> Array:
    """The two-loop recursion of L-BFGS, around a `guess` of the inverse."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _dot(step, vector))
        vector = vector - shares[-1] * change
    vector = guess(vector)
    for (step, change, weight), share in zip(history, reversed(shares), strict=True):
        vector = vector + (share - weight * _dot(change, vector)) * step
    return vector


def hartree_solutions(quantum: Quantum) -> list[MeanField]:
    """Rough solutions for all of the system's particles, the lowest first."""
    # Identical classical particles must be free to sit in different places.
    unexchanged, system = copy.copy(quantum.hamiltonian), quantum.system
    unexchanged.groups = quantum.groups
    return solve_mean_fields(unexchanged, 1, {name: system.guess(name) for name in system.particles})


def _equivalent_blocks(quantum: Quantum, threshold: float) -> list[int]:
    """For each block, the first one that differs from it in nothing but name, as up and down spins do."""
    hamiltonian, blocks, random = quantum.hamiltonian, quantum.fock.blocks, np.random.default_rng(0)
    count = max(_COMPARED_POINTS, *(own.size for own in hamiltonian.one_body.values()))
    points = {name: random.permutation(count) % own.size for name, own in hamiltonian.one_body.items()}
    before = _potential(hamiltonian, points)
    slack = 10 * threshold * len(hamiltonian.couplings) + _AGREEMENT * (hamiltonian.scale + np.abs(before))

    matrices, seeds = Operator(products=hamiltonian.operator.split()[1]), quantum.system.tabulator.order
    means, size = probe_means(matrices, seeds)

    def traits(block: Block) -> tuple[object, ...]:
        particle = quantum.system.particles[block.names[0]]
        return block.form, len(block.names), particle.grid, particle.mass, particle.charge

    def alike(first: Block, second: Block) -> bool:
        if traits(first) != traits(second):
            return False
        swapped = dict(zip(first.names + second.names, second.names + first.names, strict=True))
        after = _potential(hamiltonian, points | {name: points[other] for name, other in swapped.items()})
        moved = probe_means(matrices, seeds | {name: seeds[other] for name, other in swapped.items()})[0]
        return bool(
            (np.abs(after - before) <= slack).all() and np.abs(moved - means).max() <= _AGREEMENT * size
        )

    equivalents: list[int] = []
    for index, block in enumerate(blocks):
        equivalents.append(next((k for k in dict.fromkeys(equivalents) if alike(blocks[k], block)), index))
    return equivalents


def _potential(hamiltonian: Hamiltonian, points: Mapping[str, np.ndarray]) -> np.ndarray:
    backend = hamiltonian.backend
    at = {name: backend.to_device(indices) for name, indices in points.items()}
    total = sum(own.potential[at[name]] for name, own in hamiltonian.one_body.items())
    for factors in hamiltonian.potentials:
        values = backend.xp.stack([factor[:, at[name]] for name, factor in factors.items()])
        total = total + values.prod(axis=0).sum(axis=0)
    return backend.to_host(total)


@dataclass(frozen=True, kw_only=True)
class MeanFieldMethod(Method):
    """The options and setup common to Hartree-Fock, CIS and Ehrenfest."""

    restricted: bool = True
    threshold: float | str = Relative(THRESHOLD)
    estimate: bool = True

    def __post_init__(self) -> None:
        self._set(restricted=checks.flag(self.restricted, "restricted"))
        self._set(threshold=read_energy(self.threshold, "threshold"))
        self._set(estimate=checks.flag(self.estimate, "estimate"))

    def _threshold(self, system: System) -> float:
        return in_hartree(self.threshold, system)

    def supports(self, verb: str) -> Collection[Feature]:
        return FEATURES

    def _tables(self, context: Context, system: System) -> Hamiltonian:
        squares = sum(count**2 for particle in system.particles.values() for count in particle.grid.shape)
        context.require_memory(48.0 * squares, "The kinetic energy", "Use fewer points on the longest axis.")
        return tables(context, system, self._threshold(system))

    def _equivalents(self, quantum: Quantum) -> Sequence[int]:
        """For each block, the one whose ground-state orbitals it shares."""
        count, threshold = len(quantum.fock.blocks), self._threshold(quantum.system)
        return _equivalent_blocks(quantum, threshold) if self.restricted and count > 1 else range(count)

    def _ground(self, context: Context, quantum: Quantum) -> tuple[Array, Orbitals]:
        """The Hartree-Fock energy [1] and one row of orbitals: the best descent from a Hartree solution."""
        with context.stage("mean field"):
            fock, equivalents, found = quantum.fock, self._equivalents(quantum), []
            for field in hartree_solutions(quantum):
                rough = [field.orbitals[block.names[0]][None, : block.orbitals] for block in fock.blocks]
                noise = smooth_noise(fock, fock.preconditioners(rough), 1)
                start = [rough[k] + _NOISE * noise[k] for k in equivalents]
                found.append(Descent(fock, equivalents=equivalents).run(start, _TOLERANCE))
        lowest = min(float(energy[0]) for energy, _ in found)
        # The first of equals, so that rounding does not choose between mirror images.
        level = lowest + _AGREEMENT * (quantum.hamiltonian.scale + abs(lowest))
        energy, orbitals = next(f for f in found if float(f[0][0]) <= level)
        return energy + quantum.hamiltonian.constant, orbitals


def bytes_per_row(system: System, blocks: Sequence[Block]) -> float:
    """The memory of an iteration's vectors, and of the fields between all pairs of orbitals."""
    sizes = [(block.orbitals, system.particles[block.names[0]].grid.size) for block in blocks]
    return 16.0 * sum((VECTORS_HELD + 5 * orbitals) * orbitals * points for orbitals, points in sizes)
