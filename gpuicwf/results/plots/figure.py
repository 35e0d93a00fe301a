"""Whole pictures of a result: a figure with a panel for each array, and an animation of the densities."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gpuicwf import checks
from gpuicwf.errors import InputError, unknown
from gpuicwf.results.dataset import Dataset, is_map, quantities, spaced
from gpuicwf.results.files import MOVING, STILL, picture_format, writing
from gpuicwf.results.plots import choice, maps, panels, style

_MOST_PANELS = 12
_STILL_DPI, _MOVIE_DPI = 150, 90
# A norm that stays this near to 1 is not worth a panel.
_STEADY = 1e-3
_MOST_FRAMES = 100
_FRAMES_PER_SECOND = 10

Show = Callable[[int], None]


def plot(result: Dataset, path: Any, only: Any, log: Any) -> Figure:
    kind = None if path is None else picture_format(path, STILL)
    every = [name for name in quantities(result) if result.dimensions[name]]
    only = _of_the_job(result, "only", every) or None if only is None else only
    names, is_log = _chosen(only, every), _scales(result, log, every)
    if only is None:
        names = [name for name in names if not _is_trivial_norm(result, name)] or names
    drawers = [draw for name in names for draw in choice.drawers(result, name, is_log[name])]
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


def _of_the_job(result: Dataset, key: str, names: Sequence[str]) -> Any:
    """A setting under [output]. The result is there by now, so a name that it lacks only warns."""
    given = ((result.meta.get("job") or {}).get("output") or {}).get(key)
    if given is None or isinstance(given, bool):
        return given
    listed = [given] if isinstance(given, str) else given
    for name in (name for name in listed if name not in names):
        warnings.warn(str(unknown(f"array in output.{key}:", name, names)), RuntimeWarning, stacklevel=4)
    return [name for name in listed if name in names]


def _scales(result: Dataset, log: Any, names: Sequence[str]) -> dict[str, bool]:
    """Whether each array is drawn on a logarithmic scale."""
    log = _of_the_job(result, "log", names) if log is None else log
    more = [] if log is None or isinstance(log, bool) else _chosen(log, names)
    more += [name for name in names if log is True and choice.is_density(result, name)]
    return {
        name: name in more or (log is not False and choice.is_usually_logarithmic(result, name))
        for name in names
    }


class Movie(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animate(result: Dataset, path: Any, only: Any, log: Any) -> FuncAnimation:
    if path is not None:
        picture_format(path, MOVING)
    names = [name for name in quantities(result) if choice.is_density(result, name) and "time" in result]
    is_log = _scales(result, log, quantities(result))
    if not names or not (names := _chosen(only, names)):
        raise InputError('The result has no density to animate. Run evolve with densities, as in ["R"].')
    times = panels.shared_times(result, names[0])
    frames = times[spaced(len(times), _MOST_FRAMES)].tolist()
    drawers: list[Callable[[Axes], Show]] = []
    for name in names:
        if len(panels.grid_axes(result, name)) == 1:
            drawers.append(partial(_animated_profile, result, name, frames, is_log[name]))
        else:
            series = panels.series_of(result, name)
            drawers += [partial(_animated_map, result, name, frames, is_log[name], at) for at in series]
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


def _animated_profile(result: Dataset, name: str, frames: list[int], log: bool, axes: Axes) -> Show:
    (along,) = panels.grid_axes(result, name)
    top = 1.05 * float(np.nanmax(result[name]))

    def show(index: int) -> None:
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        panels.draw_curves(axes, result, name, along, {"time": index}, log)
        if (legend := axes.get_legend()) is not None:
            legend.set_loc("upper right")
        axes.set_ylim(log * top / 10**panels.DECADES, top)
        axes.set_title(style.value_label(result, "time", index), fontsize="medium", **style.PLAIN)

    show(frames[-1])
    return show


def _animated_map(
    result: Dataset, name: str, frames: list[int], log: bool, series: tuple[int, ...], axes: Axes
) -> Show:
    snapshot = maps.Snapshot(axes, result, name, series, frames[0], log)
    top = max(snapshot.frame(index).max() for index in frames)
    snapshot.mesh.set_clim(log * top / 10**panels.DECADES, top)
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
    parts = (own for axes in figure.axes if axes.lines for own in (*axes.containers, *axes.collections))
    banded = any(not isinstance(own, LineCollection) for own in parts)
    lines = [f"Bands and bars: {panels.band_meaning(result)}."] * banded
    lines += ["The tolerance was not reached."] * bool(result.meta.get("missed_tolerance"))
    lines += [f"The run gave {len(found)} warning(s)."] if (found := result.meta.get("warnings")) else []
    if lines or remarks:
        figure.supxlabel(" ".join([*lines, *remarks]), fontsize="small", **style.PLAIN)
