"""The four verbs, their ensembles, and the resuming of a run."""

from collections.abc import Callable

from gpuicwf.results.result import Result
from gpuicwf.tasks.eigenstates import eigenstates
from gpuicwf.tasks.ensembles.scans import compare, scan
from gpuicwf.tasks.evolve import evolve
from gpuicwf.tasks.spectrum import spectrum
from gpuicwf.tasks.surfaces import surfaces

VERBS: dict[str, Callable[..., Result]] = {
    "eigenstates": eigenstates,
    "surfaces": surfaces,
    "spectrum": spectrum,
    "evolve": evolve,
}

__all__ = ["VERBS", "compare", "eigenstates", "evolve", "scan", "spectrum", "surfaces"]
