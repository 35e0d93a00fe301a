"""Interacting conditional wavefunctions (ICWF) for electrons and nuclei, on NumPy and CuPy."""

import importlib
from typing import TYPE_CHECKING, Any

from gpuicwf.errors import AccuracyWarning, BackendWarning, InputError, RunError
from gpuicwf.starting import importing
from gpuicwf.version import __version__

if TYPE_CHECKING:
    from gpuicwf import models, primitives
    from gpuicwf.analysis.wavefunction import Wavefunction
    from gpuicwf.methods import (
        CIS,
        Auto,
        Dynamic,
        Ehrenfest,
        Exact,
        HartreeFock,
        Hermitian,
        Relaxed,
        Static,
        Tree,
    )
    from gpuicwf.results.result import Result, load
    from gpuicwf.system.particle import Particle
    from gpuicwf.system.system import System
    from gpuicwf.tasks.eigenstates import eigenstates
    from gpuicwf.tasks.ensembles.scans import compare, scan
    from gpuicwf.tasks.evolve import evolve
    from gpuicwf.tasks.spectrum import spectrum
    from gpuicwf.tasks.surfaces import surfaces

__all__ = [
    "CIS",
    "AccuracyWarning",
    "Auto",
    "BackendWarning",
    "Dynamic",
    "Ehrenfest",
    "Exact",
    "HartreeFock",
    "Hermitian",
    "InputError",
    "Particle",
    "Relaxed",
    "Result",
    "RunError",
    "Static",
    "System",
    "Tree",
    "Wavefunction",
    "__version__",
    "compare",
    "eigenstates",
    "evolve",
    "load",
    "models",
    "primitives",
    "scan",
    "spectrum",
    "surfaces",
]

# Each name is imported at its first use, so that the command starts without NumPy.
_HOMES = {
    "Particle": "system.particle",
    "System": "system.system",
    "Wavefunction": "analysis.wavefunction",
    "Result": "results.result",
    "load": "results.result",
    **dict.fromkeys(["Dynamic", "Exact", "Hermitian", "Relaxed", "Static", "Tree"], "methods"),
    **dict.fromkeys(["Auto", "CIS", "Ehrenfest", "HartreeFock"], "methods"),
    **dict.fromkeys(["compare", "eigenstates", "evolve", "scan", "spectrum", "surfaces"], "tasks"),
}


def __getattr__(name: str) -> Any:
    if name in ("models", "primitives"):
        return importlib.import_module(f"gpuicwf.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuicwf' has no attribute {name!r}")
    with importing():
        return getattr(importlib.import_module(f"gpuicwf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
