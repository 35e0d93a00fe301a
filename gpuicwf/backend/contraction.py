"""Tensor contractions: opt_einsum chooses the order, and each pairwise step runs as a (batched) GEMM."""

import functools
import math
from types import ModuleType
from typing import Any

import opt_einsum

# The largest intermediate, in elements, that a path may create. Operands and the result are exempt.
MEMORY_LIMIT = 2**26

# The operands' positions on the stack, their indices, and the result's indices.
Step = tuple[tuple[int, ...], tuple[str, ...], str]


def contract(xp: ModuleType, subscripts: str, *operands: Any, memory_limit: int = MEMORY_LIMIT) -> Any:
    """Evaluate `subscripts`, which must state its output and repeat no index within one operand."""
    steps = plan(subscripts, tuple(operand.shape for operand in operands), memory_limit)
    if steps is None:
        return _contract_in_halves(xp, subscripts, operands, memory_limit)
    stack = list(operands)
    for positions, inputs, output in steps:
        arrays = [stack.pop(position) for position in positions]
        if len(arrays) == 2:
            stack.append(_pair(arrays[0], arrays[1], inputs[0], inputs[1], output))
        else:
            stack.append(_single(arrays[0], inputs[0], output))
    return stack[0]


@functools.lru_cache(maxsize=1024)
def plan(subscripts: str, shapes: tuple[tuple[int, ...], ...], memory_limit: int) -> tuple[Step, ...] | None:
    """The pairwise steps, or None if no pairwise order stays under the limit."""
    _, info = opt_einsum.contract_path(subscripts, *shapes, shapes=True, memory_limit=memory_limit)
    steps = []
    for positions, _, equation, _, _ in info.contraction_list:
        if len(positions) > 2:
            return None
        inputs, output = equation.split("->")
        steps.append((tuple(positions), tuple(inputs.split(",")), output))
    return tuple(steps)


def _contract_in_halves(xp: ModuleType, subscripts: str, operands: tuple[Any, ...], memory_limit: int) -> Any:
    """Contract each half of the longest index. opt_einsum would loop over all indices, without BLAS."""
    terms, output = subscripts.split("->")
    labelled = list(zip(terms.split(","), operands, strict=True))
    sizes = {index: size for term, a in labelled for index, size in zip(term, a.shape, strict=True)}
    index = max(sizes, key=sizes.__getitem__)
    halves = []
    for half in (slice(sizes[index] // 2), slice(sizes[index] // 2, None)):
        parts = [a[tuple(half if i == index else slice(None) for i in term)] for term, a in labelled]
        halves.append(contract(xp, subscripts, *parts, memory_limit=memory_limit))
    return xp.concatenate(halves, axis=output.index(index)) if index in output else halves[0] + halves[1]


def _single(a: Any, indices: str, output: str) -> Any:
    summed = tuple(axis for axis, index in enumerate(indices) if index not in output)
    kept = [index for index in indices if index in output]
    return (a.sum(axis=summed) if summed else a).transpose([kept.index(index) for index in output])


def _pair(a: Any, b: Any, left: str, right: str, output: str) -> Any:
    """The contraction `left,right->output` as (batch, rows, inner) @ (batch, inner, columns)."""
    sizes = dict(zip(left + right, a.shape + b.shape, strict=True))
    batch = [index for index in output if index in left and index in right]
    rows = [index for index in output if index in left and index not in right]
    columns = [index for index in output if index in right and index not in left]
    inner = [index for index in left if index in right and index not in output]

    def as_matrices(array: Any, indices: str, *groups: list[str]) -> Any:
        ordered = _single(array, indices, "".join(index for group in groups for index in group))
        return ordered.reshape([math.prod(sizes[index] for index in group) for group in groups])

    a, b = as_matrices(a, left, batch, rows, inner), as_matrices(b, right, batch, inner, columns)
    product = a @ b if inner else a * b
    indices = "".join(batch + rows + columns)
    return _single(product.reshape([sizes[index] for index in indices]), indices, output)
