"""`gpuicwf selftest`: every kernel and every method on the GPU against NumPy, as a report in Markdown."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpuicwf as gw
from gpuicwf.backend import Backend, environment, select_backend
from gpuicwf.backend.cases import CASES, TOLERANCE, worst_discrepancy
from gpuicwf.backend.probe import summary
from gpuicwf.cli.messages import progress_display
from gpuicwf.errors import RunError

_WELLS = "r**2/2 + R**2 - 1/sqrt((r - R)**2 + 2)"
_PACKET = {"r": "exp(-(r - 0.3)**2/2 + 0.2j*r)", "R": "exp(-2*R**2)"}
# Where rounding can tip a choice, such as a rank or a step, two runs agree only to their own accuracy.
_SAME, _ADAPTIVE = 1e-6, 1e-3


def selftest() -> None:
    print("## gpuicwf selftest\n", *(f"- {label}: {text}" for label, text in environment().items()), sep="\n")
    try:
        backend = select_backend("cupy", strict=True)
    except RunError as error:
        raise RunError(f"Nothing was checked. {error.__cause__ or error}") from error
    print("\n| check | difference from NumPy | allowed | outcome |\n| --- | --- | --- | --- |")
    checks, failed = list(_checks(backend)), 0
    with (
        progress_display() as progress,
        warnings.catch_warnings(action="ignore", category=gw.AccuracyWarning),
    ):
        for done, (name, difference, allowed) in enumerate(checks):
            progress(name, done / len(checks))
            try:
                found = difference()
                shown, outcome = f"{found:.1e}", "ok" if found <= allowed else "**FAILED**"
            except Exception as error:
                shown, outcome = "", f"**FAILED**: {summary(error).replace('|', '/')}"
            failed += outcome != "ok"
            # Row by row, since a fault of the device may end the process.
            print(f"| {name} | {shown} | {allowed:.0e} | {outcome} |", flush=True)
    print(f"\n{len(checks) - failed} of {len(checks)} checks passed.")
    if failed:
        raise RunError(
            'Some checks failed. Please report the text above, and use the backend "numpy" meanwhile.'
        )


def _checks(backend: Backend) -> Iterator[tuple[str, Callable[[], float], float]]:
    for name in CASES:
        for dtype in ("float64", "complex128"):
            yield f"kernel {name}, {dtype}", partial(worst_discrepancy, backend.xp, name, dtype), TOLERANCE
    for name, (run, allowed) in _runs().items():
        yield name, partial(_difference, run, backend), allowed


def _runs() -> dict[str, tuple[Callable[..., gw.Result], float]]:
    particles = {"r": gw.Particle((-7, 7, 24), charge=-1), "R": gw.Particle((-3, 3, 20), mass=9)}
    pair = gw.System(particles, _WELLS, field="0.1*sin(t)")
    electrons = {"e": gw.Particle((-6, 6, 20), charge=-1, count=2, statistics="electrons")}
    atom = gw.System(electrons, "sum(-2/sqrt(e**2 + 1)) + sum_pairs(1/sqrt((e - e')**2 + 1))")
    fermions = {"x": gw.Particle((-5, 5, 16), count=3, statistics="fermions")}
    trap = gw.System(fermions, "sum(x**2/2) + sum_pairs(0.2*x*x')")
    chain = gw.System({"x": gw.Particle((-5, 5, 14), count=3)}, "sum(x**2/2) + sum_neighbours(0.2*x*x')")
    displaced = {name: f"exp(-({name} - 0.3)**2/2)" for name in chain.particles}

    def levels(system: gw.System, method: Any) -> Callable[..., gw.Result]:
        return partial(gw.eigenstates, system, 2, method=method)

    def motion(method: Any, system: gw.System = pair, start: Any = _PACKET) -> Callable[..., gw.Result]:
        return partial(gw.evolve, system, start, until=0.1, densities=list(start)[:1], method=method)

    sampled = gw.Static(samples=12, estimate=False)
    return {
        "exact, levels": (levels(pair, gw.Exact()), _SAME),
        "exact, in time": (motion(gw.Exact(accuracy=1e-6)), _SAME),
        "static, sampled levels": (levels(pair, sampled), _SAME),
        "static, grown levels of fermions": (
            levels(trap, gw.Static(tolerance=1e-3, estimate=False)),
            _ADAPTIVE,
        ),
        "static, surfaces": (partial(gw.surfaces, pair, "R", (0, 1, 2), 2, method=sampled), _SAME),
        "static, spectrum": (partial(gw.spectrum, pair, 1e-2, 3, (0.5, 1.5, 5), method=sampled), _SAME),
        "tree, levels of fermions": (levels(trap, gw.Tree(tolerance=1e-3, estimate=False)), _ADAPTIVE),
        "tree, in time": (motion(gw.Tree(estimate=False), chain, displaced), _ADAPTIVE),
        "relaxed": (motion(gw.Relaxed(samples=4, estimate=False), chain, displaced), _ADAPTIVE),
        "dynamic": (motion(gw.Dynamic(samples=4, estimate=False)), _SAME),
        "hermitian": (motion(gw.Hermitian(samples=4, estimate=False)), _SAME),
        "ehrenfest": (motion(gw.Ehrenfest(samples=4, classical=["R"])), _SAME),
        "hartree-fock": (partial(gw.eigenstates, atom, method=gw.HartreeFock()), _SAME),
        "cis": (levels(atom, gw.CIS()), _SAME),
    }


def _difference(run: Callable[..., gw.Result], backend: Backend) -> float:
    found, expected = run(backend=backend), run(backend="numpy")
    return float(np.max([np.abs(found[name] - expected[name]).max() for name in expected]))
