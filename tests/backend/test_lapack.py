"""Calls of LAPACK through ctypes."""

import itertools
import sys

import numpy as np

from gpuicwf.backend import lapack


def test_an_interrupt_stays_one_in_whichever_function_it_arrives():
    def interrupted_at(number):
        calls, matrix = itertools.count(), 4 * np.eye(2, order="F")

        def interrupt(frame, event, _):
            if event == "call" and next(calls) == number:
                raise KeyboardInterrupt

        try:
            sys.setprofile(interrupt)
            lapack._lapack(matrix, "potrf", 0, "U", 2, matrix, 2)
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
        assert matrix.tolist() == [[2, 0], [0, 2]]
        return False

    assert not interrupted_at(-1)
    assert len(list(itertools.takewhile(interrupted_at, itertools.count()))) > 5
