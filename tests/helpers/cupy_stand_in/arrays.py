"""The array class."""

import operator

import cupy
import cupyx.scipy.special
import numpy as np

from cupy_stand_in import machine

OVERRIDE = "__cupy_override_elementwise_kernel__"
_REAL_CLASS = cupy.ndarray
_COMPARISONS = {
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal, "gt": np.greater,
    "ge": np.greater_equal,
}  # fmt: skip
_ARITHMETIC = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.true_divide,
    "floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "and": np.bitwise_and,
    "or": np.bitwise_or, "xor": np.bitwise_xor, "matmul": np.matmul,
}  # fmt: skip
_SIGNS = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_METHODS = """all any argmax argmin argsort astype clip conj conjugate copy cumprod cumsum diagonal
    dot fill flatten max mean min nonzero prod ravel repeat reshape round sort squeeze std sum
    swapaxes take trace transpose var"""
# The size of their results depends on the data, so the host waits for it.
_WAITING = {"nonzero", "flatnonzero", "argwhere", "unique"}


def mapped(function, value):
    if type(value) is dict:
        return {key: mapped(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(mapped(function, x) for x in value)
    return function(value)


def computed(function, args, kwargs, takes_host=False):
    """NumPy's `function` on the values of device arrays. What is no view is a launch."""
    operands, name = [], getattr(function, "__name__", "")

    def opened(value):
        if isinstance(value, np.ndarray) and not takes_host:
            raise TypeError(f"Unsupported type {type(value)}")
        if not isinstance(value, Array):
            return value
        operands.append(value)
        return value.values

    with np.errstate(all="ignore"):
        result = function(*mapped(opened, args), **mapped(opened, kwargs))
    device, made = operands[0].device if operands else machine.Device(), []
    if any(X.device != device for X in operands):
        raise ValueError("the arrays are on different devices")

    def closed(values):
        if not isinstance(values, np.ndarray | np.generic):
            return values
        if same := [X for X in operands if X.values is values]:
            return same[0]
        array = Array(np.asarray(values), device)
        if shared := [X for X in operands if np.may_share_memory(X.values, values)]:
            array.base = shared[0] if shared[0].base is None else shared[0].base
        elif array.size:
            made.append(array.values)
        return array

    result = mapped(closed, result)
    if made or result is None or "out" in kwargs:
        machine.require_current(device)
    if (made or result is None or "out" in kwargs) and name not in ("empty", "empty_like"):
        is_gather = name in ("take", "getitem", "take_along_axis")
        # X and X.T are one array.
        read = {(X.values.ctypes.data, X.nbytes): X.values for X in operands}
        machine.launch(*(made if is_gather else read.values()), *made)
    if name in _WAITING:
        machine.wait(1)
    return result


def _has_mask(key):
    keys = key if isinstance(key, tuple) else (key,)
    return any(isinstance(k, Array) and k.dtype == bool for k in keys)


class Array:
    __module__, __array_priority__, __hash__ = "cupy", 100, None
    __slots__ = ("base", "device", "values")

    def __init__(self, values, device):
        if values.dtype.kind not in "biufc" or values.dtype.char in "gG":
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self.values, self.device, self.base = values, device, None

    def get(self, order="C"):
        machine.wait(self.values.size)
        return self.values.copy(order)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array does not turn into a host array unasked: use .get()")

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key):
        if _has_mask(key):
            machine.wait(1)
        key = key if isinstance(key, tuple) else (key,)
        # With the dots, NumPy too gives a single entry as a view.
        key = key if any(k is ... for k in key) else (*key, ...)
        return computed(operator.getitem, (self, key), {}, takes_host=True)

    def __setitem__(self, key, value):
        if hasattr(value, OVERRIDE):
            cupy._core.elementwise_copy(value, self)
        if isinstance(value, np.ndarray) and value.ndim:
            raise ValueError("a host array cannot be assigned to a device array")
        machine.require_current(self.device)
        key, value = mapped(lambda x: x.values if isinstance(x, Array) else x, (key, value))
        self.values[key] = value
        machine.launch(self.values[key], np.asarray(value))

    def __repr__(self):
        return repr(Array.get(self))

    def __format__(self, form):
        return format(Array.get(self), form)

    def __reduce__(self):
        return _restored, (Array.get(self), self.device)

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        outputs = kwargs.pop("out", ())
        own = getattr(cupy, ufunc.__name__, getattr(cupyx.scipy.special, ufunc.__name__, None))
        known = Array | np.ndarray | np.generic | int | float | complex
        if own is None or not all(isinstance(x, known) for x in (*inputs, *outputs)):
            return NotImplemented
        if outputs:
            (kwargs["out"],) = outputs
        if method == "__call__":
            return own(*inputs, **kwargs)
        return computed(getattr(ufunc, method), inputs, kwargs)

    def __array_function__(self, function, types, args, kwargs):
        own = cupy
        for name in *function.__module__.split(".")[1:], function.__name__:
            own = getattr(own, name, None)
        if own in (None, function) or not all(issubclass(t, Array | np.ndarray) for t in types):
            return NotImplemented
        return own(*args, **kwargs)


def _restored(values, device):
    return Array(values, device)


_restored.__module__ = __name__


def _defers_to(other):
    if hasattr(other, "__array_ufunc__"):
        return other.__array_ufunc__ is None
    return getattr(other, "__array_priority__", 0) > Array.__array_priority__


def _define(name, member):
    assert hasattr(_REAL_CLASS, name), name
    setattr(Array, name, member)


def _define_operator(name, ufunc):
    def own(*args, **kwargs):
        return getattr(cupy, ufunc.__name__)(*args, **kwargs)

    def forward(self, other):
        if isinstance(other, Array):
            return own(self, other)
        return NotImplemented if _defers_to(other) else ufunc(self, other)

    _define(f"__{name}__", forward)
    if name in _ARITHMETIC:
        _define(f"__r{name}__", lambda self, other: own(other, self))
    if name in _ARITHMETIC and ufunc is not np.matmul:
        _define(f"__i{name}__", lambda self, other: own(self, other, out=self))


def _define_method(name):
    method = getattr(np.ndarray, name)
    _define(name, lambda *args, **kwargs: computed(method, args, kwargs))


def _define_conversion(name):
    _define(name, lambda self: getattr(Array.get(self), name)())


def _define_sign(name, ufunc):
    _define(f"__{name}__", lambda self: getattr(cupy, ufunc.__name__)(self))


def _define_view(name):
    _define(name, property(lambda self: computed(operator.attrgetter(name), (self,), {})))


for name, ufunc in (_COMPARISONS | _ARITHMETIC).items():
    _define_operator(name, ufunc)
for name, ufunc in _SIGNS.items():
    _define_sign(name, ufunc)
for name in _METHODS.split():
    _define_method(name)
for name in "__bool__", "__int__", "__float__", "__complex__", "item", "tolist":
    _define_conversion(name)
for name in "T", "mT", "real", "imag":
    _define_view(name)
for name in "shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags":
    _define(name, property(operator.attrgetter(f"values.{name}")))
