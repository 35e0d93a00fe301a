"""Which panels show an array, by the role of its axes, and which of its many curves are worth a line."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpuicwf.analysis.densities import MOMENTUM
from gpuicwf.analysis.density_matrix import ORBITAL
from gpuicwf.analysis.measurement import NATURAL_ORBITAL, SECOND_STATE
from gpuicwf.analysis.transitions import GAP, STRENGTH
from gpuicwf.results.dataset import LOGARITHMIC, STD, Dataset, scan_axes
from gpuicwf.results.plots import maps, panels, style

_MOST_CURVES, _MOST_MAPS = len(style.COLOURS), 4
# Occupations below this share of the first are not drawn.
_EMPTY = 1e-10
_VISIBLE = 1e-4

Drawer = Callable[[Axes], Any]


def own_axes(result: Dataset, name: str) -> tuple[str, ...]:
    return result.dimensions[name][len(scan_axes(result)) :]


def is_usually_logarithmic(result: Dataset, name: str) -> bool:
    """Spectra that span decades, occupations, and the densities of a run in which a field ionises."""
    axes, job = own_axes(result, name), result.meta.get("job") or {}
    ionises = "absorbed" in result and (job.get("hamiltonian") or {}).get("field") is not None
    is_occupation = axes[-1:] == (ORBITAL,) and not panels.grid_axes(result, name)
    return (bool(axes) and axes[0] in LOGARITHMIC) or is_occupation or (ionises and is_density(result, name))


def is_density(result: Dataset, name: str) -> bool:
    return bool(panels.grid_axes(result, name)) and NATURAL_ORBITAL not in result.dimensions[name]


def drawers(result: Dataset, name: str, log: bool) -> list[Drawer]:
    """A function for each of an array's panels, which draws it on the axes that it is given."""
    axes, task = own_axes(result, name), (result.meta.get("job") or {}).get("task") or {}
    if "sample" in axes:
        return [partial(panels.draw_paths, result=result, name=name)]
    if panels.grid_axes(result, name):
        is_cropped = (name.startswith(MOMENTUM) and not log) or not is_density(result, name)
        return _on_grids(_cropped(result, name) if is_cropped else result, name, log)
    if axes == ("state", SECOND_STATE) and not scan_axes(result):
        return [partial(maps.draw_matrix, result=result, name=name, log=log)]
    if name == STRENGTH and task.get("oscillator_strengths") and result.dimensions[name] == ("state",):
        return [partial(panels.draw_sticks, result=result, name=name, log=log)]
    along = panels.abscissa(result, name)
    if axes[-1:] == (SECOND_STATE,):
        result = _hiding(result, name, ~_strongest_pairs(result[name]))
    elif axes[-1:] == (ORBITAL,):
        along = ORBITAL if result.dimensions[name] == ("state", ORBITAL) else along
        is_late = np.arange(result[name].shape[-1]) >= _MOST_CURVES * (4 if along == ORBITAL else 1)
        result = _hiding(result, name, is_late | (result[name] < _EMPTY * np.nanmax(result[name])))
    elif (name == GAP and task.get("gaps")) or (name == STRENGTH and task.get("oscillator_strengths")):
        result = _hiding(result, name, np.arange(result[name].shape[-1]) == 0)
    if axes[:2] != ("position", "position2"):
        return [partial(panels.draw_curves, result=result, name=name, along=along, fixed={}, log=log)]
    members = np.ndindex(*result[name].shape[len(scan_axes(result)) + 2 :])
    shown = [member for member in members if not np.isnan(result[name][(..., *member)]).all()]
    every = itertools.product(panels.series_of(result, name), shown)
    return [partial(maps.draw_surface, result=result, name=name, series=at, states=k) for at, k in every]


def _on_grids(result: Dataset, name: str, log: bool) -> list[Drawer]:
    """At the last time, or in the first few eigenstates."""
    grid, (lead, *_) = panels.grid_axes(result, name), own_axes(result, name)
    count, is_orbital = result[name].shape[len(scan_axes(result))], not is_density(result, name)
    shown = [int(panels.shared_times(result, name)[-1])] if lead == "time" else range(min(count, _MOST_MAPS))
    shown = shown[: 1 if is_orbital else None]
    if len(grid) > 1:
        each = np.moveaxis(result[name], -1 - len(grid), 0)[:_MOST_MAPS]
        orbitals = [(k,) for k, own in enumerate(each) if own.any()]
        every = itertools.product(panels.series_of(result, name), shown, orbitals if is_orbital else [()])
        snapshot = partial(maps.Snapshot, result=result, name=name, log=log)
        return [partial(snapshot, series=at, index=index, orbital=k) for at, index, k in every]
    if lead == "state" and not is_orbital:
        some = _hiding(result, name, np.arange(count)[:, None] >= _MOST_CURVES)
        return [partial(panels.draw_curves, result=some, name=name, along=grid[0], fixed={}, log=log)]

    def profile(axes: Axes) -> None:
        panels.draw_curves(axes, result, name, grid[0], {lead: shown[0]}, log)
        axes.set_title(style.value_label(result, lead, shown[0]), fontsize="medium", **style.PLAIN)

    if scan_axes(result) or count < 3 or is_orbital:
        return [profile]
    return [partial(maps.draw_history, result=result, name=name, log=log), profile]


def _strongest_pairs(values: np.ndarray) -> np.ndarray:
    """Whether each element [m, n] is among the largest above the diagonal."""
    sizes = np.triu(np.nanmax(np.abs(values).reshape(-1, *values.shape[-2:]), axis=0, initial=0), 1)
    least = max(np.sort(sizes, axis=None)[::-1][:_MOST_CURVES][-1], 1e-6 * sizes.max())
    return (sizes >= least) & np.triu(np.ones(sizes.shape, bool), 1)


def _cropped(result: Dataset, name: str) -> Dataset:
    """Without empty margins: momenta, and the first state's orbitals, fill little of their range."""
    sizes = np.abs(result[name])
    if not is_density(result, name) and own_axes(result, name)[0] == "state":
        sizes = sizes.take([0], len(scan_axes(result))) ** 2
    data, is_visible = dict(result), sizes >= _VISIBLE * np.nanmax(sizes)
    for axis in panels.grid_axes(result, name):
        at = np.nonzero(is_visible)[result.dimensions[name].index(axis)]
        kept = np.arange(max(0, at.min() - 2), min(at.max() + 3, len(result[axis])))
        having = ((own, axes.index(axis)) for own, axes in result.dimensions.items() if axis in axes)
        data |= {own: data[own].take(kept, k) for own, k in having}
    return Dataset(data, result.dimensions, result.meta, units=result.units)


def _hiding(result: Dataset, name: str, hidden: np.ndarray) -> Dataset:
    """With NaN for the values that are not to be drawn."""
    changed = {own: np.where(hidden, np.nan, result[own]) for own in (name, name + STD) if own in result}
    return Dataset(dict(result) | changed, result.dimensions, result.meta, units=result.units)
