"""Refitted products of two particles, which are the slices on a tree's one bond."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.tree.motion.solver import Course, MotionSolver
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System


class PairSolver(MotionSolver):
    """From a plain sum. Exchanges commute with H, so they wait until a state is reported.

    `report_full`, if any, is called when the course's ranks are too few.
    """

    def __init__(
        self,
        context: Context,
        system: System,
        request: Request,
        course: Course,
        start: ProductStates,
        report_full: Callable[[], None] | None,
    ) -> None:
        super().__init__(context, system.without_groups(), replace(request, start=start), course)
        self._groups, self._report_full = system.groups, report_full

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        backend, names = self._backend, list(self._system.particles)
        for states in super().evolve(schedule):
            (first, second, root), norm = states.as_tree().tensors, states.norm()
            left, weights, right = backend.xp.linalg.svd(root[0], full_matrices=False)
            slices = dict(zip(names, (left.T @ first, right @ second), strict=True))
            products, column = Products(backend, {}, slices, orthonormal=True), weights[:, None] + 0j
            if self._groups:
                products = Products.of(backend, slices, self._groups)
                column = column * (norm / ProductStates(products, column).norm()) ** 0.5
            yield ProductStates(products, column, norm)

    def _report(self, size: int, held: list[Any] | None) -> None:
        self._context.record(basis_size=self._context.facts["rank"])
        for key in ("tree", "array_bytes"):
            del self._context.facts[key]
        if held and self._report_full:
            self._report_full()
