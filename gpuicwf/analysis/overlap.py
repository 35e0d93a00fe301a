"""Inner products between wavefunctions of one system."""

from gpuicwf.backend import Array
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates

_STRIP = 512


def inner(a: States, b: States) -> complex:
    """⟨a|b⟩ for two single states of the same kind. Sums of products may have different bases."""
    (value,) = overlaps(a, b)
    return complex(value)


def overlaps(bra: States, kets: States) -> Array:
    """⟨bra|kets[t]⟩ for a single bra, on the device."""
    if len(bra) != 1:
        raise ValueError(f"The bra must be one state, not {len(bra)}.")
    if isinstance(bra, GridStates) and isinstance(kets, GridStates):
        return kets.amplitudes @ bra.amplitudes[0].conj()
    if not (isinstance(bra, ProductStates) and isinstance(kets, ProductStates)):
        raise TypeError(f"{type(bra).__name__} and {type(kets).__name__} have no inner product.")
    if bra.products.groups != kets.products.groups:
        bra, kets = bra.expanded(), kets.expanded()
    left, right = bra.products, kets.products
    carried = right.with_slices(
        {i: left.slices[i] @ (left.bases[i] @ right.bases[i].conj().T) for i in right.slices}
    )
    row: Array = 0.0
    for start in range(0, len(left), _STRIP):
        rows = slice(start, start + _STRIP)
        row = row + left.backend.matmul(carried[rows].overlap(right).T, bra.coefficients[rows].conj())
    return row[:, 0] @ kets.coefficients
