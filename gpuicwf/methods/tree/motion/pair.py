"""Two particles in a leaf each, whose state is reported as its Schmidt products."""

from collections.abc import Iterator

from gpuicwf.context import Context
from gpuicwf.methods.interface import Request
from gpuicwf.methods.schedule import Schedule
from gpuicwf.methods.tree.motion.solver import Course, MotionSolver
from gpuicwf.states.interface import States
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System


class PairSolver(MotionSolver):
    """From a given start. Exchanges commute with H, so they wait until a state is reported."""

    def __init__(self, context: Context, system: System, request: Request, course: Course) -> None:
        super().__init__(context, system.without_groups(), request, course)
        self._groups = system.groups

    def evolve(self, schedule: Schedule) -> Iterator[States]:
        backend, names = self._backend, list(self._system.particles)
        for states in super().evolve(schedule):
            (first, second, root), norm = states.as_tree().tensors, states.norm()
            left, weights, right = backend.linalg.svd(root[0], full_matrices=False)
            slices = dict(zip(names, (left.T @ first, right @ second), strict=True))
            products, column = Products(backend, {}, slices, orthonormal=True), weights[:, None] + 0j
            if self._groups:
                # As a user would have to give it.
                self._context.facts["tree"] = names[:1]
                products = Products.of(backend, slices, self._groups)
                column = column * (norm / ProductStates(products, column).norm()) ** 0.5
            yield ProductStates(products, column, norm)
