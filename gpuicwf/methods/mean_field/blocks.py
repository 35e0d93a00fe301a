"""A mean-field state is a product of blocks: one for each group, and one for each other particle."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from gpuicwf.backend import Array, Backend
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import Group

# For each block, an array of shape (rows, orbitals, points).
Orbitals = list[Array]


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
