"""Test inputs for each CUDA kernel, and the check against its reference implementation at first use."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuicwf import clock
from gpuicwf.backend.launch import Kernels, resident_squares, scalar_type
from gpuicwf.backend.probe import is_exhaustion, summary
from gpuicwf.backend.reference import Reference
from gpuicwf.errors import BackendWarning, RunError

TOLERANCE = 1e-10


class Draw:
    """A source of Gaussian random host arrays of one dtype, with its own seeded generator."""

    def __init__(self, dtype: Any) -> None:
        self.rng = np.random.default_rng(0)
        self._is_complex = np.dtype(dtype).kind == "c"

    def __call__(self, *shape: int) -> np.ndarray:
        real = self.rng.standard_normal(shape)
        return real + 1j * self.rng.standard_normal(shape) if self._is_complex else real


class Case(NamedTuple):
    """A kernel's test inputs, `arguments(draw, *size)`. `invariants` removes a result's arbitrary phases.

    The first `paths` sizes reach every path through the kernel and its launch. Where those depend on the
    device, `route(kernels, *arguments)` names the one that a call takes, and gives a size that takes it too.
    """

    arguments: Callable[..., tuple[Any, ...]]
    sizes: Sequence[tuple[Any, ...]]
    invariants: Callable[[Any], Any] = lambda result: result
    paths: int = 1
    route: Callable[..., tuple[Hashable, tuple[Any, ...]]] | None = None


def _potentials(draw: Draw, samples: int, size: int, terms: int, partners: int) -> tuple[Any, ...]:
    out, own, others = draw(samples, size), draw(terms, size), draw(terms, 23)
    return out, own, others, draw.rng.integers(23, size=(samples, partners))


def _phases(draw: Draw, samples: int, size: int, terms: int, dt: float) -> tuple[Any, ...]:
    real = draw.rng.standard_normal
    return draw(samples, size), real((terms, size)), real((samples, terms)), dt


def _guiding_waves(draw: Draw, samples: int, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Positions between grid points, on them, and on both sides of the cutoff of the sinc series."""
    places = draw.rng.uniform(0, np.array(shape) - 1, (samples, len(shape)))
    for row, offset in zip(range(1, samples), (0.0, 3e-5, -3e-4, 0.5), strict=False):
        places[row] = np.rint(places[row]) + offset
    return draw(samples, math.prod(shape)), places, shape, 0.01


def _hermitian_stack(draw: Draw, batch: int, size: int, count: int) -> tuple[Any, ...]:
    matrices = draw(batch, size, size)
    return matrices + matrices.conj().transpose(0, 2, 1), count


def _jacobi_route(kernels: Kernels, matrices: Any, count: int) -> tuple[Hashable, tuple[Any, ...]]:
    size = max(3, matrices.shape[-1])
    return resident_squares(kernels, size, scalar_type(matrices)), (3, size, 2)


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
    """Overlap matrices (size, size, batch), of which all but the first three are singular."""
    grams = draw(size, size, batch)
    grams[0, :, 3:] = grams[-1, :, 3:]
    return grams, order, sign


def _gram_block(draw: Draw, size: int, rank: int) -> tuple[Any, ...]:
    factor = draw(size, rank)
    return factor @ factor.conj().T, 1e-7


def _panel(draw: Draw, rows: int, columns: int) -> tuple[Any, ...]:
    return draw.rng.random(rows), draw(rows, columns)


def _rows(draw: Draw, count: int, columns: int, replaced: bool) -> tuple[Any, ...]:
    """The second row vanishes."""
    rows = draw(count, columns) * (np.arange(count) != 1)[:, None]
    return rows, draw(count, columns) if replaced else None


def _table_of_rows(draw: Draw, count: int, rows: int, columns: int, width: int) -> tuple[Any, ...]:
    index = draw.rng.integers(rows, size=(count, width), dtype=np.int32)
    return draw(rows, columns), index, draw.rng.standard_normal((count, width))


def _spectrum(draw: Draw, size: int, order: str) -> tuple[Any, ...]:
    vectors = draw(size, size)
    return draw.rng.uniform(-0.1, 3.0, size), vectors.T if order == "F" else vectors, 0.1


_MINORS = [(5, 37, 2, -1), (2, 513, 0, -1), (6, 9, 3, 1), (10, 5, 1, 1), (3, 70, 3, -1), (8, 5, 2, -1)]
_MINORS += [(9, 4, 2, -1), (12, 4, 0, -1), (1, 1, 0, 1), (2, 256, 1, 1), (10, 4, 2, 1)]
# Sizes straddle the kernels' tiles, warps and limits on shared memory.
CASES = {
    "conditional_potentials": Case(
        _potentials, [(70, 67, 19, 2), (1, 1, 1, 1), (64, 32, 16, 0), (129, 130, 33, 5), (3, 200, 200, 1)]
    ),
    "conditional_phase": Case(
        _phases,
        [(70, 67, 19, 0.3), (1, 1, 1, -2.0), (64, 64, 16, 40.0), (129, 130, 33, 1e-3), (3, 5, 0, 1.0)],
    ),
    "bohmian_velocity": Case(
        _guiding_waves,
        [(7, (5, 9, 7)), (2, (3500,)), (1, (1,)), (9, (32,)), (6, (501,)), (6, (37, 41)), (5, (2, 1, 150))],
        paths=2,
    ),
    "lowest_eigenpairs": Case(
        _hermitian_stack,
        [(3, 19, 4), (2, 1, 1), (2, 2, 5), (3, 32, 32), (6, 47, 3), (5, 66, 2), (1, 131, 2), (2, 257, 2)],
        _values_and_projectors,
        route=_jacobi_route,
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
        paths=2,
    ),
    "minors": Case(_small_grams, _MINORS, paths=4),
    "pivoted_cholesky": Case(
        _gram_block, [(70, 41), (32, 64), (530, 3), (1, 1), (5, 0), (512, 90), (601, 30)], paths=3
    ),
    "downdate_diagonal": Case(_panel, [(19, 70), (1, 1), (8, 32), (301, 5), (2, 513)]),
    "unit_rows": Case(
        _rows, [(19, 70, True), (19, 70, False), (1, 1, True), (8, 32, False), (301, 5, True)], paths=2
    ),
    "gather_rows": Case(
        _table_of_rows, [(70, 19, 5, 3), (1, 1, 1, 1), (300, 7, 1, 1), (9, 40, 513, 6), (4, 3, 0, 2)]
    ),
    "whiten": Case(_spectrum, [(70, "F"), (70, "C"), (1, "C"), (64, "F"), (129, "C")], paths=2),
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
    """The largest relative difference between `fused`, on a CuPy device, and the reference on the host.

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


def worst_discrepancy(cupy: ModuleType, name: str, dtype: Any, sizes: Sequence[Any] = ()) -> float:
    """The largest `discrepancy` of a kernel over some `sizes`, by default all of its case's."""
    # As on a device with one multiprocessor, a small batch already makes a block take several matrices.
    kernels, case = Kernels(cupy, multiprocessors=1), CASES[name]
    return max(discrepancy(kernels, name, case.arguments(Draw(dtype), *size)) for size in sizes or case.sizes)


class CheckedKernels(Reference):
    """Runs each fused operation as its kernel if that passes the check for the dtype, else as array code."""

    def __init__(self, kernels: Kernels, strict: bool) -> None:
        super().__init__(kernels.xp)
        self._kernels, self._strict = kernels, strict
        self._chosen: dict[tuple[str, np.dtype, Hashable], Callable[..., Any]] = {}
        for name in CASES:
            setattr(self, name, functools.partial(self._call, name))

    def _call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        case, dtype = CASES[name], scalar_type(*arrays_in([*arguments, *keywords.values()]))
        route, *sizes = case.route(self._kernels, *arguments, **keywords) if case.route else [None]
        if (name, dtype, route) not in self._chosen:
            with clock.compiling():
                self._chosen[name, dtype, route] = self._choose(
                    name, dtype, sizes or case.sizes[: case.paths]
                )
        return self._chosen[name, dtype, route](*arguments, **keywords)

    def _choose(self, name: str, dtype: np.dtype, sizes: Sequence[Any]) -> Callable[..., Any]:
        cause = None
        try:
            difference = worst_discrepancy(self.xp, name, dtype, sizes)
        except Exception as error:
            if isinstance(error, MemoryError) or is_exhaustion(error):  # says nothing about the kernel
                raise
            fault, cause = f"could not be compiled or launched ({summary(error)})", error
        else:
            if difference <= TOLERANCE:
                return getattr(self._kernels, name)
            fault = f"differs from its reference implementation by {difference:.1e}"

        problem = f"The {dtype} CUDA kernel {name} {fault}."
        request = "Please report this, with the output of `gpuicwf selftest`."
        if self._strict:
            raise RunError(f"{problem} Without strict, the reference would run instead. {request}") from cause
        message = f"{problem} The reference implementation runs instead, on the GPU. {request}"
        warnings.warn(message, BackendWarning, stacklevel=3)
        return getattr(Reference(self.xp), name)
