"""What every format stores: real arrays, and a record whose `layout` says how to rebuild the result."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Arrays: TypeAlias = Mapping[str, np.ndarray]
Record: TypeAlias = Mapping[str, Any]
Check: TypeAlias = Callable[[Any], Record]

_STORED_TYPE = {"int64": np.int64, "float64": np.float64, "complex128": np.float64}


def describe(values: np.ndarray, axes: tuple[str, ...], unit: str) -> dict[str, Any]:
    return {"dimensions": list(axes), "shape": list(values.shape), "type": values.dtype.name, "units": unit}


def is_complex(entry: Record) -> bool:
    return entry["type"] == "complex128"


def stored_shape(entry: Record) -> tuple[int, ...]:
    return (*entry["shape"], 2) if is_complex(entry) else tuple(entry["shape"])


def to_stored(values: np.ndarray) -> np.ndarray:
    """A real array as it is, and a complex one as [..., 2], with its real and imaginary parts."""
    return np.stack([values.real, values.imag], axis=-1) if np.iscomplexobj(values) else values


def from_stored(name: str, stored: Any, entry: Record) -> np.ndarray:
    values, shape = np.array(stored, dtype=_STORED_TYPE[entry["type"]], order="C"), stored_shape(entry)
    # Nested lists forget the axes that follow an empty one.
    if values.shape != shape and (values.size or 0 not in shape):
        raise ValueError(f"{name} has shape {values.shape}, not {shape}")
    values = values.reshape(shape)
    return values.view(np.complex128)[..., 0] if is_complex(entry) else values
