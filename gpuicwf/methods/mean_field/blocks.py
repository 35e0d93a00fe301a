"""The factors of a mean-field state, called blocks, with their norms and their means of products."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import InputError
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import species_of
from gpuicwf.system.system import System

# For each block, an array [row, orbital, point].
Orbitals = list[Array]
# The second derivatives of a pair term take n⁶ numbers.
LARGEST_PERMANENT = 8
# Changes of the orbitals that alter the state less than this, in squared norm, are left out.
_IDLE = 1e-11


class Block(NamedTuple):
    """A group or a lone particle, in one "shared" orbital or one each. A determinant's are orthonormal."""

    names: tuple[str, ...]
    form: Literal["shared", "determinant", "permanent"]

    @property
    def orbitals(self) -> int:
        return 1 if self.form == "shared" else len(self.names)

    @property
    def occupancy(self) -> int:
        return len(self.names) // self.orbitals


def blocks_of(system: System, names: Sequence[str], start: ProductStates | None) -> list[Block]:
    """The blocks of the particles `names`. Bosons share an orbital, unless they `start` in different ones."""
    species = species_of(names, system.groups)
    blocks = [Block(members, "determinant" if sign < 0 else "shared") for members, sign in species]
    for index, block in enumerate(blocks):
        if start is None or block.occupancy == 1:
            continue
        xp = start.products.backend.xp
        rows = xp.concatenate([start.products.slices[name] for name in block.names])
        if float(xp.abs(rows @ rows[0].conj()).min()) < 1 - 1e-12:
            blocks[index] = block._replace(form="permanent")
            if len(block.names) > LARGEST_PERMANENT:
                raise InputError(
                    f"A mean field follows at most {LARGEST_PERMANENT} bosons in different orbitals, not "
                    f'{len(block.names)}. Start them all alike, or use the method "static" or "relaxed".'
                )
    return blocks


def brackets(bras: Array, kets: Array) -> Array:
    """⟨bra_a|ket_b⟩ as [row, a, b]."""
    return bras.conj() @ kets.transpose(0, 2, 1)


def outside(orbitals: Array, vectors: Array) -> Array:
    """The part of `vectors` that is orthogonal to the orthonormal `orbitals`."""
    return vectors - brackets(orbitals, vectors).transpose(0, 2, 1) @ orbitals


def _permanent_minors(backend: Backend, grams: Array, order: int) -> Array:
    """Permanents without each set of `order` rows and of as many columns, as [row, set, set]."""
    last = backend.xp.ascontiguousarray(grams.transpose(1, 2, 0))
    return backend.fused.minors(last, order, 1).transpose(2, 0, 1)


def squared_norm(backend: Backend, block: Block, orbitals: Array) -> Array:
    """The determinant or permanent of the overlaps, or ⟨φ|φ⟩ⁿ for a shared orbital, as [row]."""
    grams = brackets(orbitals, orbitals)
    if block.form == "shared":
        return grams[:, 0, 0].real ** block.occupancy
    if block.form == "determinant":
        return backend.linalg.det(grams).real
    return _permanent_minors(backend, grams, 0)[:, 0, 0].real


def normalised(backend: Backend, block: Block, orbitals: Array) -> Array:
    """The nearest unit orbitals, orthonormal in a determinant. The state changes by a positive factor."""
    xp = backend.xp
    if block.form != "determinant":
        return orbitals / xp.linalg.norm(orbitals, axis=2, keepdims=True)
    values, vectors = backend.linalg.eigh(brackets(orbitals, orbitals).conj())
    return (vectors / xp.sqrt(values)[:, None, :]) @ vectors.conj().transpose(0, 2, 1) @ orbitals


class Average(NamedTuple):
    """A `mean` [row, term], its `slopes` ∂/∂F_j (None for 1), and `spectators` ∂/∂⟨a|b⟩ if overlaps vary."""

    mean: Array
    slopes: list[Array | None]
    spectators: Array | None = None


def product(factors: Sequence[Array | None]) -> Array | None:
    """The product of the factors, where None stands for 1."""
    present = [factor for factor in factors if factor is not None]
    return functools.reduce(operator.mul, present) if present else None


def averager(backend: Backend, block: Block, orbitals: Array) -> Callable[[Sequence[Array]], Average]:
    """The block's mean of a product Π_j f_j(x_j), from the matrices F_j = ⟨a|f_j|b⟩ [row, term, a, b]."""
    if block.form == "permanent":
        return Permanent(backend, orbitals).average
    return _shared_average if block.form == "shared" else functools.partial(_determinant_average, backend)


def _shared_average(matrices: Sequence[Array]) -> Average:
    slopes = [product([*matrices[:j], *matrices[j + 1 :]]) for j in range(len(matrices))]
    whole = matrices[0] if slopes[0] is None else matrices[0] * slopes[0]
    return Average(whole[:, :, 0, 0], slopes)


def _determinant_average(backend: Backend, matrices: Sequence[Array]) -> Average:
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
    """Bosons in overlapping orbitals, with the squared norm N = per(S).

    Means and motion follow from T_k = (∂ᵏN/∂S_ab ⋯ ∂S_cd)/N, which has an axis for each pair of indices.
    """

    def __init__(self, backend: Backend, orbitals: Array) -> None:
        self.backend, self.orbitals = backend, orbitals
        self.rows, self.size = orbitals.shape[:2]
        self._overlaps = brackets(orbitals, orbitals)
        self._norm = _permanent_minors(backend, self._overlaps, 0)[:, 0].real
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
        contract, pinv, size = self.backend.contract, self.backend.linalg.pinv, self.size
        first, second = self.occupations, self._derivative(2).reshape(self.rows, *[size] * 4)
        plain = pinv(first, rcond=_IDLE) @ gradients
        half = contract("sabcd,sfb->safcd", second, self._overlaps)
        excess = contract("safcd,scd->saf", half, brackets(self.orbitals, plain))
        metric = contract("safcd,sce->safde", half, self._overlaps)
        metric = metric + first[:, :, None, :, None] * self._overlaps[:, None, :, None, :]
        mixing = pinv(metric.reshape(self.rows, size**2, -1), rcond=_IDLE) @ excess.reshape(self.rows, -1, 1)
        return plain - mixing.reshape(self.rows, size, size) @ self.orbitals

    def _contracted(self, flat: Sequence[Array]) -> Array:
        """T_{m+1} with m of its axes summed against the given matrices, as [row, term, n²]."""
        pairs = self.size**2
        total = self._derivative(len(flat) + 1)[:, None]
        for matrix in flat:
            total = (matrix[:, :, None] @ total.reshape(*total.shape[:2], pairs, -1))[:, :, 0]
        return total

    def _derivative(self, order: int) -> Array:
        if order not in self._derivatives:
            places, distinct = map(self.backend.to_device, _places(self.size, order))
            minors = _permanent_minors(self.backend, self._overlaps, order).reshape(self.rows, -1)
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
