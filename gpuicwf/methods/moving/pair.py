"""Refitted products of two particles, which are the slices on a tree's one bond."""

from collections.abc import Callable
from typing import Any

from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from gpuicwf.methods.tree.motion.pair import PairSolver
from gpuicwf.methods.tree.motion.solver import Course
from gpuicwf.system.system import System


class RelaxedPair(PairSolver):
    """`report_full`, if any, is called when the course's ranks are too few."""

    def __init__(
        self,
        context: Context,
        system: System,
        request: Request,
        course: Course,
        report_full: Callable[[], None] | None,
    ) -> None:
        super().__init__(context, system, request, course)
        self._report_full = report_full

    def _report(self, size: int, held: list[Any] | None) -> None:
        self._context.record(basis_size=self._context.facts["rank"])
        for key in ("tree", "array_bytes"):
            del self._context.facts[key]
        if held and self._report_full:
            self._report_full()
