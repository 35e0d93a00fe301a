"""A mean-field state is a product of blocks: one for each group, and one for each other particle."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import Group

# For each block, an array of shape (rows, orbitals, points).
Orbitals = list[Array]
# The second derivatives of a pair term take n⁶ numbers.
LARGEST_PERMANENT = 8
# Changes of the orbitals that alter the state less than this, in squared norm, are left out.
_IDLE = 1e-11


class Block(NamedTuple):
    """All members in one "shared" orbital, or in one each. Those of a determinant are orthonormal."""

    names: tuple[str, ...]
    form: Literal["shared", "determinant", "permanent"]

    @classmethod
    def of(cls, group: Group) -> "Block":
        """The form of a ground state, in which bosons condense."""
        return cls(group.names, "determinant" if group.sign < 0 else "shared")

    @property
    def orbitals(self) -> int:
        return 1 if self.form == "shared" else len(self.names)

    @property
    def occupancy(self) -> int:
        return len(self.names) // self.orbitals


def brackets(bras: Array, kets: Array) -> Array:
    """⟨bra_a|ket_b⟩ with shape (rows, a, b)."""
    return bras.conj() @ kets.transpose(0, 2, 1)


def outside(orbitals: Array, vectors: Array) -> Array:
    """What is orthogonal to the orthonormal `orbitals`."""
    return vectors - brackets(orbitals, vectors).transpose(0, 2, 1) @ orbitals


def permanent_minors(backend: Backend, grams: Array, order: int) -> Array:
    """Permanents without each set of `order` rows and of as many columns, shape (rows, sets, sets)."""
    last = backend.xp.ascontiguousarray(grams.transpose(1, 2, 0))
    return backend.fused.minors(last, order, 1).transpose(2, 0, 1)


def squared_norm(backend: Backend, block: Block, orbitals: Array) -> Array:
    grams = brackets(orbitals, orbitals)
    if block.form == "shared":
        return grams[:, 0, 0].real ** block.occupancy
    if block.form == "determinant":
        return backend.xp.linalg.det(grams).real
    return permanent_minors(backend, grams, 0)[:, 0, 0].real


def normalised(backend: Backend, block: Block, orbitals: Array) -> Array:
    """The nearest orbitals of the block's kind. Its state changes only by a positive factor."""
    xp = backend.xp
    if block.form != "determinant":
        return orbitals / xp.linalg.norm(orbitals, axis=2, keepdims=True)
    values, vectors = xp.linalg.eigh(brackets(orbitals, orbitals).conj())
    return (vectors / xp.sqrt(values)[:, None, :]) @ vectors.conj().transpose(0, 2, 1) @ orbitals


def as_products(
    backend: Backend, names: Sequence[str], groups: tuple[Group, ...], blocks: Sequence[Block], rows: Orbitals
) -> Products:
    """One product for each row, with the particles in the order of `names`."""
    slices = {
        name: part[:, k % block.orbitals]
        for block, part in zip(blocks, rows, strict=True)
        for k, name in enumerate(block.names)
    }
    return Products.of(backend, {name: slices[name] for name in names}, groups)


def as_state(
    backend: Backend,
    names: Sequence[str],
    groups: tuple[Group, ...],
    blocks: Sequence[Block],
    row: Orbitals,
    amplitude: Array,
) -> ProductStates:
    """`amplitude`, of shape (1,), times the normalised state of a single row."""
    size: Array = math.prod(
        squared_norm(backend, block, part) * float(math.factorial(block.occupancy))
        for block, part in zip(blocks, row, strict=True)
    )
    products = as_products(backend, names, groups, blocks, row)
    return ProductStates(products, (amplitude / size**0.5)[:, None], backend.xp.abs(amplitude) ** 2)


class Average(NamedTuple):
    """`slopes[j]` is ∂mean/∂F_j, or None for 1. `spectators` is ∂mean/∂⟨a|b⟩, if overlaps may vary."""

    mean: Array
    slopes: list[Array | None]
    spectators: Array | None = None


def product(factors: Sequence[Array | None]) -> Array | None:
    """None stands for 1."""
    present = [factor for factor in factors if factor is not None]
    return functools.reduce(operator.mul, present) if present else None


def shared_average(matrices: Sequence[Array]) -> Average:
    slopes = [product([*matrices[:j], *matrices[j + 1 :]]) for j in range(len(matrices))]
    whole = matrices[0] if slopes[0] is None else matrices[0] * slopes[0]
    return Average(whole[:, :, 0, 0], slopes)


def determinant_average(backend: Backend, matrices: Sequence[Array]) -> Average:
    """(n − k)!/n! Σ_π sign(π) Π_cycles tr(F_j F_π(j) ⋯), which for k = 2 is Coulomb less exchange."""
    xp, count, size = backend.xp, len(matrices), matrices[0].shape[-1]

    def chain(members: Sequence[int]) -> Array:
        chosen = [matrices[j] for j in members]
        return functools.reduce(operator.matmul, chosen) if chosen else xp.eye(size)[None, None]

    slopes: list[Array] = [0.0] * count
    for cycles in _cycles(count):
        weight = (-1) ** (count - len(cycles)) / math.perm(size, count)
        traces = [xp.trace(chain(cycle), axis1=2, axis2=3)[:, :, None, None] for cycle in cycles]
        for index, cycle in enumerate(cycles):
            others = math.prod([*traces[:index], *traces[index + 1 :]], start=weight)
            for place, j in enumerate(cycle):
                slopes[j] = slopes[j] + others * chain(cycle[place + 1 :] + cycle[:place]).swapaxes(2, 3)
    return Average((slopes[0] * matrices[0]).sum(axis=(2, 3)), slopes)


@functools.cache
def _cycles(count: int) -> list[list[tuple[int, ...]]]:
    """Every permutation, as its cycles."""
    found = []
    for image in itertools.permutations(range(count)):
        cycles: list[tuple[int, ...]] = []
        for first in range(count):
            if not any(first in cycle for cycle in cycles):
                members = [first]
                while image[members[-1]] != first:
                    members.append(image[members[-1]])
                cycles.append(tuple(members))
        found.append(cycles)
    return found


class Permanent:
    """With N the permanent of the overlaps S, T_k = (∂ᵏN/∂S_ab ⋯ ∂S_cd)/N has an axis for each pair."""

    def __init__(self, backend: Backend, orbitals: Array) -> None:
        self.backend, self.orbitals = backend, orbitals
        self.rows, self.size = orbitals.shape[:2]
        self._overlaps = brackets(orbitals, orbitals)
        self._norm = permanent_minors(backend, self._overlaps, 0)[:, 0].real
        self._derivatives: dict[int, Array] = {}

    @property
    def occupations(self) -> Array:
        """T_1[a, b], with which a one-body operator h has the mean Σ T_1[a, b] ⟨a|h|b⟩."""
        return self._derivative(1).reshape(self.rows, self.size, self.size)

    def average(self, matrices: Sequence[Array]) -> Average:
        """The mean is (n − k)!/n! T_k · F_1 ⋯ F_k."""
        count, shape = len(matrices), matrices[0].shape
        flat, weight = [m.reshape(*shape[:2], -1) for m in matrices], 1 / math.perm(self.size, count)
        slopes = [weight * self._contracted(flat[:j] + flat[j + 1 :]) for j in range(count)]
        mean = (slopes[0] * flat[0]).sum(axis=2)
        spectators = -mean[:, :, None] * self._contracted([])
        if count < self.size:
            spectators = spectators + weight * self._contracted(flat)
        square = [slope.reshape(self.rows, -1, *shape[2:]) for slope in slopes]
        return Average(mean, list(square), spectators.reshape(shape))

    def rates(self, gradients: Array) -> Array:
        """u = i dφ/dt by the Dirac-Frenkel principle, from g_a = ⟨∂Ψ/∂φ_a|H − E|Ψ⟩/N.

        It solves Σ_b T_1[ab] u_b + Σ_bcd T_2[ab, cd] φ_b ⟨φ_c|u_d⟩ = g_a. The second term lies among the
        orbitals, so it only adds a mixing K to what the first gives.
        """
        contract, pinv, size = self.backend.contract, self.backend.xp.linalg.pinv, self.size
        first, second = self.occupations, self._derivative(2).reshape(self.rows, *[size] * 4)
        plain = pinv(first, rcond=_IDLE) @ gradients
        half = contract("sabcd,sfb->safcd", second, self._overlaps)
        excess = contract("safcd,scd->saf", half, brackets(self.orbitals, plain))
        metric = contract("safcd,sce->safde", half, self._overlaps)
        metric = metric + first[:, :, None, :, None] * self._overlaps[:, None, :, None, :]
        mixing = pinv(metric.reshape(self.rows, size**2, -1), rcond=_IDLE) @ excess.reshape(self.rows, -1, 1)
        return plain - mixing.reshape(self.rows, size, size) @ self.orbitals

    def _contracted(self, flat: Sequence[Array]) -> Array:
        """T_{m+1} with m of its axes summed against the given matrices, shape (rows, terms, n²)."""
        pairs = self.size**2
        total = self._derivative(len(flat) + 1)[:, None]
        for matrix in flat:
            total = (matrix[:, :, None] @ total.reshape(*total.shape[:2], pairs, -1))[:, :, 0]
        return total

    def _derivative(self, order: int) -> Array:
        if order not in self._derivatives:
            places, distinct = map(self.backend.to_device, _places(self.size, order))
            minors = permanent_minors(self.backend, self._overlaps, order).reshape(self.rows, -1)
            self._derivatives[order] = minors[:, places] * distinct / self._norm
        return self._derivatives[order]


@functools.cache
def _places(size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each (a, b, c, d, …): the minor without rows a, c, … and columns b, d, …, and 0 if any repeats."""
    sets = np.full([size] * order, -1)
    for place, members in enumerate(itertools.combinations(range(size), order)):
        for ordered in itertools.permutations(members):
            sets[ordered] = place
    rows, columns = sets.reshape([size, 1] * order), sets.reshape([1, size] * order)
    distinct = (rows >= 0) & (columns >= 0)
    return ((rows * math.comb(size, order) + columns) * distinct).ravel(), 1.0 * distinct.ravel()
