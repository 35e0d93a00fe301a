"""The benchmarks' baseline solves the problems that it is timed on."""

from itertools import pairwise

import numpy as np
import pytest

import gpuicwf as gw
from perf.ratios import exact
from perf.ratios.contestants import literal
from perf.ratios.contestants.tables import Tables


def chain(count, coupling):
    names = "abc"[:count]
    terms = [f"{x}**2/2" for x in names] + [f"{coupling}*{x}*{y}" for x, y in pairwise(names)]
    return gw.System(particles={x: gw.Particle(grid=(-6, 6, 31)) for x in names}, potential=" + ".join(terms))


def test_pair_sums_are_the_double_sums():
    random = np.random.default_rng(0)
    first, second = (random.normal(size=(3, n)) + 1j * random.normal(size=(3, n)) for n in (4, 5))
    table = random.normal(size=(4, 5))
    expected = np.einsum("ax,ay,xy,bx,by->ab", first.conj(), second.conj(), table, first, second)
    np.testing.assert_allclose(literal.pair_sums(table, first, second), expected, atol=1e-12)


def test_imaginary_time_reaches_the_normal_modes_in_the_steps_forecast():
    tables = Tables.of(chain(3, 0.3))
    overlap, energy = literal.static_matrices(tables, [np.exp(-(x**2) / 4) for x in tables.points], 48, 2)
    start = np.random.default_rng(0).standard_normal(len(overlap))
    (limit,), (steps,) = literal.forecast(overlap, energy, start, 1, 1e-6)
    generator = np.linalg.pinv(overlap, literal.CUTOFF, hermitian=True) @ energy

    def after(steps):
        # What lies outside the pseudoinverse's range never decays, but it has no norm either.
        found = literal.relax(generator, np.linalg.pinv(overlap, literal.CUTOFF) @ overlap @ start, steps)
        return found @ energy @ found / (found @ overlap @ found)

    assert after(steps) - limit < 1e-6 < after(steps - 100) - limit
    assert limit == pytest.approx((np.sqrt(1 + 0.3 * 2**0.5) + 1 + np.sqrt(1 - 0.3 * 2**0.5)) / 2, abs=1e-4)


def test_the_dynamic_equations_follow_the_exact_grid():
    system = chain(2, 0.3)
    tables = Tables.of(system)
    x = tables.points[0]
    wave = np.outer(np.exp(-((x - 1) ** 2) / 2), np.exp(-(x**2) / 2 + 0.5j * x))
    start = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2 + 0.5j*b)"}
    expected = gw.evolve(system, start, until=2, method=gw.Exact(), observe={"ab": "a*b", "spread": "b**2"})
    coefficients, _, first, second = literal.evolve(tables, wave, 24, 2, 200)["state"]
    density = np.abs((first.T * coefficients) @ second) ** 2 / (np.abs(wave) ** 2).sum()
    assert density.sum() == pytest.approx(1, abs=1e-2)
    assert x @ density @ x == pytest.approx(expected["ab"][-1], abs=1e-2)
    assert density.sum(axis=0) @ x**2 == pytest.approx(expected["spread"][-1], abs=1e-2)


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_the_closed_form_of_the_quench_is_that_of_the_grid():
    system = gw.System(
        particles={"x": gw.Particle(grid=(-5.25, 5.25, 15), count=4)},
        potential="sum(x**2/2) + 0.2*sum_neighbours(x*x')",
    )
    start = {f"x{k}": f"exp(-(x{k} - {int(k == 1)})**2/2)" for k in range(1, 5)}
    observe = {"first": "x1", "bond": "x3*x4"}
    run = gw.evolve(system, start, until=2, every=1, method=gw.Exact(accuracy=1e-3), observe=observe)
    assert exact.quench_error(4, 0.2, run["time"])(run) < 2e-3
