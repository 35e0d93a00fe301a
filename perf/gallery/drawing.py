"""One look for all pictures. Each kind of method has its own colour and its own dashes."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import gpuicwf as gw

# From the palette of Okabe and Ito.
EXACT: dict[str, Any] = {"color": "black", "linewidth": 1.0, "zorder": 3}
ICWF: dict[str, Any] = {"color": "#E69F00", "linewidth": 2.6}
MEAN_FIELD: dict[str, Any] = {"color": "#0072B2", "linewidth": 1.4, "linestyle": "--", "zorder": 4}
EXTENSION: dict[str, Any] = {"color": "#CC79A7", "linewidth": 2.2, "linestyle": ":", "zorder": 5}
SERIES = (("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^"), ("#CC79A7", "D"), ("#E69F00", "v"))


@dataclass
class Picture:
    """A figure, and what was measured for it."""

    figure: Figure
    findings: dict[str, str] = field(default_factory=dict)
    colours: int = 56
    dots_per_inch: int = 110

    @classmethod
    def titled(cls, title: str, height: float = 5.4, width: float = 7.2) -> "Picture":
        figure = Figure(figsize=(width, height), layout="constrained")
        figure.suptitle(title, fontsize="medium")
        return cls(figure)

    def panels(self, across: str, *upwards: str, shared: bool = True) -> list[Axes]:
        """One above the other, each with its label."""
        found = list(self.figure.subplots(len(upwards), sharex=shared, squeeze=False)[:, 0])
        for axes, label in zip(found, upwards, strict=True):
            axes.set(ylabel=label, xlabel=across if axes is found[-1] or not shared else "")
            axes.margins(x=0)
        return found

    def save(self, path: Path) -> None:
        """With a small palette, which takes a third of the bytes."""
        self.figure.savefig(buffer := io.BytesIO(), format="png", dpi=self.dots_per_inch)
        image = Image.open(buffer).convert("RGB")
        image = image.quantize(self.colours, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        # Averaging tints the background, which is the colour of the corner.
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        palette[np.asarray(image)[0, 0]] = 255
        image.putpalette(palette.ravel().tolist())
        image.save(path, optimize=True)


def curve(
    axes: Axes, x: np.ndarray, y: np.ndarray, label: str, style: dict[str, Any], spread: Any = None
) -> None:
    """One line for each column of y, under one label, with a band of ± spread."""
    axes.plot(x, y, **style)[0].set_label(label)
    if spread is not None:
        axes.fill_between(x, y - spread, y + spread, color=style["color"], alpha=0.3, linewidth=0)


def legend(axes: Axes, columns: int = 4) -> None:
    """Above the panel, where it hides no curve."""
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
    )


def spread_of(result: gw.Result, name: str, *index: Any) -> np.ndarray | None:
    """The standard deviation over the repeats, if there were any."""
    return result[f"{name}_std"][index] if f"{name}_std" in result else None


def largest(found: np.ndarray, exact: np.ndarray) -> str:
    return f"{np.abs(found - exact).max():.2g}"


def in_one_norm(found: np.ndarray, exact: np.ndarray) -> str:
    share = 100 * np.abs(found - exact).sum() / np.abs(exact).sum()
    return f"{share:.2g} %" if share < 10 else f"{share:.0f} %"
