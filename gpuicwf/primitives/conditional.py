"""Conditional eigenstates (Eq. 8): one particle's lowest states at many samples, in one reduced basis."""

import functools
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.linalg.subspaces import most_independent, new_directions, row_norms
from gpuicwf.primitives.grid_hamiltonian import TOLERANCE, GridHamiltonian
from gpuicwf.system.operator import LocalOperator

# The basis is trained on this many problems before it meets the rest.
_TRAINING = 48
_SOLVED_PER_ROUND = 5
_CHUNK_ELEMENTS = 2**22
# In the grid's unit of energy. A higher wall changes a level by less than its rounding would.
_WALL = 1e9
_MOST_CHECKING_STEPS = 300
# Up to so many points, problems with matrices are diagonalised together.
_BATCHED_SIZE = 128


def conditional_slices(
    own: GridHamiltonian, potentials: Array, levels: int, basis: Array, tolerance: float, least: float = 0.0
) -> tuple[Array, Array]:
    """The lowest `levels` states of own + potentials[s]: a basis (d, n), and coefficients (S, levels, d).

    The problems differ only on the diagonal. A few are solved on the grid and extend the orthonormal
    `basis`; all others are solved in it, until each residual is below `tolerance` times the level spread,
    or below `least`, which also makes the basis keep all digits.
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
                energies, states = _on_the_grid(own, potentials[backend.to_device(chosen)], levels + 1)
                spread = spread or float((energies[:, -1] - energies[:, 0]).mean())
                # All digits take two passes, since one resolves only half of them.
                for floor in (1e-12, 1e-12) if least else (0.03 * tolerance * min(spread / own.scale, 30),):
                    basis = xp.concatenate(
                        [basis, new_directions(backend, states.reshape(-1, own.size), basis, floor)]
                    )
                solved.append((chosen, states[:, :levels] @ basis.conj().T))
                unsolved[chosen] = False
                chosen = chosen[:0]
                continue
            solve = functools.partial(
                _solve_in_basis, own, potentials[backend.to_device(pending)], levels, basis
            )
            coefficients, residuals = backend.in_tiles(solve, _CHUNK_ELEMENTS)
            good = backend.to_host(row_norms(backend, residuals)) <= max(tolerance * spread, least)
            if good.any():
                solved.append((pending[good], coefficients[backend.to_device(np.flatnonzero(good))]))
                unsolved[pending[good]] = False
            if len(failed := np.flatnonzero(~good)[: 4 * _TRAINING]):
                chosen = pending[failed[_most_unlike(backend, residuals[backend.to_device(failed)])]]
    slices = xp.zeros((len(potentials), levels, len(basis)), dtype=basis.dtype)
    for indices, coefficients in solved:
        slices[backend.to_device(indices), :, : coefficients.shape[2]] = coefficients
    return basis, slices


def _on_the_grid(own: GridHamiltonian, potentials: Array, levels: int) -> tuple[Array, Array]:
    # A GPU takes a line's few problems together. The host is faster with only the lowest levels of each.
    together = len(own.shape) == 1 and own.size**3 <= own.backend.batch_elements
    return eigenstates_with_operators(own, potentials, [], min(levels, own.size), together)


def eigenstates_with_operators(
    own: GridHamiltonian,
    potentials: Array,
    operators: Sequence[tuple[LocalOperator, Array]],
    levels: int,
    together: bool = True,
) -> tuple[Array, Array]:
    """Energies [sample, level] and states [sample, level, point] where the problems differ off the diagonal.

    Problem s is own + potentials[s] + Σ_l strengths[s, l] O_l, summed over the `operators` (O, strengths).
    """
    backend, xp, found = own.backend, own.backend.xp, []
    if own.size > _BATCHED_SIZE or not together:
        for sample, potential in enumerate(potentials):
            problem = own.plus(potential)
            for factor, strengths in operators:
                problem = problem.plus_operators("", factor, strengths[sample])
            found.append([part[None] for part in problem.lowest(levels)])
    else:
        shared, eye, chunk = own.matrix(), xp.eye(own.size), _CHUNK_ELEMENTS // own.size**2
        dense = [factor.apply(eye).transpose(0, 2, 1) for factor, _ in operators]
        for rows in (slice(start, start + chunk) for start in range(0, len(potentials), chunk)):
            parts = (xp.tensordot(s[rows], stack, 1) for (_, s), stack in zip(operators, dense, strict=True))
            matrices = sum(parts, backend.sum_of_products([[shared], [potentials[rows, :, None], eye]]))
            found.append(list(backend.fused.lowest_eigenpairs(matrices, levels)))
    energies, states = (joined(backend, parts) for parts in zip(*found, strict=True))
    return energies, states


def with_fixed_phases(xp: ModuleType, slices: Array) -> Array:
    """Slices [sample, level, point] with phases that do not depend on the eigensolver."""
    # The ramp keeps an odd state's sum from vanishing.
    sums = slices @ xp.exp(xp.linspace(0, 1, slices.shape[2]) ** 2) + 1e-300
    return slices * (xp.abs(sums) / sums)[:, :, None]


def grid_unit(own: GridHamiltonian) -> float:
    """The grid's unit of energy."""
    return max(float(kinetic.diagonal().max()) for kinetic in own.kinetic) / 10


def certain_eigenstates(own: GridHamiltonian, potentials: Array, levels: int) -> tuple[Array, Array]:
    """Energies [sample, level] and states [sample, level, point] of T + potentials, to nearly all digits.

    A solver needs only a good basis. This also works in the grid's own unit of energy, and misses no state.
    """
    backend, xp = own.backend, own.backend.xp
    unit, bottom = (
        grid_unit(own),
        potentials.min(axis=1, keepdims=True),
    )
    own = GridHamiltonian(backend, [t / unit for t in own.kinetic], xp.zeros(own.size), own.angles)
    potentials = xp.minimum((potentials - bottom) / unit, _WALL)
    least = max(
        1e-11 if own.is_dense(own.shape, levels + 1) else 10 * TOLERANCE, 1e-13 * float(potentials.max())
    )
    basis, coefficients = conditional_slices(own, potentials, levels, xp.zeros((0, own.size)), 0.0, least)
    slices = backend.contract("slp,px->slx", coefficients, basis)
    images = own.apply(slices.reshape(-1, own.size)).reshape(slices.shape) + potentials[:, None] * slices
    energies, mixing = backend.fused.lowest_eigenpairs(slices.conj() @ images.transpose(0, 2, 1), levels)
    slices = mixing @ slices
    for sample in np.flatnonzero(_may_miss_a_state(own, potentials, energies, slices)).tolist():
        energies[sample], slices[sample] = own.plus(potentials[sample]).lowest(levels)
    return unit * energies + bottom, with_fixed_phases(xp, slices)


def _may_miss_a_state(own: GridHamiltonian, potentials: Array, energies: Array, slices: Array) -> np.ndarray:
    """A reduced basis is blind to a well that none of its functions reach, and no residual shows that.

    Outside the states found, H less their highest energy is positive unless one is missing. Conjugate
    gradients from a random vector then either converge, or meet a direction of negative curvature.
    """
    backend, xp, levels = own.backend, own.backend.xp, slices.shape[1]
    smoothed, shifted = (
        own.plus(potentials.min(axis=0)).preconditioner(levels),
        potentials - (energies[:, -1:] - 1e-9),
    )

    def outside(rows: Array) -> Array:
        return rows - (slices * (slices.conj() @ rows[:, :, None])).sum(axis=1)

    def dot(bras: Array, kets: Array) -> Array:
        return (bras.conj() * kets).real.sum(axis=1, keepdims=True)

    residual = outside(backend.to_device(np.random.default_rng(0).standard_normal((1, own.size))))
    direction = outside(smoothed(residual))
    first = size = dot(residual, direction)
    unsettled = searching = xp.full(first.shape, levels < own.size)
    for _ in range(_MOST_CHECKING_STEPS):
        if not bool(searching.any()):
            break
        image = outside(own.apply(direction) + shifted * direction)
        searching = searching & ((curvature := dot(direction, image)) > 0)
        residual = residual - searching * size / xp.where(searching, curvature, 1.0) * image
        step = outside(smoothed(residual))
        before, size = size, dot(residual, step)
        direction = step + searching * size / xp.where(searching, before, 1.0) * direction
        unsettled = unsettled & (size > 1e-10 * first)
        searching = searching & unsettled
    return backend.to_host(unsettled[:, 0])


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
        states, images = (backend.contract("slp,px->slx", vectors, rows) for rows in (basis, image))
        residuals = backend.pointwise(
            lambda image, state, w, e: image + state * (w - e),
            images,
            states,
            part[:, None],
            values[:, :, None],
        )
        coefficients.append(vectors)
        worst.append(residuals[xp.arange(len(part)), row_norms(backend, residuals).argmax(axis=1)])
    return joined(backend, coefficients), joined(backend, worst)


def _reduced(backend: Backend, potentials: Array, basis: Array, elements: int) -> Array:
    """⟨p|potentials[s]|q⟩, through an array of (S or d, d, points) that is formed a few points at a time."""
    count, (size, points) = len(potentials), basis.shape
    chunk = max(1, elements // (size * min(size, count)))

    def part(start: int) -> Array:
        values, columns = potentials[:, start : start + chunk], basis[:, start : start + chunk].T
        if count < size:
            return (values[:, None, :] * columns.conj().T).reshape(count * size, -1) @ columns
        pairs = (columns.conj()[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
        return backend.matmul(values, pairs)

    return functools.reduce(backend.xp.add, map(part, range(0, points, chunk))).reshape(count, size, size)
