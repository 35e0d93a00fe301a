"""A user's functions: calling them on a grid, whether written for arrays or numbers, and from formulas."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, shown
from gpuicwf.formula.units import Dimension


class Point(np.ndarray):
    """The position that a callable receives in 2D or 3D: an array whose first axis is x, y, z."""

    x = property(lambda self: np.asarray(self)[0])
    y = property(lambda self: np.asarray(self)[1])
    z = property(lambda self: np.asarray(self)[2])


def call(function: Callable[..., Any], points: Sequence[Sequence[np.ndarray]], text: str) -> np.ndarray:
    """The function's value at every point. `points` has each argument's broadcastable coordinates."""
    shape = np.broadcast_shapes(*(np.shape(axis) for point in points for axis in point))
    points = [[np.broadcast_to(axis, shape) for axis in point] for point in points]
    # math.exp and `if` refuse arrays. np.linalg.norm takes them, and gives one number for the whole grid.
    with suppress(TypeError, ValueError):
        values = np.asarray(function(*map(_argument, points)))
        if values.shape == shape and values.dtype.kind in "biufc":
            return as_double(values)
    values = np.empty(shape, dtype=complex)
    for index in np.ndindex(shape):
        values[index] = _call_at(function, [[axis[index] for axis in point] for point in points], text)
    return values if values.imag.any() else values.real


def as_double(values: np.ndarray) -> np.ndarray:
    return np.array(values, dtype=complex if np.iscomplexobj(values) else float)


def _argument(point: Sequence[Any]) -> Any:
    """One point as a callable's argument. It is a copy, since the callable may work in place."""
    array = np.array(point, dtype=float)
    return array[0] if len(point) == 1 else array.view(Point)


def _call_at(function: Callable[..., Any], points: Sequence[Sequence[Any]], text: str) -> complex:
    try:
        value = function(*map(_argument, points))
    except (ZeroDivisionError, OverflowError):
        return math.nan
    except (TypeError, ValueError) as error:
        # The math module raises where NumPy gives NaN, as for log(0), and a limit may exist there.
        if str(error).startswith(("math domain error", "expected a ")) and isinstance(error, ValueError):
            return math.nan
        place = ", ".join(f"{coordinate:g}" for point in points for coordinate in point)
        raise InputError(f"`{text}` cannot be evaluated at ({place}): {error}") from error
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biufc":
        found = f"shape {array.shape}" if array.size != 1 else shown(value)
        raise InputError(f"`{text}` must return one number for each point, and returned {found} for one.")
    return array.item()


@dataclass(frozen=True, eq=False)
class NamedFunction:
    """A callable or a table that formulas can call by name."""

    name: str
    values: Callable[..., np.ndarray]
    # The dimension of each argument and then of the value, or None where no unit states it.
    dimensions: tuple[Dimension | None, ...]
    description: Any
    advice: str = ""
    # The points at which a tabulated function of one argument is not smooth.
    knots: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, name: str, function: Callable[..., Any]) -> "NamedFunction":
        dimensions = (None,) * (_count_of_arguments(function) + 1)
        return cls(name, partial(_call, function, name), dimensions, function)

    def __call__(self, *arguments: Any) -> np.ndarray:
        if any(map(np.iscomplexobj, arguments)):
            raise InputError(f"{self.name} is given a complex number. Use real() or abs().")
        return self.values(*arguments)

    def check_count(self, count: int, where: str) -> None:
        if count != (wanted := len(self.dimensions) - 1):
            raise InputError(f"{where} has {count} argument(s), and {self.name} takes {wanted}.{self.advice}")


def _call(function: Callable[..., Any], name: str, *arguments: np.ndarray) -> np.ndarray:
    return call(function, [[argument] for argument in arguments], name)


def _count_of_arguments(function: Callable[..., Any]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return max(1, sum(p.default is p.empty for p in positional))
