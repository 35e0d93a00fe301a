"""A result as a short table, in plain text or HTML, between a heading and a footer on its accuracy."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuicwf.results import dataset, plain
from gpuicwf.results.dataset import ERROR, MEMBERS, Dataset
from gpuicwf.results.units import ENERGY, LENGTH, PER, PURE, TIME, UNSTATED

_MOST_ROWS = 21
_THINNED_ROWS = 11
_MOST_SCANNED_ROWS = 42
_WIDTH = 110
_ENERGY_DECIMALS = 8
_DIGITS = 6

# A title, then a cell for each row.
Column = list[str]
# The columns, and the remarks below them.
Body = tuple[list[Column], list[str]]


def table(result: Dataset) -> str:
    columns, remarks = _body(result)
    padded = [[cell.rjust(_width(column)) for cell in column] for column in columns]
    rows, footer = map("  ".join, zip(*padded, strict=True)), _footer(result)
    return "\n".join([*_heading(result), "", *rows, *remarks, *([""] if footer else []), *footer])


def html_table(result: Dataset) -> str:
    def paragraph(lines: list[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"

    (columns, remarks), rows = _body(result), []
    for number, row in enumerate(zip(*columns, strict=True)):
        tag = "td" if number else "th"
        rows.append(f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row)}</tr>")
    above, below = paragraph(_heading(result)), paragraph(remarks + _footer(result))
    # The classes keep MathJax away from a title with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}<table>{"".join(rows)}</table>{below}</div>'


def _body(result: Dataset) -> Body:
    if "reference" in result.meta:
        return _comparison(result)
    dimensions, outer = result.dimensions, dataset.scan_axes(result)
    single = [name for name in result if not dimensions[name]]
    scalars = [f"{_title(result, name)} = {_cells(result, name, result[name][None])[0]}" for name in single]
    outer += ("position",) * dataset.is_map(result, "energy")
    computed = dataset.quantities(result)
    inner = {name: axes[len(outer) :] for name, axes in dimensions.items() if axes[: len(outer)] == outer}
    firsts = [axes[0] for axes in inner.values() if axes and axes[0] != "member"]
    if not firsts:
        return [], scalars
    leading = (*outer, max(firsts, key=firsts.count))
    rows = _rows(result, leading)
    columns, omitted = _labels(result, leading, rows), []
    for name, axes in dimensions.items():
        if axes in ((), (name,)) or not (name in computed or dataset.is_coordinate(result, name)):
            continue
        if axes[: len(leading)] != leading or not _add_columns(columns, result, name, rows):
            omitted.append(plain(f"{name}[{', '.join(axes)}]"))
    if any("member" in axes for name, axes in dimensions.items() if name not in computed):
        omitted.append(f"each NAME{MEMBERS}")
    remarks = [*_thinning(result, leading, rows), *scalars]
    return columns, remarks + [f"Not shown in full: {', '.join(omitted)}"] * bool(omitted)


def _comparison(result: Dataset) -> Body:
    outer = dataset.scan_axes(result)
    rows = _points(result, outer)
    columns, at = _labels(result, outer, rows), tuple(rows.T)
    if result.meta.get("task") == "eigenstates":
        columns.append(_column(result, "energy", (*at, 0), "[0]"))
    for name in dataset.quantities(result):
        if name + ERROR in result:
            errors = ["-" if math.isnan(error) else f"{error:.1e}" for error in result[name + ERROR][at]]
            columns.append([_title(result, name, " error"), *errors])
    columns.append(["seconds", *(f"{seconds:.2f}" for seconds in result["seconds"][at])])
    return columns, _thinning(result, outer, rows)


def _labels(result: Dataset, leading: tuple[str, ...], rows: np.ndarray) -> list[Column]:
    return [
        [_title(result, axis), *(dataset.label_at(result, axis, index) for index in indices)]
        for axis, indices in zip(leading, rows.T, strict=True)
    ]


def _thinning(result: Dataset, leading: tuple[str, ...], rows: np.ndarray) -> list[str]:
    count = math.prod(dataset.size(result, axis) for axis in leading)
    return [f"({len(rows)} of {count} rows)"] * (len(rows) < count)


def _points(result: Dataset, outer: tuple[str, ...]) -> np.ndarray:
    """Indices of the scan's points, evenly thinned: [points, scanned dimensions]."""
    points = np.array([*np.ndindex(*(dataset.size(result, axis) for axis in outer))], dtype=int)
    return points[dataset.spaced(len(points), _MOST_SCANNED_ROWS)]


def _rows(result: Dataset, leading: tuple[str, ...]) -> np.ndarray:
    """Indices of the rows to show, [rows, leading dimensions]. A scan's points share the room."""
    points = _points(result, leading[:-1])
    room = min(_MOST_ROWS, _MOST_SCANNED_ROWS // len(points))
    rows = [(*point, row) for point in points for row in _rows_at(result, leading, tuple(point), room)]
    return np.array(rows, dtype=int).reshape(-1, len(leading))


def _rows_at(result: Dataset, leading: tuple[str, ...], point: tuple[int, ...], room: int) -> np.ndarray:
    """Evenly spaced rows of one point, plus a spectrum's strongest peaks, which those would miss."""
    present = np.arange(dataset.size(result, leading[-1]))
    if point:
        values = next(result[name] for name in result if result.dimensions[name][: len(leading)] == leading)
        present = np.flatnonzero(~np.isnan(values[point]).reshape(len(present), -1).all(axis=1))
    if len(present) <= room or (point and leading[-1] == "state"):
        return present[:room]
    if result.dimensions.get("absorption") != leading:
        return present[dataset.spaced(len(present), min(room, _THINNED_ROWS))]
    height = result["absorption"][point][present]
    peaks = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
    peaks = peaks[height[peaks] > 0.01 * height.max()]
    peaks = peaks[np.argsort(-height[peaks])[: min(room, _MOST_ROWS - _THINNED_ROWS)]]
    return present[np.union1d(peaks, dataset.spaced(len(present), min(_THINNED_ROWS, room - len(peaks))))]


def _add_columns(columns: list[Column], result: Dataset, name: str, rows: np.ndarray) -> bool:
    """Append those columns of an array that fit, and return whether all did. Densities and paths never do."""
    rest = result.dimensions[name][rows.shape[1] :]
    if len(rest) > 1 or "sample" in rest or any(dataset.has_coordinate(result, axis) for axis in rest):
        return False
    for index in np.ndindex(*result[name].shape[rows.shape[1] :]):
        column = _column(result, name, (*rows.T, *index), "".join(f"[{k}]" for k in index))
        if len(columns) > rows.shape[1] and sum(_width(c) + 2 for c in columns) + _width(column) > _WIDTH:
            return False
        columns.append(column)
    return True


def _column(result: Dataset, name: str, at: tuple[np.ndarray | int, ...], suffix: str) -> Column:
    cells = _cells(result, name, result[name][at])
    if (spread := dataset.std_of(result, name)) is not None:
        cells = [f"{cell} ± {deviation:.1e}" for cell, deviation in zip(cells, spread[at], strict=True)]
    return [_title(result, name, suffix), *cells]


def _title(result: Dataset, name: str, suffix: str = "") -> str:
    return plain(name + suffix + _other_unit(result, name, " ({})"))


def _other_unit(result: Dataset, name: str, style: str = " {}") -> str:
    """An array's unit formatted by `style`, or an empty text if the unit is atomic."""
    unit = result.units.get(name, PURE)
    return (
        ""
        if unit.removeprefix(PER).partition("^")[0] in (ENERGY, LENGTH, TIME, PURE, UNSTATED)
        else style.format(unit)
    )


def _width(column: Column) -> int:
    return max(map(len, column))


def _cells(result: Dataset, name: str, values: np.ndarray) -> list[str]:
    """A column's values as text, all in one notation so that the decimal points line up."""
    if values.dtype.kind == "i":
        return [str(value) for value in values.tolist()]
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    digits = _ENERGY_DECIMALS if name == "energy" and not _other_unit(result, name) else _DIGITS
    style = f"z.{digits}f" if 0.01 <= largest < 1e6 or not largest else f"z.{digits - 1}e"
    return [format(value, style) for value in values.tolist()]


def title(result: Dataset) -> str:
    return plain((result.meta.get("job") or {}).get("title") or "")


def subject(result: Dataset) -> list[str]:
    """The task, and the method if there was only one."""
    meta, job = result.meta, result.meta.get("job") or {}
    several = any(key in (job.get("scan") or ()) for key in ("method", "method.kind"))
    method = None if several else (job.get("method") or {}).get("kind")
    label = f"{meta['method']} method (auto)" if method == "auto" and "method" in meta else f"{method} method"
    return [plain(part) for part in (meta.get("task"), method and label) if part]


def _heading(result: Dataset) -> list[str]:
    converted = any(_other_unit(result, name) for name in result if name != "seconds")
    what = [*subject(result), "atomic units" + " unless stated" * converted]
    return [line for line in (title(result), ", ".join(what)) if line]


def _footer(result: Dataset) -> list[str]:
    meta = result.meta
    lines = list(_comparison_lines(meta) if "reference" in meta else _error_lines(result))
    if meta.get("missed_tolerance"):
        missed = sum(bool(member.get("missed_tolerance")) for member in meta.get("members", ()))
        lines.append(f"The tolerance was not reached{f' by {missed} member(s)' if missed else ''}.")
    accounts = {"lost_norm": "norm lost by the basis", "energy_drift": "energy drift"}
    checks = [f"{label} {meta[key]:.1e}" for key, label in accounts.items() if meta.get(key)]
    if checks and "reference" not in meta:
        lines.append(f"Checks: {', '.join(checks)}")
    if facts := _facts(meta):
        lines.append(f"Run: {', '.join(facts)}")
    return [plain(line) for line in lines]


def _comparison_lines(meta: dict[str, Any]) -> Iterator[str]:
    caveat = "" if meta["reference"]["kind"] == "exact" else ", which is not exact and has errors of its own"
    yield f"Each error is the largest difference from {meta['reference']['label']}{caveat}."
    if (repeats := meta.get("repeats", 1)) > 1:
        yield f"A method that draws samples shows the mean of {repeats} repeats, and their total time."


def _error_lines(result: Dataset) -> Iterator[str]:
    meta = result.meta
    if meta.get("repeats", 1) > 1:
        yield f"Mean ± standard deviation of {meta['repeats']} repeats."
    whose = " of the worst member" if len(meta.get("members", ())) > 1 else ""
    for key, heading in zip(dataset.ESTIMATES, ("Estimated error", "Grid error"), strict=True):
        if estimate := meta.get(key):
            errors = (
                f"{name} {'unknown' if error is None else f'{error:.1e}' + _other_unit(result, name)}"
                for name, error in estimate.items()
            )
            yield f"{heading}{whose}: {', '.join(errors)}"


def _facts(meta: dict[str, Any]) -> list[str]:
    count = len(meta.get("members", ()))
    sizes = {} if "reference" in meta else {"basis_size": "basis size", "rank": "rank", "steps": "steps"}
    facts = [f"{count} members"] * (count > 1 and bool(sizes))
    bound = "up to " * (count > 1)
    facts += [f"{label} {bound}{meta[key]}" for key, label in sizes.items() if meta.get(key)]
    if meta.get("backend"):
        facts.append(f"backend {meta['backend']}")
    if seconds := meta.get("seconds"):
        facts.append(f"{seconds.get('total', sum(seconds.values())):.2f} s")
    if warnings := meta.get("warnings"):
        facts.append(f"{len(warnings)} warning(s) in meta")
    return facts
