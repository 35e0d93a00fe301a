"""netCDF-4 with named dimensions and coordinates, and the record as JSON in the attribute `meta`."""

import io
from pathlib import Path

from gpuicwf.results.formats import json_file
from gpuicwf.results.formats.layout import Arrays, Check, Record, is_complex


def write(arrays: Arrays, record: Record, path: Path) -> None:
    import xarray

    layout = record["layout"]
    taken = {*layout, *(dimension for entry in layout.values() for dimension in entry["dimensions"])}
    parts = "complex"
    while parts in taken:
        parts += "_"
    dataset = xarray.Dataset(
        {
            name: (entry["dimensions"] + [parts] * is_complex(entry), arrays[name], {"units": entry["units"]})
            for name, entry in layout.items()
        },
        coords=record.get("labels"),
        attrs={"format_version": record["format_version"], "meta": json_file.dumps(record)},
    )
    # With a checksum, damaged numbers are refused and not read. HDF5 has none for scalars or empty arrays.
    encoding = {
        name: {"_FillValue": None, "fletcher32": bool(values.ndim and values.size)}
        for name, values in arrays.items()
    }
    # Built in memory: HDF5 handles a full disk badly, and cannot lock files on some clusters.
    with io.BytesIO() as buffer:
        dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
        path.write_bytes(buffer.getvalue())


def read(path: Path, check: Check) -> tuple[Arrays, Record]:
    import xarray

    with path.open("rb") as file, xarray.open_dataset(file, engine="h5netcdf", decode_cf=False) as dataset:
        record = check(json_file.loads(dataset.attrs.get("meta", "null")))
        return {name: dataset.variables[name].values for name in record["layout"]}, record
