"""The slices that a node keeps when the centre leaves it: those that the states need, and some on trial.

Slices on trial come from the couplings, which is the residual's part outside the present ones. The next
eigenproblem gives them weight, or they are dropped on the way back.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.subspaces import added_directions, leading_rows, sketched_rows
from gpuicwf.methods.tree.nodes import Side

_LEAST_TRIALS, _TRIAL_SHARE = 3, 0.25
# So many combinations of the channels propose slices. One that the far side cannot yet show has this share.
_COMBINATIONS, _UNSEEN = 8, 1e-4


class Bond(NamedTuple):
    """Orthonormal `rows`, their `environment`, and their energies in the far side's mean field, `levels`.

    `light` is the weight of the slices that were too light to keep.
    """

    rows: Array
    environment: Array
    levels: Array
    is_capped: bool = False
    light: Array = 0.0

    @classmethod
    def of(cls, backend: Backend, side: Side, rows: Array, means: Array) -> "Bond":
        """The span of `rows`, turned to its levels in the field of the far side's `means` [channel]."""
        environment = side.environment(rows)
        levels, turn = backend.linalg.eigh(environment[:, 1] + means[2:] @ environment[:, 2:])
        turned = (turn.conj().T @ environment.reshape(len(turn), -1)).reshape(-1, len(turn)) @ turn
        return cls(turn.T @ rows, turned.reshape(environment.shape), levels)


def renewed(
    backend: Backend,
    side: Side,
    far: Array,
    amplitudes: Array,
    threshold: float,
    most: int,
    may_exceed: bool,
    random: np.random.Generator,
) -> Bond:
    """For the states' weighted `amplitudes` [state, far slice, ·], less a weight of `threshold`.

    There are `most` slices at most, unless those on trial `may_exceed` that.
    """
    size = amplitudes.shape[2]
    weights, rows = leading_rows(backend, amplitudes.reshape(-1, size), threshold)
    light = backend.xp.vdot(amplitudes, amplitudes).real - weights.sum()
    is_capped, weights, rows = len(rows) > most, weights[:most], rows[:most]
    means, mixing = fluctuations(backend, far, amplitudes)
    wanted = min(max(_LEAST_TRIALS, math.ceil(_TRIAL_SHARE * len(rows))), size - len(rows))
    if (trials := wanted if may_exceed else min(wanted, most - len(rows))) > 0 and len(mixing):
        rows = backend.xp.concatenate(
            [rows, trial_rows(backend, side, rows, weights, mixing, trials, random)]
        )
    return Bond.of(backend, side, rows, means)._replace(is_capped=is_capped, light=light)


def trial_rows(
    backend: Backend,
    side: Side,
    rows: Array,
    weights: Array,
    mixing: Array,
    count: int,
    random: np.random.Generator,
) -> Array:
    """Up to `count` slices outside the `rows`, to which the channels' `mixing` takes most weight."""
    images = side.images(rows * weights[:, None] ** 0.5, mixing).reshape(-1, rows.shape[1])
    scale = backend.xp.linalg.norm(images) + 1e-300
    images = (images - (images @ rows.conj().T) @ rows) / scale
    return added_directions(backend, sketched_rows(backend, images, count, 1e-24, random), rows)


def fluctuations(backend: Backend, far: Array, amplitudes: Array) -> tuple[Array, Array]:
    """The means of the far side's channels, and combinations [combination, channel] as large as they vary."""
    xp, (count, width, _) = backend.xp, far.shape
    density = (amplitudes @ amplitudes.conj().transpose(0, 2, 1)).sum(axis=0)
    weighted = (far.reshape(-1, count) @ (density / density.trace().real)).reshape(far.shape)
    means, mixing = weighted.trace(axis1=0, axis2=2).real, xp.zeros((min(width - 2, _COMBINATIONS), width))
    if width > 3:
        bras, kets = (own[:, 2:].transpose(1, 0, 2).reshape(width - 2, -1) for own in (far, weighted))
        values, vectors = backend.linalg.eigh((bras.conj() @ kets.T).real - means[2:, None] * means[2:])
        sizes = xp.sqrt(abs(values) / (abs(values).max() + 1e-300) + _UNSEEN)
        combinations = (vectors * sizes).T[::-1]
        # The weak ones share the last row, so that none is left out for good.
        mixing[:, 2:] = combinations[: len(mixing)]
        mixing[-1, 2:] = combinations[len(mixing) - 1 :].sum(axis=0)
    else:
        mixing[:, 2:] = 1
    return means, mixing
