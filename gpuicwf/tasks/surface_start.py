"""A packet on one adiabatic surface, as a sum of products."""

import heapq
import math
from collections.abc import Iterator, Mapping

import numpy as np

from gpuicwf.backend.tensors import schmidt_products
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.primitives.adiabatic import adiabatic_states, require_room
from gpuicwf.system.system import System

# Amplitudes below this share of the largest are dropped, and so are products of this norm together.
_NEGLIGIBLE = 1e-7
# The probability that may lie where the surface is not well defined.
_NOTICEABLE = 1e-3
# The mean square phase by which a magnetic surface may fail to join up between neighbouring points.
_TWISTED = 1e-6
_FIX = "Use fewer points for its partners, or start from {level = n}."


def on_surface(
    context: Context, system: System, name: str, level: int, packets: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Weights and unit slices of Φ_level(name; partners) Π packets[partner], on the host."""
    shapes = {i: system.particles[i].grid.shape for i in packets}
    boxes = {i: _box(np.abs(packet).reshape(shapes[i])) for i, packet in packets.items()}
    require_room(context, system, name, level + 1, math.prod(float(b.size) for b in boxes.values()), _FIX)
    height = np.ones(())
    for partner, box in boxes.items():
        height = np.multiply.outer(height, np.abs(packets[partner])[box])
    inside = _support(height)
    sizes = [box.size for box in boxes.values()]
    places = np.unravel_index(np.flatnonzero(inside), sizes)
    points = {i: box.ravel()[place] for (i, box), place in zip(boxes.items(), places, strict=True)}
    states = adiabatic_states(context.backend, system, name, level + 1, points)
    vectors = context.backend.to_host(states.coefficients[:, level]).copy()
    axes = [axis for i in packets for axis in system.particles[i].grid.axes]
    rings = [axis.periodic and axis.count == inside.shape[k] for k, axis in enumerate(axes)]
    abrupt = _align(vectors, height, inside, rings) < 0.5
    if (share := (height[inside][states.degenerate(level) | abrupt] ** 2).sum()) > _NOTICEABLE:
        context.warn(
            f"Surface {level} of {name} is degenerate with another, or crosses it, under {share:.2g} of the "
            "initial packet. The start is an arbitrary mixture of the two there. Move the packet, or lift "
            "the degeneracy."
        )
    tensor = np.zeros((height.size, vectors.shape[1]), dtype=vectors.dtype)
    tensor[inside.ravel()] = height[inside][:, None] * vectors
    if np.iscomplexobj(tensor) and _twist(tensor.reshape(*height.shape, -1)) > _TWISTED:
        raise InputError(
            f"Surface {level} of {name} has a Berry curvature under the packet, "
            f"so its phase, and with it the start, is not defined. Give {name} a formula or {{level = n}}."
        )
    weights, (*others, own) = schmidt_products(tensor.reshape(*sizes, -1), _NEGLIGIBLE)
    slices = {name: own @ context.backend.to_host(states.basis)}
    for (partner, box), part in zip(boxes.items(), others, strict=True):
        packet = packets[partner]
        # The packet's own phase is a one-body factor, so the decomposition itself need not carry it.
        phase = np.exp(1j * np.angle(packet)) if np.iscomplexobj(packet) else np.where(packet < 0, -1.0, 1.0)
        slices[partner] = np.zeros((len(weights), len(packet)), dtype=np.result_type(phase, part))
        slices[partner][:, box.ravel()] = part * phase[box.ravel()]
    return weights / np.linalg.norm(weights), slices


def _box(height: np.ndarray) -> np.ndarray:
    """The flat indices of the smallest box around a packet, in the box's shape."""
    corners = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(height > _NEGLIGIBLE * height.max()))
    return np.arange(height.size).reshape(height.shape)[corners]


def _support(height: np.ndarray) -> np.ndarray:
    """Where the packet matters. If nodes cut that in pieces, the whole box, to carry the phase across."""
    from scipy.ndimage import label

    inside = height > _NEGLIGIBLE * height.max()
    return inside if label(inside)[1] == 1 else np.ones_like(inside)


def _align(vectors: np.ndarray, height: np.ndarray, inside: np.ndarray, rings: list[bool]) -> np.ndarray:
    """Match phases in a flood from the maximum, highest first. Returns each one's overlap with its source."""
    rows = np.cumsum(inside.ravel()) - 1
    # Rounded, so that mirror images are taken in the same order on every backend.
    depth = -np.log(height.ravel() + 1e-300).round(8)
    waiting, top = inside.ravel().copy(), int(depth.argmin())
    first = vectors[rows[top]]
    first /= np.sign(first[np.abs(first).argmax()])
    queue, overlaps, waiting[top] = [(depth[top], top)], np.ones(len(vectors)), False
    while queue:
        source = heapq.heappop(queue)[1]
        for point in _neighbours(source, height.shape, rings):
            if waiting[point]:
                overlap = np.vdot(vectors[rows[point]], vectors[rows[source]])
                vectors[rows[point]] *= overlap / abs(overlap) if overlap else 1
                overlaps[rows[point]], waiting[point] = abs(overlap), False
                heapq.heappush(queue, (depth[point], point))
    return overlaps


def _twist(tensor: np.ndarray) -> float:
    """How far neighbours are out of phase, weighted by the packet. The flood matched only a tree of them."""
    total = 0.0
    for axis in range(tensor.ndim - 1):
        along = np.moveaxis(tensor, axis, 0)
        overlaps = np.vecdot(along[:-1], along[1:])
        total += float((overlaps.imag**2 / (np.abs(overlaps) + 1e-300)).sum())
    return total


def _neighbours(point: int, shape: tuple[int, ...], rings: list[bool]) -> Iterator[int]:
    stride = 1
    for count, is_ring in zip(shape[::-1], rings[::-1], strict=True):
        place = point // stride % count
        others = ((place + step) % count for step in (-1, 1) if is_ring or 0 <= place + step < count)
        yield from (point + (other - place) * stride for other in others)
        stride *= count
