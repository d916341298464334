"""Python's operators and NumPy's protocols, each passed on to the code that works on windows."""

from __future__ import annotations

import inspect
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from portabug._algebra.terms import is_small
from portabug._array import foreign, indexing, ufuncs
from portabug._array.dense import NeedsDense, densely
from portabug._array.functions.table import call_function, call_ufunc
from portabug._array.window import Window, nested
from portabug._foundations.exposure import exposed
from portabug._foundations.types import Small
from portabug.backend import Backend, _registry
from portabug.backend._devices import methods_on_own_device, on_own_device

# Methods of an array that take the arguments of NumPy's function of the same name.
_FUNCTION_METHODS = (
    "all", "any", "argmax", "argmin", "argsort", "clip", "cumprod", "cumsum", "dot", "nonzero",
    "prod", "ravel", "repeat", "round", "squeeze", "std", "swapaxes", "take", "var",
)  # fmt: skip
_DENSE_METHODS = ("compress", "flatten", "item", "put", "sort", "tobytes", "tolist", "view")


def bare(value: Any) -> Any:
    """The window of an expression, and anything else as it is."""
    return value._window if isinstance(value, ArrayProtocols) else value  # noqa: SLF001


def _is_numeric(value: Any) -> bool:
    known = ArrayProtocols, int, float, complex, list, tuple
    return isinstance(value, known) or _registry.is_array(value) or hasattr(value, "shape")


def _binary(ufunc: Any, is_reflected: bool = False) -> Callable[[ArrayProtocols, Any], Any]:
    differs_for_numpy_matrix = ufunc in (np.multiply, np.power)

    def method(self: ArrayProtocols, other: Any) -> Any:
        operands = (bare(other), self._window) if is_reflected else (self._window, bare(other))
        if differs_for_numpy_matrix:
            check_entrywise_operator(ufunc, *operands)
        if ufunc is np.divmod:
            return nested(self._dressed, call_ufunc(ufunc, "__call__", operands, {}))
        return self._dressed(ufuncs.call(ufunc, *operands))

    return method


def _both(ufunc: Any) -> tuple[Callable[[ArrayProtocols, Any], Any], ...]:
    return _binary(ufunc), _binary(ufunc, is_reflected=True)


def _unary(ufunc: Any) -> Callable[[ArrayProtocols], Any]:
    return lambda self: self._dressed(ufuncs.call(ufunc, self._window))


def check_entrywise_operator(ufunc: Any, a: Any, b: Any) -> None:
    if foreign.is_numpy_matrix(a) or foreign.is_numpy_matrix(b):
        if ufunc is np.power:
            raise foreign.numpy_matrix_refusal("**")
        if not (np.isscalar(a) or np.isscalar(b)):
            raise foreign.numpy_matrix_refusal("*")


# `__array__` must see who called it. The others do no work on arrays.
@methods_on_own_device("__array__", "__getattr__", "__len__", "_dressed")
class ArrayProtocols(ABC):
    # Above those of masked arrays, sparse matrices and data frames, so that they defer to these.
    __array_priority__ = 100.0
    __pandas_priority__ = 5000

    _window: Window

    @staticmethod
    @abstractmethod
    def _dressed(value: Any) -> Any:
        """A result as users get it: a window as an expression."""

    def __portabug_backend__(self) -> Backend:
        return self._window.backend

    __add__, __radd__ = _both(np.add)
    __sub__, __rsub__ = _both(np.subtract)
    __mul__, __rmul__ = _both(np.multiply)
    __truediv__, __rtruediv__ = _both(np.divide)
    __floordiv__, __rfloordiv__ = _both(np.floor_divide)
    __mod__, __rmod__ = _both(np.remainder)
    __divmod__, __rdivmod__ = _both(np.divmod)
    __pow__, __rpow__ = _both(np.power)
    __matmul__, __rmatmul__ = _both(np.matmul)
    __and__, __rand__ = _both(np.bitwise_and)
    __or__, __ror__ = _both(np.bitwise_or)
    __xor__, __rxor__ = _both(np.bitwise_xor)
    __lt__, __gt__ = _both(np.less)
    __le__, __ge__ = _both(np.less_equal)
    __neg__, __pos__ = _unary(np.negative), _unary(np.positive)
    __abs__, __invert__ = _unary(np.absolute), _unary(np.invert)
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return _binary(np.equal)(self, other) if _is_numeric(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return _binary(np.not_equal)(self, other) if _is_numeric(other) else NotImplemented

    def __bool__(self) -> bool:
        if self._window.shape != (1, 1):
            raise ValueError("a matrix has no single truth value: use .any() or .all()")
        return bool(self[0, 0])

    def __len__(self) -> int:
        return self._window.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        key = tuple(map(bare, key)) if isinstance(key, tuple) else bare(key)
        try:
            return self._dressed(indexing.read(self._window, key))
        except NeedsDense as reason:
            found = densely("indexing", operator.getitem, (self._window, key), {}, str(reason))
            return self._dressed(found)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Small:
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        convert = partial(foreign.converted, self._window, dtype, copy, caller)
        return on_own_device(lambda _: exposed(convert()))(self)

    def __cupy_override_elementwise_kernel__(self, kernel: Any, *args: Any, **kwargs: Any) -> Any:
        """CuPy's ufuncs, and its in-place operators, ask here instead of `__array_ufunc__`."""
        function = foreign.numpy_counterpart(kernel)
        if not isinstance(function, np.ufunc):
            return self.__array_function__(function, (), args, kwargs)
        if (out := args[function.nin :] or kwargs.pop("out", None)) is not None:
            kwargs["out"] = out if isinstance(out, tuple) else (out,)
        if "_where" in kwargs:
            kwargs["where"] = kwargs.pop("_where")
        return self.__array_ufunc__(function, "__call__", *args[: function.nin], **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if not kwargs and method == "__call__":
            result = call_ufunc(ufunc, method, list(map(bare, inputs)), kwargs)
            return nested(self._dressed, result)
        return self._through(partial(call_ufunc, ufunc, method), inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._through(partial(call_function, function), args, kwargs)

    def _through(self, call: Callable[[Any, Any], Any], args: Any, kwargs: Any) -> Any:
        """`call` on windows. Where it returns one of its arguments, so does this."""
        given: dict[int, Any] = {}

        def undressed(value: Any) -> Any:
            given[id(bare(value))] = value
            return bare(value)

        def dressed(value: Any) -> Any:
            if id(value) not in given:
                return self._dressed(value)
            return given[id(value)] if isinstance(value, Window) else exposed(value)

        return nested(dressed, call(*nested(undressed, (args, kwargs))))

    def __getattr__(self, name: str) -> Any:
        if name in _FUNCTION_METHODS:
            return partial(getattr(np, name), self)
        if name in ("transpose", "reshape"):  # These take a tuple, or its items.
            function = getattr(np, name)
            return lambda *args, **kwargs: function(self, *([args] if args[1:] else args), **kwargs)
        if name in _DENSE_METHODS:
            method = partial(densely, f".{name}()", getattr(np.ndarray, name))
            return lambda *args, **kwargs: self._through(method, (self, *args), kwargs)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


def in_place(ufunc: Any) -> Callable[[ArrayProtocols, Any], Any]:
    def method(self: ArrayProtocols, other: Any) -> Any:
        window = bare(self)
        if ufunc in (np.multiply, np.power) and window.kind.is_numpy_matrix:
            check_entrywise_operator(ufunc, window, bare(other))
        indexing.update(window, ufunc, bare(other))
        return self

    return method


def assign(target: ArrayProtocols, key: Any, value: Any) -> None:
    key, window, value = nested(bare, key), bare(target), bare(value)
    try:
        indexing.write(window, key, value)
    except NeedsDense as reason:
        densely("assignment", operator.setitem, (window, key, value), {}, str(reason))


class _ScipyTransforms:
    """`scipy.fft` asks this before its own code, which would convert a large matrix."""

    __ua_domain__ = "numpy.scipy.fft"

    @staticmethod
    def __ua_function__(function: Any, args: Any, kwargs: Any) -> Any:
        matrix = args[0] if args else kwargs.get("x")
        if not isinstance(matrix, ArrayProtocols) or is_small(bare(matrix).shape):
            return NotImplemented
        return matrix.__array_function__(function, (), args, kwargs)


scipy.fft.register_backend(_ScipyTransforms)
