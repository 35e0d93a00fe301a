"""Densities in motion."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes

from gpuicwf.errors import InputError
from gpuicwf.results import parts
from gpuicwf.results.dataset import Dataset
from gpuicwf.results.files import MOVING, picture_format, writing
from gpuicwf.results.plots import densities, style
from gpuicwf.results.plots.curves import draw_curves
from gpuicwf.results.plots.figure import add_caption, chosen

_MOST_FRAMES = 100
_FRAMES_PER_SECOND = 10
_DOTS_PER_INCH = 90

Show = Callable[[int], None]


class Movie(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animate(result: Dataset, path: Any, only: Any) -> FuncAnimation:
    if path is not None:
        picture_format(path, MOVING)
    names = [name for name in parts.quantities(result) if densities.grid_axes(result, name)]
    if not names or not (names := chosen(only, names)):
        raise InputError('The result has no density to animate. Run evolve with densities, as in ["R"].')
    times = densities.shared_times(result, names[0])
    frames = times[np.linspace(0, len(times) - 1, min(len(times), _MOST_FRAMES)).round().astype(int)].tolist()
    panels: list[Callable[[Axes], Show]] = []
    for name in names:
        if len(densities.grid_axes(result, name)) == 1:
            panels.append(partial(_profile, result, name, frames))
        else:
            panels += [partial(_map, result, name, frames, at) for at in densities.series_of(result, name)]
    figure, axes = style.sheet(result, len(panels), managed=False)
    shows = [panel(own) for panel, own in zip(panels, axes, strict=True)]
    add_caption(figure, result)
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
            movie.save(
                made := Path(folder, "movie.gif"), PillowWriter(_FRAMES_PER_SECOND), dpi=_DOTS_PER_INCH
            )
            temporary.write_bytes(made.read_bytes())
    return movie


def _profile(result: Dataset, name: str, frames: list[int], axes: Axes) -> Show:
    (along,) = densities.grid_axes(result, name)
    top = 1.05 * float(np.nanmax(result[name]))

    def show(index: int) -> None:
        for artist in [*axes.lines, *axes.collections]:
            artist.remove()
        draw_curves(axes, result, name, along, {"time": index})
        if (legend := axes.get_legend()) is not None:
            legend.set_loc("upper right")
        axes.set_ylim(0, top)
        axes.set_title(style.value_label(result, "time", index), fontsize="medium", **style.PLAIN)

    show(frames[-1])
    return show


def _map(result: Dataset, name: str, frames: list[int], series: tuple[int, ...], axes: Axes) -> Show:
    snapshot = densities.Snapshot(axes, result, name, series, frames[0])
    snapshot.mesh.set_clim(0, max(snapshot.frame(index).max() for index in frames))
    return snapshot.show
