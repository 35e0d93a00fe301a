import subprocess
import sys
import threading

import pytest

from gpuicwf.backend import threads


class Pool:
    count = 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_only_short_calls_run_on_one_thread_and_the_count_always_comes_back(monkeypatch):
    pool = Pool()
    monkeypatch.setattr(threads, "_scipy_pool", lambda: pool)
    with threads.scipy_call(1e12):
        assert pool.count == 4
    with threads.scipy_call(1e3), threads.scipy_call(1e3):
        assert pool.count == 1
    with pytest.raises(ZeroDivisionError), threads.scipy_call(1e3):
        _ = 1 / 0
    assert pool.count == 4


def test_items_run_side_by_side_in_order_and_the_count_always_comes_back(monkeypatch):
    pool, together = Pool(), threading.Barrier(4, timeout=60)
    monkeypatch.setattr(threads, "_pool", lambda package: pool)

    def work(item):
        together.wait()
        return 1 / item, pool.count

    assert list(threads.side_by_side(work, [1, 2, 4, 8])) == [(1, 1), (0.5, 1), (0.25, 1), (0.125, 1)]
    with pytest.raises(ZeroDivisionError):
        list(threads.side_by_side(work, [1, 0, 4, 8]))
    assert pool.count == 4
    assert list(threads.side_by_side(lambda _: pool.count, [1, 2])) == [4, 4]


def test_lapack_loads_without_the_rest_of_scipy_linalg_and_leaves_it_importable():
    code = """
import sys, numpy as np
from gpuicwf.backend import Backend
assert Backend().solve_positive(4 * np.eye(2), np.ones((2, 1))).tolist() == [[0.25], [0.25]]
assert "scipy.linalg" not in sys.modules
import scipy.linalg
assert scipy.linalg.cython_lapack.__pyx_capi__ and scipy.linalg.cython_blas.__pyx_capi__
"""
    subprocess.run([sys.executable, "-c", code], check=True)
