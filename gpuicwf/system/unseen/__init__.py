"""What a table misses of its formula between the grid's points, as a change in its mean.

The constants here are fitted to closed forms, and `python -m perf honesty` tests them.
"""
