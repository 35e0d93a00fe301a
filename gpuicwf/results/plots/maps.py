"""Panels in colour: a density through time or in a plane, a surface, and a matrix between states."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from gpuicwf.results import plain
from gpuicwf.results.dataset import WEIGHTS, Dataset, positions, scan_axes
from gpuicwf.results.plots import style
from gpuicwf.results.plots.panels import DECADES, grid_axes


def draw_history(axes: Axes, result: Dataset, name: str, log: bool) -> None:
    (axis,) = grid_axes(result, name)
    label = style.axis_label(result, name)
    _map(axes, result, {"time": result["time"], axis: result[axis]}, result[name].T, label, log)


def draw_surface(
    axes: Axes, result: Dataset, name: str, series: tuple[int, ...], states: tuple[int, ...]
) -> None:
    points = {axis: result[axis] for axis in result.dimensions[name][len(series) :][:2]}
    values, label = _real(result, name)
    _map(axes, result, points, values[series][(..., *states)].T, label, least=None)
    labels = [style.value_label(result, *at) for at in zip(scan_axes(result), series, strict=True)]
    labels.append(f"state{'s' * (len(states) > 1)} {', '.join(map(str, states))}")
    axes.set_title(", ".join(labels), fontsize="medium", **style.PLAIN)


def draw_matrix(axes: Axes, result: Dataset, name: str, log: bool) -> None:
    points = {axis: positions(result, axis) for axis in result.dimensions[name][::-1]}
    _map(axes, result, points, np.abs(result[name]), style.axis_label(result, name, f"|{name}|"), log)
    axes.invert_yaxis()
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _real(result: Dataset, name: str) -> tuple[np.ndarray, str]:
    """The array, or its modulus if it is complex, and the label."""
    if np.iscomplexobj(result[name]):
        return np.abs(result[name]), style.axis_label(result, name, f"|{name}|")
    return result[name], style.axis_label(result, name)


class Snapshot:
    """The map of a density or an `orbital` in one state, integrated over all but its first two axes."""

    def __init__(
        self,
        axes: Axes,
        result: Dataset,
        name: str,
        series: tuple[int, ...],
        index: int,
        log: bool,
        orbital: tuple[int, ...] = (),
    ) -> None:
        values, label = _real(result, name)
        self._axes, self._result = axes, result
        self._values = values[series][:, orbital[0]] if orbital else values[series]
        self._lead, self._log = result.dimensions[name][len(series)], log
        names = grid_axes(result, name)
        self._kept = [
            np.isfinite(np.moveaxis(self._values, k, 0)).reshape(size, -1).any(axis=1)
            for k, size in enumerate(self._values.shape)
        ][1:]
        points = [result[axis][kept] for axis, kept in zip(names, self._kept, strict=True)]
        rest = zip(names[2:], points[2:], self._kept[2:], strict=True)
        self._weights = [
            result[axis + WEIGHTS][series][kept]
            if axis + WEIGHTS in result
            else np.full(len(own), own[1] - own[0])
            for axis, own, kept in rest
        ]
        self._labels = [style.value_label(result, *at) for at in zip(scan_axes(result), series, strict=True)]
        self._labels += [f"orbital {k}" for k in orbital]
        if len(names) > 2:
            label = f"{name} over {', '.join(names[2:])} (1/{style.unit_of(result, names[0])}²)"
        shown, frame = dict(zip(names, points, strict=True)), self.frame(index)
        self.mesh = _map(axes, result, shown, frame, plain(label), log, min(0, frame.min()))
        self.show(index)

    def frame(self, index: int) -> np.ndarray:
        values = self._values[index][np.ix_(*self._kept)]
        values = functools.reduce(np.matmul, self._weights[::-1], values).T
        return np.abs(values).clip(1e-300) if self._log else values

    def show(self, index: int) -> None:
        self.mesh.set_array(self.frame(index))
        title = ", ".join([*self._labels, style.value_label(self._result, self._lead, index)])
        self._axes.set_title(title, fontsize="medium", **style.PLAIN)


def _map(
    axes: Axes,
    result: Dataset,
    points: dict[str, np.ndarray],
    z: np.ndarray,
    label: str,
    log: bool = False,
    least: float | None = 0,
) -> QuadMesh:
    """Draw z[y, x] over the first two of the dimensions in `points`."""
    (x_name, x), (y_name, y), *_ = points.items()
    top = float(np.nanmax(np.abs(z))) or 1.0
    scale = LogNorm(top / 10**DECADES, top, clip=True) if log else Normalize(least)
    z = np.abs(z).clip(1e-300) if log else z
    mesh = axes.pcolormesh(x, y, z, shading="nearest", cmap=style.COLOUR_MAP, norm=scale, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes).set_label(label, **style.PLAIN)
    axes.set_xlabel(style.axis_label(result, x_name), **style.PLAIN)
    axes.set_ylabel(style.axis_label(result, y_name), **style.PLAIN)
    return mesh
