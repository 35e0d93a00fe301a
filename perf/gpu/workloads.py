"""What the study runs: five methods on one family of systems, and each kernel on its own."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import gpuicwf as gw
from gpuicwf.backend import Backend

METHODS = ("sampled", "grown", "relaxed", "dynamic", "tree")
AXES = ("basis", "grid", "particles")
_LEVELS = 4
_SLICES_PER_LEVEL = 16
# For one value of `basis`, each method gets so many products, or for the tree slices on a bond.
_PRODUCTS = {"sampled": 16, "grown": 4, "relaxed": 1, "dynamic": 1, "tree": 1}


class Size(NamedTuple):
    """Each axis is swept with the other two at their first values."""

    basis: tuple[int, ...]
    grid: tuple[int, ...]
    particles: tuple[int, ...]
    until: float
    kernel_rows: int


SIZES = {
    "tiny": Size((2, 3), (16,), (2,), 0.02, 8),
    "small": Size((16, 32, 64), (48, 96, 192), (4, 6, 8), 0.25, 512),
    "large": Size((64, 128, 256, 512), (128, 256, 512, 1024), (4, 6, 8, 12), 1.0, 4096),
}


class Point(NamedTuple):
    method: str
    basis: int
    grid: int
    particles: int
    until: float

    @property
    def products(self) -> int:
        return _PRODUCTS[self.method] * self.basis

    def system(self) -> gw.System:
        """Distinguishable particles in a row of wells, with soft Coulomb repulsion between neighbours."""
        particles = {"x": gw.Particle((-6, 6, self.grid), count=self.particles)}
        return gw.System(particles, "sum(x**2/2) + sum_neighbours(1/sqrt((x - x')**2 + 1))")

    def run(self, system: gw.System, backend: Backend) -> gw.Result:
        with warnings.catch_warnings():
            # The sweep sets the size of the basis, whatever accuracy that gives.
            warnings.simplefilter("ignore", gw.AccuracyWarning)
            if self.method == "sampled":
                static = gw.Static(samples=self.products // _LEVELS, levels=_LEVELS, estimate=False)
                return gw.eigenstates(system, method=static, backend=backend)
            if self.method == "grown":
                static = gw.Static(tolerance=1e-10, max_products=self.products, estimate=False)
                return gw.eigenstates(system, method=static, backend=backend)
            if self.method == "tree":
                tree = gw.Tree(tolerance=1e-10, max_rank=self.basis, estimate=False)
                return gw.eigenstates(
                    system, max(1, self.basis // _SLICES_PER_LEVEL), method=tree, backend=backend
                )
            moving = (gw.Relaxed if self.method == "relaxed" else gw.Dynamic)(
                samples=self.products, estimate=False
            )
            start = {
                name: f"exp(-({name} - {(-1) ** k / 2})**2/2)" for k, name in enumerate(system.particles)
            }
            return gw.evolve(
                system, start, until=self.until, observe={"first": "x1"}, method=moving, backend=backend
            )


def sweep(size: Size, method: str, axis: str) -> Iterator[Point]:
    first = {name: getattr(size, name)[0] for name in AXES}
    for value in getattr(size, axis):
        point = Point(method, until=size.until, **(first | {axis: value}))
        # Among four particles, no node of a tree has three large bonds, and so none has much arithmetic.
        yield point._replace(particles=point.particles + 2) if method == "tree" else point


def kernel_sizes(rows: int) -> dict[str, tuple[Any, ...]]:
    """Arguments for the builders in `gpuicwf.backend.cases`, at about `rows` samples or products."""
    points, block = min(rows, 512), min(rows, 384)
    return {
        "conditional_potentials": (rows, points, 32, 1),
        "conditional_phase": (rows, points, 32, 0.1),
        "bohmian_velocity": (rows, (points,)),
        "lowest_eigenpairs": (rows // 4, min(rows, 32), 4),
        "overlap_tile": (rows, block, (24,) * 4),
        "coupling_tile": (rows, block, 16, (24, 24), True),
        "minors": (4, 16 * rows, 2, -1),
        "pivoted_cholesky": (block, block // 2),
        "downdate_diagonal": (4 * rows, block),
        "unit_rows": (4 * rows, points, True),
        "gather_rows": (4 * rows, rows, block, 4),
        "whiten": (rows, "F"),
    }
