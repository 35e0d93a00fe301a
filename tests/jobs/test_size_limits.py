"""Input past a limit is refused by a process whose memory and processor time are capped."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.jobs.samples import WELL

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the caps.")

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from gpuicwf import InputError
from gpuicwf.jobs import run_job
for path in sys.argv[1:]:
    try:
        run_job(path, backend="numpy")
        outcome = "accepted"
    except InputError as error:
        outcome = str(error)
    except Exception as error:
        outcome = f"crashed with {type(error).__name__}"
    print(json.dumps(outcome), flush=True)
"""


def potential(formula, count=None):
    job = WELL.replace("k * x**2 / 2", formula).replace('spread = "x**2"', "")
    return job.replace("charge = -1", f"count = {count}") if count else job


def table(name):
    return potential("V(x)").replace("omega = 2", f'omega = 2\nV = {{file = "{name}"}}')


def task(text):
    return WELL.replace('"eigenstates"\ncount = 2', text)


JOBS = {
    "file size": (WELL + "#" * 2**20, "limit of 1 MiB"),
    "nested lists": ("a = " + "[" * 10**5, "nested"),
    "nested keys": ("a." * 10**5 + "a = 1", "nested"),
    "open quotes": ('a = "' + '\\"' * 10**5, "not valid TOML"),
    "digits": (WELL.replace("48", "9" * 10**5), "digits"),
    "formula length": (potential("x + " * 10**5 + "x"), "limit is 100000"),
    "formula nesting": (potential("(" * 10**4 + "x" + ")" * 10**4), "nesting"),
    "chained comparisons": (potential("(0 < " * 50 + "x" + " < 1)" * 50), "operations"),
    "exponent": (potential("x**(9**9**9)"), "exponent"),
    "long name": (potential("y" * 90_000), "Unknown name"),
    "long number": (potential("1" * 90_000), "beyond"),
    "product of sums": (potential("*".join(["(x1 + x2 + x3)"] * 5000), 3), "terms"),
    "power of a sum": (potential("sum(x)**8", 50).replace("exact", "static"), "terms"),
    "nested sums": (potential("sum(x*" * 20 + "x" + ")" * 20, 100), "operations"),
    "pairs": (potential("sum_pairs(x*x')", 1000).replace("exact", "static"), "operations"),
    "particles": (potential("sum(x)", 10**9), "limit is 1000"),
    "identical particles": (potential("sum(x)", "100001\nstatistics = 'bosons'"), "limit is 100000"),
    "parameters": (WELL.replace("omega = 2", "\n".join(f"p{n} = 1" for n in range(2000))), "1000 parameters"),
    "axis": (WELL.replace("48", "1e12"), "at most 100000"),
    "grid": (WELL.replace("[-6, 6, 48]", str([[0, 1, 10**4]] * 3)), "at most 33554432"),
    "states": (WELL.replace("count = 2", "count = 1e12"), "limit is 1000000"),
    "samples": (WELL.replace('"exact"', '"static"\nsamples = 1e12'), "samples"),
    "frames": (task('"evolve"\nuntil = 1e9\nevery = 1e-3'), "every"),
    "frequencies": (task('"spectrum"\nkick = 1e-3\nuntil = 1\nfrequencies = [0, 1, 1e9]'), "at most 100000"),
    "table size": (table("huge.csv"), "limit of 64 MiB"),
    "table lines": (table("long.csv"), "1000000 lines"),
    "table width": (table("wide.csv"), "100000 characters"),
    "table mesh": (table("scattered.csv"), "rectangular mesh"),
    "array header": (table("claims.npy"), "damaged"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(2**26 + 1)
    (folder / "long.csv").write_text("1,2\n" * (10**6 + 1))
    (folder / "wide.csv").write_text("1," * 10**6)
    (folder / "scattered.csv").write_text("".join(f"{n},{n},{n},0\n" for n in range(3000)))
    with (folder / "claims.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**11, 2)}
        )
    for name, (text, _) in JOBS.items():
        (folder / f"{name}.toml").write_text(text)
    command = [sys.executable, "-c", CAPPED, *(folder / f"{name}.toml" for name in JOBS)]
    done = subprocess.run(
        command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, capture_output=True, text=True
    )
    return dict(zip(JOBS, map(json.loads, done.stdout.splitlines()), strict=False))


@pytest.mark.parametrize("name", JOBS)
def test_input_past_a_limit_is_refused_in_a_few_words(outcomes, name):
    outcome = outcomes.get(name, "killed by the cap")
    assert JOBS[name][1] in outcome
    assert len(outcome) < 1000
