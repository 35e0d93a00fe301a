import re
import warnings

import numpy as np
import pytest

import gpuicwf as gw

FINE, COARSE = (-7, 7, 32), (-7, 7, 13)


def complaint(verb, *arguments, backend="numpy", **keywords):
    """The result, and what it says of momenta."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gw.AccuracyWarning)
        result = verb(*arguments, backend=backend, **keywords)
    return result, " ".join(text for text in result.meta["warnings"] if "too coarse" in text)


@pytest.mark.parametrize("level", [0, 1, 4])
def test_the_warning_follows_the_true_error_of_an_oscillator(level):
    errors = {True: [], False: []}
    for points in range(13, 40):
        system = gw.System({"x": gw.Particle(grid=(-9, 9, points))}, "x**2/2")
        result, said = complaint(gw.eigenstates, system, level + 1, method=gw.Exact())
        errors[bool(said)].append(np.abs(result["energy"] - np.arange(level + 1) - 0.5).max())
    assert max(errors[False]) < 1e-3
    assert min(errors[True]) > 1e-5


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=8), gw.HartreeFock()], ids=lambda m: m.kind)
def test_only_the_coarse_axis_is_named_and_the_advice_works(method):
    def well(across):
        particles = {"a": gw.Particle(grid=FINE), "r": gw.Particle(grid=[across, FINE])}
        return gw.System(particles, "(a**2 + r.x**2 + r.y**2)/2 + 0.1*a*r.x")

    said = complaint(gw.eigenstates, well(COARSE), method=method)[1]
    assert re.findall(r"([\w.]+) \(probability", said) == ["r.x"]
    advised = int(re.search(r"try (\d+) points for 13", said)[1])
    assert not complaint(gw.eigenstates, well((-7, 7, advised)), method=method)[1]


def test_products_and_the_full_grid_give_identical_particles_one_probability(device):
    particle = gw.Particle(grid=COARSE)
    system = gw.System({"a": particle, "b": particle}, "(a**2 + b**2)/2", antisymmetric=[["a", "b"]])
    said = [complaint(gw.eigenstates, system, method=m, backend="cupy")[1] for m in (gw.Exact(), gw.Static())]
    assert said[0] == said[1]
    assert "of a and b (" in said[0]


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=1)], ids=lambda m: m.kind)
def test_a_gauge_changes_nothing(method):
    def said(grid, potential):
        particles = {"x": gw.Particle(grid=grid, charge=-1)}
        system = gw.System(particles, "x**2/2", vector_potential=potential)
        return complaint(gw.eigenstates, system, method=method)[1]

    # The canonical momentum is then at the grid's limit.
    assert not said(FINE, ["7 + 0.5*x"])
    assert said(COARSE, ["7 + 0.5*x"]) == said(COARSE, None) != ""


def test_a_state_between_walls_is_not_called_coarse():
    assert not complaint(
        gw.eigenstates, gw.System({"x": gw.Particle(grid=(0, 1, 40))}), 2, method=gw.Exact()
    )[1]


@pytest.mark.parametrize(
    "method",
    [gw.Exact(), gw.Relaxed(samples=2, estimate=False), gw.Hermitian(samples=4, estimate=False)],
    ids=lambda m: m.kind,
)
def test_momentum_that_is_gained_and_lost_between_reports_is_seen(method):
    def said(shift):
        particles = {"a": gw.Particle(grid=(-10, 10, 44)), "b": gw.Particle(grid=FINE)}
        start = {"a": f"exp(-(a - {shift})**2/2)", "b": {"level": 0}}
        return complaint(
            gw.evolve, gw.System(particles, "(a**2 + b**2)/2"), start, until=np.pi, method=method
        )[1]

    assert not said(2)
    assert "of a (" in said(5)
