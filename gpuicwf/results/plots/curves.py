"""An array as lines or points, with its error band."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gpuicwf.results import parts
from gpuicwf.results.dataset import Dataset
from gpuicwf.results.plots import style

_MOST_MARKED = 16
_MOST_PATHS = 40


class Curve(NamedTuple):
    """`series` indexes the scan's other dimensions, and `member` the array's own, such as a state."""

    series: tuple[int, ...]
    member: tuple[int, ...]
    values: np.ndarray
    band: np.ndarray | None


def band_meaning(result: Dataset) -> str | None:
    if result.meta.get("repeats", 1) > 1:
        return f"± standard deviation of {result.meta['repeats']} repeats"
    # The estimate of a scan is that of its worst point, which says nothing of the others.
    return "± estimated error" if result.meta.get("error_estimate") and not parts.scanned(result) else None


def abscissa(result: Dataset, name: str) -> str:
    """Eigenstates are drawn against the longest scanned quantity, if there is one."""
    outer = parts.scanned(result)
    own = result.dimensions[name][len(outer) :]
    numeric = [axis for axis in outer if parts.has_coordinate(result, axis)]
    return max(numeric, key=lambda axis: len(result[axis])) if numeric and own[0] == "state" else own[0]


def draw_curves(axes: Axes, result: Dataset, name: str, along: str, fixed: Mapping[str, int]) -> None:
    """Draw against the dimension `along`, with those in `fixed` held."""
    outer = [axis for axis in parts.scanned(result) if axis != along]
    inner = [axis for axis in result.dimensions[name] if axis not in (*outer, along, *fixed)]
    curves = list(_curves(result, name, (*outer, *inner, along), len(outer), fixed))
    series = list(dict.fromkeys(curve.series for curve in curves))
    members = list(dict.fromkeys(curve.member for curve in curves))
    x = parts.positions(result, along)
    entries: dict[str, Line2D] = {}
    discrete = not parts.has_coordinate(result, along)
    for curve in curves:
        which, level = series.index(curve.series), members.index(curve.member)
        look = _look(result, curve.series, which, len(series), level, len(members))
        if discrete or len(x) <= _MOST_MARKED:
            look |= {
                "marker": style.MARKERS[(which if outer else level) % len(style.MARKERS)],
                "markersize": 4,
            }
        shift = 0.4 * ((which + 0.5) / len(series) - 0.5) * discrete
        line = _draw(axes, x + shift, curve, look | ({"linestyle": "none"} if discrete else {}))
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
    _frame(
        axes,
        result,
        along,
        style.axis_label(result, name, f"|{name}|" if np.iscomplexobj(result[name]) else None),
    )


def draw_paths(axes: Axes, result: Dataset, name: str) -> None:
    """Some trajectories of each series: against time, or in 2D and 3D in the first two axes."""
    outer, entries = parts.scanned(result), []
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
        held = values[tuple(fixed.get(axis, slice(None)) for axis in result.dimensions[name])]
        free = [axis for axis in result.dimensions[name] if axis not in fixed]
        return held.transpose([free.index(axis) for axis in order])

    values = arranged(np.abs(result[name]) if np.iscomplexobj(result[name]) else result[name])
    band = _band(result, name)
    for index in np.ndindex(*values.shape[:-1]):
        # D_nm is symmetric, and its diagonal is no measure of coherence.
        if name != "coherence" or values.shape[-2] == 1 or index[-2] < index[-1]:
            yield Curve(
                index[:outer], index[outer:], values[index], None if band is None else arranged(band)[index]
            )


def _band(result: Dataset, name: str) -> np.ndarray | None:
    if result.meta.get("repeats", 1) > 1 or not band_meaning(result):
        return parts.spread(result, name)
    estimate = result.meta["error_estimate"].get(name)
    return None if estimate is None else np.broadcast_to(estimate, result[name].shape)


def _look(
    result: Dataset, series: tuple[int, ...], which: int, count: int, level: int, levels: int
) -> dict[str, Any]:
    """Colour tells the series apart, and dashes what each holds. Where only one varies, it gets both."""
    if not series:
        return {"color": style.colour(level, levels), "linestyle": style.DASHES[level % 4 * (levels <= 4)]}
    dashes = level if 1 < levels <= len(style.DASHES) else which * (count <= len(style.COLOURS))
    look = {"color": style.colour(which, count), "linestyle": style.DASHES[dashes % len(style.DASHES)]}
    reference = result.meta.get("reference")
    if reference and count == len(labels := result.meta["labels"]["method"]):
        # The reference lies broad and grey beneath the others, which would otherwise hide it.
        if labels[which] == reference["label"]:
            solid = {} if 1 < levels <= len(style.DASHES) else {"linestyle": "-"}
            return look | {"color": "#999999", "linewidth": 3.5, "zorder": 1.5} | solid
        look["color"] = style.colour(which - (which > labels.index(reference["label"])), count - 1)
    return look


def _draw(axes: Axes, x: np.ndarray, curve: Curve, look: dict[str, Any]) -> Line2D:
    # The points of a scan may have different times, with NaN at the others'.
    kept = np.flatnonzero(np.isfinite(x) & ~np.isnan(curve.values))
    kept = kept[np.argsort(x[kept], kind="stable")]
    x, y = x[kept], curve.values[kept]
    if curve.band is not None and curve.band[kept].any():
        band = curve.band[kept]
        if look["linestyle"] == "none" or len(x) == 1:
            axes.errorbar(x, y, band, linestyle="none", color=look["color"], capsize=3)
        else:
            axes.fill_between(x, y - band, y + band, color=look["color"], alpha=0.22, linewidth=0)
    return axes.plot(x, y, **look)[0]


def _member_label(dimensions: list[str], index: tuple[int, ...]) -> str:
    return parts.plain(f"{dimensions[0]}{'s' * (len(index) > 1)} {', '.join(map(str, index))}")


def _frame(axes: Axes, result: Dataset, along: str, ordinate: str) -> None:
    is_wavelength = along == "frequency" and result.units[along].lower() in ("nm", "å", "angstrom", "pm", "m")
    axes.set_xlabel(style.axis_label(result, along, "wavelength" if is_wavelength else None), **style.PLAIN)
    axes.set_ylabel(ordinate, **style.PLAIN)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.25)
    if parts.positions(result, along).dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
