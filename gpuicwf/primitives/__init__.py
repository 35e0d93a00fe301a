"""The three operations that ICWF is made of, as the solvers run them, for methods of your own.

Each takes NumPy or CuPy arrays and returns those of its backend, so a loop over them stays on the device.
"""

from gpuicwf.primitives.operations import conditional_eigenstates, matrix_elements, pseudoinverse_solve

__all__ = ["conditional_eigenstates", "matrix_elements", "pseudoinverse_solve"]
