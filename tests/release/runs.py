"""Small runs of every verb and method, in the public interface alone.

The stored checkpoints know their run by a digest, so a run here is never changed. Add another.
"""

import json
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

import gpuicwf as gw
from gpuicwf.jobs import run_job
from tests import problems

DATA = Path(__file__).parents[1] / "data"
# What each release has left, from `tests.release.record`.
RELEASES = {
    folder.name: json.loads((folder / "surface.json").read_text(encoding="utf-8"))
    for folder in sorted(DATA.glob("release-*"))
}
PACKETS = {"x0": "exp(-(x0 - 1)**2/2)", "x1": "exp(-x1**2/2)"}


def pair():
    return problems.oscillators(points=20, field="0.2*sin(2*t)*(t > 0.3)*(t < 0.4)")


def molecule():
    light, heavy = gw.Particle(grid=(-6, 6, 16), charge=-1), gw.Particle(grid=(-1, 1, 20), mass=200)
    return gw.System({"r": light, "R": heavy}, "r**2/2 + R**2 + 0.3*r*R", field="0.1*sin(t)*(t < 0.5)")


def trio():
    fermions = gw.Particle(grid=(-5, 5, 14), count=2, statistics="fermions")
    particles = {"e": fermions, "y": gw.Particle(grid=(-5, 5, 14))}
    return gw.System(particles, "sum(e**2)/2 + y**2/2 + 0.3*sum(exp(-(e - y)**2))")


def evolving(method, system=pair, initial=PACKETS, **more):
    def run(**how):
        made = system()
        first = next(iter(made.particles))
        task = {"until": 0.75, "every": 0.25, "observe": {"mean": first}, "densities": [first]}
        return gw.evolve(made, initial, method=method, **task, **more, **how)

    return run


def absorbing(method, system=pair):
    return lambda **how: gw.spectrum(system(), 1e-2, 1.5, (0.5, 2, 4), method=method, **how)


def lowest(method, system=trio, count=2):
    return lambda **how: gw.eigenstates(system(), count, observe={"y2": "y**2"}, method=method, **how)


def surface(method):
    return lambda **how: gw.surfaces(trio(), "y", (0, 1, 3), observe={"x": "e1**2"}, method=method, **how)


WHOLE = {"autocorrelation": True, "keep": True}
RUNS = {
    "eigenstates grown": lowest(gw.Static(tolerance=1e-3)),
    "eigenstates sampled": lowest(gw.Static(samples=8)),
    "eigenstates exact": lowest(gw.Exact()),
    "surfaces grown": surface(gw.Static(tolerance=1e-3)),
    "surfaces cis": surface(gw.CIS()),
    "spectrum grown": absorbing(gw.Static(tolerance=1e-3)),
    "spectrum contracted": absorbing(gw.Static(tolerance=1e-3), molecule),
    "spectrum exact": absorbing(gw.Exact(accuracy=1e-3)),
    "spectrum hartree-fock": absorbing(gw.HartreeFock()),
    "evolve grown": evolving(gw.Static(tolerance=1e-2), initial="ground", **WHOLE),
    "evolve contracted": evolving(gw.Static(tolerance=1e-2), molecule, "ground", **WHOLE),
    "evolve sampled": evolving(gw.Static(samples=8), initial="ground", **WHOLE),
    "evolve paper": evolving(gw.Static(samples=8, route="paper"), **WHOLE),
    "evolve exact": evolving(gw.Exact(), **WHOLE),
    "evolve relaxed": evolving(gw.Relaxed(samples=4), initial="ground", **WHOLE),
    "evolve to a tolerance": evolving(gw.Relaxed(tolerance=1e-3)),
    "evolve three": evolving(
        gw.Relaxed(samples=3, estimate=False),
        trio,
        {"e1": "exp(-e1**2)", "e2": "e2*exp(-e2**2)", "y": "exp(-y**2)"},
    ),
    "evolve dynamic": evolving(gw.Dynamic(samples=6), trajectories=True),
    "evolve runge-kutta": evolving(gw.Dynamic(samples=2, route="paper", estimate=False), step=0.1),
    "evolve hermitian": evolving(gw.Hermitian(samples=6), trajectories=True),
    "evolve hartree-fock": evolving(gw.HartreeFock(accuracy=1e-3), **WHOLE),
    "evolve ehrenfest": evolving(gw.Ehrenfest(samples=3), molecule, "ground", trajectories=True),
}


def assorted():
    """With each kind of input that a digest reads: units, a table, an array, a callable, a guess and A."""
    light = gw.Particle(grid=[(-4, 4, 10), (-4, 4, 9)], charge=-1, guess="r.x**2 < 4")
    other = gw.Particle(grid=(-4, 4, 16), mass="0.001 amu", absorber=1.2)
    return gw.System(
        {"r": light, "z": other},
        ["(r.x**2 + r.y**2)/2 + well(z) + depth*wave(z)*r.x", {"z": np.arange(16) / 64}, {"z": np.cos}, 0.25],
        field=["0.1*sin(t)", 0],
        vector_potential=[0, 0.5],
        parameters={"depth": "2 eV", "well": {"file": "well.csv"}, "wave": np.sin},
    )


def planar(**how):
    start = {"r": "exp(-(r.x - 1)**2/2 - r.y**2/2)", "z": {"level": 0}}
    task = {"until": 0.5, "populations": {"of": "z", "count": 2}, "densities": ["r", ["r", "z"]]}
    with chdir(DATA):
        system = assorted()
    return gw.evolve(system, start, method=gw.Relaxed(samples=3, estimate=False), **task, **how)


MORE = {"evolve assorted": planar, "job": partial(run_job, DATA / "swing.toml")}
ENSEMBLES = {
    "repeats": partial(evolving(gw.Hermitian(samples=4, estimate=False)), repeats=3, members=True),
    "scan": partial(gw.scan, gw.eigenstates, trio(), {"samples": [4, 6, 8]}, method=gw.Static(samples=4)),
    "comparison": partial(
        gw.compare,
        gw.spectrum,
        pair(),
        ["exact", "hartree-fock"],
        kick=0.01,
        until=1.5,
        frequencies=(0.5, 2, 4),
    ),
    "job scan": partial(run_job, DATA / "swing.toml", ["scan.shift=[0.5, 1, 1.5]"]),
}
