"""Runs that name no method, as `python -m tests.release.unnamed FOLDER` cuts them off with a release.

Before `auto`, they ran by the method in the table. The stored files know them by a digest: change none.
"""

import platform
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import gpuicwf as gw

PACKETS = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2)"}
MOTION = {"until": 0.5, "observe": {"mean": "a"}}


def pair(k=0.2):
    particle = gw.Particle(grid=(-5, 5, 14))
    return gw.System({"a": particle, "b": particle}, "(a**2 + b**2)/2 + k*a*b", parameters={"k": k})


SINGLE = {
    "levels": ("static", partial(gw.eigenstates, pair())),
    "packets": ("relaxed", partial(gw.evolve, pair(), PACKETS, **MOTION)),
}
ENSEMBLES = {
    "repeats": ("relaxed", partial(gw.evolve, pair(), PACKETS, repeats=2, **MOTION)),
    "scan": ("static", partial(gw.scan, gw.evolve, pair, {"k": [0.1, 0.2]}, initial=PACKETS, **MOTION)),
}


def cut_off(run, share, **keywords):
    calls = []

    def count(stage, _):
        calls.append(stage)
        if len(calls) == last:
            raise KeyboardInterrupt

    last = 0
    run(backend="numpy", progress=count)
    last = len(calls) + int(share * len(calls))
    with suppress(KeyboardInterrupt):
        run(backend="numpy", progress=count, checkpoint_every=0, **keywords)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gw.AccuracyWarning)
    platform.node = lambda: "localhost"
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    for name, (_, run) in SINGLE.items():
        cut_off(run, 0.5, checkpoint=folder / f"{name}.checkpoint")
    for name, (_, run) in ENSEMBLES.items():
        cut_off(run, 0.65, folder=folder / f"{name}.members")
