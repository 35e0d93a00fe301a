"""An operator at a node of three legs, as GEMMs that need no transposed copy between them.

An *environment* [slice′, channel, slice] has the matrices of one side's channels among its slices.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuicwf.backend import Array, Backend

Order = tuple[int, int, int]


def facing(backend: Backend, environment: Array) -> Array:
    """A far side's environment, with each channel at the number of the near side's that it multiplies."""
    return backend.xp.concatenate([environment[:, 1:2], environment[:, :1], environment[:, 2:]], axis=1)


class Junction:
    """A `core` over the channels that arrive on the three legs."""

    def __init__(self, backend: Backend, core: np.ndarray) -> None:
        self.backend, self.core = backend, core
        self.ties_three = bool(core[2:, 2:, 2:].any())
        self._turned: dict[Order, Array] = {}

    def turned(self, order: Order) -> Array:
        """As [channel that leaves on the last leg, first leg, middle leg]."""
        if order not in self._turned:
            core = self.core.transpose(order[2], *order[:2])
            self._turned[order] = self.backend.to_device(np.concatenate([core[1::-1], core[2:]]))
        return self._turned[order]

    def towards(self, leg: int, environments: Sequence[Array]) -> "TwoLegs":
        """What acts on the two other legs, of which the smaller goes in the middle."""
        middle, first = sorted({0, 1, 2} - {leg}, key=lambda other: len(environments[other]))
        return TwoLegs(self, (first, middle, leg), environments[first], environments[middle])


class TwoLegs:
    """The channels that leave a junction on the last leg of `order`, as operators on the other two."""

    def __init__(self, junction: Junction, order: Order, first: Array, middle: Array) -> None:
        self.backend, self.order, self._ends = junction.backend, order, (first, middle)
        self._core = core = junction.turned(order)
        (a, wa, _), (b, _, _), w = first.shape, middle.shape, len(core)
        self._is_whole = junction.ties_three or wa * w * b < 2 * (w + wa) * (
            a + b
        ) + self.backend.batch_elements / (a * b)
        if self._is_whole:
            self._whole = _chained(core, first, middle)
        else:
            self._alone = (
                (core[:, :, 0] @ first).reshape(-1, a),
                (core[:, 0, 1:] @ middle[:, 1:]).reshape(-1, b),
            )
            self._pairs = _chained(core[1:2, 2:, 2:], first[:, 2:], middle[:, 2:]) if wa > 2 else None

    def on(self, tensors: Array) -> Array:
        """From [state, first, middle, last] to [state, first, middle, channel, last]."""
        s, a, b, c = tensors.shape
        if self._is_whole:
            return _through(*self._whole, tensors)
        images = (self._alone[1] @ tensors).reshape(s, a, b, -1, c)
        images += (self._alone[0] @ tensors.reshape(s, a, b * c)).reshape(s, a, -1, b, c).swapaxes(2, 3)
        if self._pairs:
            images[:, :, :, 1:2] += _through(*self._pairs, tensors)
        return images

    def diagonal(self) -> Array:
        """As [first, middle, channel]."""
        first, middle = (end.diagonal(axis1=0, axis2=2).real for end in self._ends)
        return (first.T @ self._core @ middle).transpose(1, 2, 0)

    def images(self, rows: Array, mixing: Array) -> Array:
        """Combinations [combination, channel] of the channels on rows [slice, the two legs' slices]."""
        (a, b), flipped = map(len, self._ends), self.order[0] > self.order[1]
        images = (mixing @ self._on_rows(rows)[1]).reshape(a, b, -1)
        return images.transpose((2, 1, 0) if flipped else (2, 0, 1)).reshape(len(mixing), len(rows), -1)

    def environment(self, rows: Array) -> Array:
        columns, images = self._on_rows(rows)
        return (columns.conj().T @ images.reshape(len(images), -1)).reshape(len(rows), -1, len(rows))

    def _on_rows(self, rows: Array) -> tuple[Array, Array]:
        a, b = map(len, self._ends)
        is_flipped = self.order[0] > self.order[1]
        tensor = rows.reshape(-1, b, a).transpose(2, 1, 0) if is_flipped else rows.T.reshape(a, b, -1)
        tensor = self.backend.xp.ascontiguousarray(tensor)
        return tensor.reshape(a * b, -1), self.on(tensor[None]).reshape(a * b, -1, len(rows))


def _chained(core: Array, first: Array, middle: Array) -> tuple[Array, Array]:
    """The first leg's matrices as one, and the core with the middle leg's as another."""
    joined = core.reshape(math.prod(core.shape[:2]), core.shape[2]) @ middle
    return first.reshape(-1, len(first)), joined.reshape(len(middle) * len(core), -1)


def _through(first: Array, middle: Array, tensors: Array) -> Array:
    s, a, b, c = tensors.shape
    return (middle @ (first @ tensors.reshape(s, a, b * c)).reshape(s * a, -1, c)).reshape(s, a, b, -1, c)
