"""The classes of `basis` that a checkpoint may hold."""

from gpuicwf.checkpoints import storable
from gpuicwf.methods.moving import gates
from gpuicwf.methods.moving.truncation import TruncatedGate
from gpuicwf.methods.static.contracted import Factors, Sites
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.primitives.pseudoinverse import CholeskyOrthogonaliser, DenseOrthogonaliser
from gpuicwf.states.expansion import Expansion
from gpuicwf.states.grid import GridStates
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Coupling

for _kind in (
    Group,
    Products,
    ProductStates,
    GridStates,
    DenseOrthogonaliser,
    CholeskyOrthogonaliser,
    Factors,
    Sites,
    Expansion,
    Coupling,
    gates.PairGate,
    gates.SeriesGate,
    gates._Factorised,
    TruncatedGate,
):
    storable(_kind)
storable(NestedBasis, without=["hamiltonian"])
