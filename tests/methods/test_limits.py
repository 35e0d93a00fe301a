"""A job beyond a method's limits is refused before any work, with the methods that can do it."""

import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.cli import main
from gpuicwf.methods import METHODS
from tests import problems


def no_work(stage, share):
    raise AssertionError(f"{stage} began.")


def trap(count, statistics, points=24, absorber=0):
    like = gw.Particle(grid=(-6, 6, points), charge=-1, count=count, statistics=statistics, absorber=absorber)
    return gw.System(
        {"x": like, "R": gw.Particle(grid=(-1, 1, 4))}, "sum(x**2/2) + sum_pairs(0.1*x*x') + R**2"
    )


TASKS = {
    "eigenstates": gw.eigenstates,
    "surfaces": lambda system, **how: gw.surfaces(system, "R", (0, 1, 2), **how),
    "spectrum": lambda system, **how: gw.spectrum(system, 1e-3, 10, (0, 1, 3), **how),
    "evolve": lambda system, **how: gw.evolve(system, until=1, **how),
}
EVERY = [(kind, verb) for kind, method in METHODS.items() for verb in method.verbs]
BY_A_TREE = [(kind, verb) for kind in ("auto", "tree") for verb in gw.Tree.verbs]
CROWDS = [(count, "bosons", *task) for count in (12, 20) for task in EVERY if task not in BY_A_TREE]


@pytest.mark.parametrize(
    ("count", "statistics", "kind", "verb"), CROWDS + [(25, "fermions", *task) for task in EVERY]
)
def test_too_many_identical_particles_are_refused(count, statistics, kind, verb):
    with pytest.raises(gw.InputError, match=r"permanent|outnumber|GiB|only 0|classical"):
        TASKS[verb](trap(count, statistics), method=METHODS[kind](), progress=no_work)


@pytest.mark.parametrize("kind", ["relaxed", "dynamic", "hermitian"])
@pytest.mark.parametrize(("count", "statistics"), [(11, "bosons"), (12, "fermions"), (16, "electrons")])
def test_a_moving_basis_refuses_its_exchanges_before_it_seeks_the_ground_state(count, statistics, kind):
    with pytest.raises(gw.InputError, match=r'Writing out the exchanges.*"static"'):
        gw.evolve(trap(count, statistics), until=1, method=METHODS[kind](), progress=no_work)


def test_the_default_gives_each_method_its_reason():
    particle = gw.Particle((-20, 20, 200), count=40, statistics="fermions", absorber=4)
    system = gw.System({"x": particle}, "sum(x**2/2) + sum_pairs(exp(-(x - x')**2))")
    with pytest.raises(
        gw.InputError, match=r"For exact: .*GiB.*For static: .*absorber.*For tree: The smallest"
    ):
        gw.evolve(system, until=1, progress=no_work)


@pytest.mark.parametrize(
    "method", [gw.Auto(), gw.Static(), gw.Tree(), gw.Exact()], ids=lambda method: method.kind
)
def test_more_states_than_the_grids_hold_are_refused(method):
    with pytest.raises(gw.InputError, match="only 224 with the exchange symmetry"):
        gw.eigenstates(trap(3, "fermions", 8), 225, method=method, progress=no_work)


def test_a_huge_count_of_states_is_refused():
    with pytest.raises(gw.InputError, match=r"For exact: .*GiB.*For static: .*max_products"):
        gw.eigenstates(problems.oscillators(4), 10**6, progress=no_work)


def test_the_advice_names_only_methods_that_would_begin():
    with pytest.raises(gw.InputError, match=r"These can: static, tree, hartree-fock, cis\.$"):
        gw.eigenstates(problems.oscillators(8), method=gw.Exact(), progress=no_work)
    few = gw.System({"x": gw.Particle(grid=(-1, 1, 2), count=12, statistics="bosons")}, "sum(x**2)")
    with pytest.raises(gw.InputError, match=r"These can: tree, exact\.$"):
        gw.eigenstates(few, method=gw.Static(), progress=no_work)


@pytest.mark.parametrize(
    ("method", "wanted", "words"),
    [(gw.Exact(), {"keep": True}, "Keeping"), (gw.Dynamic(samples=10**8), {"trajectories": True}, "Storing")],
)
def test_what_a_run_would_keep_is_counted_before_its_start_is_sought(method, wanted, words, monkeypatch):
    monkeypatch.setattr(Backend, "free_bytes", lambda _: 10**8)
    task = {"until": 1, "every": 1e-5, "populations": {"of": "x0", "count": 2}, "backend": "numpy"}
    with pytest.raises(gw.InputError, match=words):
        gw.evolve(problems.oscillators(), method=method, progress=no_work, **task, **wanted)


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_crowd_is_refused_before_its_pairs_are_written_out(command, tmp_path, monkeypatch, capsys):
    (path := tmp_path / "job.toml").write_text(
        '[particles.x]\ngrid = [-5, 5, 32]\ncount = 200\nstatistics = "bosons"\n'
        '[hamiltonian]\npotential = "sum_pairs((x - x\')**2)"\n[task]\nkind = "evolve"\nuntil = 1\n'
        '[method]\nkind = "relaxed"\n'
    )
    terms = gw.System._terms.fget
    monkeypatch.setattr(gw.System, "_terms", property(lambda own: None if own._hidden else terms(own)))
    assert main([command, str(path)]) == 2
    assert "permanent of 200 bosons" in capsys.readouterr().err
