"""The methods: small frozen objects that choose and configure a solver."""

from gpuicwf.methods.exact.method import Exact
from gpuicwf.methods.interface import Method
from gpuicwf.methods.mean_field.cis import CIS
from gpuicwf.methods.mean_field.ehrenfest import Ehrenfest
from gpuicwf.methods.mean_field.hartree_fock import HartreeFock
from gpuicwf.methods.moving.dynamic import Dynamic, Hermitian
from gpuicwf.methods.moving.relaxed import Relaxed
from gpuicwf.methods.static.method import Static

METHODS: dict[str, type[Method]] = {
    method.kind: method
    for method in (Static, Dynamic, Relaxed, Hermitian, Exact, HartreeFock, CIS, Ehrenfest)
}

__all__ = [
    "CIS",
    "METHODS",
    "Dynamic",
    "Ehrenfest",
    "Exact",
    "HartreeFock",
    "Hermitian",
    "Method",
    "Relaxed",
    "Static",
]
