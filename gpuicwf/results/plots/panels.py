"""Single panels: an array as curves with error bands, as trajectories, or as a density's colour map."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gpuicwf.results import plain
from gpuicwf.results.dataset import WEIGHTS, Dataset, has_coordinate, positions, scan_axes, spaced, std_of
from gpuicwf.results.plots import style

_MOST_MARKED = 16
_MOST_PATHS = 40
_MOST_SERIES = 6


class Curve(NamedTuple):
    """One line. `series` indexes the scan's other dimensions, and `member` the array's, such as a state."""

    series: tuple[int, ...]
    member: tuple[int, ...]
    values: np.ndarray
    band: np.ndarray | None


def band_meaning(result: Dataset) -> str | None:
    if result.meta.get("repeats", 1) > 1:
        return f"± standard deviation of {result.meta['repeats']} repeats"
    # The estimate of a scan is that of its worst point, which says nothing of the others.
    return "± estimated error" if result.meta.get("error_estimate") and not scan_axes(result) else None


def abscissa(result: Dataset, name: str) -> str:
    """The dimension to draw against: the array's first, or for eigenstates the longest scanned one."""
    outer = scan_axes(result)
    own = result.dimensions[name][len(outer) :]
    numeric = [axis for axis in outer if has_coordinate(result, axis)]
    return max(numeric, key=lambda axis: len(result[axis])) if numeric and own[0] == "state" else own[0]


def draw_curves(axes: Axes, result: Dataset, name: str, along: str, fixed: Mapping[str, int]) -> None:
    """Draw an array against the dimension `along`, at the indices in `fixed`."""
    outer = [axis for axis in scan_axes(result) if axis != along]
    inner = [axis for axis in result.dimensions[name] if axis not in (*outer, along, *fixed)]
    curves = list(_curves(result, name, (*outer, *inner, along), len(outer), fixed))
    series = list(dict.fromkeys(curve.series for curve in curves))
    members = list(dict.fromkeys(curve.member for curve in curves))
    x = positions(result, along)
    entries: dict[str, Line2D] = {}
    discrete = not has_coordinate(result, along)
    for curve in curves:
        which, level = series.index(curve.series), members.index(curve.member)
        pen = _line_style(result, curve.series, which, len(series), level, len(members))
        if discrete or len(x) <= _MOST_MARKED:
            pen.update(marker=style.MARKERS[(which if outer else level) % len(style.MARKERS)], markersize=4)
        shift = 0.4 * ((which + 0.5) / len(series) - 0.5) * discrete
        line = _draw(axes, x + shift, curve, pen | ({"linestyle": "none"} if discrete else {}))
        if np.isnan(curve.values).all():
            continue
        if outer:
            labels = (style.value_label(result, *entry) for entry in zip(outer, curve.series, strict=True))
            entries.setdefault(", ".join(labels), line)
        elif len(members) > 1:
            entries[_member_label(inner, curve.member)] = line
    if outer and 1 < len(members) <= len(style.DASHES):
        for member, dashes in zip(members, style.DASHES, strict=False):
            entries[_member_label(inner, member)] = Line2D([], [], color="grey", linestyle=dashes)
    style.legend(axes, [(line, label) for label, line in entries.items()])
    shown = f"|{name}|" if np.iscomplexobj(result[name]) else None
    _frame(axes, result, along, style.axis_label(result, name, shown))


def draw_paths(axes: Axes, result: Dataset, name: str) -> None:
    """Draw some trajectories of each series: against time in 1D, and otherwise in the x-y plane."""
    outer, entries = scan_axes(result), []
    every = list(np.ndindex(*result[name].shape[: len(outer)]))
    flat = result[name].ndim == len(outer) + 2
    for which, series in enumerate(every):
        paths = result[name][series][:, :_MOST_PATHS]
        kept = ~np.isnan(paths).reshape(len(paths), -1).all(axis=1)
        x, y = (result["time"], paths) if flat else (paths[..., 0], paths[..., 1])
        drawn = axes.plot(x[kept], y[kept], color=style.colour(which, len(every)), linewidth=0.6, alpha=0.7)
        if outer and kept.any():
            labels = (style.value_label(result, *entry) for entry in zip(outer, series, strict=True))
            entries.append((drawn[0], ", ".join(labels)))
    style.legend(axes, entries)
    _frame(axes, result, "time", style.axis_label(result, name, None if flat else f"{name}, y"))
    if not flat:
        axes.set_xlabel(style.axis_label(result, name, f"{name}, x"), **style.PLAIN)


def _curves(
    result: Dataset, name: str, order: tuple[str, ...], outer: int, fixed: Mapping[str, int]
) -> Iterator[Curve]:
    def arranged(values: np.ndarray) -> np.ndarray:
        picked = values[tuple(fixed.get(axis, slice(None)) for axis in result.dimensions[name])]
        free = [axis for axis in result.dimensions[name] if axis not in fixed]
        return picked.transpose([free.index(axis) for axis in order])

    values = arranged(np.abs(result[name]) if np.iscomplexobj(result[name]) else result[name])
    band = _band(result, name)
    for index in np.ndindex(*values.shape[:-1]):
        # D_nm is symmetric, and its diagonal is no measure of coherence.
        if name != "coherence" or values.shape[-2] == 1 or index[-2] < index[-1]:
            own_band = None if band is None else arranged(band)[index]
            yield Curve(index[:outer], index[outer:], values[index], own_band)


def _band(result: Dataset, name: str) -> np.ndarray | None:
    if result.meta.get("repeats", 1) > 1 or not band_meaning(result):
        return std_of(result, name)
    estimate = result.meta["error_estimate"].get(name)
    return None if estimate is None else np.broadcast_to(estimate, result[name].shape)


def _line_style(
    result: Dataset, series: tuple[int, ...], which: int, count: int, level: int, levels: int
) -> dict[str, Any]:
    """A line's style: colour by series and dashes by member, or both by whichever alone varies."""
    if not series:
        return {"color": style.colour(level, levels), "linestyle": style.DASHES[level % 4 * (levels <= 4)]}
    dashes = level if 1 < levels <= len(style.DASHES) else which * (count <= len(style.COLOURS))
    pen = {"color": style.colour(which, count), "linestyle": style.DASHES[dashes % len(style.DASHES)]}
    reference = result.meta.get("reference")
    if reference and count == len(labels := result.meta["labels"]["method"]):
        # The reference lies broad and grey beneath the others, which would otherwise hide it.
        if labels[which] == reference["label"]:
            solid = {} if 1 < levels <= len(style.DASHES) else {"linestyle": "-"}
            return pen | {"color": "#999999", "linewidth": 3.5, "zorder": 1.5} | solid
        pen["color"] = style.colour(which - (which > labels.index(reference["label"])), count - 1)
    return pen


def _draw(axes: Axes, x: np.ndarray, curve: Curve, pen: dict[str, Any]) -> Line2D:
    # The points of a scan may have different times, with NaN at the others'.
    kept = np.flatnonzero(np.isfinite(x) & ~np.isnan(curve.values))
    kept = kept[np.argsort(x[kept], kind="stable")]
    x, y = x[kept], curve.values[kept]
    if curve.band is not None and curve.band[kept].any():
        band = curve.band[kept]
        if pen["linestyle"] == "none" or len(x) == 1:
            axes.errorbar(x, y, band, linestyle="none", color=pen["color"], capsize=3)
        else:
            axes.fill_between(x, y - band, y + band, color=pen["color"], alpha=0.22, linewidth=0)
    return axes.plot(x, y, **pen)[0]


def _member_label(dimensions: list[str], index: tuple[int, ...]) -> str:
    return plain(f"{dimensions[0]}{'s' * (len(index) > 1)} {', '.join(map(str, index))}")


def _frame(axes: Axes, result: Dataset, along: str, ordinate: str) -> None:
    is_wavelength = along == "frequency" and result.units[along].lower() in ("nm", "å", "angstrom", "pm", "m")
    axes.set_xlabel(style.axis_label(result, along, "wavelength" if is_wavelength else None), **style.PLAIN)
    axes.set_ylabel(ordinate, **style.PLAIN)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.25)
    if positions(result, along).dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def grid_axes(result: Dataset, name: str) -> tuple[str, ...]:
    """The grid dimensions of a density in time, or () for any other array."""
    first, *rest = result.dimensions[name][len(scan_axes(result)) :] or ("",)
    return tuple(rest) if first == "time" and all(has_coordinate(result, a) for a in rest) else ()


def series_of(result: Dataset, name: str) -> list[tuple[int, ...]]:
    """The points of a scan that get a map each: all, or a few with the first and last."""
    every = list(np.ndindex(*result[name].shape[: len(scan_axes(result))]))
    return [every[k] for k in spaced(len(every), _MOST_SERIES)]


def shared_times(result: Dataset, name: str) -> np.ndarray:
    """Indices of the times that every point of a scan reports. All have the start."""
    values = np.moveaxis(result[name], len(scan_axes(result)), 0)
    points = int(np.prod(result[name].shape[: len(scan_axes(result))]))
    return np.flatnonzero(np.isfinite(values).reshape(len(values), points, -1).any(axis=2).all(axis=1))


def draw_history(axes: Axes, result: Dataset, name: str) -> None:
    (axis,) = grid_axes(result, name)
    label = style.axis_label(result, name)
    _map(axes, result, {"time": result["time"], axis: result[axis]}, result[name].T, label)


def draw_surface(axes: Axes, result: Dataset, name: str, series: tuple[int, ...], state: int) -> None:
    points = {axis: result[axis] for axis in result.dimensions[name][-3:-1]}
    _map(axes, result, points, result[name][series][..., state].T, style.axis_label(result, name), least=None)
    labels = [style.value_label(result, *at) for at in zip(scan_axes(result), series, strict=True)]
    axes.set_title(", ".join([*labels, f"state {state}"]), fontsize="medium", **style.PLAIN)


class Snapshot:
    """The map of a density at one time, integrated over all but its first two axes."""

    def __init__(self, axes: Axes, result: Dataset, name: str, series: tuple[int, ...], index: int) -> None:
        self._axes, self._result, self._values = axes, result, result[name][series]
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
        label = style.axis_label(result, name)
        if len(names) > 2:
            label = f"{name} over {', '.join(names[2:])} (1/{style.unit_of(result, names[0])}²)"
        self.mesh = _map(axes, result, dict(zip(names, points, strict=True)), self.frame(index), plain(label))
        self.show(index)

    def frame(self, index: int) -> np.ndarray:
        values = self._values[index][np.ix_(*self._kept)]
        return functools.reduce(np.matmul, self._weights[::-1], values).T

    def show(self, index: int) -> None:
        self.mesh.set_array(self.frame(index))
        title = ", ".join([*self._labels, style.value_label(self._result, "time", index)])
        self._axes.set_title(title, fontsize="medium", **style.PLAIN)


def _map(
    axes: Axes,
    result: Dataset,
    points: dict[str, np.ndarray],
    z: np.ndarray,
    label: str,
    least: float | None = 0,
) -> QuadMesh:
    """Draw z[y, x] over the first two of the dimensions in `points`."""
    (x_name, x), (y_name, y), *_ = points.items()
    mesh = axes.pcolormesh(x, y, z, shading="nearest", cmap=style.COLOUR_MAP, vmin=least, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes).set_label(label, **style.PLAIN)
    axes.set_xlabel(style.axis_label(result, x_name), **style.PLAIN)
    axes.set_ylabel(style.axis_label(result, y_name), **style.PLAIN)
    return mesh
