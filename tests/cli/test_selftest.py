"""`gpuicwf selftest`. The kernels' further sizes have tests of their own."""

import sys

import pytest

from gpuicwf.backend import modules
from gpuicwf.backend.cases import CASES
from gpuicwf.cli import main, selftest
from gpuicwf.methods import METHODS


@pytest.fixture(autouse=True)
def first_sizes(monkeypatch):
    for name, case in CASES.items():
        monkeypatch.setitem(CASES, name, case._replace(sizes=case.sizes[:1]))


def test_every_kernel_and_method_passes(device, capsys):
    assert main(["selftest"]) == 0
    report = capsys.readouterr().out
    passed = {line.split("|")[1].split(",")[0].strip() for line in report.splitlines() if "| ok |" in line}
    assert passed == {f"kernel {name}" for name in CASES} | set(METHODS) - {"auto"}
    assert "- device 0: " in report


def test_a_faulty_kernel_is_named(standin, monkeypatch, capsys):
    source = modules.kernel_source
    broken = source("downdate_diagonal").replace("-= sum", "-= (1 + 1e-8) * sum")
    monkeypatch.setattr(modules, "kernel_source", lambda n: broken if n == "downdate_diagonal" else source(n))
    monkeypatch.setattr(selftest, "_runs", dict)
    assert main(["selftest"]) == 1
    report, error = capsys.readouterr()
    failed = [line.split("|")[1].strip() for line in report.splitlines() if "FAILED" in line]
    assert failed == ["kernel downdate_diagonal, float64", "kernel downdate_diagonal, complex128"]
    assert "Please report" in error


def test_without_a_gpu_it_says_why_and_passes_nothing(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["selftest"]) == 1
    report, error = capsys.readouterr()
    assert "Nothing was checked. CuPy is not installed" in error
    assert "| ok |" not in report
