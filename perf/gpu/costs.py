"""The flops and bytes of one call, from the shapes of its arrays."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend.cases import arrays_in
from gpuicwf.backend.minors import level_sizes

# Real flops, in units of rows × columns × the lesser of them.
_FACTORISATIONS = {"eigh": 9, "eigvalsh": 4 / 3, "svd": 21, "pinv": 23, "qr": 4}
# These work on panels of columns, and the ones above column by column.
_BLOCKED = {"cholesky": 1 / 3, "det": 2 / 3, "slogdet": 2 / 3, "solve": 2 / 3, "posv": 1 / 3, "inv": 2}
_PANEL = 32
_JACOBI_SWEEPS = 8
# A sine, a cosine or an exponential, in flops.
_TRANSCENDENTAL = 20
_PRODUCTS = {"matmul", "__matmul__", "dot", ".dot", "inner", "vdot"}
_MOVES = {"__getitem__", "__setitem__", "concatenate", "stack", "ascontiguousarray", ".copy", ".reshape"}
_MOVES |= {"zeros", "zeros_like", "ones", "full", ".astype", "take", ".take"}
_VIEWS = {"__getitem__", "ascontiguousarray", "asfortranarray", "astype", "conj", "conjugate", "real", "imag"}
_VIEWS |= {"reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims", "flip"}
_VIEWS |= {"view", "diagonal", "diag", "broadcast_to"}


class Cost(NamedTuple):
    """`kind` is gemm, solver, kernel or array. `steps` counts the launches that follow each other inside."""

    kind: str
    flops: float
    bytes: int
    steps: int = 1


def array_cost(name: str, arguments: Sequence[Any], result: Any) -> Cost | None:
    """None for a call that launches nothing, such as a view."""
    inputs = [a for a in arrays_in(arguments) if isinstance(a, np.ndarray)]
    outputs = [np.asarray(part) for part in (result if isinstance(result, tuple) else [result])]
    first, short = outputs[0], name.rpartition(".")[2]
    if name in ("empty", "empty_like") or not first.size:
        return None
    if short in _VIEWS and np.may_share_memory(first, inputs[0]):
        return None
    touched = outputs * 2 if name in ("__getitem__", "take", ".take") else inputs + outputs
    moved, is_complex = sum(a.nbytes for a in touched), any(a.dtype.kind == "c" for a in touched)
    scale = 4 if is_complex else 1
    if name in _PRODUCTS or name == "__rmatmul__":
        inner = inputs[name == "__rmatmul__"].shape[-1] if name != "vdot" else inputs[0].size
        return Cost("gemm", 2 * scale * first.size * inner, moved)
    if name == "tensordot":
        return Cost("gemm", 2 * scale * math.sqrt(inputs[0].size * inputs[1].size * first.size), moved)
    if name == "solve_triangular":
        size = len(inputs[0])
        return Cost("gemm", scale * size * first.size, moved, math.ceil(size / _PANEL))
    if name.startswith("linalg.") and short != "norm":
        size, factor = min(inputs[0].shape[-2:]), (_FACTORISATIONS | _BLOCKED)[short]
        solves = 2 * (short in ("solve", "posv"))
        flops = size * (factor * inputs[0].size + solves * first.size)
        steps = (1 + solves) * math.ceil(size / _PANEL) if short in _BLOCKED else size
        return Cost("solver", scale * flops, moved, steps)
    if name.startswith("fft.") and "shift" not in name and "freq" not in name:
        return Cost("array", 5 * first.size * math.log2(max(2, *first.shape)), moved)
    if name in ("pointwise", "summed"):
        return Cost("array", scale * len(inputs) * np.broadcast(*inputs[:32]).size, moved)
    each = 0 if name in _MOVES else _TRANSCENDENTAL if name in ("exp", "sin", "cos") else 1
    return Cost("array", scale * each * max(a.size for a in touched), moved)


def kernel_cost(name: str, arguments: Sequence[Any], result: Any) -> Cost:
    """Each operand is read once, and an operand that is updated is also written."""
    touched = arrays_in([arguments, arguments[0] if result is None else result])
    scale = 4 if any(a.dtype.kind == "c" for a in touched) and name != "conditional_phase" else 1
    flops, moved = scale * _real_flops(name, arguments, result), sum(a.nbytes for a in touched)
    # These two go column by column inside their one launch, like a library's solver.
    if name == "lowest_eigenpairs":
        return Cost("solver", flops, moved, arguments[0].shape[1])
    if name == "pivoted_cholesky":
        return Cost("solver", flops, moved, max(1, len(result[0])))
    return Cost("kernel", flops, moved)


def _real_flops(name: str, arguments: Sequence[Any], result: Any) -> float:
    first = arguments[0]
    match name:
        case "conditional_potentials":
            return 2 * first.size * len(arguments[1])
        case "conditional_phase":
            return first.size * (2 * len(arguments[1]) + 2 * _TRANSCENDENTAL + 6)
        case "bohmian_velocity":
            return first.size * (1 + len(arguments[2]))
        case "lowest_eigenpairs":
            return _JACOBI_SWEEPS * 9 * first.size * first.shape[1]
        case "overlap_tile":
            return 2 * result.size * sum(bra.shape[1] + 1 for bra in first)
        case "coupling_tile":
            return 2 * first.size * sum(ket.shape[1] * (ket.shape[2] + 1) for ket in arguments[3])
        case "minors":
            sizes = level_sizes(len(first), arguments[1])
            return 2 * first.shape[2] * sum(k * count for k, count in enumerate(sizes))
        case "pivoted_cholesky":
            return len(first) * len(result[0]) ** 2
        case "gather_rows":
            return 2 * arguments[1].size * first.shape[1]
        case "unit_rows":
            return 3 * first.size
        case "downdate_diagonal" | "whiten":
            return 2 * arguments[1].size
    raise KeyError(f"The kernel {name} has no count of its flops in perf/gpu/costs.py.")
