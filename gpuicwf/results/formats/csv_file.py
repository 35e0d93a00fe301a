"""A wide table with a row for each time, position, frequency or state. The rest follows in `#` lines."""

import csv
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from gpuicwf.results import plain
from gpuicwf.results.formats import json_file
from gpuicwf.results.formats.layout import Arrays, Check, Record, is_complex, stored_shape

_JSON_TEXT = re.compile(r'"((?:[^"\\]|\\.)*)"')
# What would let a spreadsheet begin a cell inside a text, or take a text for a formula.
_ACTIVE = re.compile(r"[,;]|^[-+=@ ]")


def write(arrays: Arrays, record: Record, path: Path) -> None:
    layout = record["layout"]
    leading, tabled = _tabled(record)
    with path.open("w", encoding="utf-8", newline="") as file:
        if tabled:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(_header(record))
            shape = layout[tabled[0]]["shape"][: len(leading)]
            marks = [_row_labels(arrays, record, *axis) for axis in zip(leading, shape, strict=True)]
            for row in np.ndindex(*shape):
                cells = [cell for name in tabled for cell in arrays[name][row].ravel().tolist()]
                index = [own[k] for own, k in zip(marks, row, strict=True)]
                writer.writerow(cells if leading[0] in tabled else [*index, *cells])
        file.write(f"# units: {_inert({name: entry['units'] for name, entry in layout.items()})}\n")
        for name, values in arrays.items():
            if name not in tabled:
                file.write(f"# {_inert(name)}: {json_file.dumps_array(values)}\n")
        # Last, so that a file cut short anywhere cannot be mistaken for a whole one.
        file.write(f'# "meta": {_inert(record)}\n')


def read(path: Path, check: Check) -> tuple[Arrays, Record]:
    lines = [line for line in path.read_text(encoding="utf-8-sig").split("\n") if line]
    notes = [line[1:] for line in lines if line.startswith('# "')]
    arrays = json_file.loads("{" + ",".join(notes) + "}")
    record = check(arrays.pop("meta", None))
    leading, tabled = _tabled(record)
    if tabled:
        header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
        if header != _header(record) or any(len(row) != len(header) for row in rows):
            raise ValueError("its columns are not those that its record lists")
        cells = np.array(rows, dtype=object).reshape(len(rows), len(header))
        start = 0 if leading[0] in tabled else len(leading)
        for name in tabled:
            shape = stored_shape(record["layout"][name])
            width = math.prod(shape[len(leading) :])
            arrays[name] = cells[:, start : start + width].reshape(shape)
            start += width
    return arrays, record


def _tabled(record: Record) -> tuple[list[str], list[str]]:
    """The dimensions that the rows run along, and the arrays that form columns, their coordinate first."""
    outer = list(record.get("scan", ()))
    starts = {name: entry["dimensions"][: len(outer) + 1] for name, entry in record["layout"].items()}
    first = {name: axes[-1] for name, axes in starts.items() if axes and axes[:-1] == outer}
    if not first:
        return [], []
    inner = max((counts := Counter(first.values())), key=lambda axis: (axis != "member", counts[axis]))
    return [*outer, inner], sorted((name for name in first if first[name] == inner), key=lambda n: n != inner)


def _header(record: Record) -> list[str]:
    layout, (leading, tabled) = record["layout"], _tabled(record)
    names = leading * (leading[0] not in tabled) + [
        name + "".join(f"[{k}]" for k in index) + part
        for name in tabled
        for index in np.ndindex(*layout[name]["shape"][len(leading) :])
        for part in ([".real", ".imag"] if is_complex(layout[name]) else [""])
    ]
    return [_cell(name) for name in names]


def _row_labels(arrays: Arrays, record: Record, dimension: str, size: int) -> list[Any]:
    if labels := record.get("labels", {}).get(dimension):
        return [_cell(label) for label in labels]
    is_coordinate = record["layout"].get(dimension, {}).get("dimensions") == [dimension]
    return arrays[dimension].tolist() if is_coordinate else list(range(size))


def _cell(text: str) -> str:
    """A text with an apostrophe wherever a spreadsheet could find a formula, also after a semicolon."""
    return re.sub(r"(^|;)(?= ?[-+=@#\"])", r"\1'", plain(text))


def _inert(value: Any) -> str:
    """A value as JSON, escaped so that a spreadsheet finds no formula in it."""

    def escaped(text: re.Match[str]) -> str:
        return '"' + _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", text[1]) + '"'

    return _JSON_TEXT.sub(escaped, json_file.dumps(value))
