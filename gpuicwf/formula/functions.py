"""The functions and constants that a formula may use, in arithmetic that sets rounding noise to zero.

On a grid of spacing 0.1, abs(x − y) <= 0.1 must hold for all neighbours alike, and 1/(x − y − 0.1) and
1/cos(pi*x) must be poles and not 1e16.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_NOISE = 4 * np.finfo(float).eps
CONSTANTS = {"pi": math.pi}
# What `inf` stands for. Being finite, it lets inf*(x > 5) be 0 elsewhere. Tables cut it down to a wall.
INFINITE = 1e100
# It stays above this, whatever it is multiplied by.
WALL = 1e-30 * INFINITE
_FROM_NUMPY = """sqrt cbrt exp expm1 log log1p log2 log10 abs sign floor ceil real imag conj sinh cosh tanh
    asin acos atan asinh acosh atanh arcsin arccos arctan arcsinh arccosh arctanh"""


class Rounded(NamedTuple):
    """A value, and the factor by which cancellation has magnified its relative rounding error."""

    value: Any
    loss: Any = 1.0


def add(terms: Iterable[Rounded]) -> Rounded:
    """The sum of the terms, set to zero where it is smaller than their rounding errors."""
    total: Any = 0.0
    size: Any = 0.0
    for value, loss in terms:
        total, size = total + value, np.fmax(size, np.abs(value) * loss)
    magnitude = np.abs(total)
    noise = magnitude < _NOISE * size
    return Rounded(np.where(noise, 0.0, total), np.where(noise, 1.0, np.fmax(size / magnitude, 1.0)))


def is_real(values: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """A mask of the values that are real to the rounding of themselves, their neighbours, or `floor`.

    The neighbours serve where the real part passes through zero. A huge value further off does not count.
    """
    if not np.iscomplexobj(values):
        return np.ones(np.shape(values), dtype=bool)
    own, imaginary = np.abs(values.real), np.abs(values.imag)
    size = np.fmax(own, floor)
    # An imaginary part far below a value's rounding does not come from it: that value is a wall.
    own = np.where((imaginary > 0) & (imaginary < 1e-18 * own), 0.0, own)
    for axis, step in itertools.product(range(own.ndim), (-1, 1)):
        size = np.fmax(size, own.take(np.arange(own.shape[axis]) + step, axis, mode="clip"))
    return ~(imaginary > 1e-13 * size)


def _with_exact_zeros(wave: Callable[[Any], Any], angle: Any) -> Any:
    """sin or cos of the angle, and zero where the angle is a root to within its own rounding."""
    value = wave(angle)
    return np.where(np.abs(value) < _NOISE * np.abs(angle), 0.0, value)


def _special(name: str, x: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, name)(x)


def _of_reals(function: Callable[..., Any], *arguments: Any) -> Any:
    # NumPy would order complex numbers by their real parts.
    if any(map(np.iscomplexobj, arguments)):
        raise TypeError
    return function(*arguments)


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


_sin, _cos = partial(_with_exact_zeros, np.sin), partial(_with_exact_zeros, np.cos)
# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _FROM_NUMPY.split()},
    **{name: (partial(_special, name), 1) for name in ("erf", "erfc", "erfcx", "gamma")},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "mod")},
    **dict.fromkeys(("min", "minimum"), (partial(_of_reals, np.minimum), 2)),
    **dict.fromkeys(("max", "maximum"), (partial(_of_reals, np.maximum), 2)),
    "ln": (np.log, 1),
    "sin": (_sin, 1),
    "cos": (_cos, 1),
    "tan": (lambda x: _sin(x) / _cos(x), 1),
    "sec": (lambda x: 1 / _cos(x), 1),
    "csc": (lambda x: 1 / _sin(x), 1),
    "cot": (lambda x: _cos(x) / _sin(x), 1),
    "sech": (lambda x: 1 / np.cosh(x), 1),
    "csch": (lambda x: 1 / np.sinh(x), 1),
    "coth": (lambda x: 1 / np.tanh(x), 1),
    "pow": (np.power, 2),
    "where": (_where, 3),
}
