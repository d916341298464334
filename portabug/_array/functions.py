"""NumPy's functions on matrices: those with a cheap form, and the dense way for the rest."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from portabug._algebra import arithmetic, reductions
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import constant, from_array
from portabug._algebra.parts import ALL
from portabug._algebra.reductions import Unsupported, axes
from portabug._array import indexing, ufuncs
from portabug._foundations.types import DType, floating
from portabug.backend import Backend, _registry
from portabug.operators._base import Action, Operator
from portabug.operators._stencil import Stencil


class _Transform(Operator):
    """The discrete Fourier transform, or its inverse."""

    def __init__(self, n: int, inverse: bool) -> None:
        super().__init__((n, n), np.dtype(complex))
        self._inverse = inverse

    def _prepare(self, backend: Backend, dtype: DType) -> Action:
        return partial(backend.fft, inverse=self._inverse)

    def _transposed(self) -> Operator:
        return self

    def _conjugated(self) -> Operator:
        n = self.shape[0]
        return _Transform(n, not self._inverse) * (1 / n if self._inverse else n)


def _along(a: LazySum, axis: int, operator: Callable[[int], Operator]) -> LazySum:
    (axis,) = axes(axis)
    return a.T.mapped(operator(a.shape[1])).T if axis else a.mapped(operator(a.shape[0]))


def _fft(inverse: bool, a: LazySum, *, axis: int = -1) -> LazySum:
    return _along(a, axis, partial(_Transform, inverse=inverse))


def _fft2(inverse: bool, a: LazySum) -> LazySum:
    return _fft(inverse, _fft(inverse, a), axis=0)


def _roll(a: LazySum, shift: Any, axis: Any = None) -> LazySum:
    if axis is None:
        raise Unsupported
    for step, along in np.broadcast(shift, axis):
        a = _along(a, along, partial(Stencil, [1.0], [-step], periodic=True))
    return a


def _flip(m: LazySum, axis: Any = None) -> LazySum:
    for along in axes(axis):
        m = indexing.take(m, np.arange(m.shape[along])[::-1], along)
    return m


def _diff(a: LazySum, n: int = 1, axis: int = -1) -> LazySum:
    (axis,) = axes(axis)
    for _ in range(n):
        differences = _along(a, axis, partial(Stencil, [-1.0, 1.0], [0, 1]))
        a = indexing.take(differences, np.arange(a.shape[axis] - 1), axis)
    return a


def _gradient(f: LazySum, spacing: Any = 1.0, *, axis: Any = None) -> Any:
    if np.ndim(spacing):
        raise Unsupported
    centred = partial(Stencil, [-0.5, 0.5], [-1, 1], top=[[-1, 1]], bottom=[[-1, 1]])
    slopes = tuple(_along(f, along, centred).scaled(1 / float(spacing)) for along in axes(axis))
    return slopes[0] if len(slopes) == 1 else slopes


def _pad(array: LazySum, pad_width: Any, mode: str = "constant") -> LazySum:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise Unsupported
    for axis, (before, after) in enumerate(np.broadcast_to(pad_width, (2, 2))):
        old = np.arange(array.shape[axis])
        if mode == "constant":
            array = indexing.spread(array, old + before, int(len(old) + before + after), axis)
        else:
            array = indexing.take(array, np.pad(old, (before, after), mode), axis)  # type: ignore[call-overload]
    return array


def _concatenate(arrays: Sequence[Any], axis: Any = 0) -> LazySum:
    if axis is None or any(
        len(np.shape(a) if not isinstance(a, LazySum) else a.shape) != 2 for a in arrays
    ):
        raise Unsupported
    (axis,) = axes(axis)
    model = next(a for a in arrays if isinstance(a, LazySum))
    pieces = [a if isinstance(a, LazySum) else _as_matrix(a, model) for a in arrays]
    if len({piece.shape[1 - axis] for piece in pieces}) > 1:
        raise ValueError(f"cannot join shapes {[piece.shape for piece in pieces]} on axis {axis}")
    ends = np.cumsum([piece.shape[axis] for piece in pieces])
    placed = [
        indexing.spread(piece, np.arange(end - piece.shape[axis], end), int(ends[-1]), axis)
        for piece, end in zip(pieces, ends, strict=True)
    ]
    return reduce(arithmetic.add, placed)


def _as_matrix(value: Any, model: LazySum) -> LazySum:
    array = _registry.numeric("an operand", value, model.dtype)
    return from_array(array, model.backend, (array.shape[0], array.shape[1]))


def _full_like(a: LazySum, fill_value: Any, dtype: Any = None) -> LazySum:
    zero = LazySum(a.backend, a.shape, a.dtype if dtype is None else floating(np.dtype(dtype)))
    if np.ndim(fill_value):
        return arithmetic.add(zero, fill_value)
    value = complex(fill_value) if np.iscomplexobj(fill_value) else float(fill_value)
    return zero.plus(constant(a.backend, a.shape, value, zero.dtype)) if value else zero


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else ufuncs.call(np.maximum, a, a_min)
    return a if a_max is None else ufuncs.call(np.minimum, a, a_max)


def _norm(x: LazySum, ord: Any = None) -> float:
    if ord not in (None, "fro"):
        raise Unsupported
    return x.norm()


def _sum(a: LazySum, axis: Any = None, *, keepdims: bool = False) -> Any:
    return reductions.total(a, axis, keepdims)


def _mean(a: LazySum, axis: Any = None, *, keepdims: bool = False) -> Any:
    return reductions.mean(a, axis, keepdims)


def _vdot(a: Any, b: Any) -> Any:
    return reductions.total(arithmetic.multiply(a.conj(), b))


_CHEAP: dict[Any, Callable[..., Any]] = {
    np.sum: _sum,
    np.mean: _mean,
    np.trace: reductions.trace,
    np.diagonal: reductions.diagonal,
    np.diag: reductions.diagonal,
    np.max: partial(reductions.extremum, "max"),
    np.amax: partial(reductions.extremum, "max"),
    np.min: partial(reductions.extremum, "min"),
    np.amin: partial(reductions.extremum, "min"),
    np.linalg.norm: _norm,
    np.vdot: _vdot,
    np.dot: arithmetic.matmul,
    np.transpose: lambda a: a.T,
    np.real: arithmetic.real,
    np.imag: arithmetic.imag,
    np.where: ufuncs.where,
    np.clip: _clip,
    np.roll: _roll,
    np.flip: _flip,
    np.flipud: partial(_flip, axis=0),
    np.fliplr: partial(_flip, axis=1),
    np.diff: _diff,
    np.gradient: _gradient,
    np.pad: _pad,
    np.concatenate: _concatenate,
    np.vstack: partial(_concatenate, axis=0),
    np.hstack: partial(_concatenate, axis=1),
    np.fft.fft: partial(_fft, False),
    np.fft.ifft: partial(_fft, True),
    np.fft.fft2: partial(_fft2, False),
    np.fft.ifft2: partial(_fft2, True),
    np.copy: lambda a: a,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.empty_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: 2,
    np.size: lambda a: a.shape[0] * a.shape[1],
    np.iscomplexobj: lambda a: a.dtype.kind == "c",
    np.isrealobj: lambda a: a.dtype.kind != "c",
    np.result_type: lambda *xs: np.result_type(*(getattr(x, "dtype", x) for x in xs)),
}
_signature = cache(inspect.signature)


def nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` inside lists, tuples and dicts."""
    if isinstance(value, dict):
        return {key: nested(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [nested(function, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return function(value)


def densely(name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Run `function` on dense NumPy copies, where those are cheap."""
    backends = [_registry.host()]

    def to_host(value: Any) -> Any:
        if isinstance(value, LazySum):
            if not value.is_small:
                raise TypeError(
                    f"{name} with these arguments needs the whole {value.shape[0]}×"
                    f"{value.shape[1]} matrix: write it with @, slices and entrywise functions, "
                    "or call .to_dense() if it fits in memory"
                )
            value = value.block(ALL, ALL)
        elif not _registry.is_array(value):
            return value
        backends.append(_registry.owner(value))
        return np.array(backends[-1].to_numpy(value))

    result = function(*nested(to_host, args), **nested(to_host, kwargs))
    back = _registry.common(*backends).asarray
    return nested(lambda x: back(x) if isinstance(x, np.ndarray) else x, result)


def call(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    cheap = _CHEAP.get(function)
    if cheap is not None and _accepts(cheap, args, kwargs):
        try:
            return cheap(*args, **kwargs)
        except Unsupported:
            pass
    return densely(f"numpy.{function.__name__}", function, args, kwargs)


def _accepts(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    try:
        _signature(function).bind(*args, **kwargs)
    except TypeError:
        return False
    return True
