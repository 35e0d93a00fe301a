"""A digest of everything that decides a run's numbers, the same in every process."""

import dataclasses
import functools
import hashlib
import inspect
import os
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gpuicwf.formula.callables import NamedFunction
from gpuicwf.methods.interface import Method
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))


# The name and the parts that stand for a value, or None to take it as it is.
View = Callable[[Any], tuple[str, Any] | None]


def as_given(value: Any) -> tuple[str, Any] | None:
    """The project's own objects by what the user gave, so that a digest outlasts changes to their code."""
    if isinstance(value, System | Particle):
        return "description", [value.describe()]
    if isinstance(value, Method):
        # Without the defaults, a later release can add settings.
        return value.kind, sorted(chosen(type(value), value.settings()).items())
    return ("str", None) if isinstance(value, str) else None


def chosen(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that differ from the function's defaults."""
    defaults = {name: repr(p.default) for name, p in inspect.signature(function).parameters.items()}
    return {name: value for name, value in arguments.items() if repr(value) != defaults.get(name)}


def fingerprint(value: Any, view: View = as_given) -> str:
    """Arrays count by their content. A user's function counts by its code and the values that it reads."""
    return _digest(value, view, ()).hex()


def _digest(value: Any, view: View, inside: tuple[int, ...]) -> bytes:
    if id(value) in inside:
        return b"again"
    inside = (*inside, id(value))
    name, parts = view(value) or (type(value).__name__, None)
    total = hashlib.sha256(name.encode())
    if isinstance(value, _PLAIN):
        total.update(repr(value).encode())
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        total.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif isinstance(value, set | frozenset):
        total.update(b"".join(sorted(_digest(item, view, inside) for item in value)))
    else:
        for part in _parts(value) if parts is None else parts:
            total.update(_digest(part, view, inside))
    return total.digest()


def _parts(value: Any) -> Iterator[Any]:
    if (
        isinstance(value, NamedFunction)
        and isinstance(value.description, dict)
        and "sha256" in value.description
    ):
        # A table is the same from whichever folder its job is read.
        yield from (value.name, value.description)
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple | np.ndarray):
        yield from value
    elif isinstance(value, os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, types.FunctionType):
        yield from _of_function(value)
    elif isinstance(value, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        yield value.__name__
    else:
        yield from _of_object(value)


def _of_function(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    yield from (function.__defaults__, function.__kwdefaults__)
    if _is_installed(function.__module__):
        yield function.__qualname__
        return
    yield function.__code__
    names = sorted(_names(function.__code__))
    for found in (function.__globals__[name] for name in names if name in function.__globals__):
        yield found
        # As in `settings.depth`.
        if isinstance(found, type | types.ModuleType) and not _is_installed(_home(found)):
            yield [vars(found)[name] for name in names if name in vars(found)]


def _of_object(value: Any) -> Iterator[Any]:
    kind = type(value)
    if dataclasses.is_dataclass(value):
        yield [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        state = None
        with suppress(TypeError):  # an open file, say
            state = value.__getstate__()
        cached = [name for name in dir(kind) if isinstance(getattr(kind, name), functools.cached_property)]
        yield {k: v for k, v in state.items() if k not in cached} if isinstance(state, dict) else state
    if not _is_installed(kind.__module__):
        yield [item for item in vars(kind).values() if isinstance(item, (types.FunctionType, int, float))]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _home(value: type | types.ModuleType) -> str:
    return value.__module__ if isinstance(value, type) else value.__name__


def _is_installed(module: str | None) -> bool:
    """Library code is known by its name: its globals hold caches that differ from run to run."""
    package = (module or "").partition(".")[0]
    if package == "gpuicwf" or package in sys.stdlib_module_names:
        return True
    return "-packages" in (getattr(sys.modules.get(package), "__file__", None) or "")
