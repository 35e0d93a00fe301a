"""The methods' limits, checked before any heavy work: first on the system alone, then on the request."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable

from gpuicwf.backend import Backend
from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import Context, require_memory
from gpuicwf.errors import InputError
from gpuicwf.methods.interface import Method, Request, Work
from gpuicwf.states.lowdin import check_permanents
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.gauss import OscillatorAxis
from gpuicwf.system.groups import dimension_of
from gpuicwf.system.system import System

# No machine holds the some thirty arrays of a larger grid.
_MOST_POINTS = 2**33
# A ground state has at least so many products: without couplings, and with them.
_GROUND_PRODUCTS = (4, 200)
# Minors are formed for at least so many pairs of products at once.
_LEAST_TILE = 16
MOST_COUNTED = 10**200


class Stop(Exception):
    """Ends a call that was made only to see how it begins."""


def joint_points(system: System) -> int:
    """The size of the product of all grids, or `MOST_COUNTED` if it is larger."""
    sizes = (particle.grid.size for particle in itertools.islice(system.particles.values(), 700))
    return min(math.prod(sizes), MOST_COUNTED)


def _permanents(verb: str, system: System) -> None:
    check_permanents(system.groups)


def _full_grid(verb: str, system: System) -> None:
    # A surface's limit is on what it leaves unclamped.
    if (verb != "surfaces" or system.is_clamped) and (points := joint_points(system)) > _MOST_POINTS:
        what = f"The exact method on {points:.3g} grid points"
        require_memory(240.0 * points, free_host_bytes(), what, "Use fewer points.")


def _written_sums(verb: str, system: System) -> None:
    system.write_out()


def _exclusion(verb: str, system: System) -> None:
    for names, sign in system.groups:
        if sign < 0 and len(names) > (points := system.particles[names[0]].grid.size):
            raise InputError(
                f"The {len(names)} fermions {names[0]} to {names[-1]} outnumber their grid's {points} "
                "points. Use more points."
            )


def _count(method: Method, backend: Backend, system: System, request: Request) -> None:
    dimension = dimension_of(system.particles, system.groups)
    if request.count > dimension:
        symmetry = " with the exchange symmetry of the identical particles" * bool(system.groups)
        raise InputError(
            f"{request.count} states were asked for, and the grids hold only {dimension}{symmetry}. "
            "Lower count, or use more points."
        )


def _minors(method: Method, backend: Backend, system: System, request: Request) -> None:
    """A pair term within a group of n needs a minor for each pair of members in the bra and in the ket."""
    largest = max((len(group.names) for group in system.groups), default=0)
    if largest > 2 and (system.potential.pairs or system.potential.products):
        what = f"A product of {largest} interacting identical particles"
        needed = 8.0 * 4 * _LEAST_TILE * math.comb(largest, 2) ** 2
        require_memory(needed, backend.free_bytes(), what, "Use fewer particles.")


def _written_out(method: Method, backend: Backend, system: System, request: Request) -> None:
    """A moving basis begins with a product for each of the start's, and each exchange of the particles."""
    start, exchanges = request.start, math.prod(math.factorial(min(len(g.names), 50)) for g in system.groups)
    if start is None:
        products = _GROUND_PRODUCTS[
            exchanges > 1 and bool(system.potential.pairs or system.potential.products)
        ]
    elif (products := len(start.products)) == 1 and method.kind == "relaxed" and not system.absorbers:
        return
    count, width = (
        products * float(min(exchanges, 10**200)),
        sum(p.grid.size for p in system.particles.values()),
    )
    what = f"Writing out the exchanges of the identical particles, in {count:.3g} products,"
    fix = 'Use the method "static", or "relaxed" from one product and without an absorber.'
    require_memory(48.0 * count * width * (exchanges > 1), backend.free_bytes(), what, fix)


def _kept_grids(method: Method, backend: Backend, system: System, request: Request) -> None:
    needed, what = 16.0 * request.kept * joint_points(system), f"Keeping {request.kept} states"
    require_memory(needed, backend.free_bytes(), what, "Raise `every`, or leave out `keep`.")


_MOVING = ("dynamic", "relaxed", "hermitian")
_IN_PRODUCTS = ("static", *_MOVING, "hartree-fock", "cis")
# Each limit, and the kinds of method that it binds. The others count their own states.
_OF_SYSTEM: dict[Callable[[str, System], None], tuple[str, ...]] = {
    _exclusion: (*_IN_PRODUCTS, "ehrenfest", "tree"),
    _permanents: _IN_PRODUCTS,
    _full_grid: ("exact",),
    _written_sums: (*_IN_PRODUCTS, "ehrenfest", "exact"),
}
_OF_REQUEST: dict[Callable[[Method, Backend, System, Request], None], tuple[str, ...]] = {
    _count: ("auto", "static", "tree"),
    _minors: ("static",),
    _written_out: _MOVING,
    _kept_grids: ("exact",),
}


def replaced_oscillators(method: Method, system: System) -> list[str]:
    """The particles whose oscillator grids the method needs as even points."""
    return [
        name
        for name in method.on_even_grids(system)
        if any(isinstance(axis, OscillatorAxis) for axis in system.particles[name].grid.axes)
    ]


def unsupported(method: Method, verb: str, system: System) -> str | None:
    """What `method` lacks for `verb` on a system of this sort, whatever its size."""
    if verb not in method.verbs:
        return f"The method {method.kind!r} cannot do {verb}."
    features = system.features(verb)
    lacking = [text for feature, text in features.items() if feature not in method.supports(verb)]
    for name in replaced_oscillators(method, system) if "absorber" in features else ():
        # Even points reach further, and the absorber would move out with their ends.
        if system.particles[name].absorber:
            lacking.append(f"an absorber on the oscillator grid of {name}")
    return f"The method {method.kind!r} cannot do {verb} with {' and '.join(lacking)}." if lacking else None


def refusal(method: Method, verb: str, system: System) -> str | None:
    """Why `method` cannot do `verb` on `system`, if it cannot. The potential is not tabulated."""
    if lacking := unsupported(method, verb, system):
        return lacking
    try:
        for check, kinds in _OF_SYSTEM.items():
            if method.kind in kinds:
                check(verb, system)
        method.check(verb, system)
    except InputError as error:
        return str(error)
    return None


def check_request(method: Method, backend: Backend, system: System, request: Request) -> None:
    """Raise the InputError of a limit that `request` exceeds."""
    for check, kinds in _OF_REQUEST.items():
        if method.kind in kinds:
            check(method, backend, system, request)


class _ChecksOnly(Context):
    """Lets a method make its own checks, and stops it at its first piece of work."""

    demanded = 0.0

    def advance(self, share: float | None) -> None:
        raise Stop

    def require_memory(self, needed: float, what: str, fix: str) -> None:
        self.demanded = max(self.demanded, needed)
        super().require_memory(needed, what, fix)


def demanded_bytes(method: Method, backend: Backend, work: Work) -> float:
    """The memory that `method` asks for as it begins `work`. Raises the InputError of any refusal."""
    checking, request = _ChecksOnly(backend), dataclasses.replace(work.request, shared={}, carried={})
    check_request(method, backend, work.system, request)
    with contextlib.suppress(Stop):
        work.begin(method.solver(checking, work.system, request))
    return checking.demanded


def check_start(method: Method, backend: Backend, system: System, request: Request, is_given: bool) -> None:
    """Raise what `method` refuses from any start that `is_given`, before that start is worked out."""
    if is_given:
        ones = {name: backend.xp.ones((1, particle.grid.size)) for name, particle in system.particles.items()}
        request = dataclasses.replace(request, start=ProductStates.of(backend, ones, backend.xp.ones(1)))
    demanded_bytes(method, backend, Work(system, request, threshold=None, rate=1.0))
