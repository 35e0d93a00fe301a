import concurrent.futures as futures
import dataclasses
import re

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.tasks.ensembles import cluster, execution
from tests.tasks.ensembles.systems import ROUGH, pair, pair_energy, well

START = {"x": "exp(-(x - 1)**2/2)", "y": {"level": 0}}
CALLS = {
    "eigenstates": ({"count": 2, "observe": {"xy": "x*y"}}, "xy"),
    "spectrum": ({"kick": 1e-4, "until": 20, "frequencies": (0.5, 1.5, 5)}, "absorption"),
    "evolve": ({"initial": START, "until": 2, "autocorrelation": True}, "autocorrelation"),
}


def seeds_of(result):
    return [entry["seed"] for entry in result.meta["members"]]


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_mean_and_deviation_are_those_of_single_runs_with_the_recorded_seeds(name):
    verb, (arguments, array) = getattr(gw, name), CALLS[name]
    result = verb(pair(), **arguments, method=ROUGH, repeats=3, members=True)
    singles = [verb(pair(), **arguments, method=dataclasses.replace(ROUGH, seed=s)) for s in seeds_of(result)]
    values = np.array([single[array] for single in singles])
    assert values.std(axis=0).max() > 1e-7
    np.testing.assert_array_equal(result[f"{array}_members"], values)
    np.testing.assert_allclose(result[array], values.mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(result[f"{array}_std"], values.std(axis=0), atol=1e-14)
    assert result.dimensions[f"{array}_members"][0] == "member"


def test_repeated_surfaces_keep_their_positions():
    result = gw.surfaces(pair(), "y", (-1, 1, 3), method=gw.Static(samples=4), repeats=2)
    assert set(result) == {"position", "energy", "energy_std"}
    assert result.energy[:, 0] == pytest.approx(0.5 + (1 - 0.6**2) * result.position**2 / 2, abs=1e-6)


def test_seeds_come_from_the_one_seed_and_not_from_the_count():
    def seeds(seed, repeats):
        result = gw.eigenstates(pair(), method=dataclasses.replace(ROUGH, seed=seed), repeats=repeats)
        assert (result.meta["seed"], result.meta["job"]["method"]["seed"]) == (seed, seed)
        assert result.energy[0] > pair_energy(0.6) - 1e-9
        return seeds_of(result)

    assert seeds(0, 2) == (four := seeds(0, 4))[:2]
    assert len({*four, *seeds(1, 4)}) == 8


class Backwards(futures.Executor):
    """Finishes the members in reverse, once it has them all."""

    def __init__(self):
        self.tasks = []

    def submit(self, function, *arguments):
        future = futures.Future()
        self.tasks.append((future, function(*arguments)))
        return future

    def wait(self, pending, return_when):
        future, outcome = self.tasks.pop()
        future.set_result(outcome)
        return futures._base.DoneAndNotDoneFutures({future}, set())


def test_the_order_of_finishing_does_not_change_a_bit(monkeypatch):
    serial = gw.eigenstates(pair(), 2, method=ROUGH, repeats=5, members=True)
    executor = Backwards()
    monkeypatch.setattr(futures, "wait", executor.wait)
    reverse = gw.eigenstates(pair(), 2, method=ROUGH, repeats=5, members=True, executor=executor)
    assert all(serial[name].tobytes() == reverse[name].tobytes() for name in serial)


def test_a_pool_shares_the_cores_and_leaves_the_blas_as_it_was(monkeypatch):
    monkeypatch.setattr(execution, "usable_cores", lambda: 4)
    with cluster._blas().limit(limits=4), futures.ThreadPoolExecutor(2) as pool:
        result = gw.eigenstates(pair(), method=ROUGH, repeats=4, executor=pool)
        assert cluster.blas_threads() == 4
    assert {entry["threads"] for entry in result.meta["members"]} == {2}
    assert result.energy == pytest.approx(gw.eigenstates(pair(), method=ROUGH, repeats=4).energy, abs=1e-12)


def test_few_members_are_out_at_a_time():
    class Counting(futures.ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            return super().submit(*arguments)

    out = []
    with Counting(1) as pool:

        def progress(text, share):
            out.append(pool.submitted - round(60 * share))

        gw.eigenstates(well(), method=ROUGH, repeats=60, executor=pool, progress=progress)
    assert 1 < max(out) < 20


def test_a_method_without_a_seed_runs_once():
    result = gw.eigenstates(well(), method=gw.Exact(), repeats=5)
    assert (list(result), len(result.meta["members"])) == (["energy"], 1)
    assert "ran once" in result.meta["notes"][0]


@pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")
def test_trajectories_are_pooled_and_not_averaged():
    method = gw.Dynamic(samples=6, estimate=False)
    result = gw.evolve(pair(), START, until=0.5, trajectories=True, method=method, repeats=2)
    second = dataclasses.replace(method, seed=seeds_of(result)[1])
    alone = gw.evolve(pair(), START, until=0.5, trajectories=True, method=second).trajectory_x
    np.testing.assert_array_equal(result.trajectory_x[:, alone.shape[1] :], alone)
    assert "trajectory_x_std" not in result


def test_a_warning_of_many_members_is_raised_once():
    narrow = gw.System({"x": gw.Particle((-1, 1, 20))}, "x**2/2")
    with pytest.warns(gw.AccuracyWarning, match="In 3 of 3 members") as caught:
        result = gw.eigenstates(narrow, method=ROUGH, repeats=3)
    assert [str(warning.message) for warning in caught] == result.meta["warnings"]
    assert caught[0].filename == __file__


def test_members_record_the_device_that_they_resolved(standin):
    result = gw.eigenstates(pair(), method=ROUGH, repeats=2, backend="cupy")
    assert result.backend == "cupy"
    assert all("device 0" in entry["device"] for entry in result.meta["members"])
    on_host = gw.eigenstates(pair(), method=ROUGH, repeats=2, backend="numpy")
    assert result.energy == pytest.approx(on_host.energy, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": 0}, "repeats must be a whole number"),
        ({"repeats": 10**9}, "more than 100000"),
        ({"members": "yes"}, "true or false"),
        ({"executor": 4}, "Dask Client or a concurrent.futures executor"),
        ({"folder": 3}, "path of a folder"),
        ({"repeats": 2, "observe": {"x_std": "x"}}, "would clash"),
        ({"repeats": 2, "count": 0}, "count must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gw.InputError, match=re.escape(message)):
        gw.eigenstates(well(), method=ROUGH, **options)
