"""A formula of arrays as one launch: it is traced once, and CuPy compiles the expression that results.

A formula is a function of its operands alone. It may use arithmetic, `abs`, whole powers, `conj()`, `real`,
`imag`, and NumPy's exp, sqrt, sin, floor, maximum and minimum. Operands are float64 or complex128 arrays that
broadcast together, numbers, or lists of operands.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

Formula = Callable[..., Any]

# Unlike fmax and fmin, these keep a NaN.
PREAMBLE = """
#include <cupy/complex.cuh>
typedef complex<double> Complex;
__device__ inline double maximum(double a, double b) { return a > b || a != a ? a : b; }
__device__ inline double minimum(double a, double b) { return a < b || a != a ? a : b; }
"""
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_OF_REALS = ("sqrt", "sin", "floor", "maximum", "minimum")
_TYPES = {False: "float64", True: "complex128"}


@dataclass(frozen=True, eq=False)
class Expression(np.lib.mixins.NDArrayOperatorsMixin):
    """One element's value, as CUDA code."""

    code: str
    is_complex: bool

    @classmethod
    def of(cls, value: Any) -> "Expression":
        if isinstance(value, Expression):
            return value
        if isinstance(value, complex):
            return cls(f"Complex({value.real!r}, {value.imag!r})", True)
        return cls(f"({float(value)!r})", False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> "Expression":
        name, parts = ufunc.__name__, [Expression.of(part) for part in inputs]
        codes, is_complex = [part.code for part in parts], any(part.is_complex for part in parts)
        if name in _SIGNS:
            return Expression(f"({f' {_SIGNS[name]} '.join(codes)})", is_complex)
        if name == "negative":
            return Expression(f"(-{self.code})", is_complex)
        if name == "power" and isinstance(inputs[1], int) and inputs[1] > 0:
            return Expression(f"({' * '.join([self.code] * inputs[1])})", is_complex)
        if name == "absolute":
            return Expression(f"abs({self.code})", False)
        if name == "exp" or (name in _OF_REALS and not is_complex):
            return Expression(f"{name}({', '.join(codes)})", is_complex)
        raise TypeError(f"A formula of arrays cannot use {name} like this.")

    def conj(self) -> "Expression":
        return Expression(f"conj({self.code})", True) if self.is_complex else self

    @property
    def real(self) -> "Expression":
        return Expression(f"real({self.code})", False) if self.is_complex else self

    @property
    def imag(self) -> "Expression":
        return Expression(f"imag({self.code})", False) if self.is_complex else Expression.of(0)


class Formulas:
    """The kernels of the formulas that one backend has met."""

    def __init__(self, cupy: ModuleType) -> None:
        self._cupy = cupy
        self._kernels: dict[tuple[Any, ...], Any] = {}

    def __call__(self, formula: Formula, operands: tuple[Any, ...], **reduction: Any) -> Any:
        if formula.__closure__:
            raise TypeError("A formula is traced only once, so all that it uses must be among its operands.")
        flat: list[Any] = []
        key = formula.__code__, _kinds(operands, flat), bool(reduction)
        if key not in self._kernels:
            self._kernels[key] = self._kernel(formula, *key[1:])
        return self._kernels[key](*flat, **reduction)

    def _kernel(self, formula: Formula, kinds: tuple[Any, ...], sums: bool) -> Any:
        inputs: list[Expression] = []
        value = Expression.of(formula(*_traced(kinds, inputs)))
        given = ", ".join(f"{_TYPES[own.is_complex]} {own.code}" for own in inputs)
        out = f"{_TYPES[value.is_complex]} out0"
        if sums:
            parts = value.code, "a + b", "out0 = a", "0"
            return self._cupy.ReductionKernel(given, out, *parts, name="gpuicwf_summed", preamble=PREAMBLE)
        operation = f"out0 = {value.code}"
        return self._cupy.ElementwiseKernel(
            given, out, operation, name="gpuicwf_pointwise", preamble=PREAMBLE
        )


def _kinds(operands: Any, flat: list[Any]) -> Any:
    """Whether each operand is complex, nested as they are. They are appended to `flat`."""
    if isinstance(operands, list | tuple):
        return tuple(_kinds(part, flat) for part in operands)
    flat.append(float(operands) if isinstance(operands, int | np.integer) else operands)
    return operands.dtype.kind == "c" if hasattr(operands, "dtype") else isinstance(operands, complex)


def _traced(kinds: Any, inputs: list[Expression]) -> Any:
    if isinstance(kinds, tuple):
        return [_traced(part, inputs) for part in kinds]
    inputs.append(Expression(f"in{len(inputs)}", kinds))
    return inputs[-1]


def product(factors: list[Any]) -> Any:
    """The formula of a product. Unlike `math.prod`, it makes no pass to multiply by 1."""
    return functools.reduce(np.multiply, factors)


def less_product(values: Any, first: Any, second: Any) -> Any:
    return values - first * second


def over_root(values: Any, squares: Any) -> Any:
    return values / np.sqrt(squares)


def sum_of_products(terms: list[list[Any]]) -> Any:
    return functools.reduce(np.add, map(product, terms))
