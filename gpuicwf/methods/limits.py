"""What a method refuses, found before any heavy work."""

import contextlib
import dataclasses

from gpuicwf.backend import Backend
from gpuicwf.context import Context
from gpuicwf.methods.interface import Method, Work


class Stop(Exception):
    """Ends a call that was made only to see how it begins."""


class _ChecksOnly(Context):
    """Lets a method make its own checks, and stops it at its first piece of work."""

    demanded = 0.0

    def advance(self, share: float | None) -> None:
        raise Stop

    def require_memory(self, needed: float, what: str, fix: str) -> None:
        self.demanded = max(self.demanded, needed)
        super().require_memory(needed, what, fix)


def demanded_bytes(method: Method, backend: Backend, work: Work) -> float:
    """The memory that `method` asks for as it begins `work`. Raises the InputError of a refusal."""
    checking, request = _ChecksOnly(backend), dataclasses.replace(work.request, shared={}, carried={})
    with contextlib.suppress(Stop):
        work.begin(method.solver(checking, work.system, request))
    return checking.demanded
