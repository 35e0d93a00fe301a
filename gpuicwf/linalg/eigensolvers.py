"""The lowest eigenpairs of a Hermitian operator by preconditioned block iteration."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import less_product
from gpuicwf.errors import RunError
from gpuicwf.linalg.subspaces import added_directions, new_directions, row_norms, row_overlaps

_BLOCKS = 5
MOST_ITERATIONS = 2000
# For more than this share of the states, a direct solver is faster than iterating.
_DIRECT_SHARE = 0.02
_TOLERANCE = 1e-10
_LANCZOS_STEPS = 32
# The tolerance is relative to the matrix's size. Above so many units it would not resolve the low states.
_LARGEST_SIZE = 3e4
# Up to this size the whole spectrum costs less than the call for a part of it.
TINY = 30


def block_size(count: int) -> int:
    """The vectors to iterate for `count` states. A few spare ones keep a close level from stalling them."""
    return count + max(2, count // 4)


def vectors_held(count: int) -> int:
    """About how many vectors `davidson` keeps in memory to find `count` states."""
    return (2 * _BLOCKS + 8) * block_size(count)


class Restart(NamedTuple):
    """A Davidson search just after a thick restart, when it is smallest. Its arrays never change later.

    After `done` iterations, `space` has orthonormal rows, `image` is H on them, and `small` is H among them.
    `previous` is the last iterate in that space. `fresh` has the rows to add, and `applied` is H on those.
    """

    done: int
    space: Array
    image: Array
    small: Array
    previous: Array
    fresh: Array
    applied: Array


class Monitor(NamedTuple):
    """Callbacks of a search: `advance` gets its finished share, and `restarted` its block size and restart.

    A search continues from the entry for its block size in `restarts`, if there is one.
    """

    advance: Callable[[float], None] = lambda share: None
    restarted: Callable[[int, Restart], None] | None = None
    restarts: Mapping[int, Restart] = {}


UNMONITORED = Monitor()


def davidson(
    backend: Backend,
    apply: Callable[[Array], Array],
    precondition: Callable[[Array, Array], Array],
    start: Array,
    count: int,
    tolerance: float,
    monitor: Monitor = UNMONITORED,
    project: Callable[[Array], Array] | None = None,
    iterations: int = MOST_ITERATIONS,
    unit: float = 1.0,
) -> tuple[Array, Array]:
    """Block Davidson from `start`: the lowest ε [count] and v [count, n], with ‖Hv − εv‖ ≤ tolerance·unit.

    `precondition(residuals, values)` approximates (H − ε)⁻¹ row by row. The whole block is iterated, which
    is what makes degenerate levels come out complete. `project` confines the search to a subspace that H
    keeps. Rows of `start` beyond `block_size(count)` only speed up the others, and need not converge.
    """
    xp = backend.xp

    def directions(vectors: Array, basis: Array) -> Array:
        if project is None:
            return _directions(backend, vectors, basis)
        # Rescaling a small remainder magnifies its rounding, which could grow into a lower state outside.
        found = _directions(backend, project(vectors), basis)
        return new_directions(backend, project(found), basis, 0.5)

    fresh = directions(start, start[:0])
    if len(fresh) < count:
        raise ValueError(f"The start spans {len(fresh)} directions, fewer than the {count} wanted.")
    block, applied = len(fresh), apply(fresh)
    space = xp.empty((_BLOCKS * block, start.shape[1]), dtype=np.result_type(start.dtype, applied.dtype))
    image = xp.empty_like(space)
    small = xp.zeros((len(space), len(space)), dtype=space.dtype)
    wanted = np.where(np.arange(block) < count, tolerance, max(tolerance, 0.1 * math.sqrt(tolerance)))
    size, previous, before = 0, None, 0
    if restart := monitor.restarts.get(block):
        size = len(restart.space)
        before, space[:size], image[:size], small[:size, :size], previous, fresh, applied = restart
    for done in range(before + 1, max(iterations, before + 1) + 1):
        added, size = slice(size, size + len(fresh)), size + len(fresh)
        space[added], image[added] = fresh, applied
        small[added, :size] = image[added].conj() @ space[:size].T
        values, mixing = backend.linalg.eigh(small[:size, :size])
        values, mixing = values[:block], mixing[:, :block].T
        vectors = mixing @ space[:size]
        residuals = backend.pointwise(less_product, mixing @ image[:size], values[:, None], vectors)
        norms = backend.to_host(row_norms(backend, residuals)) / unit
        if (norms <= wanted)[: block_size(count)].all():
            return values[:count], vectors[:count]
        share = math.log(norms[:count].max() + tolerance) / math.log(min(tolerance, 0.1))
        monitor.advance(min(1.0, max(0.0, share)))
        active = np.flatnonzero(norms > wanted)
        restarts = size + len(active) > len(space)
        if len(active) < block:
            residuals, values = (own[backend.to_device(active)] for own in (residuals, values))
        if restarts and previous is not None:
            # Keeping the previous iterate makes the restarted search converge like conjugate gradients.
            padded = xp.zeros_like(mixing)
            padded[:, : previous.shape[1]] = previous
            kept = backend.linalg.qr(xp.concatenate([mixing, padded]).T)[0].T
            space[: len(kept)], image[: len(kept)] = kept @ space[:size], kept @ image[:size]
            size, mixing = len(kept), mixing @ kept.conj().T
            small[:size, :size] = image[:size].conj() @ space[:size].T
        previous = mixing
        fresh = directions(precondition(residuals, values), space[:size])
        if not len(fresh):
            # An exact preconditioner returns the iterates themselves. The residuals are always new.
            fresh = directions(residuals, space[:size])
        if not len(fresh):
            break
        applied = apply(fresh)
        if restarts and monitor.restarted:
            copies = (part.copy() for part in (space[:size], image[:size], small[:size, :size]))
            monitor.restarted(block, Restart._make([done, *copies, previous, fresh, applied]))
    raise RunError(
        f"The eigensolver stalled at a residual of {norms[:count].max() * unit:.1e}, short of "
        f"{tolerance * unit:.1e}. A potential with very high walls can cause this: "
        "cap it with min(), or narrow the grid."
    )


class Improved(NamedTuple):
    """On the host: the Ritz values `before` and after a search, and about how much they have `left`."""

    before: np.ndarray
    values: np.ndarray
    left: np.ndarray
    vectors: Array


def improved(
    backend: Backend,
    apply: Callable[[Array], Array],
    precondition: Callable[[Array, Array], Array],
    start: Array,
    goals: np.ndarray,
    iterations: int,
    dense: int = TINY,
) -> Improved:
    """A few Davidson steps from a good `start`, until each value could fall by no more than its goal.

    Unlike `davidson` it is one of many, and need not converge. Up to the size `dense` it forms the matrix.
    """
    xp, (block, size) = backend.xp, start.shape
    fresh = added_directions(backend, start, start[:0])
    if len(fresh) < block:
        noise = backend.to_device(np.random.default_rng(0).standard_normal((block - len(fresh), size)))
        fresh = xp.concatenate([fresh, _directions(backend, noise, fresh)])
    if size <= max(dense, 4 * block):
        matrix = apply(xp.eye(size, dtype=start.dtype)).T
        before = backend.to_host(backend.linalg.eigvalsh(fresh.conj() @ matrix @ fresh.T))
        if size > TINY:
            values, vectors = backend.eigh_lowest(matrix, block)
        else:
            values, vectors = (own.T[:block] for own in backend.linalg.eigh(matrix))
        return Improved(before, backend.to_host(values), 0 * before, vectors)
    space = xp.empty((min(max(3 * block, 12), size), size), dtype=start.dtype)
    image, small = xp.empty_like(space), xp.zeros((len(space), len(space)), dtype=space.dtype)
    used, previous = 0, None
    for done in range(iterations + 1):
        added, used = slice(used, used + len(fresh)), used + len(fresh)
        space[added], image[added] = fresh, apply(fresh)
        small[added, :used] = image[added].conj() @ space[:used].T
        values, mixing = backend.linalg.eigh(small[:used, :used])
        values, mixing = values[:block], mixing[:, :block].T
        vectors, residuals = mixing @ space[:used], mixing @ image[:used]
        residuals -= values[:, None] * vectors
        steps = precondition(residuals, values)
        found, left = backend.to_host(xp.stack([values, row_overlaps(residuals, steps)]))
        before = before if done else found
        if done == iterations or not len(active := np.flatnonzero(left > goals * (1 if done else 0.1))):
            break
        if used + len(active) > len(space) and previous is not None:
            padded = xp.zeros_like(mixing)
            padded[:, : previous.shape[1]] = previous
            kept = backend.linalg.qr(xp.concatenate([mixing, padded]).T)[0].T
            space[: len(kept)], image[: len(kept)] = kept @ space[:used], kept @ image[:used]
            small[: len(kept), : len(kept)] = kept.conj() @ backend.mirror_lower(small[:used, :used]) @ kept.T
            used, mixing = len(kept), mixing @ kept.conj().T
        previous = mixing
        steps = steps if len(active) == block else steps[backend.to_device(active)]
        if not len(fresh := added_directions(backend, steps, space[:used])):
            break
    return Improved(before, found, left, vectors)


def _directions(backend: Backend, vectors: Array, basis: Array) -> Array:
    return new_directions(backend, backend.fused.unit_rows(vectors)[1], basis, 1e-10)


def lowest_of_dense(backend: Backend, matrix: Array, count: int, unit: float = 1.0) -> tuple[Array, Array]:
    """The lowest eigenvalues [count] and vectors [count, n], by shift and invert where that is faster.

    `unit` is about the spacing of those eigenvalues.
    """
    xp = backend.xp
    size, block = len(matrix), block_size(count)
    if size > backend.direct_size and block <= _DIRECT_SHARE * size:
        scale = float(xp.maximum(xp.abs(matrix.diagonal()).max(), xp.linalg.norm(matrix) / size**0.5))
        if 0 < scale <= _LARGEST_SIZE * unit:
            # Where the iteration stalls, the direct solver still answers.
            with suppress(RunError):
                return _iterate(backend, matrix, count, scale, unit)
    return backend.eigh_lowest(matrix, count)


def _iterate(backend: Backend, matrix: Array, count: int, scale: float, unit: float) -> tuple[Array, Array]:
    size, block = len(matrix), block_size(count)
    start = backend.to_device(np.random.default_rng(0).standard_normal((block, size))).astype(matrix.dtype)
    lower = _factor_below_spectrum(backend, matrix, start[0], 1e-6 * scale)

    def invert(residuals: Array, _: Array) -> Array:
        return backend.solve_lower(lower, backend.solve_lower(lower, residuals.T), adjoint=True).T

    def apply(vectors: Array) -> Array:
        return vectors @ matrix.T

    return davidson(backend, apply, invert, invert(start, None), count, _TOLERANCE * scale / unit, unit=unit)


def _factor_below_spectrum(backend: Backend, matrix: Array, start: Array, least_margin: float) -> Array:
    """The Cholesky factor of H − σ, for σ just below the lowest eigenvalue. Its existence proves σ below."""
    xp = backend.xp
    # Lanczos's recurrence alone. The lowest value needs no orthogonal vectors.
    (length, now), before = backend.fused.unit_rows(start[None]), 0.0
    steps = []
    for _ in range(_LANCZOS_STEPS):
        image = now @ matrix.T
        mean = backend.summed(lambda bra, ket: (bra.conj() * ket).real, now, image, axis=1)
        rest = backend.pointwise(lambda h, a, v, b, u: h - a * v - b * u, image, mean, now, length, before)
        (length, now), before = backend.fused.unit_rows(rest), now
        steps += [mean, length]
    means, lengths = backend.to_host(xp.concatenate(steps)).reshape(-1, 2).T
    values, mixing = np.linalg.eigh(np.diag(means) + np.diag(lengths[:-1], -1))
    margin = least_margin + abs(lengths[-1] * mixing[-1, 0])
    diagonal = xp.arange(len(matrix))
    while True:
        shifted = matrix.copy()
        shifted[diagonal, diagonal] = matrix.diagonal() - (values[0] - margin)
        if (lower := backend.cholesky(shifted)) is not None:
            return lower
        margin *= 4
        if not np.isfinite(margin):
            raise FloatingPointError("The Hamiltonian matrix is not finite.")
