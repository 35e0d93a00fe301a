"""Tabulated functions: reading a table with its options and units, and the spline through its values."""

import hashlib
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.callables import NamedFunction, as_double
from gpuicwf.formula.columns import Columns, read_columns
from gpuicwf.formula.headings import Heading, Headings, column_named, heading_units, index_column
from gpuicwf.formula.limits import OutOfRange
from gpuicwf.formula.text import Sourced, decoded, place_of, quoted, read_bytes
from gpuicwf.formula.units import Unit, read_unit

# A table written with six digits may miss an end of the grid by this share of its largest argument.
_SLACK = 5e-6
LARGEST_TABLE = 64 * 2**20
MOST_ARGUMENTS = 3

_KEYS = ("file", "columns", "units", "grid", "interpolation", "outside", "decimal")
_DEGREES = {"cubic": 3, "linear": 1}
_ATOMIC = ("au", "a.u.", "1", "")
_COORDINATE = re.compile(r"(?:[xrt]|time|position|distance)(?![\w])", re.IGNORECASE)

GridReader = Callable[[Any], list[np.ndarray]]


class Interpolant:
    """A spline in atomic units, from axes and values in `units`. Beyond them it is `outside`, or raises."""

    def __init__(
        self,
        name: str,
        axes: Sequence[np.ndarray],
        values: np.ndarray,
        units: Sequence[Unit | None],
        degree: int,
        outside: float | None,
    ) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline

        *sizes, size = (unit.size if unit else 1.0 for unit in units)
        self._name, self._units, self._outside = name, units, None if outside is None else outside * size
        degrees, knots = [min(degree, len(axis) - 1) for axis in axes], []
        try:
            with np.errstate(over="raise", invalid="raise"):
                self.axes = [axis * scale for axis, scale in zip(axes, sizes, strict=True)]
                self._slack = [min(_SLACK * abs(a).max(), 1e-2 * np.ptp(a) / len(a)) for a in self.axes]
                values = values * size
                for dimension, axis in enumerate(self.axes):
                    spline = make_interp_spline(axis, values, degrees[dimension], axis=dimension)
                    knots.append(spline.t)
                    values = np.moveaxis(spline.c, 0, dimension)
            self._spline = NdBSpline(tuple(knots), values, tuple(degrees))
        except (ValueError, FloatingPointError):
            raise InputError(f"The table {name} has numbers too large or too close to interpolate.") from None

    def __call__(self, *arguments: Any) -> np.ndarray:
        points = np.stack(np.broadcast_arrays(*arguments), axis=-1).astype(float)
        undefined, beyond = np.isnan(points).any(axis=-1), np.zeros(points.shape[:-1], dtype=bool)
        for dimension, (axis, slack) in enumerate(zip(self.axes, self._slack, strict=True)):
            x = points[..., dimension]
            beyond |= (x < axis[0] - slack) | (x > axis[-1] + slack)
            if self._outside is None and beyond.any():
                raise self._uncovered(dimension, x[beyond])
            points[..., dimension] = np.nan_to_num(x).clip(axis[0], axis[-1])
        values = self._spline(points.reshape(-1, len(self.axes))).reshape(beyond.shape)
        return np.where(undefined, np.nan, np.where(beyond, self._outside or 0.0, values))

    def _uncovered(self, dimension: int, needed: np.ndarray) -> OutOfRange:
        axis, unit = self.axes[dimension], self._units[dimension]
        size, text = (unit.size, f" {unit.text}") if unit else (1.0, "")
        furthest = needed[np.abs(needed - axis.mean()).argmax()]
        which = f" in argument {dimension + 1}" if len(self.axes) > 1 else ""
        return OutOfRange(
            f"The table {self._name} covers {axis[0] / size:.7g} to {axis[-1] / size:.7g}{text}{which}, and "
            f"is needed at {furthest / size:.7g}{text}. Extend the table, narrow the grid or the run, or "
            "give its value beyond the ends, as in outside = 0."
        )


def read_table(name: str, given: Any, read_grid: GridReader, note: Callable[[str], None]) -> NamedFunction:
    """The function in a table. `given` is a path or a mapping of options, with the path under `file`.

    `note` is told what was concluded from the headings.
    """
    options = dict(given) if isinstance(given, Mapping) else {"file": given}
    try:
        return _read(name, options, read_grid, lambda text: note(f"In parameters.{name}: {text}"))
    except InputError as error:
        raise InputError(f"{place_of(options.get('file'))}In parameters.{name}: {error}") from None


def _read(
    name: str, options: dict[str, Any], read_grid: GridReader, note: Callable[[str], None]
) -> NamedFunction:
    for key in options:
        if key not in _KEYS:
            raise unknown("key of a table:", key, _KEYS)
    path = _path(options.get("file"))
    degree = _DEGREES[checks.choice(options.get("interpolation", "cubic"), "interpolation", list(_DEGREES))]
    outside = checks.real(options["outside"], "outside") if "outside" in options else None
    decimal = checks.choice(options["decimal"], "decimal mark", ".,") if "decimal" in options else None
    content = read_bytes(path, "table", LARGEST_TABLE, "In a job file, a path starts from the job's folder.")
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        table = Columns(_array(path), Headings())
    else:
        table = read_columns(decoded(content, str(path))[0], str(path), decimal)
    if "grid" in options:
        axes = read_grid(options["grid"])
        values, chosen = table.values, []
        if "columns" in options or table.headings.columns:
            chosen = _chosen_columns(table, options.get("columns"), path, note, least=1)
            values = values[:, chosen]
        values = _shaped(values, tuple(map(len, axes)), path)
        units = [None] * len(axes) + _units(options.get("units"), table.headings, chosen, 1, path, note)
    else:
        chosen = _chosen_columns(table, options.get("columns"), path, note, least=2)
        rows = table.values[:, chosen]
        if not 2 <= rows.shape[1] <= MOST_ARGUMENTS + 1:
            raise InputError(
                f"{path} gives {rows.shape[1]} column(s), and a table has 1 to {MOST_ARGUMENTS} for its "
                "arguments and one for its value. Choose some, as in columns = [1, 3], or give values a grid."
            )
        axes, values = _on_mesh(rows, str(path))
        units = _units(options.get("units"), table.headings, chosen, len(chosen), path, note)
    interpolant = Interpolant(f"{name} ({path})", axes, values, units, degree, outside)
    description = options | {"file": str(options["file"]), "sha256": hashlib.sha256(content).hexdigest()}
    dimensions = tuple(unit and unit.dimension for unit in units)
    advice = f" The last column of {path} is the value. Choose others, as in columns = [1, 3]."
    return NamedFunction(name, interpolant, dimensions, description, advice, interpolant.axes[0])


def _path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f'A table needs a file, as in {{file = "curve.csv"}}, not {shown(given)}.')
    text = os.fspath(given)
    if not text.isprintable():
        raise InputError(f"The path {quoted(text)} has a control character. Write / between folders.")
    folder = given.source.path.parent if isinstance(given, Sourced) else Path()
    # A job typed on Windows may run elsewhere.
    spellings = [folder / os.path.expanduser(spelling) for spelling in (text, text.replace("\\", "/"))]
    path = next(filter(os.path.exists, spellings), spellings[0])
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"The table {path} is not an ordinary file.")
    return path


def _array(path: Path) -> np.ndarray:
    try:
        # Mapping it refuses a header that claims more than the file holds, before any memory is taken.
        with warnings.catch_warnings(action="ignore"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
    # NumPy lets the errors of Python's tokenizer and compiler through for a damaged header.
    except Exception:
        raise InputError(f"{path} is damaged, or holds objects. Save numbers with numpy.save.") from None
    if array.dtype.kind not in "biufc" or not array.size or array.size > LARGEST_TABLE // 8:
        raise InputError(f"{path} must hold 1 to {LARGEST_TABLE // 8} plain numbers.")
    with np.errstate(all="ignore"):
        values = as_double(array)
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinity. Replace them with finite values.")
    return values


def _chosen_columns(
    table: Columns, wanted: Any, path: Path, note: Callable[[str], None], least: int
) -> list[int]:
    """The indices of the columns in use. An index of rows is left out if the `least` number remains."""
    if table.values.ndim != 2:
        raise InputError(
            f"{path} has the shape {table.values.shape}, not rows and columns. If it holds values only, say "
            "where they lie, as in grid = [-10, 10, 101]."
        )
    numeric = np.flatnonzero(~np.isnan(table.values[0])).tolist()
    columns = table.headings.columns
    if wanted is None:
        if len(numeric) > least and index_column(columns, table.values):
            note(f"The first column of {path} is left out, as an index of the rows.")
            numeric = numeric[1:]
        headings = [columns[index].name for index in numeric if columns and least > 1]
        if headings and _COORDINATE.match(headings[-1]) and not _COORDINATE.match(headings[0]):
            raise InputError(
                f"The last column of {path} would be the value, and is headed {quoted(headings[-1])}. "
                "List the arguments and then the value, as in columns = [2, 1]."
            )
        return numeric
    if not checks.is_list(wanted) or not 1 <= len(wanted) <= MOST_ARGUMENTS + 1:
        raise InputError(
            f"columns must list a few headings or numbers from 1, as in [1, 3], not {shown(wanted)}."
        )
    return [_column_index(column, columns, numeric, path) for column in wanted]


def _column_index(column: Any, headings: Sequence[Heading], numeric: list[int], path: Path) -> int:
    index = (
        column_named(column, headings) if isinstance(column, str) else checks.whole(column, "A column") - 1
    )
    if index is None:
        raise unknown(f"or repeated heading in {path}:", column, [quoted(h.name)[1:-1] for h in headings])
    if index not in numeric:
        raise InputError(f"{path} has no column {column!r} of numbers. Columns count from 1.")
    return index


def _on_mesh(rows: np.ndarray, name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The sorted points of each argument, and the values on their mesh, from rows in any order."""
    if rows[:, :-1].imag.any():
        raise InputError(f"{name} has complex arguments. Only the last column may be complex.")
    axes, indices = zip(*(np.unique(c, return_inverse=True) for c in rows[:, :-1].real.T), strict=True)
    shape = [len(axis) for axis in axes]
    if min(shape) < 2:
        raise InputError(f"{name} needs at least two different points for each argument.")
    values = np.full(shape if np.prod(shape, dtype=float) <= len(rows) else [0], np.nan, dtype=rows.dtype)
    if values.size:
        values[indices] = rows[:, -1]
    if not values.size or np.isnan(values).any():
        raise InputError(
            f"The first {len(axes)} columns of {name} do not fill a rectangular mesh. Give a row for every "
            "combination, or choose one argument and one value, as in columns = [1, 3]."
        )
    if (differing := values[indices] != rows[:, -1]).any():
        place = ", ".join(f"{x:g}" for x in rows[differing.argmax(), :-1].real)
        raise InputError(f"{name} has two different values at {place}. Remove one of those rows.")
    return list(axes), values


def _shaped(values: np.ndarray, shape: tuple[int, ...], path: Path) -> np.ndarray:
    if values.squeeze().shape not in (shape, (math.prod(shape),)) or np.isnan(values).any():
        raise InputError(
            f"{path} has the shape {values.shape}, and must be numbers of its grid's shape, {shape}."
        )
    return values.reshape(shape)


def _units(
    given: Any, headings: Headings, chosen: list[int], count: int, path: Path, note: Callable[[str], None]
) -> list[Unit | None]:
    """The `count` units of the `chosen` columns, None for an atomic one. `given` overrules the headings."""
    if given is None:
        return heading_units(headings, chosen, count, str(path), note)
    names = list(given) if checks.is_list(given) else [given]
    if len(names) != count:
        raise InputError(f'units must list {count}, one for each column in use, with "au" for atomic units.')
    units = [None if str(name).lower() in _ATOMIC else read_unit(name) for name in names]
    with suppress(InputError):
        stated = heading_units(headings, chosen, count, str(path), lambda _: None)
        if any(
            a and not math.isclose(a.size, b.size if b else 1) for a, b in zip(stated, units, strict=True)
        ):
            note(f"The key units overrules the headings of {path}, which state others.")
    return units
