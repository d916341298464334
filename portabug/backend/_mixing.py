"""Arrays of a device that combine with NumPy's, so that a script need not know where it runs.

What portabug gives to users is of a subclass of their library's array class, so all that is
written for that library works on it too. The library itself is only ever given its own class.
"""

from __future__ import annotations

import contextlib
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from portabug._foundations.types import Array, Small
from portabug.backend._registry import owner

_OPERATORS: dict[Any, str] = {
    np.less: "lt", np.less_equal: "le", np.equal: "eq", np.not_equal: "ne", np.greater: "gt",
    np.greater_equal: "ge", np.add: "add", np.subtract: "sub", np.multiply: "mul",
    np.divide: "truediv", np.floor_divide: "floordiv", np.remainder: "mod", np.power: "pow",
    np.bitwise_and: "and", np.bitwise_or: "or", np.bitwise_xor: "xor", np.matmul: "matmul",
}  # fmt: skip
_METHODS = [
    *("__neg__", "__pos__", "__abs__", "__invert__", "__getitem__", "__setitem__"),
    *(name for name, x in vars(np.ndarray).items() if callable(x) and name[0] != "_"),
]
_METHODS.remove("view")  # It is how a class is asked for.
# NumPy asks the array itself for these, and a tensor means something else by their names.
_MISTAKEN = {np.size, np.nonzero, np.argwhere}
# How a library turns down arguments that NumPy takes.
_REFUSALS = TypeError, ValueError, AttributeError, RuntimeError


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([_mapped(function, item) for item in value])
    return function(value)


def _has_host_array(value: Any) -> bool:
    found: list[bool] = []
    _mapped(lambda item: found.append(isinstance(item, np.ndarray)), value)
    return any(found)


def _stays_on_host(value: Any) -> bool:
    """A subclass of NumPy's may have a mask or units."""
    is_subclass = isinstance(value, np.ndarray) and type(value) is not np.ndarray
    return is_subclass or scipy.sparse.issparse(value)


class Mixing:
    """The second base of such a subclass. The first is the library's, which sets the layout."""

    __slots__ = ()
    _library_class: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        cls._library_class = base = cls.__bases__[0]
        for name, member in vars(Mixing).items():
            if name.startswith("__") and inspect.isfunction(member):
                setattr(cls, name, member)
        for name in _METHODS:
            if not hasattr(base, name) or inspect.isroutine(getattr(base, name)):
                setattr(cls, name, _method(name))
        for name in "T", "mT", "real", "imag":
            setattr(cls, name, _view(name))
        for name in _OPERATORS.values():
            setattr(cls, f"__{name}__", _operator(name))
            if hasattr(operator, f"i{name}"):
                setattr(cls, f"__r{name}__", _operator(name, is_reflected=True))
                setattr(cls, f"__i{name}__", _operator(f"i{name}"))

    @classmethod
    def of(cls, array: Array) -> Array:
        """A view of one of the library's arrays, as this class."""
        raise NotImplementedError

    def plain(self) -> Array:
        """A view as the library's own class."""
        raise NotImplementedError

    def _on_device(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        backend, given = owner(self), dict[int, Any]()

        def moved(value: Any) -> Any:
            if type(value) is np.ndarray:
                return backend.asarray(value)
            if isinstance(value, Mixing):
                given[id(plain := value.plain())] = value
                return plain
            return value

        def adopted(value: Any) -> Any:
            if id(value) in given:
                return given[id(value)]
            return self.of(value) if type(value) is self._library_class else value

        with backend.selecting():
            args, kwargs = _mapped(moved, (args, kwargs))
            return _mapped(adopted, function(*args, **kwargs))

    def _on_host(self, function: Callable[..., Any], args: Any, kwargs: Any, returns: bool) -> Any:
        """What it writes to its arguments is passed on. New arrays move if the result `returns`."""
        fetched: list[tuple[Array, Small, Small]] = []

        def fetch(value: Any) -> Any:
            if not isinstance(value, self._library_class):
                return value
            before = np.asarray(value if isinstance(value, Mixing) else self.of(value))
            fetched.append((value, before, before if before.flags.writeable else before.copy()))
            return fetched[-1][2]

        def placed(value: Any) -> Any:
            if same := [array for array, _, after in fetched if after is value]:
                return same[0]
            is_numpy = type(value) is np.ndarray or isinstance(value, np.generic)
            is_moved = returns and is_numpy and value.dtype.kind in "biufc"
            return self.__array_wrap__(np.asarray(value)) if is_moved else value

        result = function(*_mapped(fetch, args), **_mapped(fetch, kwargs))
        for array, before, after in fetched:
            if after is not before and not np.array_equal(before, after, equal_nan=True):
                self._on_device(operator.setitem, array, ..., after)
        return _mapped(placed, result)

    def _by_protocol(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """The library's own answer to NumPy, if it has one."""
        try:
            return self._on_device(getattr(self._library_class, name), self, *args, **kwargs)
        except _REFUSALS:
            return NotImplemented

    def _operated(self, name: str, a: Any, b: Any) -> Any:
        a, b = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (a, b))
        function = getattr(operator, f"__{name}__")
        if _stays_on_host(a) or _stays_on_host(b):
            return self._on_host(function, (a, b), {}, returns=True)
        if name == "matmul" and self._knows(type(a)) and self._knows(type(b)):
            function = owner(self).xp.matmul  # Not each library's own takes two dtypes.
        elif a is self and not (self._knows(type(b)) or np.isscalar(b)):
            # If the library leaves it to the other class, that must get this array, and no view.
            function = getattr(self._library_class, f"__{name}__", lambda *_: NotImplemented)
        return self._on_device(function, a, b)

    def _knows(self, kind: type) -> bool:
        return issubclass(kind, (np.ndarray, self._library_class))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        written = (*kwargs.get("out", ()), *inputs[: method == "at"])
        kinds = map(type, (*inputs, *written))
        if not all(self._knows(kind) for kind in kinds if hasattr(kind, "__array_ufunc__")):
            return NotImplemented
        if _has_host_array(written) or any(map(_stays_on_host, inputs)):
            return self._on_host(getattr(ufunc, method), inputs, kwargs, returns=False)
        if ufunc in _OPERATORS and method == "__call__" and not kwargs:
            return self._operated(_OPERATORS[ufunc], *inputs)
        result = self._by_protocol("__array_ufunc__", ufunc, method, *inputs, **kwargs)
        if result is NotImplemented:
            return self._on_host(getattr(ufunc, method), inputs, kwargs, returns=True)
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if not all(map(self._knows, types)):
            return NotImplemented
        result = NotImplemented
        if not hasattr(self._library_class, "__array_function__"):
            if function not in _MISTAKEN:
                with contextlib.suppress(*_REFUSALS):  # What NumPy does for any foreign array.
                    result = np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)
        elif not _has_host_array((args, kwargs)):  # That may be written to, so it cannot move.
            own = (self._library_class,)
            result = self._by_protocol("__array_function__", function, own, args, kwargs)
        return self._on_host(function, args, kwargs, False) if result is NotImplemented else result

    def __array_wrap__(self, values: Small, context: Any = None, scalar: bool = False) -> Array:
        # In host memory, a view stays a view. No library takes negative strides.
        is_shared = values.flags.writeable and min(values.strides, default=0) >= 0
        backend, values = owner(self), values if is_shared else values.copy()
        return self.of(backend.xp.asarray(values, device=backend.device))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Small:
        caller = getattr(inspect.currentframe(), "f_back", None)
        # SciPy's sparse classes leave a product to the other operand only if it converts to this.
        if caller and caller.f_code.co_name == "_matmul_dispatch":
            return np.array(None)
        try:
            values = self.plain().__array__()
        except (TypeError, RuntimeError):
            if copy is False:
                raise ValueError("an array on a device cannot be read without a copy") from None
            values = owner(self).to_numpy(self.plain())
            values.flags.writeable = False  # A write would not reach the device.
        return np.array(values, dtype, copy=copy)

    def __iter__(self) -> Iterator[Any]:
        return map(self.of, self.plain())

    def __repr__(self) -> str:
        return repr(self.plain())

    def __format__(self, form: str) -> str:
        return format(self.plain(), form)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.plain().__reduce_ex__(protocol)


def _method(name: str) -> Callable[..., Any]:
    """The library's, or NumPy's where the library has none for these arguments."""

    def method(self: Mixing, *args: Any, **kwargs: Any) -> Any:
        with contextlib.suppress(*_REFUSALS):
            if hasattr(self._library_class, name):
                return self._on_device(getattr(self._library_class, name), self, *args, **kwargs)
        return self._on_host(getattr(np.ndarray, name), (self, *args), kwargs, returns=True)

    return method


def _view(name: str) -> property:
    return property(
        lambda self: self._on_device(getattr, self, name),
        lambda self, value: self._on_device(setattr, self, name, value),
    )


def _operator(name: str, is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    if is_reflected:
        return lambda self, other: self._operated(name, other, self)
    return lambda self, other: self._operated(name, self, other)
