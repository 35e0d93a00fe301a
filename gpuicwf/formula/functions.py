"""Arithmetic in which pure rounding noise is zero.

On a grid of spacing 0.1, abs(x − y) <= 0.1 must hold for all neighbours alike, and 1/(x − y − 0.1) and
1/cos(pi*x) must be poles and not 1e16.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

_NOISE = 4 * np.finfo(float).eps
CONSTANTS = {"pi": math.pi}


class Rounded(NamedTuple):
    """A value, and the factor by which cancellation has magnified its relative rounding error."""

    value: Any
    loss: Any = 1.0


def add(terms: Iterable[Rounded]) -> Rounded:
    total: Any = 0.0
    size: Any = 0.0
    for value, loss in terms:
        total, size = total + value, np.fmax(size, np.abs(value) * loss)
    magnitude = np.abs(total)
    noise = magnitude < _NOISE * size
    return Rounded(np.where(noise, 0.0, total), np.where(noise, 1.0, np.fmax(size / magnitude, 1.0)))


def is_real(values: np.ndarray) -> np.ndarray:
    """Where the imaginary part is rounding at most. A high wall elsewhere does not excuse it."""
    if not np.iscomplexobj(values):
        return np.ones(np.shape(values), dtype=bool)
    size = np.abs(values.real)
    return ~(
        np.abs(values.imag) > 1e-13 * np.maximum(size, min(1.0, np.fmax.reduce(size.ravel(), initial=0)))
    )


def with_exact_zeros(wave: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """sin or cos, zero where the argument is a root to within its own rounding."""

    def call(angle: Any) -> Any:
        value = wave(angle)
        return np.where(np.abs(value) < _NOISE * np.abs(angle), 0.0, value)

    return call


_sin, _cos = with_exact_zeros(np.sin), with_exact_zeros(np.cos)


def _special(name: str) -> Callable[[Any], Any]:
    def call(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return call


def _of_reals(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy would order complex numbers by their real parts."""

    def call(*arguments: Any) -> Any:
        if any(map(np.iscomplexobj, arguments)):
            raise TypeError
        return function(*arguments)

    return call


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


# name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(np, name), 1)
        for names in (
            "sqrt cbrt exp expm1 log log1p log2 log10 abs sign floor ceil real imag conj",
            "sinh cosh tanh",
            "asin acos atan asinh acosh atanh arcsin arccos arctan arcsinh arccosh arctanh",
        )
        for name in names.split()
    },
    **{name: (_special(name), 1) for name in ("erf", "erfc", "erfcx", "gamma")},
    **{name: (getattr(np, name), 2) for name in ("atan2", "arctan2", "hypot", "mod")},
    **dict.fromkeys(("min", "minimum"), (_of_reals(np.minimum), 2)),
    **dict.fromkeys(("max", "maximum"), (_of_reals(np.maximum), 2)),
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
