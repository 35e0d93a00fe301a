"""A real scheduler and worker processes, on loopback."""

import gc
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

import gpuicwf as gw
from gpuicwf.cli import main
from gpuicwf.jobs import run_job
from gpuicwf.tasks.ensembles.cluster import local_client, usable_cores
from gpuicwf.tasks.ensembles.execution import Member
from tests.jobs.samples import WELL
from tests.tasks.ensembles.systems import ROUGH, Hazard, hazardous, pair

dask = pytest.importorskip("dask")


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture
def job(tmp_path):
    (path := tmp_path / "well.toml").write_text(WELL.replace('kind = "exact"', "samples = 4\nrepeats = 2"))
    return path


def test_a_local_cluster_listens_on_loopback_only_and_has_no_dashboard(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [
        [c.laddr.ip for c in p.net_connections() if c.status == psutil.CONN_LISTEN] for p in processes
    ]
    assert [set(addresses) for addresses in listening] == [{"127.0.0.1"}] * 3
    assert not client.cluster.scheduler_spec["options"]["dashboard"]


def test_local_workers_keep_their_freed_memory(client):
    assert set(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == {None}


def test_workers_give_the_numbers_of_a_serial_run(client):
    def run(**options):
        over, observe = {"c": [0.2, 0.6]}, {"xy": lambda x, y: x * y}
        return gw.scan(gw.eigenstates, pair, over, observe=observe, method=ROUGH, repeats=12, **options)

    serial, shared = run(members=True), run(members=True, executor=client)
    assert serial.energy_std.min() > 1e-9
    for name in serial:
        np.testing.assert_allclose(shared[name], serial[name], rtol=0, atol=1e-12)
    places = shared.meta["members"]
    assert {place["process"] for place in places} == set(client.run(os.getpid).values())
    assert {place["backend"] for place in places} == {serial.backend}
    assert 2 * max(place["threads"] for place in places) <= max(2, usable_cores())


def test_a_local_cluster_lets_go_of_finished_members(client):
    well = gw.System({"x": gw.Particle((-7, 7, 32))}, "x**2/2")
    gw.eigenstates(well, method=gw.Static(samples=2, levels=1, estimate=False), repeats=60, executor=client)
    gc.collect()
    # Dask may not yet have released those that were out last.
    assert sum(type(thing) is Member for thing in gc.get_objects()) < 30


def test_a_member_that_fails_on_a_worker_is_reported(client, tmp_path):
    (trigger := tmp_path / "trigger").touch()
    with pytest.raises(gw.RunError, match=r"With seed = \d+: OSError: the disk has gone"):
        gw.eigenstates(hazardous(Hazard(trigger), 1), method=ROUGH, repeats=2, executor=client)


def test_a_killed_client_resumes(client, job, tmp_path):
    output, scan = tmp_path / "out.json", "scan.omega={first=1, last=2, count=20}"
    words = ["run", str(job), "-o", str(output), "--set", scan, "--scheduler", client.scheduler.address, "-q"]
    folder, deadline = tmp_path / "out.json.members", time.monotonic() + 120
    with subprocess.Popen([sys.executable, "-m", "gpuicwf", *words]) as process:
        while (
            len(list(folder.glob("member-*"))) < 3 and process.poll() is None and time.monotonic() < deadline
        ):
            time.sleep(0.005)
        process.kill()
    saved = len(list(folder.glob("member-*")))
    assert (process.returncode, output.exists()) == (-signal.SIGKILL, False)
    assert 3 <= saved < 40
    assert main(words) == 0
    result = gw.load(output)
    assert sum(entry["reused"] for entry in result.meta["members"]) == saved
    np.testing.assert_allclose(result.energy, run_job(job, [scan]).energy, rtol=0, atol=1e-12)
    assert not folder.exists()


def test_a_killed_workers_member_is_run_again(client, tmp_path):
    (trigger := tmp_path / "trigger").touch()
    before = set(client.run(os.getpid).values())

    def system(omega):
        return hazardous(Hazard(trigger if omega == 2 else tmp_path / "never", kills=True), omega)

    result = gw.scan(gw.eigenstates, system, {"omega": [1, 2, 1.5]}, method=ROUGH, executor=client)
    assert result.energy[:, 0] == pytest.approx([0.5, 1, 0.75], abs=1e-6)
    client.wait_for_workers(2, timeout=120)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_a_broken_process_pool_is_reported_and_a_rerun_finishes(tmp_path):
    (trigger := tmp_path / "trigger").touch()

    def run(**options):
        def system(omega):
            return hazardous(Hazard(trigger if omega == 2 else tmp_path / "never", kills=True), omega)

        over = {"omega": [1, 2]}
        return gw.scan(gw.eigenstates, system, over, method=ROUGH, folder=tmp_path / "members", **options)

    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(gw.RunError, match=r"omega = 2, seed = 0: BrokenProcessPool"),
    ):
        run(executor=pool)
    assert [entry["reused"] for entry in run().meta["members"]] == [True, False]


def test_the_command_starts_its_own_workers(job, tmp_path):
    words = ["run", job, "--workers", "1", "-q", "-o", tmp_path / "out.json"]
    done = subprocess.run(
        [sys.executable, "-m", "gpuicwf", *words], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert gw.load(tmp_path / "out.json").energy == pytest.approx([1, 3], abs=1e-6)


def test_a_scheduler_that_does_not_answer_is_one_line(job, capsys):
    with socket.socket() as reserved, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        reserved.bind(("127.0.0.1", 0))
        assert main(["run", str(job), "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}"]) == 1
    assert capsys.readouterr().err.startswith("error: No Dask scheduler answers")


def test_without_dask_the_command_names_the_extra(job, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["run", str(job), "--workers", "2"]) == 2
    assert "gpuicwf[dask]" in capsys.readouterr().err
