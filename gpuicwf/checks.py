"""Validation of the plain values that users pass."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, shown, unknown


def real(value: Any, what: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_moderate(value):
        raise InputError(f"{what} must be a finite real number, not {shown(value)}.")
    return float(value)


def _is_moderate(number: Any) -> bool:
    """Unlike math.isfinite, this also takes an integer too large for a float."""
    return -math.inf < number < math.inf and abs(int(number)) < 10**300


def positive(value: Any, what: str) -> float:
    number = real(value, what)
    if number <= 0:
        raise InputError(f"{what} must be greater than zero, not {number:g}.")
    return number


def fraction(value: Any, what: str, least: float) -> float:
    number = real(value, what)
    if not least <= number < 1:
        raise InputError(f"{what} must be at least {least:g} and below 1, not {number:g}.")
    return number


def whole(value: Any, what: str, least: int = 1, most: float = math.inf) -> int:
    number = real(value, what)
    if number != math.floor(number) or number < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {number:g}.")
    if number > most:
        raise InputError(f"{what} is {number:g}, and the limit is {most}.")
    return int(value)


def flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be true or false, not {shown(value)}.")
    return bool(value)


def choice(value: Any, what: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(what, value, options)
    return value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
