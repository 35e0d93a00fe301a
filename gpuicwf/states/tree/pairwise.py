"""A junction's operator by the legs that its terms tie: one, two or all three.

With three large legs, or many channels between two of them, that takes far fewer operations than the whole
core. The arithmetic has the precision of the tensor that is given.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from gpuicwf.backend import Array, Backend

_ROUNDING = 1e-14
# The flops that the interpreter's further calls are worth.
_OVERHEAD = 2e5


class Pairwise:
    """For a `core` over the channels of the legs. `far` has the legs' environments."""

    def __init__(self, backend: Backend, core: np.ndarray) -> None:
        self._backend, self._widths = backend, core.shape
        # For two legs, and for three: the combinations [term, coupling channel] of each leg's channels.
        self._pairs: dict[tuple[int, int], tuple[Array, Array]] = {}
        for first, second in itertools.combinations(range(3), 2):
            matrix = core.take(0, axis=3 - first - second)[2:, 2:]
            if len(rows := _span(matrix.T)):
                self._pairs[first, second] = backend.to_device(rows), backend.to_device(rows @ matrix)
        ties = core[2:, 2:, 2:]
        spans = (
            [_span(np.moveaxis(ties, leg, 2).reshape(-1, ties.shape[leg])) for leg in range(3)]
            if ties.any()
            else []
        )
        self._spans = [backend.to_device(own) for own in spans]
        if spans:
            self._ties = backend.to_device(np.einsum("ijk,pi,qj,rk->pqr", ties, *spans, optimize=True))

    def is_quicker(self, sizes: Sequence[int]) -> bool:
        """Than the whole core, with so many slices on each leg."""
        own = sum(sizes) + _chain(sizes, [len(span) for span in self._spans])
        for (first, second), (rows, _) in self._pairs.items():
            own += min(len(rows) * (sizes[first] + sizes[second]), 2 * sizes[first] * sizes[second])
        return (_chain(sizes, self._widths) - own) * math.prod(sizes) > _OVERHEAD

    def hamiltonian(self, far: Sequence[Array], dtype: np.dtype) -> Callable[[Array], Array]:
        """On [first, second, third leg]."""
        far = [own.astype(dtype, copy=False) for own in far]
        singles = [self._backend.xp.ascontiguousarray(own[:, 1]) for own in far]
        pairs = {legs: self._pair(legs, far, is_lasting=True) for legs in self._pairs}
        if self._spans:
            order = sorted(range(3), key=lambda leg: -len(far[leg]))
            order = [order[1], order[2], order[0]]
            tied, last = self._tied(order, far), self._mixed(self._spans[order[2]], far[order[2]])
            closing, back = last.reshape(len(last), -1).T, [order.index(leg) for leg in range(3)]

        def apply(tensor: Array) -> Array:
            total = (tensor.reshape(-1, tensor.shape[2]) @ singles[2].T).reshape(tensor.shape)
            total += singles[1] @ tensor
            total += (singles[0] @ tensor.reshape(len(tensor), -1)).reshape(tensor.shape)
            for legs, pair in pairs.items():
                order_of_pair = (*legs, 3 - sum(legs))
                view = total.transpose(order_of_pair)
                view += pair(self._backend.xp.ascontiguousarray(tensor.transpose(order_of_pair)))
            if self._spans:
                turned = self._backend.xp.ascontiguousarray(tensor.transpose(order))
                total += (
                    (tied(turned).reshape(-1, len(closing)) @ closing).reshape(turned.shape).transpose(back)
                )
            return total

        return apply

    def environment(self, leg: int, far: Sequence[Array], rows: Array) -> Array:
        """That of the channels which leave on a `leg`, among rows [slice, the other two legs' slices]."""
        xp, count, (first, second) = self._backend.xp, len(rows), sorted({0, 1, 2} - {leg})
        far = [own if k == leg else own.astype(rows.dtype, copy=False) for k, own in enumerate(far)]
        tensor = xp.ascontiguousarray(rows.T).reshape(len(far[first]), len(far[second]), count)
        image = far[second][:, 1] @ tensor
        image += (far[first][:, 1] @ tensor.reshape(len(tensor), -1)).reshape(tensor.shape)
        if (first, second) in self._pairs:
            image += self._pair((first, second), far, is_lasting=False)(tensor)
        bras = rows.conj()
        total = xp.zeros((self._widths[leg], count, count), dtype=rows.dtype)
        total[0], total[1] = xp.eye(count), bras @ image.reshape(-1, count)

        def add(mixing: Array, matrices: Array) -> None:
            flat = self._backend.matmul(mixing.T.astype(rows.real.dtype), matrices.reshape(len(mixing), -1))
            total[2:] += flat.reshape(-1, count, count)

        for other, turned in ((first, tensor.swapaxes(0, 1)), (second, tensor)):
            if (legs := (min(leg, other), max(leg, other))) in self._pairs:
                own, leaving = self._pairs[legs][:: 1 if other < leg else -1]
                add(leaving, _means(self._mixed(own, far[other]), xp.ascontiguousarray(turned)))
        if self._spans:
            images = self._tied([first, second, leg], far)(tensor).reshape(rows.shape[1], -1)
            add(self._spans[leg], (bras @ images).reshape(count, -1, count).swapaxes(0, 1))
        return total.swapaxes(0, 1)

    def _mixed(self, mixing: Array, environment: Array) -> Array:
        return self._backend.matmul(mixing.astype(environment.real.dtype), environment[:, 2:])

    def _pair(
        self, legs: tuple[int, int], far: Sequence[Array], is_lasting: bool
    ) -> Callable[[Array], Array]:
        """On a tensor whose first two legs they are."""
        first, second = (self._mixed(own, far[leg]) for own, leg in zip(self._pairs[legs], legs, strict=True))
        a, terms, b = len(first), first.shape[1], len(second)
        if a * b < terms * (a + b) * (0.7 if is_lasting else 0.1):
            whole = first.swapaxes(1, 2).reshape(-1, terms) @ second.swapaxes(0, 1).reshape(terms, -1)
            whole = whole.reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, -1)
            return lambda tensor: (whole @ tensor.reshape(a * b, -1)).reshape(tensor.shape)
        first, second = first.reshape(-1, a), second.reshape(b, -1)
        return lambda tensor: second @ (first @ tensor.reshape(a, -1)).reshape(a, terms * b, -1)

    def _tied(self, order: Sequence[int], far: Sequence[Array]) -> Callable[[Array], Array]:
        """From a tensor with its legs in that `order` to [first, (second, term of the third), third]."""
        first, second = (self._mixed(self._spans[leg], far[leg]) for leg in order[:2])
        core = self._ties.transpose(order[2], *order[:2]).astype(second.real.dtype)
        joined = self._backend.matmul(core.reshape(-1, core.shape[2]), second).reshape(
            len(second) * len(core), -1
        )
        first, a = first.reshape(-1, len(first)), len(first)
        return lambda tensor: joined @ (first @ tensor.reshape(a, -1)).reshape(a, joined.shape[1], -1)


def _span(rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows for those given."""
    if not rows.any():
        return rows[:0]
    _, values, found = np.linalg.svd(rows, full_matrices=False)
    return found[values > _ROUNDING * values[0]]


def _chain(sizes: Sequence[int], widths: Sequence[int]) -> int:
    """The products for each element, if a core of these widths goes with the smallest leg."""
    if not widths:
        return 0
    (b, _), (a, first), (c, last) = sorted(zip(sizes, widths, strict=True))
    return first * a + first * last * b + last * c


def _means(operators: Array, tensor: Array) -> Array:
    """Those of operators [slice′, term, slice] on the middle leg, as [term, last leg′, last leg]."""
    (idle, size, count), terms = tensor.shape, operators.shape[1]
    if size * count * (idle + terms) < idle * terms * (size + count):
        flat = tensor.reshape(idle, -1)
        density = (flat.conj().T @ flat).reshape(size, count, size, count).swapaxes(1, 2).reshape(size**2, -1)
        return operators.swapaxes(0, 1).reshape(terms, -1) @ density
    images = (operators.reshape(-1, size) @ tensor).reshape(idle * size, -1)
    return (tensor.reshape(-1, count).conj().T @ images).reshape(count, terms, count).swapaxes(0, 1)
