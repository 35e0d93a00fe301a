"""One module for each file format.

Each has `write(arrays, record, path)` and `read(path, check) -> (arrays, record)`. `read` passes the record
to `check` before it relies on anything else, so that a newer format is named as such and not as damage.
"""
