"""The dense way, for a matrix that is small enough: NumPy's own functions on a lent copy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import is_small
from portabug._array import loans
from portabug._array.window import Window, nested, windows_in
from portabug._foundations.exposure import exposed
from portabug.backend import _registry

_ADVICE = "write it with @, slices and entrywise functions"


class NeedsDense(Exception):
    """A call that has no form but the dense one. Its argument, if any, says what to write."""


def matrix_of(value: Any) -> LazySum:
    """The value of an argument that must be an expression for the cheap way to apply."""
    if not isinstance(value, Window):
        raise NeedsDense
    return value.value()


def is_left_to_numpy(*arguments: Any) -> bool:
    """A small matrix is, unless its linear terms are being recorded: an array would lose them."""
    windows = windows_in(arguments)
    return all(is_small(window.shape) and not window.cell.value.is_traced for window in windows)


def only_when_large(*arguments: Any) -> None:
    if is_left_to_numpy(arguments):
        raise NeedsDense


def refusal(name: str, window: Window, advice: str | None = None) -> TypeError:
    n, m = window.shape
    return TypeError(
        f"{name} needs the whole {n}×{m} matrix: {advice or _ADVICE}, "
        "or call .to_dense() if it fits in memory"
    )


def densely(
    name: str, function: Callable[..., Any], args: Any, kwargs: Any, advice: str | None = None
) -> Any:
    """Run `function` on NumPy arrays. Its writes, and views in its result, act on the windows."""
    backends, lent = [_registry.host()], []
    for window in windows_in((args, kwargs)):
        if not is_small(window.shape):
            raise refusal(f"{name} with these arguments", window, advice)

    def to_host(value: Any) -> Any:
        if isinstance(value, Window):
            backends.append(value.backend)
            lent.append((value, loans.matrix_loan(value)))
            array = lent[-1][1].array()
            return array.view(np.matrix) if value.kind.is_numpy_matrix else array
        if not _registry.is_array(value) or _registry.owner(value).is_host:
            return value
        backends.append(_registry.owner(value))
        # A write to this copy would be lost.
        return backends[0].read_only(backends[-1].to_numpy(value))

    result = exposed(function(*nested(to_host, args), **nested(to_host, kwargs)))
    backend = _registry.common(*backends)
    for window, loan in lent:
        loan.collect(window.cell)
    viewed = [(window, loan) for window, loan in lent if loan.is_in_use]
    if backend.is_host:
        for window, loan in viewed:
            loans.keep(window.cell, loan)
        # `keep` may have barred writes, which views made before it would not know.
        is_barred = any(loan.is_read_only for _, loan in viewed)
        return nested(_read_only_view, result) if is_barred else result

    def moved_back(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        array = backend.asarray(np.array(value))
        for window, _ in viewed:
            loans.keep(window.cell, loans.Loan(window, "copy", array))
        return array

    return nested(moved_back, result)


def _read_only_view(value: Any) -> Any:
    is_view = isinstance(value, np.ndarray) and value.base is not None
    return _registry.host().read_only(value) if is_view else value
