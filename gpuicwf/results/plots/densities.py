"""Densities as colour maps: through time for one axis, and at one time for more."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from gpuicwf.results import parts
from gpuicwf.results.dataset import Dataset
from gpuicwf.results.plots import style

_MOST_SERIES = 6


def grid_axes(result: Dataset, name: str) -> tuple[str, ...]:
    """Nothing unless the array is a density in time."""
    first, *rest = result.dimensions[name][len(parts.scanned(result)) :] or ("",)
    return tuple(rest) if first == "time" and all(parts.has_coordinate(result, a) for a in rest) else ()


def series_of(result: Dataset, name: str) -> list[tuple[int, ...]]:
    """The points of a scan that get a map each: all, or a few with the first and last."""
    every = list(np.ndindex(*result[name].shape[: len(parts.scanned(result))]))
    return [
        every[k] for k in np.linspace(0, len(every) - 1, min(len(every), _MOST_SERIES)).round().astype(int)
    ]


def shared_times(result: Dataset, name: str) -> np.ndarray:
    """Indices of the times that every point of a scan reports. All have the start."""
    values = np.moveaxis(result[name], len(parts.scanned(result)), 0)
    points = int(np.prod(result[name].shape[: len(parts.scanned(result))]))
    return np.flatnonzero(np.isfinite(values).reshape(len(values), points, -1).any(axis=2).all(axis=1))


def draw_history(axes: Axes, result: Dataset, name: str) -> None:
    (axis,) = grid_axes(result, name)
    _map(
        axes,
        result,
        ("time", axis),
        result["time"],
        result[axis],
        result[name].T,
        style.axis_label(result, name),
    )


class Snapshot:
    """A density of two or more axes, integrated over all but the first two."""

    def __init__(self, axes: Axes, result: Dataset, name: str, series: tuple[int, ...], index: int) -> None:
        self._axes, self._result, self._values = axes, result, result[name][series]
        names = grid_axes(result, name)
        self._kept = [
            np.isfinite(np.moveaxis(self._values, k, 0)).reshape(size, -1).any(axis=1)
            for k, size in enumerate(self._values.shape)
        ][1:]
        points = [result[axis][kept] for axis, kept in zip(names, self._kept, strict=True)]
        self._cell = np.prod([own[1] - own[0] for own in points[2:]])
        self._labels = [
            style.value_label(result, *at) for at in zip(parts.scanned(result), series, strict=True)
        ]
        label = style.axis_label(result, name)
        if len(names) > 2:
            label = f"{name} over {', '.join(names[2:])} (1/{style.unit_of(result, names[0])}²)"
        self.mesh = _map(axes, result, names[:2], points[0], points[1], self.frame(index), parts.plain(label))
        self.show(index)

    def frame(self, index: int) -> np.ndarray:
        values = self._values[index][np.ix_(*self._kept)]
        return self._cell * values.sum(axis=tuple(range(2, values.ndim))).T

    def show(self, index: int) -> None:
        self.mesh.set_array(self.frame(index))
        title = ", ".join([*self._labels, style.value_label(self._result, "time", index)])
        self._axes.set_title(title, fontsize="medium", **style.PLAIN)


def _map(
    axes: Axes,
    result: Dataset,
    names: tuple[str, ...],
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    label: str,
) -> QuadMesh:
    mesh = axes.pcolormesh(x, y, z, shading="nearest", cmap=style.COLOUR_MAP, vmin=0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes).set_label(label, **style.PLAIN)
    axes.set_xlabel(style.axis_label(result, names[0]), **style.PLAIN)
    axes.set_ylabel(style.axis_label(result, names[1]), **style.PLAIN)
    return mesh
