"""The array-like face of a lazy matrix."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from portabug._algebra import arithmetic, reductions
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import aligned
from portabug._algebra.parts import ALL
from portabug._algebra.reductions import Unsupported
from portabug._array import functions, indexing, ufuncs
from portabug._foundations.types import Array, DType, floating
from portabug.backend import _registry
from portabug.operators._base import require_memory

if TYPE_CHECKING:
    from portabug._array.lowrank import LowRank

_DENSE_METHODS = ("all", "any", "cumsum", "flatten", "prod", "ravel", "reshape", "std", "var")


def _bare(value: Any) -> Any:
    return value._matrix if isinstance(value, Expression) else value


def _dressed(value: Any) -> Any:
    return Expression(value) if isinstance(value, LazySum) else value


def _forward(ufunc: Any) -> Callable[[Expression, Any], Any]:
    return lambda self, other: _dressed(ufuncs.call(ufunc, self._matrix, _bare(other)))


def _reflected(ufunc: Any) -> Callable[[Expression, Any], Any]:
    return lambda self, other: _dressed(ufuncs.call(ufunc, _bare(other), self._matrix))


def _in_place(ufunc: Any) -> Callable[[Expression, Any], Any]:
    return lambda self, other: self._updated(ufuncs.call(ufunc, self._matrix, _bare(other)))


class Expression:
    """A lazy matrix: what arithmetic on a `LowRank` gives.

    It behaves like a two-dimensional NumPy array, and is dense only where that is cheapest.
    docs/right-hand-sides.md lists the operations and their costs.
    """

    ndim = 2
    __array_priority__ = 100.0

    def __init__(self, matrix: LazySum, origin: tuple[Expression, Any] | None = None) -> None:
        self._matrix = matrix
        # For a slice: where it was cut from, so that `view += x` writes through as in NumPy.
        self._origin = origin

    @property
    def shape(self) -> tuple[int, int]:
        """(n, m)."""
        return self._matrix.shape

    @property
    def size(self) -> int:
        """n·m."""
        return self.shape[0] * self.shape[1]

    @property
    def dtype(self) -> DType:
        """The NumPy dtype of the entries, on every backend."""
        return self._matrix.dtype

    @property
    def T(self) -> Expression:
        """The transpose, without conjugation."""
        return Expression(self._matrix.T, (self, _TRANSPOSE))

    @property
    def real(self) -> Expression:
        """The real part."""
        return Expression(arithmetic.real(self._matrix))

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return Expression(arithmetic.imag(self._matrix))

    def conj(self) -> Expression:
        """The complex conjugate."""
        return Expression(self._matrix.conj())

    def copy(self) -> Expression:
        """The same matrix, to assign into."""
        return Expression(self._matrix)

    def astype(self, dtype: Any) -> Expression:
        """The same matrix with another floating dtype."""
        wanted = np.dtype(dtype)
        if wanted.kind not in "fc" or (self.dtype.kind, wanted.kind) == ("c", "f"):
            raise TypeError(f"dtype {wanted} cannot hold {self.dtype} entries")
        return Expression(arithmetic.astype(self._matrix, floating(wanted)))

    def to_dense(self) -> Array:
        """The matrix as a new array of its backend. Raises `MemoryError` if it cannot fit."""
        matrix = self._matrix
        require_memory(matrix.backend, self.shape, self.dtype)
        dense = matrix.block(ALL, ALL)
        return 1 * dense if matrix.parts else dense  # A part may hand out its own storage.

    def norm(self) -> float:
        """The Frobenius norm."""
        return self._matrix.norm()

    def truncate(
        self, rank: int | None = None, *, rtol: float | None = None, atol: float | None = None
    ) -> LowRank:
        """The best approximation of the lowest rank within max(`atol`, `rtol`·norm).

        Its rank is at most `rank`. With no argument, only roundoff is dropped.
        """
        from portabug._array.lowrank import truncated  # LowRank is a subclass.

        return truncated(self._matrix, rank, rtol, atol)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Any:
        """The sum of all entries, or a vector of sums along `axis`."""
        return reductions.total(self._matrix, axis, keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Any:
        """The mean of all entries, or a vector of means along `axis`."""
        return reductions.mean(self._matrix, axis, keepdims)

    def max(self, *args: Any, **kwargs: Any) -> Any:
        """The largest entry."""
        return self.__array_function__(np.max, (), (self, *args), kwargs)

    def min(self, *args: Any, **kwargs: Any) -> Any:
        """The smallest entry."""
        return self.__array_function__(np.min, (), (self, *args), kwargs)

    def trace(self) -> Any:
        """The sum of the diagonal."""
        return reductions.trace(self._matrix)

    def diagonal(self) -> Array:
        """The diagonal, as a vector."""
        return reductions.diagonal(self._matrix)

    def __getattr__(self, name: str) -> Any:
        if name in ("transpose", "dot", "clip"):
            return partial(getattr(np, name), self)
        if name in ("conjugate", "mT"):
            return self.conj if name == "conjugate" else self.T
        if name not in _DENSE_METHODS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return lambda *args, **kwargs: functions.densely(
            f".{name}()", getattr(np.ndarray, name), (self._matrix, *args), kwargs
        )

    __add__, __radd__, __iadd__ = (wrap(np.add) for wrap in (_forward, _reflected, _in_place))
    __sub__, __rsub__, __isub__ = (wrap(np.subtract) for wrap in (_forward, _reflected, _in_place))
    __mul__, __rmul__, __imul__ = (wrap(np.multiply) for wrap in (_forward, _reflected, _in_place))
    __pow__, __rpow__, __ipow__ = (wrap(np.power) for wrap in (_forward, _reflected, _in_place))
    __truediv__, __rtruediv__ = _forward(np.divide), _reflected(np.divide)
    __itruediv__ = _in_place(np.divide)
    __matmul__, __rmatmul__ = _forward(np.matmul), _reflected(np.matmul)
    __mod__, __floordiv__ = _forward(np.remainder), _forward(np.floor_divide)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __and__, __rand__ = _forward(np.logical_and), _reflected(np.logical_and)
    __or__, __ror__ = _forward(np.logical_or), _reflected(np.logical_or)
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return _forward(np.equal)(self, other) if _is_numeric(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return _forward(np.not_equal)(self, other) if _is_numeric(other) else NotImplemented

    def __neg__(self) -> Expression:
        return Expression(self._matrix.scaled(-1.0))

    def __pos__(self) -> Expression:
        return self.copy()

    def __abs__(self) -> Expression:
        return Expression(arithmetic.absolute(self._matrix))

    def __invert__(self) -> Expression:
        return Expression(ufuncs.call(np.logical_not, self._matrix))

    def __bool__(self) -> NoReturn:
        raise ValueError("a matrix has no single truth value")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> NoReturn:
        # Only on a KeyError does NumPy treat something with a length as one object, and only
        # then does `sparse @ Y` defer to Y.
        raise KeyError("a low-rank expression cannot be iterated: index it, or use .to_dense()")

    def __getitem__(self, key: Any) -> Any:
        try:
            result = indexing.get(self._matrix, key)
        except Unsupported:
            key = (
                key.to_dense() != 0 if isinstance(key, Expression) and key._matrix.is_small else key
            )
            return functions.densely("indexing", operator.getitem, (self._matrix, _bare(key)), {})
        if not isinstance(result, LazySum):
            return result
        keys = key if isinstance(key, tuple) else (key,)
        is_view = all(isinstance(k, slice) or k is Ellipsis for k in keys)
        return Expression(result, (self, key) if is_view else None)

    def __setitem__(self, key: Any, value: Any) -> None:
        origin = value._origin if isinstance(value, Expression) else None
        if origin is not None and origin[0] is self and origin[1] is key and self._writable():
            return  # The end of `self[key] += x`, which has written through already.
        matrix, value = self._matrix, _bare(value)
        is_mask = isinstance(key, Expression) or (
            isinstance(key, np.ndarray) and key.dtype == bool and key.ndim == 2
        )
        if is_mask and not getattr(value, "shape", ()):
            self._assign(ufuncs.where(_bare(key), value, matrix))
            return
        try:
            self._assign(indexing.replaced(matrix, key, value))
        except Unsupported:
            assign = partial(_assigned, is_mask)
            dense = functions.densely("assignment", assign, (matrix, _bare(key), value), {})
            self._assign(aligned([matrix, dense])[1])

    def _assign(self, matrix: LazySum) -> None:
        if self._origin is not None:
            source, key = self._origin
            if key is _TRANSPOSE:
                source._assign(matrix.T)
            else:
                source[key] = matrix
        self._matrix = matrix

    def _writable(self) -> bool:
        return self._origin is None or self._origin[0]._writable()

    def _updated(self, matrix: LazySum) -> Expression:
        if not self._writable():
            return Expression(matrix)
        self._assign(matrix)
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        (out,) = kwargs.pop("out", (None,))
        operands = [_bare(x) for x in inputs]
        if (
            method == "__call__"
            and not kwargs
            and ufunc.nout == 1
            and (ufunc.signature is None or ufunc is np.matmul)
        ):
            result = _dressed(ufuncs.call(ufunc, *operands))
        elif out is not None and "where" in kwargs:
            raise TypeError("where= with out= does not work on expressions: use numpy.where")
        else:
            name = f"numpy.{ufunc.__name__}.{method}"
            result = functions.densely(name, getattr(ufunc, method), operands, kwargs)
        if out is None:
            return result
        if isinstance(result, Expression) and not isinstance(out, Expression):
            result = result.to_dense()  # `dense += Y`: the caller already holds an n×m array.
        if isinstance(out, np.ndarray):
            np.copyto(out, _registry.move(result, _registry.host()))
        else:
            out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _WRITERS or kwargs.get("out") is not None:
            raise TypeError(
                f"numpy.{function.__name__} cannot write in place here: assign its result instead"
            )
        args, kwargs = functions.nested(_bare, (args, kwargs))
        return functions.nested(_dressed, functions.call(function, args, kwargs))

    def __repr__(self) -> str:
        matrix = self._matrix
        kinds = [f"{len(matrix.terms)} factored"] * bool(matrix.terms)
        kinds += [f"{len(matrix.parts)} dense or entrywise"] * bool(matrix.parts)
        return (
            f"<Expression {self.shape[0]}×{self.shape[1]}, {self.dtype}, {matrix.backend.name}, "
            f"terms: {' and '.join(kinds) or 'none'}>"
        )


_TRANSPOSE = object()
# On a dense copy, these would silently have no effect.
_WRITERS = (np.copyto, np.fill_diagonal, np.place, np.put, np.put_along_axis, np.putmask)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Expression | int | float | complex) or _registry.is_array(value)


def _assigned(is_mask: bool, array: Array, key: Any, value: Any) -> Array:
    array[key != 0 if is_mask else key] = value
    return array


def entrywise(fn: Callable[..., Array], *Ys: Any) -> Any:
    """`fn(*Ys)`, for a function that acts on each entry by itself.

    `fn` is called on matching tiles of its arguments, as arrays of their backend, and perhaps
    more than once for each. If no argument is an expression, it is called directly.
    """
    if not callable(fn):
        raise TypeError(f"fn must be callable, got {fn!r}")
    if not any(isinstance(Y, Expression) for Y in Ys):
        return fn(*Ys)
    return Expression(arithmetic.apply(fn, *map(_bare, Ys)))


def value_of(Y: Expression) -> LazySum:
    return Y._matrix


def expression(value: LazySum) -> Expression:
    return Expression(value)
