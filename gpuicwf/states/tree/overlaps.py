"""Overlaps of two trees of one shape, whose ranks, slices and caps may differ.

A group needs Γ(S) = S ⊗ … ⊗ S among its occupation numbers, for the overlaps S[p, q] = ⟨φ′_p|φ_q⟩ of its
slices. S is split into 2 × 2 blocks on neighbouring slices, of which none amplifies rounding.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.states.tree.holes import times
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.occupations import Occupations
from gpuicwf.states.tree.space import Space

# So many particles are carried over one by one, which then takes fewer steps.
_FEW = 3
# With a higher cap, and up to this count, bosons in two slices are turned as one spin.
_LONG, _LONGEST = 64, 4000
_ROUNDING = 4e-15

# A matrix on the slices p and p + 1, as (p, matrix).
_Block = tuple[int, np.ndarray]
# For each number n of particles in two slices, the ways [particles in the second, filling of the others].
_Fibres = dict[int, np.ndarray]


def overlap(bra: Network, ket: Network) -> Array:
    """⟨bra_s|ket_t⟩ as [s, t]. No tensor need be orthonormal."""
    shape, found = ket.shape, dict[int, Array]()
    for node, (bras, kets) in enumerate(zip(bra.tensors, ket.tensors, strict=True)):
        if shape.is_group(node):
            matrix = bra.slices[node].conj() @ ket.slices[node].T
            kets = carried(matrix, ket.spaces[node], bra.spaces[node], kets)
        elif not shape.is_leaf(node):
            first, second = (found.pop(child) for child in shape.below(node))
            kets = first @ kets @ second.T
        found[node] = bras.reshape(len(bras), -1).conj() @ kets.reshape(len(kets), -1).T
    return found[shape.root]


def carried(matrix: Array, source: Space, target: Space, rows: Array) -> Array:
    """Γ(S) on amplitudes [row, way of `source`], for any S [target's slice, source's slice]."""
    backend, on_host = source.backend, source.backend.to_host(matrix)
    if source.caps == target.caps and abs(on_host - np.eye(len(on_host))).max() < _ROUNDING:
        return rows
    array = rows.T
    # Each flavour in turn is the first axis, and then goes last.
    for flavour, (old, new) in enumerate(zip(source.flavours, target.flavours, strict=True)):
        array = array.reshape(old.size, -1)
        if old.count <= _FEW:
            array = _one_by_one(matrix, source, target, flavour, array).T
        else:
            # Hundreds of small steps, which a device would only slow down.
            array = backend.to_device(_by_blocks(on_host, old, new, backend.to_host(array)).T)
    return array.reshape(len(rows), -1)


def _one_by_one(matrix: Array, source: Space, target: Space, flavour: int, array: Array) -> Array:
    """Takes each particle out of the source's slices, and puts it into the target's."""
    count, columns = source.flavours[flavour].count, array.shape[1]
    # [way of those that are left, way of those that have arrived, column]
    array = array[:, None]
    for arrived in range(count):
        leaving = source.fewer(flavour, arrived).holes(flavour)
        joining = target.fewer(flavour, count - 1 - arrived).holes(flavour)
        moved = times(source.backend, matrix, leaving.remove(array).reshape(leaving.size, leaving.sets, -1))
        moved = moved.reshape(leaving.size, joining.sets, joining.size, columns).transpose(2, 1, 0, 3)
        array = joining.restore(moved.reshape(joining.rows, leaving.size, columns)).swapaxes(0, 1)
    # The particles arrive in reverse order.
    return source.flavours[flavour].sign ** (count // 2) * array[0]


def _by_blocks(matrix: np.ndarray, old: Occupations, new: Occupations, array: np.ndarray) -> np.ndarray:
    """Works among ways with one cap for all slices but the first, which only the first block can leave."""
    count, slices = old.count, max(2, *matrix.shape)
    cap = min(count, max((*old.caps[1:], *new.caps[1:]), default=0))
    ways = Occupations(count, old.sign, (count, *[cap] * (slices - 1)))
    needed = ways.size * (48.0 * array.shape[1] + 24.0 * slices)
    if needed > 2**26:
        what = f"The overlap of two states of {count} identical particles in {slices} slices"
        require_memory(needed, free_host_bytes(), what, "Raise the tolerance.")
    square, scale = np.zeros((slices, slices), matrix.dtype), max(1.0, float(np.linalg.norm(matrix, 2)))
    square[: len(matrix), : matrix.shape[1]] = matrix / scale
    work = np.zeros((ways.size, array.shape[1]), np.result_type(matrix, array))
    work[_places(ways, old)] = array
    if slices == 2 and cap > _LONG and count <= _LONGEST:
        return scale**count * _in_two_slices(square, count, work)[_places(ways, new)]
    fibres = _fibres(ways)
    for p, block in _blocks(square, count):
        for n, power in _powers(block, ways.sign, fibres[p], cap):
            own = work.take(fibres[p][n], axis=0)
            size = len(own)
            work[fibres[p][n]] = (power[:size, :size] @ own.reshape(size, -1)).reshape(own.shape)
    return scale**count * work[_places(ways, new)]


def _blocks(matrix: np.ndarray, count: int) -> list[_Block]:
    """The factors of a matrix of norm 1 at most, in the order in which they act.

    S = C (1 ⊕ S′) T B, and so on for S′. The rotations C clear the first column, and B the first row but for
    two entries, which the triangle T takes. Only one block fills the second slice from the first.
    """
    rest, size = matrix.copy(), len(matrix)
    before, after = list[_Block](), list[_Block]()
    for m in range(size - 2):
        for p in range(size - 2, m - 1, -1):
            if rest[p + 1, m]:
                turn = _rotation(*rest[p : p + 2, m].tolist())
                rest[p : p + 2] = turn @ rest[p : p + 2]
                after.append((p, turn.conj().T))
        for p in range(size - 2, m, -1):
            if rest[m, p + 1]:
                turn = _rotation(*rest[m, p : p + 2].tolist())
                rest[:, p : p + 2] = rest[:, p : p + 2] @ turn.T
                before.append((p, turn.conj()))
        # This corner keeps the squared norms of T and S′ below the bound, whose margin keeps it from zero.
        bound, (first, second) = 1 + (m + 1) / (count * size**2), rest[m, m : m + 2]
        corner = math.sqrt(1 - abs(second) ** 2 / (bound - abs(first) ** 2))
        before.append((m, np.array([[first, second], [0, corner]])))
        rest[:, m + 1] /= corner
    return [*before, (size - 2, rest[-2:, -2:]), *after[::-1]]


def _rotation(first: complex, second: complex) -> np.ndarray:
    """The unitary that takes this vector to the first axis."""
    norm = math.hypot(abs(first), abs(second))
    first, second = first / norm, second / norm
    return np.array([[first.conjugate(), second.conjugate()], [-second, first]])


def _powers(block: np.ndarray, sign: int, fibres: _Fibres, cap: int) -> Iterator[tuple[int, np.ndarray]]:
    """Γ(block) for each n of the `fibres`, between up to `cap` particles in the second slice.

    For bosons Γ_n = B† (block ⊗ Γ_n−1) B, with the isometry B that takes one out.
    """
    (a, b), (c, d) = block.tolist()
    if sign < 0:
        yield from ((n, block if n == 1 else np.array([[a * d - b * c]])) for n in fibres)
        return
    counts = np.arange(1, max(fibres, default=0) + 1)[:, None]
    shares = (np.arange(cap + 1) / counts).clip(None, 1)
    # The amplitudes for taking the particle out of either slice. A border of zeros allows for the shifts.
    firsts, seconds = (np.sqrt(own).astype(block.dtype) for own in (1 - shares, shares))
    power = np.zeros((cap + 2, cap + 2), block.dtype)
    power[1, 1] = 1
    for n in range(1, len(counts) + 1):
        size = min(n, cap) + 1
        first, second = firsts[n - 1, :size], seconds[n - 1, :size]
        stays, moves = power[: size + 1, 1 : size + 1] * first, power[: size + 1, :size] * second
        own = power[1 : size + 1, 1 : size + 1]
        np.multiply(first[:, None], a * stays[1:] + b * moves[1:], out=own)
        own += second[:, None] * (c * stays[:-1] + d * moves[:-1])
        if n in fibres:
            yield n, own


def _in_two_slices(matrix: np.ndarray, count: int, array: np.ndarray) -> np.ndarray:
    """Γ(U Σ V†) in N² operations. Between phases each unitary is exp(iθσₓ), whose Γ is exp(2iθJₓ)."""
    axes, k, host = _spin_axes(count), np.arange(count + 1)[:, None], Backend()

    def scaled(first: complex, second: complex) -> np.ndarray:
        return first ** (count - k) * second**k

    def turned(unitary: np.ndarray, own: np.ndarray) -> np.ndarray:
        (a, b), (c, d) = unitary
        first, second = np.exp(1j * np.angle([a, -1j * c]))
        before = np.exp(1j * np.angle(-1j * b / first if abs(b) > abs(d) else d / second))
        own = host.matmul(axes.T, before**k * own)
        own *= np.exp(1j * math.atan2(abs(c), abs(a)) * (2 * k - count))
        return scaled(first, second) * host.matmul(axes, own)

    left, values, right = np.linalg.svd(matrix)
    found = turned(left, scaled(*values) * turned(right, np.pad(array, ((0, len(k) - len(array)), (0, 0)))))
    return (found if array.dtype.kind == "c" else found.real)[: len(array)]


@lru_cache(maxsize=2)
def _spin_axes(count: int) -> np.ndarray:
    """The eigenvectors of Jₓ for so many bosons in two slices, as columns."""
    k = np.arange(count)
    return np.linalg.eigh(np.diag(np.sqrt((k + 1.0) * (count - k)), -1))[1]


@lru_cache(maxsize=4)
def _fibres(ways: Occupations) -> list[_Fibres]:
    """For each slice and the next, the ways that differ only in how these two share their particles."""
    tails, found = replace(ways).tails, list[_Fibres]()
    for p in range(len(ways.caps) - 1):
        counts, others = tails[:, p] - tails[:, p + 2], tails.copy()
        others[:, p + 1] = 0
        order = np.lexsort((*others.T, tails[:, p + 1] - tails[:, p + 2], counts))
        found.append({})
        for own in np.split(order, 1 + np.flatnonzero(np.diff(counts[order]))):
            if n := int(counts[own[0]]):
                found[-1][n] = own.reshape(len(np.unique(tails[own, p + 1] - tails[own, p + 2])), -1)
    return found


def _places(ways: Occupations, fewer: Occupations) -> np.ndarray | slice:
    return slice(None) if ways == fewer else ways.places(fewer.tails)
