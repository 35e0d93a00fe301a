"""Whole solvers on the CuPy backend, with the real kernels executing, against NumPy."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.backend.cases import CASES
from gpuicwf.methods.moving import gates
from gpuicwf.methods.moving.bohmian import RungeKutta
from gpuicwf.methods.moving.stepper import GaussStepper
from gpuicwf.methods.tree.motion import tours

PARTICLES = {"r": gw.Particle(grid=(-7, 7, 24), charge=-1), "R": gw.Particle(grid=(-3, 3, 20), mass=9)}
SYSTEM = gw.System(
    PARTICLES, "r**2/2 + R**2 + 0.1*R**3/(1 + R**2) - 1/sqrt((r - R)**2 + 2)", field="0.1*sin(t)"
)
PLANE = gw.System(
    {"r": gw.Particle(grid=[(-6, 6, 26)] * 2), "s": gw.Particle(grid=(-6, 6, 16))},
    "(r.x**2 + 1.3*r.y**2 + s**2)/2 + 0.3*r.x*s",
)
PACKET = {"r": "exp(-(r - 0.3)**2/2 + 0.2j*r)", "R": {"level": 0}}

VERBS = {
    "eigenstates": lambda **k: gw.eigenstates(SYSTEM, 3, observe={"d": "abs(r - R)"}, **k),
    "plane": lambda **k: gw.eigenstates(PLANE, 2, **k),
    "surfaces": lambda **k: gw.surfaces(SYSTEM, "R", (0, 1, 2), 2, **k),
    "spectrum": lambda **k: gw.spectrum(SYSTEM, 1e-2, 3, (0.5, 1.5, 5), **k),
    "ground": lambda **k: gw.evolve(SYSTEM, until=1, observe={"x": "r"}, **k),
    "packet": lambda **k: gw.evolve(SYSTEM, PACKET, until=1, densities=["r"], **k),
}
METHODS = {
    "fast": gw.Static(samples=12, estimate=False),
    "paper": gw.Static(samples=12, estimate=False, route="paper", products="paper"),
    "exact": gw.Exact(accuracy=1e-4),
}
MOVING = {
    "relaxed": gw.Relaxed(samples=4, estimate=False),
    "tolerance": gw.Relaxed(tolerance=3e-2),
    "dynamic": gw.Dynamic(samples=4, estimate=False),
    "paper": gw.Dynamic(samples=3, route="paper", estimate=False),
    "hermitian": gw.Hermitian(samples=4, estimate=False),
}
ALIKE = gw.Particle(grid=(-6, 6, 16))
TRIO = gw.System(
    dict.fromkeys("abc", ALIKE),
    "(a**2 + b**2 + c**2)/2 + 0.2*(a*b + b*c + a*c) + 0.1*sin(a)*sin(b)*sin(c)",
    antisymmetric=[list("abc")],
)
MAGNETIC = gw.System(
    {"r": gw.Particle(grid=[(-5, 5, 14)] * 2, charge=1), "s": gw.Particle(grid=(-8, 8, 20), absorber=3)},
    "(r.x**2 + r.y**2 + s**2)/2 + 0.3*r.x*s",
    vector_potential=["-y/4", "x/4"],
)
FLAT = {"r": "exp(-(r.x - 0.4)**2/2 - r.y**2)", "s": "exp(-s**2/2 + 1j*s)"}
MOTIONS = {
    "driven": (SYSTEM, PACKET),
    "plane": (PLANE, FLAT),
    "magnetic": (MAGNETIC, FLAT),
    "fermions": (TRIO, {name: f"exp(-({name} - {1.5 * (k - 1)})**2/2)" for k, name in enumerate("abc")}),
}


def move(motion, method, until=0.05, **options):
    system, start = MOTIONS[motion]
    return gw.evolve(system, start, until=until, densities=list(start), method=method, **options)


def assert_same(result, expected, bound=1e-7):
    assert (result.backend, expected.backend) == ("cupy", "numpy")
    for name in expected:
        assert result[name] == pytest.approx(expected[name], abs=bound), name


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("verb", VERBS)
def test_a_solver_gives_the_same_numbers_on_both_backends(device, verb, method):
    run = VERBS[verb]
    assert_same(
        run(method=METHODS[method], backend="cupy", strict=True), run(method=METHODS[method], backend="numpy")
    )


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("method", MOVING)
@pytest.mark.parametrize("motion", MOTIONS)
def test_a_moving_basis_gives_the_same_numbers_on_both_backends(device, motion, method):
    found, expected = (move(motion, MOVING[method], backend=name, strict=True) for name in ("cupy", "numpy"))
    # Three particles' spare products are fitted to almost nothing: rounding alone moves the result by 3e-6.
    assert_same(found, expected, 1e-4 if (motion, method) == ("fermions", "tolerance") else 1e-7)


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_a_truncated_gate_gives_the_same_numbers_on_both_backends(device, monkeypatch):
    monkeypatch.setattr(gates, "_FEW_FACTORS", 1)
    system = gw.System(dict.fromkeys("ab", gw.Particle(grid=[(-6, 6, 33)] * 2)), "1/sqrt((a.x - b.x)**2 + 1)")
    start = {"a": "exp(-(a.x - 1)**2 - a.y**2)", "b": "exp(-b.x**2 - b.y**2)"}
    asked = {"until": 0.2, "densities": ["a"], "method": gw.Dynamic(samples=4, estimate=False)}
    found, expected = (gw.evolve(system, start, **asked, backend=name) for name in ("cupy", "numpy"))
    # This gate is applied in single precision.
    assert found.density_a == pytest.approx(expected.density_a, abs=1e-5)


def test_long_lines_in_single_precision_follow_the_normal_modes(device, monkeypatch):
    precisions, flow = set(), tours.lanczos
    monkeypatch.setattr(tours, "lanczos", lambda *parts: precisions.add(parts[2].dtype.name) or flow(*parts))
    monkeypatch.setattr(tours, "_LARGE_FLOW", 0)
    system = gw.System(dict.fromkeys("ab", gw.Particle(grid=(-8, 8, 420))), "(a**2 + b**2 + a*b)/2")
    start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2)"}
    asked = {"until": 1, "observe": {"a": "a"}, "method": gw.Relaxed(samples=40, estimate=False)}
    found, expected = (gw.evolve(system, start, **asked, backend=name) for name in ("cupy", "numpy"))
    assert found["a"] == pytest.approx(expected["a"], abs=1e-4)
    modes = np.cos(np.outer(found["time"], np.sqrt([0.5, 1.5])))
    assert found["a"] == pytest.approx(modes.mean(axis=1), abs=2e-3)
    assert "complex64" in precisions


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("method", MOVING)
def test_no_array_leaves_the_device_within_a_step(standin, monkeypatch, method):
    backend = select_backend("cupy", strict=True)
    # A kernel's first launch is checked on the host.
    # Two relaxed particles move as a tree.
    motion = "fermions" if method in ("relaxed", "tolerance") else "driven"
    move(motion, MOVING[method], 0.01, backend=backend)
    stepper, excess = RungeKutta if method == "paper" else GaussStepper, []
    run = stepper.run

    def watched(*arguments):
        standin.reset()
        for time in run(*arguments):
            # A gate of three particles is prepared in a run's first step.
            if motion == "driven" or arguments[0].steps > 1:
                excess.append(standin.download_bytes - 8 * standin.downloads)
            yield time
            standin.reset()

    monkeypatch.setattr(stepper, "run", watched)
    move(motion, MOVING[method], 0.01, backend=backend)
    assert excess
    assert max(excess) <= 0


def test_the_iterative_eigensolver_gives_the_same_numbers_on_both_backends(device):
    system = gw.models.oscillator_chain(6)
    method = gw.Static(samples=250, levels=2, estimate=False)
    result = gw.eigenstates(system, method=method, backend="cupy", strict=True)
    assert result.meta["rank"] > 400
    assert_same(result, gw.eigenstates(system, method=method, backend="numpy"))


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_the_solvers_launch_every_kernel(standin):
    backend = select_backend("cupy", strict=True)
    # The first pass launches each kernel for its own check, which must not count.
    for _ in range(2):
        standin.reset()
        for method in METHODS.values():
            VERBS["ground"](method=method, backend=backend)
        gw.eigenstates(TRIO, method=METHODS["fast"], backend=backend)
        gw.eigenstates(TRIO, method=gw.Tree(tolerance=1e-2), backend=backend)
        move("driven", MOVING["dynamic"], backend=backend)
    assert set(standin.launches) == set(CASES)
