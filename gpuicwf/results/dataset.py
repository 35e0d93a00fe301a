"""Named host arrays with their dimensions and units, and the role of each array and dimension."""

from collections.abc import Iterator, KeysView, Mapping, Sequence
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, unknown
from gpuicwf.results import plain
from gpuicwf.results.units import atomic_unit, usual_dimension

FORMAT_VERSION = 1
# The keys of `meta` that hold each array's error: the method's, and the grid's.
ESTIMATES = ("error_estimate", "grid_error")
# The suffixes of the arrays that repeats and comparisons add.
STD, MEMBERS, ERROR = "_std", "_members", "_error"
# After the name of an uneven axis, its quadrature weights.
WEIGHTS = ".weight"
# The first axes of spectra that span decades. After such a spectrum's name, its error at each point.
LOGARITHMIC, BY_LINE = ("order", "kinetic_energy"), ".error"

_TYPE_OF_KIND = {"b": np.int64, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}


class Dataset:
    """The part of a result that tables, files and plots read. See `Result` for the arguments."""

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
        """The names of the arrays."""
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


def is_coordinate(result: Dataset, name: str) -> bool:
    """Whether the array labels an axis, or belongs to one, as R.x of a clamped path and x.weight do."""
    return result.dimensions[name] == (name,) or "." in name


def is_map(result: Dataset, name: str) -> bool:
    """Whether the array belongs to surfaces over two coordinates."""
    return result.dimensions.get(name, ())[-3:] == ("position", "position2", "state")


def scan_axes(result: Dataset) -> tuple[str, ...]:
    """The dimensions that a scan or a comparison puts before all others."""
    return tuple(result.meta.get("scan", ()))


def quantities(result: Dataset) -> list[str]:
    """The names of the computed arrays, without coordinates and the arrays that ensembles add."""
    suffixes = [STD] * (result.meta.get("repeats", 1) > 1) + [ERROR] * ("reference" in result.meta)
    added = {name + suffix for name in result for suffix in suffixes}
    added |= {name + MEMBERS for name in result if "members" in result.meta}
    added |= {"seconds"} if "reference" in result.meta else set()
    return [name for name in result if name not in added and not is_coordinate(result, name)]


def std_of(result: Dataset, name: str) -> np.ndarray | None:
    return result[name + STD] if result.meta.get("repeats", 1) > 1 and name + STD in result else None


def size(result: Dataset, dimension: str) -> int:
    name = next(name for name in result if dimension in result.dimensions[name])
    return result[name].shape[result.dimensions[name].index(dimension)]


def has_coordinate(result: Dataset, dimension: str) -> bool:
    return result.dimensions.get(dimension) == (dimension,)


def positions(result: Dataset, dimension: str) -> np.ndarray:
    return result[dimension] if has_coordinate(result, dimension) else np.arange(size(result, dimension))


def label_at(result: Dataset, dimension: str, index: int, digits: int = 8) -> str:
    if labels := result.meta.get("labels", {}).get(dimension):
        return plain(labels[index])
    return f"{positions(result, dimension)[index]:.{digits}g}"


def spaced(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices below `count`, with both ends, or else only the last."""
    if most == 1:
        return np.array([count - 1])
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
