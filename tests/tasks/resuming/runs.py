"""Runs that are stopped at a chosen report of progress."""

import numpy as np
import pytest


class Counter:
    """A progress callback that calls `stop` at its `last` call."""

    def __init__(self, last=None, stop=None):
        self.calls, self.last, self.stop = 0, last, stop

    def __call__(self, text, share):
        self.calls += 1
        if self.calls == self.last:
            if self.stop is None:
                raise KeyboardInterrupt
            self.stop()


def interrupt(run, last, **keywords):
    with pytest.raises(KeyboardInterrupt):
        run(progress=Counter(last), **keywords)


def assert_same(found, wanted, tolerance=0.0):
    assert found.dimensions == wanted.dimensions
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], rtol=0, atol=tolerance, err_msg=name)
    if not tolerance:
        for key in wanted.meta.keys() - {"seconds", "notes", "members"}:
            assert found.meta[key] == wanted.meta[key], (key, found.meta[key], wanted.meta[key])
