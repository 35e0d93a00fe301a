"""The exact method in time: against a plain split operator, and on steps, walls and identical particles."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpuicwf as gw
from perf.ratios.timing import clock

_POINTS, _REACH, _UNTIL = 512, 100, 320
_ATOM, _PULSE = "-1/sqrt(x**2 + 2)", f"sin(pi*t/{_UNTIL})**2 * sin(0.1*t)"
# Without an absorber the field is weaker, so that little reaches the ends, where the two grids differ.
_FIELDS = {25: 0.08, 0: 0.02}
_ERRORS = (1e-3, 1e-4, 1e-5)
_ACCURACIES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)
_REPEATS = 3


def report() -> None:
    warnings.simplefilter("ignore", gw.AccuracyWarning)
    print("| absorber | reports | error | split operator, s | its dt | `exact`, s | its accuracy | ratio |")
    print("| --- " * 8 + "|")
    for absorber in _FIELDS:
        for every in (20, 0.25):
            _laser(absorber, every)
    print("\n| job | points | seconds | steps | estimate |\n" + "| --- " * 5 + "|")
    for name, (system, start, until) in _jobs().items():
        result, seconds = _timed(
            partial(gw.evolve, system, start, until=until, method=gw.Exact(estimate=False)), 1
        )
        meta, error = result.meta, result.meta["error_estimate"]["state"]
        print(
            f"| {name} | {meta['basis_size']} | {seconds:.2g} | {meta['steps']} | {error:.0e} |", flush=True
        )


def split_operator(
    particle: gw.Particle, psi: np.ndarray, field: float, every: float, steps: int
) -> np.ndarray:
    """⟨x⟩ at each report, by Strang's splitting with so many `steps` between two."""
    x, dt = particle.grid.axes[0].points, every / steps
    potential, dipoles = -1 / np.sqrt(x**2 + 2) - 1j * particle.damping(), [abs(psi) ** 2 @ x]
    drift = np.exp(-0.5j * dt * (2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])) ** 2)
    for step in range(round(_UNTIL / dt)):
        t = (step + 0.5) * dt
        kick = np.exp(
            -0.5j * dt * (potential + field * math.sin(math.pi * t / _UNTIL) ** 2 * math.sin(0.1 * t) * x)
        )
        psi = kick * np.fft.ifft(drift * np.fft.fft(kick * psi))
        if (step + 1) % steps == 0:
            dipoles.append(abs(psi) ** 2 @ x)
    return np.array(dipoles)


def _laser(absorber: float, every: float) -> None:
    """Each side takes its cheapest setting for the largest error in ⟨x⟩. Only ours has to find its start."""
    particle, field = (
        gw.Particle(grid=(-_REACH, _REACH, _POINTS), charge=-1, absorber=absorber),
        _FIELDS[int(absorber)],
    )
    axis = particle.grid.axes[0]
    ground = np.linalg.eigh(axis.kinetic(1) - np.diag(1 / np.sqrt(axis.points**2 + 2)))[1][:, 0] + 0j

    def ours(accuracy: float) -> np.ndarray:
        system = gw.System({"x": particle}, _ATOM, field=f"{field} * {_PULSE}")
        method = gw.Exact(accuracy=accuracy, estimate=False)
        return gw.evolve(system, until=_UNTIL, every=every, observe={"mean": "x"}, method=method).mean

    theirs, truth, accuracies = (
        partial(split_operator, particle, ground, field, every),
        ours(1e-7),
        list(_ACCURACIES),
    )
    # Their error falls as dt², which gives the step that just reaches each error.
    tried = math.ceil(every / 0.05)
    size = np.abs(theirs(tried) - truth).max()
    for error in _ERRORS:
        steps = math.ceil(tried * math.sqrt(size / error))
        found, their_seconds = _timed(partial(theirs, steps), _REPEATS if error > 1e-4 else 1)
        reached = float(np.abs(found - truth).max())
        while len(accuracies) > 1 and np.abs(ours(accuracies[0]) - truth).max() > reached:
            del accuracies[0]
        seconds = _timed(partial(ours, accuracies[0]), _REPEATS)[1]
        print(
            f"| {'yes' if absorber else 'no'} | {len(truth)} | {reached:.0e} | {their_seconds:.2f} "
            f"| {every / steps:.2g} | {seconds:.2f} | {accuracies[0]:g} | {their_seconds / seconds:.1f} |",
            flush=True,
        )


def _jobs() -> dict[str, tuple[gw.System, Any, float]]:
    def line(points: int, reach: float, potential: str, absorber: float = 0, **more: Any) -> gw.System:
        particle = gw.Particle(grid=(-reach, reach, points), charge=-1, absorber=absorber)
        return gw.System({"x": particle}, potential, **more)

    def plane(potential: str, **more: Any) -> gw.System:
        return gw.System({"r": gw.Particle(grid=[(-10, 10, 96)] * 2, charge=-1)}, potential, **more)

    field, step, packet = "0.05*sin(0.8*t)", "2*(abs(x) < 1)", {"x": "exp(-(x + 25)**2/64 + 1.5j*x)"}
    jobs = {}
    for points in (641, 1500, 5000):
        jobs[f"barrier on {points}"] = line(points, 80, step), packet, 32.0
        jobs[f"barrier on {points}, field"] = line(points, 80, step, field=field), packet, 32.0
        jobs[f"barrier on {points}, absorber"] = line(points, 80, step, 15), packet, 32.0
    near, round_ = {"x": "exp(-x**2 + 2j*x)"}, {"r": "exp(-(r.x + 2)**2 - r.y**2 + 2j*r.x)"}
    for name, potential in {"oscillator": "x**2/2", "box": "1e12*(abs(x) > 4.5)"}.items():
        jobs[name] = line(300, 7, potential), near, 20.0
        jobs[f"{name}, field"] = line(300, 7, potential, field=field), near, 20.0
    shapes = {"disc": "2*(r.x**2 + r.y**2 < 1)", "billiard": "1e12*(r.x**2 + r.y**2 > 49)"}
    for name, potential in shapes.items():
        jobs[name] = plane(potential), round_, 4.0
        jobs[f"{name}, field"] = plane(potential, field=[field, "0"]), round_, 4.0
    bosons = {"x": gw.Particle(grid=(-6, 6, 28), count=3, statistics="bosons")}
    springs = gw.System(bosons, "sum(x**2/2) + sum_pairs((x - x')**2)/4")
    return jobs | {
        "quench of three bosons": (springs, {f"x{k}": f"exp(-x{k}**2/2)" for k in (1, 2, 3)}, 10.0)
    }


def _timed(work: Callable[[], Any], repeats: int) -> tuple[Any, float]:
    """The result, and the median of the seconds."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return result, float(np.median(seconds))
