"""Single panels: an array as curves with error bands, as a spectrum of sticks, or as trajectories."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gpuicwf.analysis.flux import END
from gpuicwf.analysis.measurement import NATURAL_ORBITAL, SECOND_STATE
from gpuicwf.results import plain
from gpuicwf.results.dataset import BY_LINE, Dataset, has_coordinate, positions, scan_axes, spaced, std_of
from gpuicwf.results.plots import style

_MOST_MARKED = 16
_MOST_PATHS = 40
_MOST_SERIES = 6
# A logarithmic scale reaches down so far from a density's peak, and from that of anything else.
DECADES, _MORE_DECADES = 8, 14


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


def draw_curves(
    axes: Axes, result: Dataset, name: str, along: str, fixed: Mapping[str, int], log: bool = False
) -> None:
    """Draw an array against the dimension `along`, at the indices in `fixed`."""
    outer = [axis for axis in scan_axes(result) if axis != along]
    inner = [axis for axis in result.dimensions[name] if axis not in (*outer, along, *fixed)]
    curves = list(_curves(result, name, (*outer, *inner, along), len(outer), fixed))
    drawn = {curve.member for curve in curves if not np.isnan(curve.values).all()}
    curves = [curve for curve in curves if curve.member in drawn]
    if log:
        curves = [Curve(*own[:2], np.where(own.values > 0, own.values, np.nan), None) for own in curves]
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
    shown = f"|{name}|" if np.iscomplexobj(result[name]) else None
    _frame(axes, result, along, style.axis_label(result, name, shown))
    if log:
        is_drawn = np.any([np.isfinite(curve.values) for curve in curves], axis=0)
        entries |= _logarithmic(axes, result, name, np.where(is_drawn, x, np.nan))
    style.legend(axes, [(line, label) for label, line in entries.items()])


def _logarithmic(axes: Axes, result: Dataset, name: str, x: np.ndarray) -> dict[str, Line2D]:
    """Change the scale. A band would flood it, so the error becomes a line, whose entry is returned."""
    values = np.concatenate([[], *(np.ravel(line.get_ydata()) for line in axes.lines)])
    if not (values := values[values > 0]).size:
        return {}
    least = max(values.min(), values.max() / 10 ** (DECADES if grid_axes(result, name) else _MORE_DECADES))
    axes.set_yscale("log")
    axes.set_ylim(least / 2, values.max() * 2)
    if scan_axes(result) or (band := _band(result, name)) is None:
        return {}
    errors = result[name + BY_LINE] if name + BY_LINE in result else np.full(len(x), np.nanmax(band))
    if (errors := errors.reshape(len(x), -1).max(axis=1)).max() < least / 2:
        return {}
    return {"estimated error": axes.plot(x, errors, color="grey", linestyle=":", linewidth=1)[0]}


def draw_sticks(axes: Axes, result: Dataset, name: str, log: bool) -> None:
    """Draw each excited state's value against its energy above the ground state."""
    gaps, values = (result["energy"] - result["energy"][0])[1:], result[name][1:]
    axes.vlines(gaps, 0, values, color=style.COLOURS[0])
    band = None if log else _band(result, name)
    pen = {"color": style.COLOURS[0], "linestyle": "none", "marker": "o", "markersize": 4}
    _draw(axes, gaps, Curve((), (), values, None if band is None else band[1:]), pen)
    _frame(axes, result, "energy", style.axis_label(result, name))
    axes.set_xlabel(style.axis_label(result, "energy", "energy above the ground state"), **style.PLAIN)
    if log:
        _logarithmic(axes, result, name, gaps)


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
    # That of orbitals is large wherever any two occupations meet, which says nothing of those drawn.
    estimate = None if NATURAL_ORBITAL in result.dimensions[name] else result.meta["error_estimate"].get(name)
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
    if dimensions == [END]:
        return f"{('lower', 'upper')[index[0] % 2]} end{f' of axis {index[0] // 2}' * (index[0] > 1)}"
    if len(index) > 1 and dimensions[1] not in ("surface2", SECOND_STATE):
        return plain(", ".join(f"{axis} {k}" for axis, k in zip(dimensions, index, strict=True)))
    return plain(f"{dimensions[0].replace('_', ' ')}{'s' * (len(index) > 1)} {', '.join(map(str, index))}")


def _frame(axes: Axes, result: Dataset, along: str, ordinate: str) -> None:
    is_wavelength = along == "frequency" and result.units[along].lower() in ("nm", "å", "angstrom", "pm", "m")
    axes.set_xlabel(style.axis_label(result, along, "wavelength" if is_wavelength else None), **style.PLAIN)
    axes.set_ylabel(ordinate, **style.PLAIN)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.25)
    if along != "energy" and positions(result, along).dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def grid_axes(result: Dataset, name: str) -> tuple[str, ...]:
    """The grid axes of a density or an orbital, in time or in eigenstates. Other arrays have none."""
    first, *rest = result.dimensions[name][len(scan_axes(result)) :] or ("",)
    rest = rest[rest[:1] == [NATURAL_ORBITAL] :]
    return tuple(rest) if first in ("time", "state") and all(has_coordinate(result, a) for a in rest) else ()


def series_of(result: Dataset, name: str) -> list[tuple[int, ...]]:
    """The points of a scan that get a map each: all, or a few with the first and last."""
    every = list(np.ndindex(*result[name].shape[: len(scan_axes(result))]))
    return [every[k] for k in spaced(len(every), _MOST_SERIES)]


def shared_times(result: Dataset, name: str) -> np.ndarray:
    """Indices of the times that every point of a scan reports. All have the start."""
    values = np.moveaxis(result[name], len(scan_axes(result)), 0)
    points = int(np.prod(result[name].shape[: len(scan_axes(result))]))
    return np.flatnonzero(np.isfinite(values).reshape(len(values), points, -1).any(axis=2).all(axis=1))
