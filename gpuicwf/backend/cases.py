"""Inputs on which each kernel must equal its twin: the first at first use, and all of them in the tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf.backend.reference import Reference

TOLERANCE = 1e-10


class Draw:
    """Seeded host arrays of one dtype, apart from any generator that a run uses."""

    def __init__(self, dtype: Any) -> None:
        self.rng = np.random.default_rng(0)
        self._is_complex = np.dtype(dtype).kind == "c"

    def __call__(self, *shape: int) -> np.ndarray:
        real = self.rng.standard_normal(shape)
        return real + 1j * self.rng.standard_normal(shape) if self._is_complex else real


@dataclass(frozen=True)
class Case:
    """`arguments(draw, *size)` builds a call. `invariants` removes from a result what is arbitrary in it."""

    arguments: Callable[..., tuple[Any, ...]]
    sizes: Sequence[tuple[Any, ...]]
    invariants: Callable[[Any], Any] = lambda result: result


def _potentials(draw: Draw, samples: int, size: int, terms: int, partners: int) -> tuple[Any, ...]:
    return (
        draw(samples, size),
        draw(terms, size),
        draw(terms, 23),
        draw.rng.integers(23, size=(samples, partners)),
    )


def _phases(draw: Draw, samples: int, size: int, terms: int, dt: float) -> tuple[Any, ...]:
    real = draw.rng.standard_normal
    return draw(samples, size), real((terms, size)), real((samples, terms)), dt


def _guides(draw: Draw, samples: int, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Places between grid points, on them, and on either side of where the sinc function's series ends."""
    places = draw.rng.uniform(0, np.array(shape) - 1, (samples, len(shape)))
    for row, offset in zip(range(1, samples), (0.0, 3e-5, -3e-4, 0.5), strict=False):
        places[row] = np.rint(places[row]) + offset
    return draw(samples, math.prod(shape)), places, shape, 0.01


def _hermitian_stack(draw: Draw, batch: int, size: int, count: int) -> tuple[Any, ...]:
    matrices = draw(batch, size, size)
    return matrices + matrices.conj().transpose(0, 2, 1), count


def _values_and_projectors(result: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = result
    return values, vectors[..., :, None] * vectors[..., None, :].conj()


def _overlaps(draw: Draw, rows: int, columns: int, sizes: Sequence[int]) -> tuple[Any, ...]:
    return [draw(rows, size) for size in sizes], [draw(columns, size) for size in sizes]


def _couplings(
    draw: Draw, rows: int, columns: int, terms: int, sizes: Sequence[int], weighted: bool
) -> tuple[Any, ...]:
    bras, kets = [draw(rows, size) for size in sizes], [draw(columns, terms, size) for size in sizes]
    return draw(rows, columns), draw(rows, columns) if weighted else None, bras, kets


def _small_grams(draw: Draw, size: int, batch: int, order: int, sign: int) -> tuple[Any, ...]:
    """All but the first few have two equal rows."""
    grams = draw(size, size, batch)
    grams[0, :, 3:] = grams[-1, :, 3:]
    return grams, order, sign


def _gram_block(draw: Draw, size: int, rank: int) -> tuple[Any, ...]:
    factor = draw(size, rank)
    return factor @ factor.conj().T, 1e-7


def _panel(draw: Draw, rows: int, columns: int) -> tuple[Any, ...]:
    return draw.rng.random(rows), draw(rows, columns)


def _spectrum(draw: Draw, size: int, order: str) -> tuple[Any, ...]:
    vectors = draw(size, size)
    return draw.rng.uniform(-0.1, 3.0, size), vectors.T if order == "F" else vectors, 0.1


# Sizes straddle the kernels' tiles, slabs, warps and memory routes.
CASES = {
    "conditional_potentials": Case(
        _potentials, [(70, 67, 19, 2), (1, 1, 1, 1), (64, 32, 16, 0), (129, 130, 33, 5), (3, 200, 200, 1)]
    ),
    "conditional_phase": Case(
        _phases,
        [(70, 67, 19, 0.3), (1, 1, 1, -2.0), (64, 64, 16, 40.0), (129, 130, 33, 1e-3), (3, 5, 0, 1.0)],
    ),
    "bohmian_velocity": Case(
        _guides,
        [(7, (5, 9, 7)), (1, (1,)), (9, (32,)), (6, (501,)), (6, (37, 41)), (5, (2, 1, 150)), (2, (3500,))],
    ),
    "lowest_eigenpairs": Case(
        _hermitian_stack,
        [(3, 19, 4), (2, 1, 1), (2, 2, 5), (3, 32, 32), (6, 47, 3), (5, 66, 2), (1, 131, 2), (2, 257, 2)],
        _values_and_projectors,
    ),
    "overlap_tile": Case(
        _overlaps,
        [(70, 67, (19, 3)), (1, 1, (1,)), (64, 64, (16, 32)), (130, 33, (150, 1, 17)), (5, 131, (2,) * 9)],
    ),
    "coupling_tile": Case(
        _couplings,
        [
            (70, 67, 3, (19, 3), True),
            (1, 1, 1, (1,), False),
            (64, 32, 200, (4, 5), False),
            (129, 65, 2, (150, 1, 17), True),
            (5, 131, 7, (2,) * 9, False),
        ],
    ),
    "minors": Case(
        _small_grams,
        [
            (5, 37, 2, -1),
            (1, 1, 0, 1),
            (2, 513, 0, -1),
            (2, 256, 1, 1),
            (3, 70, 3, -1),
            (6, 9, 3, 1),
            (8, 5, 2, -1),
            (10, 5, 1, 1),
            (10, 4, 2, 1),
            (9, 4, 2, -1),
            (12, 4, 0, -1),
        ],
    ),
    "pivoted_cholesky": Case(_gram_block, [(70, 41), (1, 1), (5, 0), (32, 64), (512, 90), (601, 30)]),
    "downdate_diagonal": Case(_panel, [(19, 70), (1, 1), (8, 32), (301, 5), (2, 513)]),
    "whiten": Case(_spectrum, [(70, "F"), (70, "C"), (1, "C"), (64, "F"), (129, "C")]),
}


def map_arrays(function: Callable[[Any], Any], value: Any) -> Any:
    """`value` with `function` applied to each array in it, through nested lists and tuples."""
    if isinstance(value, list | tuple):
        return [map_arrays(function, item) for item in value]
    return function(value) if arrays_in(value) else value


def arrays_in(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if hasattr(value, "dtype") and not isinstance(value, np.generic) else []


def discrepancy(fused: Reference, name: str, arguments: Sequence[Any]) -> float:
    """The largest relative difference between `fused`, on a CuPy device, and the twin on the host.

    The arguments are compared too, since some are updated in place and the others must stay as they were.
    """
    on_host = map_arrays(np.copy, arguments)
    on_device = map_arrays(fused.xp.asarray, arguments)
    expected = getattr(Reference(np), name)(*on_host)
    actual, from_device = map_arrays(fused.xp.asnumpy, [getattr(fused, name)(*on_device), on_device])
    invariants = CASES[name].invariants
    outcomes = arrays_in([invariants(actual), from_device]), arrays_in([invariants(expected), on_host])
    return max(_relative_difference(*pair) for pair in zip(*outcomes, strict=True))


def _relative_difference(actual: np.ndarray, expected: np.ndarray) -> float:
    if actual.shape != expected.shape or actual.dtype != expected.dtype or not np.isfinite(actual).all():
        return np.inf
    return float(np.abs(actual - expected).max(initial=0) / (np.abs(expected).max(initial=0) or 1))
