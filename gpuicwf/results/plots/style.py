"""Colours, labels and legends. Text from a job is never read as mathtext or TeX."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuicwf.results import plain, table
from gpuicwf.results.dataset import Dataset, label_at
from gpuicwf.results.units import PURE

# From the palette of Okabe and Ito, which all common kinds of colour vision tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#E69F00", "#56B4E9")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P")
COLOUR_MAP = "viridis"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

_RAISED = str.maketrans("-0123456789/", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹ᐟ")
_MOST_ENTRIES = 12
_PANEL_INCHES = (5.6, 3.5)


def colour(index: int, count: int) -> Any:
    """The colour of curve `index` among `count`: from the palette, or from a colour map if too many."""
    return COLOURS[index] if count <= len(COLOURS) else colormaps[COLOUR_MAP](0.9 * index / (count - 1))


def unit_of(result: Dataset, name: str) -> str:
    unit = result.units.get(name, PURE)
    return "" if unit == PURE else re.sub(r"\^(-?\d+(/2)?)", lambda power: power[1].translate(_RAISED), unit)


def axis_label(result: Dataset, name: str, shown: str | None = None) -> str:
    unit = unit_of(result, name)
    return plain(f"{shown or name} ({unit})" if unit else shown or name)


def value_label(result: Dataset, dimension: str, index: int) -> str:
    """The label of one value along a dimension, such as "omega = 0.5 eV", or a method's bare label."""
    value = label_at(result, dimension, index, digits=4)
    if dimension in ("method", "kind"):
        return value
    return plain(f"{dimension} = {value} {unit_of(result, dimension)}")


def legend(axes: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    step = max(1, -(-len(entries) // _MOST_ENTRIES))
    shown = [*entries[:-1:step], *entries[-1:]]
    if shown:
        handles, labels = zip(*shown, strict=True)
        box = axes.legend(handles, [" "] * len(shown), fontsize="small", framealpha=0.85)
        for text, label in zip(box.get_texts(), labels, strict=True):
            short = textwrap.shorten(label, 60, placeholder="…") if " " in label else label[:60]
            text.set(text=short, **PLAIN)


def new_figure(result: Dataset, panels: int, managed: bool) -> tuple[Figure, list[Axes]]:
    """A titled figure and the axes of its panels. Only a `managed` one is known to pyplot."""
    columns = 1 if panels < 3 else 2
    rows = -(-panels // columns)
    size = (max(6.4, columns * _PANEL_INCHES[0]), 0.9 + rows * _PANEL_INCHES[1])
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    title = textwrap.wrap(table.title(result), int(10 * size[0]), max_lines=2, placeholder="…")
    figure.suptitle("\n".join([*title, ", ".join(table.subject(result))]), fontsize="medium", **PLAIN)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]
