"""One particle's conditional eigenstates for many samples, through one reduced basis."""

import functools

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.subspaces import most_independent, new_directions, row_norms
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian

# The basis is trained on this many problems before it meets the rest.
_TRAINING = 48
_SOLVED_PER_ROUND = 5
_CHUNK_ELEMENTS = 2**22


def conditional_slices(
    own: GridHamiltonian, potentials: Array, levels: int, basis: Array, tolerance: float
) -> tuple[Array, Array]:
    """The lowest `levels` states of own + potentials[s]: a basis (d, n), and coefficients (S, levels, d).

    The problems differ only on the diagonal. A few are solved on the grid and extend the orthonormal
    `basis`; all others are solved in it, until each residual is below `tolerance` times the level spread.
    """
    backend, xp = own.backend, own.backend.xp
    basis = basis.astype(np.result_type(basis.dtype, own.dtype), copy=False)
    # The host keeps the books: each mask applied on a GPU would make it wait.
    solved: list[tuple[np.ndarray, Array]] = []
    unsolved = np.ones(len(potentials), dtype=bool)
    training = np.arange(0, len(potentials), max(1, len(potentials) // _TRAINING))
    chosen, spread = _extremes(backend, potentials, training), 0.0
    for pending in (training, np.arange(len(potentials))):
        while len(pending := pending[unsolved[pending]]):
            if len(chosen):
                exact = [own.plus(potentials[s]).lowest(min(levels + 1, own.size)) for s in chosen.tolist()]
                spread = spread or float(sum(values[-1] - values[0] for values, _ in exact)) / len(exact)
                states = xp.stack([vectors for _, vectors in exact])
                extra = new_directions(backend, states.reshape(-1, own.size), basis, 0.1 * tolerance * spread)
                basis = xp.concatenate([basis, extra])
                solved.append((chosen, states[:, :levels] @ basis.conj().T))
                unsolved[chosen] = False
                chosen = chosen[:0]
                continue
            solve = functools.partial(
                _solve_in_basis, own, potentials[backend.to_device(pending)], levels, basis
            )
            coefficients, residuals = backend.in_tiles(solve, _CHUNK_ELEMENTS)
            good = backend.to_host(row_norms(backend, residuals)) <= tolerance * spread
            if good.any():
                solved.append((pending[good], coefficients[backend.to_device(np.flatnonzero(good))]))
                unsolved[pending[good]] = False
            if len(failed := np.flatnonzero(~good)[: 4 * _TRAINING]):
                chosen = pending[failed[_most_unlike(backend, residuals[backend.to_device(failed)])]]
    slices = xp.zeros((len(potentials), levels, len(basis)), dtype=basis.dtype)
    for indices, coefficients in solved:
        slices[backend.to_device(indices), :, : coefficients.shape[2]] = coefficients
    return basis, slices


def _extremes(backend: Backend, potentials: Array, candidates: np.ndarray) -> np.ndarray:
    """The candidates whose potentials differ most, since a different well may be the deepest in each."""
    theirs = potentials[backend.to_device(candidates)]
    chosen = candidates[_most_unlike(backend, theirs - theirs.mean(axis=0))]
    return chosen if len(chosen) else candidates[:1]


def _most_unlike(backend: Backend, rows: Array) -> np.ndarray:
    return backend.to_host(most_independent(backend, rows, _SOLVED_PER_ROUND))


def _solve_in_basis(
    own: GridHamiltonian, potentials: Array, levels: int, basis: Array, elements: int
) -> tuple[Array, Array]:
    """Coefficients (S, levels, d), and each problem's largest residual on the grid (S, n)."""
    backend, xp = own.backend, own.backend.xp
    image = own.apply(basis)
    shared = basis.conj() @ image.T
    chunk = max(1, elements // max(len(basis) ** 2, levels * own.size))
    coefficients, worst = [], []
    for start in range(0, len(potentials), chunk):
        part = potentials[start : start + chunk]
        matrices = shared + _reduced(backend, part, basis, elements)
        values, vectors = backend.fused.lowest_eigenpairs(matrices, levels)
        residuals = backend.contract("slp,px->slx", vectors, basis) * (part[:, None] - values[:, :, None])
        residuals += backend.contract("slp,px->slx", vectors, image)
        coefficients.append(vectors)
        worst.append(residuals[xp.arange(len(part)), row_norms(backend, residuals).argmax(axis=1)])
    return xp.concatenate(coefficients), xp.concatenate(worst)


def _reduced(backend: Backend, potentials: Array, basis: Array, elements: int) -> Array:
    """⟨p|potentials[s]|q⟩, through an array of (S or d, d, points) that is formed a few points at a time."""
    count, (size, points) = len(potentials), basis.shape
    chunk, total = max(1, elements // (size * min(size, count))), 0.0
    for start in range(0, points, chunk):
        values, columns = potentials[:, start : start + chunk], basis[:, start : start + chunk].T
        if count < size:
            scaled = (values[:, None, :] * columns.conj().T).reshape(count * size, -1)
            total += (scaled @ columns).reshape(count, size, size)
        else:
            pairs = (columns.conj()[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
            total += backend.matmul(values, pairs).reshape(count, size, size)
    return total
