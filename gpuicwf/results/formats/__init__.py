"""The files of results, states and checkpoints.

Each result format has `write(arrays, record, path)` and `read(path, check) -> (arrays, record)`. `read`
passes the record to `check` first, so that a newer format is reported as such and not as damage.
"""
