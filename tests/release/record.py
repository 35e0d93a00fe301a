"""Writes what pins a release: `python -m tests.release.record FOLDER`, with that release installed."""

import json
import os
import platform
import sys
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import gpuicwf as gw
from gpuicwf import jobs
from tests import problems
from tests.release import surface
from tests.release.runs import ENSEMBLES, MORE, RUNS
from tests.tasks.resuming.runs import Counter

SHARES = (35, 80)
# A run's second checkpoint is kept up to this many bytes.
LARGEST = 120_000


def cut_off(run, percent, **keywords):
    run(backend="numpy", progress=(whole := Counter()))
    with suppress(KeyboardInterrupt):
        run(backend="numpy", progress=Counter(whole.calls * percent // 100), checkpoint_every=0, **keywords)


def line_by_line(part):
    if not isinstance(part, dict):
        return json.dumps(part)
    lines = (f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in part.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def record():
    names = {}
    for name, run in (RUNS | MORE | ENSEMBLES).items():
        stem, result = name.replace(" ", "-"), run(backend="numpy")
        names[name] = surface.names_in(result)
        if name in ENSEMBLES:
            cut_off(run, 90, folder=f"{stem}.members")
        for percent in () if name in ENSEMBLES else SHARES:
            cut_off(run, percent, checkpoint=f"{stem}-{percent}.checkpoint")
        for path in sorted(Path().glob(f"{stem}-??.checkpoint"), key=os.path.getsize)[1:]:
            if path.stat().st_size > LARGEST:
                path.unlink()
        for suffix in (".nc", ".json", ".csv") if name in ("job scan", "evolve exact") else ():
            result.save(stem + suffix)
    for method in (gw.Static(), gw.Exact()):
        gw.eigenstates(problems.oscillators(points=24), 2, method=method).save_states(f"{method.kind}.npz")
    RUNS["eigenstates grown"]().save_states("fermions.npz")
    described = {
        "exports": list(surface.exports()),
        "signatures": {name: surface.signature(value) for name, value in surface.callables().items()},
        "attributes": surface.attributes(),
        "job keys": surface.job_keys(),
        "flags": surface.flags(),
        "examples": list(jobs.example_titles()),
        "results": names,
    }
    text = ",\n".join(f"{json.dumps(key)}: {line_by_line(part)}" for key, part in described.items())
    Path("surface.json").write_text(f"{{\n{text}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gw.AccuracyWarning)
    platform.node = lambda: "localhost"
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]):
        record()
