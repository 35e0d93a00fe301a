"""The tree's levels and what is measured on them, against closed forms and the exact grid."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.jobs import check_job, load_job
from gpuicwf.methods.tree import levels as tree_levels
from perf import tree_honesty
from tests import problems

LINE, HERMITE = (-6, 6, 32), {"kind": "oscillator", "count": 12}
LOOSE = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")


def no_work(stage, share):
    raise AssertionError(f"{stage} began.")


def chain(count, coupling=0.3):
    """The system, its modes' frequencies and their shapes."""
    system = gw.System(
        {"x": gw.Particle(HERMITE, count=count)}, f"sum(x**2/2) + {coupling}*sum_neighbours(x*x')"
    )
    squares, shapes = np.linalg.eigh(np.eye(count) + coupling * (np.eye(count, k=1) + np.eye(count, k=-1)))
    return system, squares**0.5, shapes


def springs(count, statistics, grid=LINE, **more):
    """Their relative motion has the frequency √2."""
    like = gw.Particle(grid, count=count, statistics=statistics, **more)
    return gw.System({"x": like}, f"sum(x**2/2) + {0.5 / count}*sum_pairs((x - x')**2)")


def assert_levels(result, exact, tolerance):
    """From above, and within both the tolerance and three estimates."""
    errors = result.energy - exact
    assert errors.min() > -1e-2 * tolerance
    assert errors.max() < min(tolerance, 3 * result.meta["error_estimate"]["energy"] + 1e-2 * tolerance)
    assert not result.meta["missed_tolerance"]


def test_a_chain_has_its_normal_modes_and_stays_a_chain():
    system, modes, shapes = chain(24)
    observe = {"ends": "x1*x3", "spread": "sum(x**2)"}
    result = gw.eigenstates(system, 3, observe=observe, method=gw.Tree(tolerance=1e-5))
    assert_levels(result, tree_honesty.lowest_sums(modes, 3), 1e-5)
    covariance = (shapes / (2 * modes)) @ shapes.T
    for name, exact in (("ends", covariance[0, 2]), ("spread", covariance.trace())):
        assert abs(result[name][0] - exact) < 3 * result.meta["error_estimate"][name] < 3e-3
    assert result.meta["tree"] == list(system.particles)
    assert result.meta["history"][-1]["energy"] == result.energy[0]


def test_a_ring_has_both_states_of_each_degenerate_level():
    system = gw.System(
        {"x": gw.Particle(HERMITE, count=8)}, "sum(x**2/2) - 0.2*(sum_neighbours(x*x') + x1*x8)"
    )
    modes = np.sqrt(1 - 0.4 * np.cos(np.pi * np.arange(8) / 4))
    assert_levels(
        gw.eigenstates(system, 5, method=gw.Tree(tolerance=1e-4)), tree_honesty.lowest_sums(modes, 5), 1e-4
    )


@pytest.mark.parametrize("seed", [86, 358])
def test_a_ladders_estimate_counts_slices_that_the_trials_bring_back(seed):
    (system, count, _, exact), tolerance = tree_honesty.drawn(seed)
    assert_levels(
        gw.eigenstates(system, count, method=gw.Tree(tolerance=tolerance)), exact[:count], tolerance
    )


def test_the_critical_ising_chain_has_the_levels_of_free_fermions():
    spins = {"s": gw.Particle({"kind": "levels", "count": 2}, count=20)}
    potential = "-sum_neighbours((2*s - 1)*(2*s' - 1)) - sum(transition(s, 0, 1) + transition(s, 1, 0))"
    angle = np.pi / 82
    exact = 1 - 1 / np.sin(angle) + 4 * np.sin([0, angle, 3 * angle])
    assert_levels(gw.eigenstates(gw.System(spins, potential), 3, method=gw.Tree(tolerance=1e-7)), exact, 1e-7)


@pytest.mark.parametrize("count", [2, 13, 1000])
def test_bosons_on_springs_have_mehlers_occupations(count):
    observe = {"centre": f"(sum(x)/{count})**2", "apart": "sum_pairs((x - x')**2)", "one": "x2**2"}
    method = gw.Tree(tolerance=1e-6)
    result = gw.eigenstates(springs(count, "bosons"), 3, observe=observe, occupations=["x"], method=method)
    assert_levels(result, 0.5 + (count - 1) / 2**0.5 + np.arange(3), 1e-6)
    position, momentum = (1 + (count - 1) / 2**0.5) / count, (1 + (count - 1) * 2**0.5) / count
    ratio = (np.sqrt(position * momentum) - 1) / (np.sqrt(position * momentum) + 1)
    assert result.occupation_x[0, :3] == pytest.approx(count * (1 - ratio) * ratio ** np.arange(3), abs=2e-5)
    assert result.occupation_x.sum(axis=1) == pytest.approx(count)
    assert count * result.centre == pytest.approx(0.5 + np.arange(3), abs=1e-3)
    assert result.apart[0] == pytest.approx(count * (count - 1) / 8**0.5, rel=1e-4)
    assert result.one[0] == pytest.approx(position / 2, rel=1e-4)


def test_a_crowd_is_never_written_out_and_auto_takes_the_tree(monkeypatch):
    monkeypatch.setattr("gpuicwf.formula.families.MOST_OPERATIONS", 2000)
    result = gw.eigenstates(springs(20_000, "bosons", grid=(-6, 6)), observe={"spread": "sum(x**2)"})
    assert result.meta["method"] == "tree"
    assert result.energy[0] == pytest.approx(0.5 + 19_999 / 2**0.5, abs=3e-5)


def test_bosons_in_two_wells_outgrow_their_first_caps():
    """On two levels they are a spin, whose Hamiltonian is a small matrix."""
    count, flip = 60, "transition(x, 0, 1) + transition(x, 1, 0)"
    bosons = gw.Particle({"kind": "levels", "count": 2}, count=count, statistics="bosons")
    system = gw.System({"x": bosons}, f"-0.01*sum({flip}) + 0.1*sum(x - 0.5)**2")
    n = np.arange(count + 1)
    hopping = np.diag(-0.01 * np.sqrt(n[1:] * n[:0:-1]), 1)
    exact = np.linalg.eigvalsh(np.diag(0.1 * (n - count / 2) ** 2) + hopping + hopping.T)[:3]
    assert_levels(gw.eigenstates(system, 3, method=gw.Tree(tolerance=1e-6)), exact, 1e-6)


def test_attracting_bosons_gather_in_either_well():
    """On two levels, the deepest states have all on one. The mean field has half on each."""
    count, flip = 200, "transition(x, 0, 1) + transition(x, 1, 0)"
    bosons = gw.Particle({"kind": "levels", "count": 2}, count=count, statistics="bosons")
    system = gw.System({"x": bosons}, f"-sum({flip}) - 0.05*sum(x - 0.5)**2")
    n = np.arange(count + 1)
    hopping = np.diag(-np.sqrt(n[1:] * n[:0:-1]), 1)
    exact = np.linalg.eigvalsh(np.diag(-0.05 * (n - count / 2) ** 2) + hopping + hopping.T)[:3]
    assert exact[1] == pytest.approx(exact[0], abs=1e-9)
    assert_levels(gw.eigenstates(system, 3, method=gw.Tree(tolerance=1e-5)), exact, 1e-5)


@LOOSE
def test_attracting_bosons_take_the_deeper_of_two_wells():
    """The broad mean field slides into the right one. A grid on either well alone has no choice."""

    def ground(first, last):
        bosons = gw.Particle((first, last, 7 * (last - first) + 1), count=100, statistics="bosons")
        wells = "-2.6*exp(-(x + 3)**2/6) - 3.2*exp(-2*(x - 3.5)**2)"
        system = gw.System({"x": bosons}, f"sum({wells}) - 0.06*sum_pairs(exp(-2*(x - x')**2))")
        return gw.eigenstates(system, method=gw.Tree(tolerance=1e-2)).energy[0]

    assert ground(-7, 7) == pytest.approx(ground(-7, 1), abs=2e-2)
    assert ground(-7, 1) < ground(1, 7) - 1


def test_fermions_on_springs():
    result = gw.eigenstates(springs(6, "fermions", (-7, 7, 44)), 2, method=gw.Tree(tolerance=1e-5))
    assert_levels(result, 0.5 + 35 / 2**0.5 + np.arange(2), 1e-5)


@pytest.mark.parametrize(("count", "quanta", "squares"), [(4, 2, [0, 0, 2]), (5, 4, [0.75, 0.75, 0.75])])
def test_electrons_on_springs_have_a_definite_spin(count, quanta, squares):
    system = springs(count, "electrons", charge=-1)
    result = gw.eigenstates(system, 3, occupations=["x"], method=gw.Tree(tolerance=1e-4))
    assert_levels(result, 0.5 + ((count - 1) / 2 + quanta) * 2**0.5 + np.array([0, 1, 2**0.5]), 1e-4)
    assert result.spin_squared[:2] == pytest.approx(squares[:2], abs=1e-8)
    assert result.occupation_x.sum(axis=1) == pytest.approx(count)
    assert result.occupation_x[0, 0] == pytest.approx(2, abs=0.05)


def test_a_level_of_two_spins_that_count_cuts_still_has_one():
    system = gw.System({"e": gw.Particle(LINE, count=2, statistics="electrons", charge=-1)}, "sum(e**2/2)")
    result = gw.eigenstates(system, 2, method=gw.Tree())
    assert result.energy == pytest.approx([1, 2], abs=1e-7)
    assert np.abs(result.spin_squared[:, None] - [0, 2]).min(axis=1) == pytest.approx(0, abs=1e-8)


SMALL = (-4.5, 4.5, 14)
PAIR = gw.Particle(SMALL, count=2, statistics="electrons", charge=-1)
PLANE = gw.Particle([(-4, 4, 11)] * 2, count=2, statistics="fermions", charge=1)
SYSTEMS = {
    "electrons and a nucleus": lambda: gw.System(
        {"e": PAIR, "R": gw.Particle((0.4, 4, 24), mass=200)},
        "sum(-1/sqrt((e - R/2)**2 + 1) - 1/sqrt((e + R/2)**2 + 1))"
        " + sum_pairs(1/sqrt((e - e')**2 + 1)) + 1/R",
    ),
    "electrons in a cavity": lambda: gw.System(
        {"e": PAIR, "q": gw.Particle(HERMITE, frequency=0.8)},
        "sum(e**2/2) + sum_pairs(1/sqrt((e - e')**2 + 1)) + 0.4*(q - 0.3*sum(e))**2",
    ),
    "spins that feel other wells": lambda: gw.System(
        {"e": PAIR}, "(e1 - 1)**2 + e2**4/9 + exp(-(e1 - e2)**2)"
    ),
    "a force that a level switches": lambda: gw.System(
        {
            "x": gw.Particle(SMALL, count=3, statistics="bosons"),
            "s": gw.Particle({"kind": "levels", "count": 2}),
        },
        "sum(x**2/2) + s*sum_pairs(exp(-(x - x')**2)) - s + 0.3*(transition(s, 0, 1) + transition(s, 1, 0))",
    ),
    "three-body terms": lambda: gw.System(
        {"x": gw.Particle(SMALL, count=4, statistics="fermions")}, "sum(x**2/2) + 0.01*sum(x)**3"
    ),
    "pairs of momenta": lambda: gw.System(
        {"x": gw.Particle(SMALL, count=3, statistics="bosons")},
        "sum(x**2/2 + 0.2*momentum(x)) + 0.2*sum_pairs(momentum(x)*momentum(x'))",
    ),
    "a magnetic dot": lambda: gw.System(
        {"r": PLANE},
        "sum((r.x**2 + r.y**2)/2) + sum_pairs(0.5/sqrt((r.x - r'.x)**2 + (r.y - r'.y)**2 + 2))",
        vector_potential=["-y/4", "x/4"],
    ),
    "space and a line": lambda: gw.System(
        {"r": gw.Particle([(-4, 4, 9)] * 3), "s": gw.Particle(SMALL)},
        "(r.x**2 + 2*r.y**2 + 3*r.z**2 + s**2)/2 + 0.3*momentum(r.x)*s + exp(-(r.y - s)**2)",
    ),
    "hard rods": lambda: gw.System(
        dict.fromkeys("ab", gw.Particle(LINE)), "a**2/2 + b**2 + inf*(abs(a - b) < 0.75)"
    ),
    "no couplings": lambda: problems.oscillators(3, coupling=0),
}


@LOOSE
@pytest.mark.parametrize("name", SYSTEMS)
def test_levels_and_occupations_are_those_of_the_grid(name):
    system = SYSTEMS[name]()
    first = next(iter(system.particles))
    exact, found = (
        gw.eigenstates(system, 3, occupations=[first], method=method)
        for method in (gw.Exact(), gw.Tree(tolerance=1e-5))
    )
    assert_levels(found, exact.energy, 2e-5)
    assert found[f"occupation_{first}"][0] == pytest.approx(exact[f"occupation_{first}"][0], abs=1e-3)
    if "spin_squared" in exact:
        assert found.spin_squared == pytest.approx(exact.spin_squared, abs=1e-3)


@LOOSE
@pytest.mark.parametrize("name", list(SYSTEMS)[1:7:2] + list(SYSTEMS)[6:8])
def test_both_backends_give_the_same_levels(name, device):
    run = {"count": 2, "occupations": [next(iter((system := SYSTEMS[name]()).particles))]}
    found, wanted = (
        gw.eigenstates(system, **run, method=gw.Tree(tolerance=1e-3), backend=backend, strict=True)
        for backend in ("cupy", "numpy")
    )
    assert found.backend == "cupy"
    assert found.energy == pytest.approx(wanted.energy, abs=3e-4)


@pytest.mark.parametrize("seed", [*range(8), 80, 440, 888])
def test_a_random_system_is_within_its_tolerance_and_has_no_level_skipped(seed):
    """The last three have low states in hollows that the mean field does not reach."""
    verdict = tree_honesty.judged(seed)
    assert verdict.lowest > -0.01
    assert verdict.of_tolerance < 3
    assert not verdict.skipped


@pytest.mark.parametrize("unit", [1e-13, 1e5])
def test_the_unit_of_energy_makes_no_difference(unit):
    like = gw.Particle(LINE, count=3, statistics="bosons", mass=1 / unit)
    potential = f"{unit}*(sum(x**2/2) + sum_pairs((x - x')**2)/6 + q**2/2 + 0.1*q*sum(x))"
    result = gw.eigenstates(
        gw.System({"x": like, "q": gw.Particle(LINE, mass=1 / unit)}, potential), method=gw.Tree()
    )
    exact = 2**0.5 + np.sqrt(1 + 0.03**0.5 * np.array([-1, 1])).sum() / 2
    assert result.energy[0] / unit == pytest.approx(exact, abs=1e-5)


def test_surfaces_of_a_crowd_follow_its_displaced_centre():
    particles = {"x": gw.Particle(LINE, count=50, statistics="bosons"), "R": gw.Particle((-2, 2, 9))}
    system = gw.System(particles, "sum(x**2/2) + 0.01*sum_pairs((x - x')**2) + 0.2*R*sum(x)")
    method = gw.Tree(tolerance=1e-5, tree=["x", "R"])
    result = gw.surfaces(system, "R", (0, 1, 3), 2, observe={"centre": "sum(x)"}, method=method)
    assert_levels(result, 0.5 + 49 / 2**0.5 - result.position[:, None] ** 2 + np.arange(2), 1e-5)
    assert result.centre[:, 0] == pytest.approx(-10 * result.position, abs=1e-2)


@pytest.mark.parametrize(
    "tree", [["x"], [["x1", "x4"], ["x2", ["x5", "x3"]]], ["x5", "x4", ["x1", "x2", "x3"]]]
)
def test_a_given_tree_is_used_and_the_reported_one_can_be_given_again(tree):
    system, modes, _ = chain(5)
    result = gw.eigenstates(system, method=gw.Tree(tree=tree, tolerance=1e-5))
    assert_levels(result, modes.sum() / 2, 1e-5)
    again = gw.eigenstates(system, method=gw.Tree(tree=result.meta["tree"], tolerance=1e-5))
    assert again.meta["tree"] == result.meta["tree"]
    assert (["x1", "x4"] in [result.meta["tree"][-1], result.meta["tree"][:2]]) == (len(tree) == 2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tree": "a"}, "nested lists"),
        ({"tree": ["a", []]}, "nested lists"),
        ({"tree": ["a", 3]}, "nested lists"),
        ({"tree": ["a", "x", "c"]}, "Unknown particle in tree: 'c'"),
        ({"tree": ["a", "b"]}, "tree lacks x1"),
        ({"tree": ["a", "b", "a", "x"]}, "leaf of a in two places"),
        ({"tree": [["a", "x1"], ["b", "x2"]]}, "leaf of x2 in two places. Identical particles"),
        ({"max_rank": 0}, "max_rank"),
        ({"max_rank": 1}, "2 states need a max_rank of 2"),
        ({"max_rank": 3}, "x1 to x3 need more slices"),
        ({"tolerance": "1 fs"}, "tolerance"),
    ],
)
def test_bad_settings_are_refused_before_any_work(settings, words):
    line = gw.Particle(SMALL)
    system = gw.System({"a": line, "b": line, "x": gw.Particle(SMALL, count=3, statistics="fermions")})
    with pytest.raises(gw.InputError, match=words):
        gw.eigenstates(system, 2, method=gw.Tree(**settings), progress=no_work)


@pytest.mark.parametrize("rank", [1, 2])
def test_max_rank_stops_the_growth_and_says_so(rank):
    system, modes, _ = chain(8)
    with pytest.warns(gw.AccuracyWarning, match=f"stopped at rank {rank}.*Raise max_rank"):
        result = gw.eigenstates(system, method=gw.Tree(max_rank=rank, tolerance=1e-6))
    assert result.meta["missed_tolerance"]
    error = result.energy[0] - modes.sum() / 2
    assert error / 3 < result.meta["error_estimate"]["energy"] < 10 * error
    # One product is Hartree's, in which the couplings vanish.
    assert (result.energy[0] == pytest.approx(4, abs=1e-3)) == (rank == 1)


def test_one_slice_for_bosons_is_the_gross_pitaevskii_equation():
    with pytest.warns(gw.AccuracyWarning, match="Raise max_rank"):
        result = gw.eigenstates(springs(100, "bosons"), method=gw.Tree(max_rank=1))
    assert result.energy[0] == pytest.approx(50 * np.sqrt(1.99), abs=1e-4)
    assert result.meta["error_estimate"]["energy"] > result.energy[0] - (0.5 + 99 / 2**0.5)


def hydrogen(count):
    wells = " ".join(f"- 1/sqrt((e - {3.6 * (k - (count - 1) / 2)})**2 + 1)" for k in range(count))
    reach = 1.8 * count + 6
    electrons = gw.Particle((-reach, reach, int(3 * reach)), count=count, statistics="electrons", charge=-1)
    return gw.System({"e": electrons}, f"sum({wells}) + sum_pairs(1/sqrt((e - e')**2 + 1))")


@pytest.mark.parametrize("method", [gw.Tree(tolerance=1e-3), gw.Auto(tolerance=1e-3)], ids=["tree", "auto"])
def test_too_many_electrons_are_refused_before_any_work(method):
    with pytest.raises(gw.InputError, match=r"smallest tree .* GiB.*fewer particles.*max_rank"):
        gw.eigenstates(hydrogen(40), method=method, progress=no_work)


@LOOSE
def test_a_tolerance_that_cannot_fit_is_refused_after_a_first_look_unless_the_run_is_bounded(monkeypatch):
    monkeypatch.setattr(Backend, "free_bytes", lambda _: 2 * 10**7)
    with pytest.raises(
        gw.InputError, match=r"cannot reach the tolerance of 1e-06 .* slices that fit would leave"
    ):
        gw.eigenstates(hydrogen(6), method=gw.Tree(tolerance=1e-6))
    # The slices that fit reach 1.8e-3. The second sweep can tell that from a quarter of it.
    with pytest.raises(gw.InputError, match="cannot reach the tolerance"):
        gw.eigenstates(hydrogen(6), method=gw.Tree(tolerance=5e-4))
    assert not gw.eigenstates(hydrogen(6), method=gw.Tree(tolerance=2e-3)).meta["missed_tolerance"]
    result = gw.eigenstates(hydrogen(6), method=gw.Tree(tolerance=1e-6, max_seconds=600))
    assert "No more slices fit in memory" in result.meta["warnings"][0]


@LOOSE
def test_without_a_tolerance_the_effort_is_bounded(monkeypatch):
    monkeypatch.setattr(tree_levels, "_USUAL_FLOPS", 1e9)
    result = gw.eigenstates(hydrogen(6), method=gw.Tree())
    assert "Give a tolerance to have it met" in result.meta["warnings"][0]


def test_a_wavefunction_gives_values_slices_and_samples_without_the_grid():
    system, modes, shapes = chain(30)
    state = gw.eigenstates(system, method=gw.Tree(tolerance=1e-6)).wavefunction()
    stiffness, x = (shapes * modes) @ shapes.T, np.random.default_rng(0).normal(0, 0.5, (4, 30))

    def exact(x):
        return np.prod(modes / np.pi) ** 0.25 * np.exp(-np.einsum("...i,ij,...j", x, stiffness, x) / 2)

    positions = dict(zip(system.particles, x.T, strict=True))
    assert abs(state.at(positions)) == pytest.approx(exact(x), rel=5e-3)
    lines = np.repeat(x[:, None], 12, axis=1)
    lines[:, :, 7] = state.points("x8")
    assert abs(state.slices("x8", positions)) == pytest.approx(exact(lines), abs=5e-3 * exact(lines).max())
    samples = np.array(list(state.sample(3000).values()))
    assert np.diag(np.cov(samples), 1).mean() == pytest.approx(
        np.diag(np.linalg.inv(2 * stiffness), 1).mean(), abs=6e-3
    )
    with pytest.raises(gw.InputError, match="Use slices, at or density"):
        state.amplitudes()


def test_samples_of_a_crowd_have_the_width_of_its_centre():
    state = gw.eigenstates(springs(40, "bosons"), method=gw.Tree(tolerance=1e-5)).wavefunction()
    samples = np.array(list(state.sample(2000).values()))
    # Independent particles of the same density would give 0.36.
    assert samples.sum(axis=0).var() / 40 == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "method", [gw.Exact(), gw.Static(tolerance=1e-3, estimate=False)], ids=["exact", "static"]
)
def test_a_saved_tree_starts_a_run_in_time(method, tmp_path):
    particles = {"x": gw.Particle((-5, 5, 18), count=2, statistics="bosons"), "q": gw.Particle(HERMITE)}
    system = gw.System(particles, "sum(x**2/2) + 0.1*sum_pairs((x - x')**2) + q**2/2 + 0.2*q*sum(x)")
    levels = gw.eigenstates(system, 2, method=gw.Tree(tolerance=1e-5))
    levels.save_states(tmp_path / "tree.npz")
    start = {"file": tmp_path / "tree.npz", "state": 1}
    result = gw.evolve(system, start, until=1, autocorrelation=True, occupations=["x", "q"], method=method)
    modes = np.sqrt([1 - 0.08**0.5, 1 + 0.08**0.5, 1.4])
    assert result.autocorrelation[-1] == pytest.approx(np.exp(-1j * (modes.sum() / 2 + modes[0])), abs=1e-3)
    assert result.occupation_q[:, :2] == pytest.approx(0.5, abs=0.02)
    assert result.occupation_x.sum(axis=1) == pytest.approx(2, abs=1e-3)
    assert result.dimensions["occupation_x"] == ("time", "orbital")


def test_a_start_that_few_products_do_not_hold_says_what_it_lost(monkeypatch):
    monkeypatch.setattr("gpuicwf.states.tree.conversion.MOST_PRODUCTS", 2)
    system = chain(4)[0]
    start = gw.eigenstates(system, method=gw.Tree()).wavefunction()
    with pytest.warns(gw.AccuracyWarning, match="2 heaviest products leave out"):
        gw.evolve(system, start, until=0.01, method=gw.Relaxed(samples=4, estimate=False))


@pytest.mark.parametrize("trial", [False, True])
def test_check_forecasts_a_tree_without_writing_out_its_sums(trial, tmp_path):
    (path := tmp_path / "job.toml").write_text(
        '[particles.x]\ngrid = [-5, 5, 32]\ncount = 500\nstatistics = "bosons"\n[hamiltonian]\n'
        'potential = "sum(x**2/2) + sum_pairs((x - x\')**2)/1000"\n[task]\nkind = "eigenstates"\n'
    )
    checked = check_job(load_job(path), backend="numpy", trial=trial)
    assert checked.method == "tree"
    assert ("a trial solved it" in checked.grounds) == trial
    assert {part.rank for part in checked.split.pairs} == {3}
