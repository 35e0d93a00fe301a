"""Matrix elements of factorised potentials between slices that lie on the grids, and a state's energy."""

import math
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates

# Pair features are formed in pieces that stay in the cache.
_FEATURE_ELEMENTS = 2**17

Slices = Mapping[str, Array]


def moments(backend: Backend, factors: Array, bras: Array, kets: Array) -> Array:
    """⟨bras[a] | factors[l] | kets[b]⟩ for real factors (L, n), in their precision, as (L, A·B)."""
    xp = backend.xp
    left, right = (in_precision_of(backend, factors, part.T) for part in (bras.conj(), kets))
    total = xp.zeros((len(factors), len(bras), len(kets)), dtype=complex)
    for rows, points in feature_blocks(len(bras), len(kets), len(left)):
        features = left[points, rows, None] * right[points, None, :]
        block = real_times(factors[:, points], features.reshape(len(features), -1))
        total[:, rows] += block.reshape(len(factors), -1, len(kets))
    return total.reshape(len(factors), -1)


def in_precision_of(backend: Backend, real: Array, values: Array) -> Array:
    return backend.xp.ascontiguousarray(values, dtype=np.result_type(real.dtype, np.complex64))


def real_times(real: Array, values: Array) -> Array:
    """real @ values in one real GEMM, for contiguous complex values of the same precision."""
    return (real @ values.view(real.dtype)).view(values.dtype)


def feature_blocks(bras: int, kets: int, points: int) -> list[tuple[slice, slice]]:
    """Ranges of bras and of grid points."""
    length = min(points, 512)
    rows = max(1, _FEATURE_ELEMENTS // (length * kets))
    return [
        (slice(row, row + rows), slice(point, point + length))
        for row in range(0, bras, rows)
        for point in range(0, points, length)
    ]


def kinetic_energy(state: ProductStates, hamiltonian: Hamiltonian) -> Array:
    total = 0.0
    for name, part in state.slices.items():
        own = hamiltonian.one_body[name]
        matrix = state.products.gram(name) * (part.conj() @ own.plus(-own.potential).apply(part).T)
        total = total + (state.weights.conj() @ matrix @ state.weights).real
    return total


def potential_energy(state: ProductStates, hamiltonian: Hamiltonian) -> Array:
    """Without the drives and the constant."""
    total = sum(own.potential @ state.probabilities(name)[0] for name, own in hamiltonian.one_body.items())
    return total + sum(_mean(state, coupling.tables) for coupling in hamiltonian.couplings)


def _mean(state: ProductStates, tables: Slices) -> Array:
    slices, weights, total = state.slices, state.weights, 0.0
    sizes = [part.shape[1] for part in slices.values()]
    if len(sizes) == 2 and math.prod(sizes) < len(weights) ** 2 * sum(sizes):
        # The pair's grid is the cheaper way.
        (first, second), (left, right) = slices.values(), tables.values()
        for strip in (slice(start, start + 256) for start in range(0, sizes[0], 256)):
            total = total + (left[:, strip] @ abs((first[:, strip].T * weights) @ second) ** 2 * right).sum()
        return total
    parts = [moments(state.backend, table, slices[i], slices[i]) for i, table in tables.items()]
    summed = math.prod(parts[1:], start=parts[0]).sum(axis=0).reshape(len(weights), -1)
    return (weights.conj() @ (state.products.gram(*tables) * summed) @ weights).real
