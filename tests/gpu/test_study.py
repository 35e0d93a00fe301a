"""The scaling study at a tiny size: its GPU branch, its counts and its projection."""

import csv
import sys
from collections import Counter

import numpy as np
import pytest

from gpuicwf.backend import probe, select_backend
from gpuicwf.backend.cases import CASES
from gpuicwf.context import Context
from perf.gpu import roofline, tables
from perf.gpu.command import main
from perf.gpu.costs import Cost
from perf.gpu.counting import Tally, counted
from perf.gpu.study import Gpu, measure_kernel, measure_point
from perf.gpu.timing import timed
from perf.gpu.workloads import METHODS, Point

POINT = Point("sampled", 2, 16, 2, 0.0)


def study(folder, *words):
    assert main(["--size", "tiny", "--repeats", "1", "-o", str(folder), *words]) == 0
    names = ("runs", "stages", "kernels")
    return [list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines())) for name in names]


def gpu_cells(*found):
    return {value for rows in found for row in rows for name, value in row.items() if "GPU" in name}


def test_the_gpu_branch_runs_and_agrees_and_only_a_real_device_gives_times(device, tmp_path, capsys):
    runs, stages, kernels = study(tmp_path)
    assert {row["method"] for row in runs} == set(METHODS)
    assert {row["kernel"] for row in kernels} == set(CASES)
    assert max(float(row["difference"]) for row in runs + kernels) < 1e-6
    assert sum(float(row["projected A100 s"]) for row in stages) > 0
    assert all(
        (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in ("scaling", "kernels")
    )
    for text in capsys.readouterr().out, (tmp_path / "report.md").read_text(encoding="utf-8"):
        assert ("The GPU was not measured" in text) == ("| GPU s |" not in text) == (device == "standin")
    assert (gpu_cells(runs, stages, kernels) == {""}) == (device == "standin")


def test_without_a_gpu_the_cpu_is_measured_and_nothing_takes_the_gpus_place(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(probe.GpuUnusable) as cause:
        probe.working_cupy()
    runs, stages, kernels = study(tmp_path, "--methods", "sampled", "--no-projection")
    assert f"The GPU was not measured. {cause.value}" in capsys.readouterr().out
    assert all(float(row["CPU s"]) > 0 and not row["difference"] for row in runs)
    assert gpu_cells(runs, stages, kernels) == {""}


def test_a_device_taken_for_real_fills_every_column(standin):
    gpu = Gpu(select_backend("cupy", strict=True), None)
    run, kernel = measure_point(POINT, gpu, 2, False), measure_kernel("whiten", "float64", (8, "C"), gpu, 2)
    rows = [tables.run_row(run), tables.kernel_row(kernel), *tables.stage_rows(run)]
    assert None not in [value for row in rows for value in row.values()]


def test_a_wrong_answer_is_a_failure_and_gets_no_time(standin, monkeypatch):
    backend = select_backend("cupy", strict=True)
    lowest = backend.eigh_lowest
    monkeypatch.setattr(backend, "eigh_lowest", lambda matrix, count: lowest(1.001 * matrix, count))
    run = measure_point(POINT, Gpu(backend, None), 1, False)
    assert "differs from the CPU" in run.failure
    assert run.gpu is None


def test_each_interval_between_events_goes_to_the_innermost_stage(standin):
    backend = select_backend("cupy", strict=True)
    context = Context(backend)

    def work():
        with context.stage("outer"), context.stage("inner"):
            for _ in range(4):
                backend.mark()

    # The stand-in's events are one millisecond apart.
    assert timed(backend, work, 1)[1].stages == pytest.approx({"other": 2e-3, "outer": 2e-3, "inner": 5e-3})


def test_the_counts_of_a_known_computation():
    def work(backend):
        a = backend.to_device(np.ones((30, 20)))
        product = a.T[:10] @ a  # the views launch nothing
        backend.fused.downdate_diagonal(backend.xp.zeros(10), product)
        float(product.sum())
        backend.synchronize()

    before, count = sys.modules.get("cupy"), counted(work)
    assert count.whole().totals() == {
        "flops": 2 * 10 * 30 * 20 + 2 * 200 + 200,
        "bytes": 8 * ((300 + 600 + 200) + 10 + (2 * 10 + 200) + (200 + 1)),
        "launches": 4,
        "waits": 2,
        "transfers": 2,
        "transfer_bytes": 8 * 601,
    }
    assert count.peak_bytes == 8 * (600 + 200 + 10)
    assert sys.modules.get("cupy") is before


def test_each_call_is_projected_by_its_own_limit():
    calls = Counter({Cost("gemm", 8e12, 8): 1, Cost("array", 1, 8 * 10**11): 2, Cost("array", 1, 8): 1000})
    card = roofline.Card(flops=1e12, gemm_flops=2e12, bandwidth=1e12, link=1e9)
    expected = {"flops": 5, "bandwidth": 2, "launches": 0.01, "waits": 2e-3, "transfers": 3 + 1e-5}
    assert roofline.projected(Tally(calls, 100, 1, 3 * 10**9), card) == pytest.approx(expected)
