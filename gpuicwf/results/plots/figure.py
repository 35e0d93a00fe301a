"""The natural figure of a result: a panel for each array that it computed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuicwf import checks
from gpuicwf.errors import InputError, unknown
from gpuicwf.results import parts
from gpuicwf.results.dataset import Dataset
from gpuicwf.results.files import STILL, picture_format, writing
from gpuicwf.results.plots import densities, style
from gpuicwf.results.plots.curves import abscissa, band_meaning, draw_curves, draw_paths

_MOST_PANELS = 12
_DOTS_PER_INCH = 150
# A norm that stays this near to 1 is not worth a panel.
_STEADY = 1e-3


def plot(result: Dataset, path: Any, only: Any) -> Figure:
    kind = None if path is None else picture_format(path, STILL)
    names = chosen(only, [name for name in parts.quantities(result) if result.dimensions[name]])
    if only is None:
        names = [name for name in names if not _is_dull(result, name)] or names
    panels = [panel for name in names for panel in _panels(result, name)]
    if "reference" in result.meta and "energy" in names:
        panels.insert(1, partial(_draw_energy_errors, result=result))
    if not panels:
        raise InputError("The result holds no array to draw.")
    remarks = []
    if only is None and len(panels) > _MOST_PANELS:
        remarks.append(f"The first {_MOST_PANELS} of {len(panels)} panels.")
        del panels[_MOST_PANELS:]
    figure, axes = style.sheet(result, len(panels), managed=path is None)
    for panel, own in zip(panels, axes, strict=True):
        panel(own)
    add_caption(figure, result, remarks)
    if path is not None:
        with writing(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=_DOTS_PER_INCH)
    return figure


def chosen(only: Any, names: Sequence[str]) -> list[str]:
    if only is None:
        return list(names)
    wanted = list(only) if checks.is_list(only) else [only]
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            raise unknown("array to draw:", name, names)
    return wanted


def add_caption(figure: Figure, result: Dataset, remarks: Sequence[str] = ()) -> None:
    """A picture travels without its table, so it carries the doubts itself."""
    banded = any(axes.containers or (axes.lines and axes.collections) for axes in figure.axes)
    lines = [f"Bands and bars: {band_meaning(result)}."] * banded
    lines += ["The tolerance was not reached."] * bool(result.meta.get("missed_tolerance"))
    lines += [f"The run gave {len(found)} warning(s)."] if (found := result.meta.get("warnings")) else []
    if lines or remarks:
        figure.supxlabel(" ".join([*lines, *remarks]), fontsize="small", **style.PLAIN)


def _is_dull(result: Dataset, name: str) -> bool:
    return name == "norm" and ("absorbed" in result or not (np.abs(result[name] - 1) > _STEADY).any())


def _draw_energy_errors(axes: Axes, result: Dataset) -> None:
    """Energies that differ in the fourth digit would only cover each other."""
    reference = result.meta["reference"]["label"]
    errors = np.abs(result["energy"] - result["energy"][result.meta["labels"]["method"].index(reference)])
    data = dict(result) | {"energy": np.where(errors > 0, errors, np.nan)}
    shown = Dataset(data, result.dimensions, result.meta | {"repeats": 1}, units=result.units)
    draw_curves(axes, shown, "energy", abscissa(result, "energy"), {})
    axes.set_yscale("log" if (errors > 0).any() else "linear")
    axes.set_ylabel(style.axis_label(result, "energy", f"|energy − {reference}|"), **style.PLAIN)


def _panels(result: Dataset, name: str) -> list[Callable[[Axes], Any]]:
    if "sample" in result.dimensions[name]:
        return [partial(draw_paths, result=result, name=name)]
    grid = densities.grid_axes(result, name)
    if not grid:
        return [partial(draw_curves, result=result, name=name, along=abscissa(result, name), fixed={})]
    last = int(densities.shared_times(result, name)[-1])
    if len(grid) > 1:
        snapshot = partial(densities.Snapshot, result=result, name=name, index=last)
        return [partial(snapshot, series=series) for series in densities.series_of(result, name)]

    def profile(axes: Axes) -> None:
        draw_curves(axes, result, name, grid[0], {"time": last})
        axes.set_title(style.value_label(result, "time", last), fontsize="medium", **style.PLAIN)

    if parts.scanned(result) or len(result["time"]) < 3:
        return [profile]
    return [partial(densities.draw_history, result=result, name=name), profile]
