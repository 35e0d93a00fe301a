"""The stand-in's array: NumPy's arithmetic behind CuPy's restrictions, and a few more."""

import collections
import math
import operator

import numpy as np

from tests.gpu import allowed
from tests.gpu.pool import POOL


class Counters:
    """Transfers between host and device, and launches of raw kernels by name, since the last reset.

    An `observer` is also told of each call: its name, its arguments and its result, as host arrays.
    """

    def __init__(self):
        self.observer = None
        self.reset()

    def reset(self):
        self.uploads = self.upload_bytes = self.downloads = self.download_bytes = self.blocks = 0
        self.launches = collections.Counter()

    def note(self, name, arguments, result):
        if self.observer:
            self.observer(name, arguments, result)

    def count_upload(self, nbytes):
        self.uploads += 1
        self.upload_bytes += nbytes
        self.note("upload", (), nbytes)

    def count_download(self, nbytes):
        self.downloads += 1
        self.download_bytes += nbytes
        self.note("download", (), nbytes)


COUNTERS = Counters()
_HOST_SCALARS = (bool, int, float, complex, np.generic)


class ndarray:
    """Methods and operators are added below, from tables. There is no __index__ and no __round__."""

    __slots__ = ("_host",)
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        if host.dtype.kind not in "biufc":
            raise TypeError(f"A device array cannot hold {host.dtype}")
        if POOL.get_limit():
            POOL._allocate(host)
        self._host = host

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion of a device array to a host array. Use Backend.to_host.")

    def __array_function__(self, function, types, args, kwargs):
        raise TypeError(f"numpy.{function.__name__} was called on a device array. Use Backend.xp.")

    def get(self, order="C"):
        COUNTERS.count_download(self.nbytes)
        return self._host.copy(order)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __format__(self, specification):
        return format(self.get(), specification)

    def __repr__(self):
        return f"device {self._host!r}"

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[position] for position in range(len(self)))

    def __getitem__(self, index):
        result = self._host[_host_index(index)]
        COUNTERS.note("__getitem__", (self._host,), result)
        return wrap(result)

    def __setitem__(self, index, value):
        index = _host_index(index)
        if any(isinstance(part, np.ndarray) and part.dtype.kind != "b" for part in index):
            targets = np.arange(self.size).reshape(self.shape)[index]
            if np.unique(targets).size != targets.size:
                raise IndexError("Assignment through duplicate indices is undefined on a device")
        self._host[index] = operand(value, "S", "assignment")
        if COUNTERS.observer:
            COUNTERS.note("__setitem__", (operand(value, "S", "assignment"),), self._host[index])


def wrap(result):
    """A NumPy result as CuPy returns it: scalars are 0-d arrays and named tuples are plain."""
    if isinstance(result, list | tuple):
        return tuple(wrap(part) for part in result)
    return ndarray(np.asarray(result)) if isinstance(result, (np.ndarray, *_HOST_SCALARS)) else result


def operand(value, kind, name):
    if kind == "[A]" and isinstance(value, list | tuple):
        return [operand(part, "A", name) for part in value]
    if kind != "-" and isinstance(value, ndarray):
        return value._host
    if kind == "S" and (value is None or isinstance(value, _HOST_SCALARS)):
        return value
    if kind == "-" and not isinstance(value, ndarray | np.ndarray):
        return value
    raise TypeError(f"{name} on a device cannot take this {type(value).__module__}.{type(value).__name__}")


def restrict(name, function, kinds, keywords):
    """`function` of NumPy as a function of device arrays, following its entry in the allow-list."""

    def restricted(*args, **kwargs):
        if unlisted := set(kwargs) - set(keywords):
            raise TypeError(f"{name}: the keywords {sorted(unlisted)} are not in tests/gpu/allowed.py")
        padded = kinds + ["A" if "A..." in kinds else "-"] * len(args)
        host_args = [operand(value, kind, name) for value, kind in zip(args, padded, strict=False)]
        host_kwargs = {
            key: operand(value, "S" if key == "out" else "-", name) for key, value in kwargs.items()
        }
        if name in allowed.SYNCHRONISING:
            COUNTERS.count_download(8)
        result = function(*host_args, **host_kwargs)
        COUNTERS.note(name, host_args, result)
        if kwargs.get("out") is not None:
            return kwargs["out"]
        return args[0] if args and isinstance(args[0], ndarray) and result is args[0]._host else wrap(result)

    return restricted


def _host_index(index):
    parts = [_host_index_part(part) for part in (index if isinstance(index, tuple) else (index,))]
    # With an ellipsis NumPy gives a single element as a 0-d view, which is what CuPy always does.
    return tuple(parts) if any(part is Ellipsis for part in parts) else (*parts, ...)


def _host_index_part(part):
    """Index arrays may come from the host, at the price of a transfer. NumPy rejects those out of bounds."""
    if isinstance(part, ndarray):
        part = part._host
    elif isinstance(part, list | tuple | range | np.ndarray):
        part = np.asarray(part, dtype=None if np.size(part) else getattr(part, "dtype", int))
        COUNTERS.count_upload(part.nbytes)
    if isinstance(part, np.ndarray) and part.dtype.kind == "b":
        COUNTERS.count_download(8)  # the number of elements selected
    return part


def poisoned(host):
    """Memory from `empty` holds values that spoil any result they reach."""
    host.fill({"f": math.nan, "c": complex(math.nan, math.nan), "i": -(2**7)}.get(host.dtype.kind, 1))
    return host


def _method(name):
    return lambda host, *args, **kwargs: getattr(host, name)(*args, **kwargs)


def _add_methods():
    for name, kinds, keywords in allowed.entries():
        if name.startswith("."):
            setattr(ndarray, name[1:], restrict(name, _method(name[1:]), kinds, keywords))
    for convert in (bool, int, float, complex):
        setattr(ndarray, f"__{convert.__name__}__", lambda self, convert=convert: convert(self.get()))


def _add_attributes():
    for name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags"):
        setattr(ndarray, name, property(operator.attrgetter(f"_host.{name}")))

    def view(name):
        return lambda self: wrap(getattr(self._host, name))

    def assign(name):
        return lambda self, value: setattr(self._host, name, operand(value, "S", name))

    for name in ("T", "mT", "real", "imag"):
        setattr(ndarray, name, property(view(name), assign(name)))


def _add_operators():
    arithmetic = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
    names = [f"__{prefix}{name}__" for name in arithmetic for prefix in ("", "r", "i")]
    names += [f"__{name}__" for name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "pos", "abs", "invert")]
    for name in names:
        setattr(ndarray, name, restrict(name, _method(name), ["A", "S"], []))
    for name in ("__matmul__", "__rmatmul__"):
        setattr(ndarray, name, restrict(name, _method(name), ["A", "A"], []))


_add_methods()
_add_attributes()
_add_operators()
