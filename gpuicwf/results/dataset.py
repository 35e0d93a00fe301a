"""Named host arrays with their dimensions and units: the part of a result that tables and files read."""

from collections.abc import Iterator, KeysView, Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, unknown
from gpuicwf.results.units import atomic_unit, usual_dimension

FORMAT_VERSION = 1

_TYPE_OF_KIND = {"b": np.int64, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}


class Dataset:
    """`dimensions` names each array's axes, `units` its unit, and `meta` is the record of the run."""

    def __init__(
        self,
        data: Mapping[str, np.ndarray],
        dimensions: Mapping[str, Sequence[str]],
        meta: Mapping[str, Any],
        units: Mapping[str, str] | None = None,
    ) -> None:
        if "meta" in data:
            raise InputError("The name 'meta' is taken by a result's own record. Choose another.")
        self._data: dict[str, np.ndarray] = {}
        self.dimensions: dict[str, tuple[str, ...]] = {}
        self.units: dict[str, str] = {}
        self.meta = {"format_version": FORMAT_VERSION, **meta}
        self._extend(data, dimensions, units)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._data:
            raise KeyError(str(unknown("name in the result:", name, self._data)))
        return self._data[name]

    def __getattr__(self, name: str) -> np.ndarray:
        # Copying and unpickling ask for attributes before there are any.
        data = self.__dict__.get("_data", {})
        if name not in data:
            raise AttributeError(str(unknown("name in the result:", name, data)))
        return data[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in self._data if name.isidentifier())]

    def keys(self) -> KeysView[str]:
        return self._data.keys()

    def _extend(
        self,
        data: Mapping[str, np.ndarray],
        dimensions: Mapping[str, Sequence[str]],
        units: Mapping[str, str] | None = None,
    ) -> None:
        for name, values in data.items():
            self._data[name], self.dimensions[name] = _numbers(name, values), tuple(dimensions[name])
            self.units[name] = (units or {}).get(name) or atomic_unit(usual_dimension(name, dimensions[name]))
        _check_shapes(self._data, self.dimensions)


def _numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in _TYPE_OF_KIND:
        raise ValueError(f"{name} holds {array.dtype}, not numbers")
    return array.astype(_TYPE_OF_KIND[array.dtype.kind], copy=False)


def _check_shapes(data: Mapping[str, np.ndarray], dimensions: Mapping[str, tuple[str, ...]]) -> None:
    sizes: dict[str, int] = {}
    for name, values in data.items():
        if len(dimensions[name]) != values.ndim:
            raise ValueError(f"{name} has shape {values.shape} and dimensions {dimensions[name]}")
        for dimension, size in zip(dimensions[name], values.shape, strict=True):
            if sizes.setdefault(dimension, size) != size:
                raise ValueError(f"{name} has {size} values along {dimension}, not {sizes[dimension]}")
