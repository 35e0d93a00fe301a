"""The stand-in's ElementwiseKernel and ReductionKernel. Their CUDA expressions also read as Python."""

import numpy as np

from tests.gpu.device_array import COUNTERS, ndarray, operand, wrap

_FUNCTIONS = {
    name: getattr(np, name) for name in ["abs", "exp", "sqrt", "sin", "floor", "conj", "real", "imag"]
}
_FUNCTIONS |= {"maximum": np.maximum, "minimum": np.minimum, "Complex": complex, "__builtins__": {}}
# Each (in_params, out_params, expression) met so far, for NVRTC to compile.
SEEN = set()


class _Kernel:
    def __init__(self, in_params, out_params, expression):
        SEEN.add((in_params, out_params, expression))
        self._parameters = [parameter.split() for parameter in in_params.split(", ")]
        self._dtype, self._code = out_params.split()[0], compile(expression, "kernel", "eval")

    def _values(self, args):
        named = {}
        for (dtype, name), argument in zip(self._parameters, args, strict=True):
            if isinstance(argument, ndarray) and argument.dtype != dtype:
                raise TypeError(f"Type is mismatched. {name} {argument.dtype} {dtype}")
            named[name] = np.asarray(operand(argument, "S", "a kernel")).astype(
                dtype, "K", "safe", copy=False
            )
        arrays = [argument._host for argument in args if isinstance(argument, ndarray)]
        with np.errstate(all="ignore"):
            values = np.asarray(eval(self._code, _FUNCTIONS, named))
        values = np.broadcast_to(values, np.broadcast_shapes(*(array.shape for array in arrays)))
        return arrays, values.astype(self._dtype, "C", "safe")


class ElementwiseKernel(_Kernel):
    def __init__(self, in_params, out_params, operation, name, preamble):
        super().__init__(in_params, out_params, operation.removeprefix("out0 = "))

    def __call__(self, *args):
        arrays, values = self._values(args)
        COUNTERS.note("pointwise", arrays, values)
        return wrap(values)


class ReductionKernel(_Kernel):
    def __init__(self, in_params, out_params, map_expr, reduce_expr, post_map_expr, identity, name, preamble):
        assert (reduce_expr, post_map_expr, identity) == ("a + b", "out0 = a", "0")
        super().__init__(in_params, out_params, map_expr)

    def __call__(self, *args, axis):
        arrays, values = self._values(args)
        COUNTERS.note("summed", arrays, total := values.sum(axis=axis))
        return wrap(total)
