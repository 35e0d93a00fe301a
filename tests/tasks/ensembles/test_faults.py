import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.tasks.ensembles import store
from gpuicwf.tasks.resuming.fingerprint import fingerprint
from tests.tasks.ensembles.systems import ROUGH, Hazard, hazardous, pair, well

DEPTH = 1.0


def reused(result):
    return [entry["reused"] for entry in result.meta["members"]]


@pytest.mark.parametrize(("few", "suffix"), [(10, ".json"), (0, ".nc")])
def test_a_rerun_computes_only_what_is_missing_or_damaged(few, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_FEW", few)

    def run(repeats, **options):
        return gw.eigenstates(pair(), method=ROUGH, repeats=repeats, members=True, **options)

    seeds = [entry["seed"] for entry in run(3, folder=tmp_path).meta["members"]]
    (damaged,) = tmp_path.glob(f"*-{seeds[1]}{suffix}")
    damaged.write_bytes(damaged.read_bytes()[:500])
    resumed, unbroken = run(4, folder=tmp_path), run(4)
    assert reused(resumed) == [True, False, True, False]
    assert all(resumed[name].tobytes() == unbroken[name].tobytes() for name in unbroken)
    assert gw.load(damaged).energy == unbroken.energy_members[1]


def test_a_scan_may_gain_and_lose_values(tmp_path):
    gw.scan(gw.eigenstates, well, {"omega": [1, 2]}, method=ROUGH, folder=tmp_path)
    result = gw.scan(gw.eigenstates, well, {"omega": [1.5, 2]}, method=ROUGH, folder=tmp_path)
    assert reused(result) == [False, True]
    assert result.energy[:, 0] == pytest.approx([0.75, 1], abs=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        {"system": pair(0.61)},
        {"count": 2},
        {"observe": {"a": "x"}},
        {"method": dataclasses.replace(ROUGH, seed=1)},
        {"method": dataclasses.replace(ROUGH, cutoff=1e-7)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_members_of_a_changed_job_are_refused(change, tmp_path):
    call = {"system": pair(), "method": ROUGH, "folder": tmp_path}
    gw.eigenstates(**call)
    assert reused(gw.eigenstates(**call)) == [True]
    with pytest.raises(gw.InputError, match="come from a different job"):
        gw.eigenstates(**call | change)


def test_members_of_another_scan_are_refused(tmp_path):
    gw.scan(gw.eigenstates, well, {"omega": [1]}, method=ROUGH, folder=tmp_path)
    with pytest.raises(gw.InputError, match="come from a different job"):
        gw.scan(gw.eigenstates, pair, {"c": [0.1]}, method=ROUGH, folder=tmp_path)


def test_the_fingerprint_sees_inside_arrays_and_functions(monkeypatch):
    def of(potential):
        return fingerprint(gw.System({"x": gw.Particle((-5, 5, 2000))}, potential))

    def scaled(k):
        return lambda x: k * np.cos(x)

    def deep(x):
        return DEPTH * x

    dented = np.zeros(2000)
    dented[1000] = 1e-12
    potentials = [
        np.zeros(2000),
        dented,
        scaled(1),
        scaled(2),
        lambda x: np.cos(x),
        lambda x: np.sin(x),
        deep,
    ]
    prints = [of(potential) for potential in potentials]
    assert prints == [of(potential) for potential in potentials]
    assert of(scaled(1)) == prints[2]
    monkeypatch.setitem(globals(), "DEPTH", 2.0)
    assert len({*prints, of(deep)}) == len(potentials) + 1


def test_the_fingerprint_is_the_same_in_another_process():
    code = "from tests.tasks.ensembles.test_faults import *; print(fingerprint((pair(), ROUGH, pair)))"
    environment = {**os.environ, "PYTHONHASHSEED": "1"}
    other = subprocess.check_output(
        [sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[3]
    )
    assert other.decode().strip() == fingerprint((pair(), ROUGH, pair))


def test_a_failed_member_is_named_and_the_others_are_kept(tmp_path):
    (trigger := tmp_path / "trigger").touch()

    def run(**options):
        def system(omega):
            return hazardous(Hazard(trigger if omega == 2 else tmp_path / "never"), omega)

        return gw.scan(gw.eigenstates, system, {"omega": [1, 2, 1.5]}, method=ROUGH, **options)

    message = r"1 of 3 members failed.*\nWith parameters.omega = 2, seed = 0: OSError: the disk has gone"
    with pytest.raises(gw.RunError, match=message):
        run()
    with pytest.raises(gw.RunError, match=message + r".*\n2 are saved"):
        run(folder=tmp_path / "members")
    trigger.unlink()
    result = run(folder=tmp_path / "members")
    assert reused(result) == [True, False, True]
    assert result.energy[:, 0] == pytest.approx([0.5, 1, 0.75], abs=1e-6)


def test_a_folder_that_cannot_be_made_is_found_first(tmp_path):
    with pytest.raises(gw.InputError, match="Cannot keep members"):
        gw.eigenstates(well(), folder=tmp_path / "no" / "members", progress=pytest.fail)


def test_a_full_disk_costs_the_saved_members_and_not_the_result(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.warns(RuntimeWarning, match="could not be saved"):
        result = gw.eigenstates(well(), method=ROUGH, repeats=2, folder=tmp_path)
    assert result.energy == pytest.approx([0.5], abs=1e-6)
    assert not list(tmp_path.iterdir())
