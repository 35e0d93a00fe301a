"""Factorisations that raise when they fail, on either device."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

# Runs a piece of work, and perhaps again.
Attempt = Callable[[Callable[[], Any]], Any]


def checked_linalg(xp: ModuleType, attempt: Attempt = lambda work: work()) -> Any:
    """The namespace `xp.linalg`, with NumPy's habit of raising a LinAlgError."""
    return np.linalg if xp is np else _Checked(xp.linalg, attempt)


def checked(function: Callable[..., Any], attempt: Attempt, *arguments: Any, **keywords: Any) -> Any:
    from cupyx import errstate

    # Outside this state CuPy silently returns a half-finished result.
    with errstate(linalg="raise"):
        return attempt(functools.partial(function, *arguments, **keywords))


class _Checked:
    def __init__(self, linalg: ModuleType, attempt: Attempt) -> None:
        self._linalg, self._attempt = linalg, attempt

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(checked, getattr(self._linalg, name), self._attempt)
