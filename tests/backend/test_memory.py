from types import SimpleNamespace

import psutil
import pytest

from gpuicwf.backend import Backend

AVAILABLE, RESIDENT, VIRTUAL = 10_000, 100, 400


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sets up a pretended process, with its control groups' files and its limit on address space."""

    def set_up(membership, files, address_limit=psutil.RLIM_INFINITY):
        process = SimpleNamespace(
            memory_info=lambda: SimpleNamespace(rss=RESIDENT, vms=VIRTUAL),
            rlimit=lambda resource: (address_limit, address_limit),
        )
        monkeypatch.setattr(psutil, "Process", lambda: process)
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=AVAILABLE))
        monkeypatch.setattr("gpuicwf.backend.machine._CGROUP_ROOT", tmp_path)
        monkeypatch.setattr("gpuicwf.backend.machine._OWN_CGROUPS", tmp_path / "membership")
        for name, text in (files | ({"membership": membership} if membership else {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return set_up


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (None, {}, AVAILABLE),
        ("0::/job", {"job/memory.max": "max"}, AVAILABLE),
        ("0::/job", {"job/memory.max": 10**6}, AVAILABLE),
        ("0::/job", {"job/memory.max": 3000}, 3000 - RESIDENT),
        ("0::/job/step", {"job/memory.max": 2000, "job/step/memory.max": 3000}, 2000 - RESIDENT),
        ("0::/", {"memory.max": 3000}, 3000 - RESIDENT),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 3000}, 3000 - RESIDENT),
        ("0::/job", {"job/memory.max": RESIDENT // 2}, 0),
    ],
    ids=["none", "unlimited", "generous", "own group", "ancestor", "container", "version 1", "exceeded"],
)
def test_the_tightest_control_group_bounds_free_memory(machine, membership, files, expected):
    machine(membership, files)
    assert Backend().free_bytes() == expected


def test_a_limit_on_address_space_bounds_free_memory(machine):
    machine(None, {}, address_limit=1000)
    assert Backend().free_bytes() == 1000 - VIRTUAL


def test_free_memory_is_a_part_of_this_machines():
    assert 0 < Backend().free_bytes() <= psutil.virtual_memory().total
