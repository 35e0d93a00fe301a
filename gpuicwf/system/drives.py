"""The terms that depend on time, H(t) = H₀ + Σ_k f_k(t) O_k, and the electric field."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula import callables, limits
from gpuicwf.formula.expression import Node
from gpuicwf.formula.functions import is_real
from gpuicwf.formula.parser import parse
from gpuicwf.system.operator import Operator
from gpuicwf.system.stretches import Landmarks, Stretch, overlaid, stretches_of


class Amplitudes(Protocol):
    """Some real functions f_k of the time."""

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """As [time, k]."""

    def stretches(self, until: float, step: float | None = None) -> list[Stretch]:
        """Cut [0, until] so that an integrator that stops at each cut cannot miss a pulse or a jump."""


def components(given: Any, dimensions: int, what: str) -> list[Any]:
    """The components of a vector field as the user gave it, checked to be one for each axis."""
    parts = list(given) if checks.is_list(given) else [given]
    if len(parts) != dimensions:
        raise InputError(
            f"{what} has {len(parts)} component(s) and the particles move in {dimensions} "
            "dimension(s). Give a list with one entry for each axis."
        )
    return parts


class Field:
    """E(t), from a formula in `t`, a callable or a number; in 2D and 3D, a list with one for each axis."""

    def __init__(self, given: Any, dimensions: int, parameters: Mapping[str, float]) -> None:
        self._parts = [self._read(part, parameters) for part in components(given, dimensions, "The field")]

    @staticmethod
    def _read(part: Any, parameters: Mapping[str, float]) -> Any:
        if isinstance(part, str):
            return parse(part, ["t"], parameters, "the field", "electric field")
        if isinstance(part, numbers.Real):
            return Node("number", repr(part), value=checks.real(part, "The field"))
        if not callable(part):
            raise InputError(f"The field must be a formula in t or a callable, not {shown(part)}.")
        return part

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The field as [time, axis]."""
        times = np.asarray(times, dtype=float)
        return np.stack([self._component(part, times) for part in self._parts], axis=-1)

    @staticmethod
    def _component(part: Any, times: np.ndarray) -> np.ndarray:
        def function(at: limits.Variables) -> np.ndarray:
            return part.evaluate(at) if isinstance(part, Node) else callables.call(part, [[at["t"]]], "field")

        values = limits.evaluate(function, {"t": times}, scale=1e-3 * (np.abs(times).max(initial=0) or 1))
        size = np.abs(values.real).max(initial=0, where=np.isfinite(values)) if np.iscomplexobj(values) else 0
        if (bad := times[~np.isfinite(values) | ~is_real(values, size)]).size:
            raise InputError(f"The field has no finite real value at t = {bad[0]:g}. Correct it there.")
        return values.real

    def stretches(self, until: float, step: float | None = None) -> list[Stretch]:
        formulas = [part for part in self._parts if isinstance(part, Node)]
        return stretches_of(self, Landmarks(formulas, "t"), until, step)

    def is_zero(self, axis: int) -> bool:
        """Whether a component is the number 0."""
        return isinstance(part := self._parts[axis], Node) and not part.variables and not part.constant


@dataclass(frozen=True)
class _Joined:
    parts: Sequence[Amplitudes]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.hstack([part(times) for part in self.parts])

    def stretches(self, until: float, step: float | None = None) -> list[Stretch]:
        return overlaid([part.stretches(until, step) for part in self.parts])


class _Mapped(Sequence[Operator]):
    """A `function` of each of some operators, worked out when one is first read."""

    def __init__(self, function: Callable[[Operator], Operator], operators: Sequence[Operator]) -> None:
        self._function, self._operators = function, operators

    def __len__(self) -> int:
        return len(self._operators)

    def __getitem__(self, index: Any) -> Any:
        return self._images[index]

    @cached_property
    def _images(self) -> list[Operator]:
        return list(map(self._function, self._operators))


@dataclass(frozen=True)
class Drives:
    """Σ_k f_k(t) O_k. `amplitudes` takes times to the f_k, and `operators` lists the O_k, without constants.

    An electric field has f_k = E_k and O_k = −Σ q x_k.
    """

    amplitudes: Amplitudes
    operators: Sequence[Operator]

    @classmethod
    def joined(cls, parts: Sequence["Drives"]) -> "Drives | None":
        if len(parts) < 2:
            return parts[0] if parts else None
        return cls(
            _Joined([part.amplitudes for part in parts]), [o for part in parts for o in part.operators]
        )

    def mapped(self, function: Callable[[Operator], Operator]) -> "Drives":
        """With a `function` of each operator, which is not called until one is read."""
        return Drives(self.amplitudes, _Mapped(function, self.operators))

    @property
    def is_field(self) -> bool:
        return isinstance(self.amplitudes, Field)
