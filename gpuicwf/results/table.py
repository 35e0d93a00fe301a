"""A result as a short table, in plain text or for a notebook."""

import html
import math
from typing import NamedTuple

import numpy as np

from gpuicwf.results import parts, summary
from gpuicwf.results.dataset import Dataset

_MOST_ROWS = 21
_THINNED_ROWS = 11
_MOST_SCANNED_ROWS = 42
_WIDTH = 110
_ENERGY_DECIMALS = 8
_DIGITS = 6

# A title, then a cell for each row.
Column = list[str]


class Body(NamedTuple):
    columns: list[Column]
    remarks: list[str]


def table(result: Dataset) -> str:
    body = _body(result)
    padded = [[cell.rjust(_width(column)) for cell in column] for column in body.columns]
    lines = [
        *summary.heading(result),
        "",
        *("  ".join(row) for row in zip(*padded, strict=True)),
        *body.remarks,
    ]
    footing = summary.footing(result)
    return "\n".join([*lines, *([""] if footing else []), *footing])


def html_table(result: Dataset) -> str:
    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"

    body, rows = _body(result), []
    for number, row in enumerate(zip(*body.columns, strict=True)):
        tag = "td" if number else "th"
        rows.append(f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>")
    above, below = paragraph(summary.heading(result)), paragraph(body.remarks + summary.footing(result))
    # The classes keep MathJax away from a title with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}<table>{"".join(rows)}</table>{below}</div>'


def _body(result: Dataset) -> Body:
    if "reference" in result.meta:
        return _comparison(result)
    dimensions, outer = result.dimensions, parts.scanned(result)
    scalars = [
        f"{_title(result, n)} = {_cells(result, n, result[n][None])[0]}" for n in result if not dimensions[n]
    ]
    computed = parts.quantities(result)
    inner = {name: axes[len(outer) :] for name, axes in dimensions.items() if axes[: len(outer)] == outer}
    firsts = [axes[0] for axes in inner.values() if axes and axes[0] != "member"]
    if not firsts:
        return Body([], scalars)
    leading = (*outer, max(firsts, key=firsts.count))
    rows = _rows(result, leading)
    columns, omitted = _labels(result, leading, rows), []
    for name, axes in dimensions.items():
        if axes in ((), (name,)) or not (name in computed or parts.is_coordinate(result, name)):
            continue
        if axes[: len(leading)] != leading or not _add_columns(columns, result, name, rows):
            omitted.append(parts.plain(f"{name}[{', '.join(axes)}]"))
    if any("member" in axes for name, axes in dimensions.items() if name not in computed):
        omitted.append(f"each NAME{parts.MEMBERS}")
    remarks = [*_thinning(result, leading, rows), *scalars]
    return Body(columns, remarks + [f"Not shown in full: {', '.join(omitted)}"] * bool(omitted))


def _comparison(result: Dataset) -> Body:
    outer = parts.scanned(result)
    rows = _points(result, outer)
    columns, at = _labels(result, outer, rows), tuple(rows.T)
    if result.meta.get("task") == "eigenstates":
        columns.append(_column(result, "energy", (*at, 0), "[0]"))
    for name in parts.quantities(result):
        if name + parts.ERROR in result:
            errors = [
                "-" if math.isnan(error) else f"{error:.1e}" for error in result[name + parts.ERROR][at]
            ]
            columns.append([_title(result, name, " error"), *errors])
    columns.append(["seconds", *(f"{seconds:.2f}" for seconds in result["seconds"][at])])
    return Body(columns, _thinning(result, outer, rows))


def _labels(result: Dataset, leading: tuple[str, ...], rows: np.ndarray) -> list[Column]:
    return [
        [_title(result, axis), *(parts.label(result, axis, index) for index in indices)]
        for axis, indices in zip(leading, rows.T, strict=True)
    ]


def _thinning(result: Dataset, leading: tuple[str, ...], rows: np.ndarray) -> list[str]:
    count = math.prod(parts.size(result, axis) for axis in leading)
    return [f"({len(rows)} of {count} rows)"] * (len(rows) < count)


def _points(result: Dataset, outer: tuple[str, ...]) -> np.ndarray:
    """Indices of the scan's points, evenly thinned: shape (points, scanned dimensions)."""
    points = np.array([*np.ndindex(*(parts.size(result, axis) for axis in outer))], dtype=int)
    return points[_spaced(len(points), _MOST_SCANNED_ROWS)]


def _rows(result: Dataset, leading: tuple[str, ...]) -> np.ndarray:
    """Indices along the leading dimensions. A scan's points share the rows that there is room for."""
    points = _points(result, leading[:-1])
    room = min(_MOST_ROWS, _MOST_SCANNED_ROWS // len(points))
    rows = [(*point, row) for point in points for row in _rows_at(result, leading, tuple(point), room)]
    return np.array(rows, dtype=int).reshape(-1, len(leading))


def _rows_at(result: Dataset, leading: tuple[str, ...], point: tuple[int, ...], room: int) -> np.ndarray:
    """Evenly spaced rows with both ends, and a spectrum's strongest lines, which they would step over."""
    present = np.arange(parts.size(result, leading[-1]))
    if point:
        values = next(result[name] for name in result if result.dimensions[name][: len(leading)] == leading)
        present = np.flatnonzero(~np.isnan(values[point]).reshape(len(present), -1).all(axis=1))
    if len(present) <= room or (point and leading[-1] == "state"):
        return present[:room]
    if result.dimensions.get("absorption") != leading:
        return present[_spaced(len(present), min(room, _THINNED_ROWS))]
    height = result["absorption"][point][present]
    peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
    peaks = peaks[height[peaks] > 0.01 * height.max()]
    peaks = peaks[np.argsort(-height[peaks])[: min(room, _MOST_ROWS - _THINNED_ROWS)]]
    return present[np.union1d(peaks, _spaced(len(present), min(_THINNED_ROWS, room - len(peaks))))]


def _spaced(count: int, most: int) -> np.ndarray:
    """If there is room for only one, the last."""
    if most == 1:
        return np.array([count - 1])
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _add_columns(columns: list[Column], result: Dataset, name: str, rows: np.ndarray) -> bool:
    """Add as many of an array's columns as fit, and say if that was all. Densities and paths stay out."""
    rest = result.dimensions[name][rows.shape[1] :]
    if len(rest) > 1 or "sample" in rest or any(parts.has_coordinate(result, axis) for axis in rest):
        return False
    for index in np.ndindex(*result[name].shape[rows.shape[1] :]):
        column = _column(result, name, (*rows.T, *index), "".join(f"[{k}]" for k in index))
        if len(columns) > rows.shape[1] and sum(_width(c) + 2 for c in columns) + _width(column) > _WIDTH:
            return False
        columns.append(column)
    return True


def _column(result: Dataset, name: str, at: tuple[np.ndarray | int, ...], suffix: str) -> Column:
    cells = _cells(result, name, result[name][at])
    if (spread := parts.spread(result, name)) is not None:
        cells = [f"{cell} ± {deviation:.1e}" for cell, deviation in zip(cells, spread[at], strict=True)]
    return [_title(result, name, suffix), *cells]


def _title(result: Dataset, name: str, suffix: str = "") -> str:
    return parts.plain(name + suffix + summary.other_unit(result, name, " ({})"))


def _width(column: Column) -> int:
    return max(map(len, column))


def _cells(result: Dataset, name: str, values: np.ndarray) -> list[str]:
    """One notation for the whole column, so that its decimal points line up."""
    if values.dtype.kind == "i":
        return [str(value) for value in values.tolist()]
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    digits = _ENERGY_DECIMALS if name == "energy" and not summary.other_unit(result, name) else _DIGITS
    style = f"z.{digits}f" if 0.01 <= largest < 1e6 or not largest else f"z.{digits - 1}e"
    return [format(value, style) for value in values.tolist()]
