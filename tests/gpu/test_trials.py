"""Level 4: the kernels stay inside their arrays, reach the ends of huge ones, and need all their barriers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpuicwf.backend.cases import CASES
from gpuicwf.backend.launch import LARGEST_CHOLESKY_SIZE
from tests.gpu.emulator import compiler
from tests.gpu.far_offsets import STRETCHES


def trial(*arguments, **environment):
    compiler()
    return subprocess.run(
        [sys.executable, "-m", "tests.gpu.trials", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.fixture
def sanitizer():
    """The environment that loads the address sanitizer before Python, so that it guards NumPy's arrays."""
    paths = [
        subprocess.check_output([compiler(), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(paths[0]).is_absolute():
        pytest.fail("g++ has no address sanitizer. Install its libasan package.")
    return {"LD_PRELOAD": ":".join(paths), "ASAN_OPTIONS": "detect_leaks=0"}


def test_no_kernel_leaves_its_arrays(sanitizer):
    finished = trial("sanitized", *CASES, **sanitizer)
    assert finished.stdout.splitlines() == [f"{name} True" for name in CASES], finished.stderr
    assert finished.returncode == 0


def test_the_sanitizer_catches_a_read_past_an_array(sanitizer):
    assert "heap-buffer-overflow" in trial("overrun", "downdate_diagonal", **sanitizer).stderr


def test_removing_any_one_barrier_fails_a_case():
    finished = trial("mutated", *CASES)
    assert finished.stdout.splitlines() == [f"{name} [0]" for name in CASES], finished.stderr


def test_kernels_reach_elements_beyond_32_bits():
    # The one other kernel takes a single block of limited size.
    assert set(CASES) - set(STRETCHES) == {"pivoted_cholesky"}
    assert LARGEST_CHOLESKY_SIZE**2 < 2**31
    finished = trial("far", *STRETCHES)
    assert finished.stdout.splitlines() == [f"{name} True" for name in STRETCHES], finished.stderr


def test_an_offset_of_32_bits_is_caught():
    assert trial("narrowed", "downdate_diagonal").stdout == "downdate_diagonal False\n"
