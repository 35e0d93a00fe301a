"""Whole pictures of a result: a figure with a panel for each array, and an animation of the densities."""

import itertools
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuicwf import checks
from gpuicwf.errors import InputError, unknown
from gpuicwf.results.dataset import Dataset, is_map, quantities, scan_axes, spaced
from gpuicwf.results.files import MOVING, STILL, picture_format, writing
from gpuicwf.results.plots import panels, style

_MOST_PANELS = 12
_STILL_DPI, _MOVIE_DPI = 150, 90
# A norm that stays this near to 1 is not worth a panel.
_STEADY = 1e-3
_MOST_FRAMES = 100
_FRAMES_PER_SECOND = 10

Show = Callable[[int], None]


def plot(result: Dataset, path: Any, only: Any) -> Figure:
    kind = None if path is None else picture_format(path, STILL)
    names = _chosen(only, [name for name in quantities(result) if result.dimensions[name]])
    if only is None:
        names = [name for name in names if not _is_trivial_norm(result, name)] or names
    drawers = [draw for name in names for draw in _drawers(result, name)]
    if "reference" in result.meta and "energy" in names and not is_map(result, "energy"):
        drawers.insert(1, partial(_draw_energy_errors, result=result))
    if not drawers:
        raise InputError("The result holds no array to draw.")
    remarks = []
    if only is None and len(drawers) > _MOST_PANELS:
        remarks.append(f"The first {_MOST_PANELS} of {len(drawers)} panels.")
        del drawers[_MOST_PANELS:]
    figure, axes = style.new_figure(result, len(drawers), managed=path is None)
    for draw, own in zip(drawers, axes, strict=True):
        draw(own)
    _add_caption(figure, result, remarks)
    if path is not None:
        with writing(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=_STILL_DPI)
    return figure


def _is_trivial_norm(result: Dataset, name: str) -> bool:
    return name == "norm" and ("absorbed" in result or not (np.abs(result[name] - 1) > _STEADY).any())


def _draw_energy_errors(axes: Axes, result: Dataset) -> None:
    """Draw each method's distance from the reference, since the energies themselves would overlap."""
    reference = result.meta["reference"]["label"]
    errors = np.abs(result["energy"] - result["energy"][result.meta["labels"]["method"].index(reference)])
    data = dict(result) | {"energy": np.where(errors > 0, errors, np.nan)}
    shown = Dataset(data, result.dimensions, result.meta | {"repeats": 1}, units=result.units)
    panels.draw_curves(axes, shown, "energy", panels.abscissa(result, "energy"), {})
    axes.set_yscale("log" if (errors > 0).any() else "linear")
    axes.set_ylabel(style.axis_label(result, "energy", f"|energy − {reference}|"), **style.PLAIN)


def _drawers(result: Dataset, name: str) -> list[Callable[[Axes], Any]]:
    """A function for each of an array's panels, which draws it on the axes that it is given."""
    if "sample" in result.dimensions[name]:
        return [partial(panels.draw_paths, result=result, name=name)]
    if is_map(result, name):
        every = itertools.product(panels.series_of(result, name), range(result[name].shape[-1]))
        return [partial(panels.draw_surface, result=result, name=name, series=at, state=k) for at, k in every]
    grid = panels.grid_axes(result, name)
    if not grid:
        along = panels.abscissa(result, name)
        return [partial(panels.draw_curves, result=result, name=name, along=along, fixed={})]
    last = int(panels.shared_times(result, name)[-1])
    if len(grid) > 1:
        snapshot = partial(panels.Snapshot, result=result, name=name, index=last)
        return [partial(snapshot, series=series) for series in panels.series_of(result, name)]

    def profile(axes: Axes) -> None:
        panels.draw_curves(axes, result, name, grid[0], {"time": last})
        axes.set_title(style.value_label(result, "time", last), fontsize="medium", **style.PLAIN)

    if scan_axes(result) or len(result["time"]) < 3:
        return [profile]
    return [partial(panels.draw_history, result=result, name=name), profile]


class Movie(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animate(result: Dataset, path: Any, only: Any) -> FuncAnimation:
    if path is not None:
        picture_format(path, MOVING)
    names = [name for name in quantities(result) if panels.grid_axes(result, name)]
    if not names or not (names := _chosen(only, names)):
        raise InputError('The result has no density to animate. Run evolve with densities, as in ["R"].')
    times = panels.shared_times(result, names[0])
    frames = times[spaced(len(times), _MOST_FRAMES)].tolist()
    drawers: list[Callable[[Axes], Show]] = []
    for name in names:
        if len(panels.grid_axes(result, name)) == 1:
            drawers.append(partial(_animated_profile, result, name, frames))
        else:
            series = panels.series_of(result, name)
            drawers += [partial(_animated_map, result, name, frames, at) for at in series]
    figure, axes = style.new_figure(result, len(drawers), managed=False)
    shows = [draw(own) for draw, own in zip(drawers, axes, strict=True)]
    _add_caption(figure, result)
    # Laid out once, so that the panels stand still.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def show_all(index: int) -> list[Any]:
        for show in shows:
            show(index)
        return []

    movie = Movie(figure, show_all, frames, interval=1000 / _FRAMES_PER_SECOND)
    if path is not None:
        # Pillow takes the format from the file's name, which the temporary one does not tell.
        with writing(path) as temporary, tempfile.TemporaryDirectory() as folder:
            movie.save(made := Path(folder, "movie.gif"), PillowWriter(_FRAMES_PER_SECOND), dpi=_MOVIE_DPI)
            temporary.write_bytes(made.read_bytes())
    return movie


def _animated_profile(result: Dataset, name: str, frames: list[int], axes: Axes) -> Show:
    (along,) = panels.grid_axes(result, name)
    top = 1.05 * float(np.nanmax(result[name]))

    def show(index: int) -> None:
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        panels.draw_curves(axes, result, name, along, {"time": index})
        if (legend := axes.get_legend()) is not None:
            legend.set_loc("upper right")
        axes.set_ylim(0, top)
        axes.set_title(style.value_label(result, "time", index), fontsize="medium", **style.PLAIN)

    show(frames[-1])
    return show


def _animated_map(result: Dataset, name: str, frames: list[int], series: tuple[int, ...], axes: Axes) -> Show:
    snapshot = panels.Snapshot(axes, result, name, series, frames[0])
    snapshot.mesh.set_clim(0, max(snapshot.frame(index).max() for index in frames))
    return snapshot.show


def _chosen(only: Any, names: Sequence[str]) -> list[str]:
    if only is None:
        return list(names)
    wanted = list(only) if checks.is_list(only) else [only]
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            raise unknown("array to draw:", name, names)
    return wanted


def _add_caption(figure: Figure, result: Dataset, remarks: Sequence[str] = ()) -> None:
    """Explain the bands and mention any warnings, since a picture is shown without its table."""
    banded = any(axes.containers or (axes.lines and axes.collections) for axes in figure.axes)
    lines = [f"Bands and bars: {panels.band_meaning(result)}."] * banded
    lines += ["The tolerance was not reached."] * bool(result.meta.get("missed_tolerance"))
    lines += [f"The run gave {len(found)} warning(s)."] if (found := result.meta.get("warnings")) else []
    if lines or remarks:
        figure.supxlabel(" ".join([*lines, *remarks]), fontsize="small", **style.PLAIN)
