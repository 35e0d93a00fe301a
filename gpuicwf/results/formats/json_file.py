"""One flat JSON object: nested lists by name, with `meta` beside them."""

from pathlib import Path

from gpuicwf.results.formats import strict_json
from gpuicwf.results.formats.layout import Arrays, Check, Record


def write(arrays: Arrays, record: Record, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("{\n")
        for name, values in arrays.items():
            file.write(f"{strict_json.dumps(name)}: {strict_json.dumps_array(values)},\n")
        file.write(f'"meta": {strict_json.dumps(record)}\n}}\n')


def read(path: Path, check: Check) -> tuple[Arrays, Record]:
    content = strict_json.loads(path.read_text(encoding="utf-8-sig"))
    record = content.get("meta") if isinstance(content, dict) else None
    return content, check(record)
