"""A user's own function of each entry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra import arithmetic
from portabug._algebra.entrywise import Entrywise, Kernel, named, namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.tangents import differentiated
from portabug._algebra.traced_arrays import varying_form
from portabug._array import ufuncs
from portabug._array.closures import frozen
from portabug._array.foreign import is_boolean
from portabug._array.matrices import Expression, expression
from portabug._array.protocols import bare
from portabug._array.window import BOOLEANS, NUMBERS
from portabug._foundations import checks
from portabug._foundations.types import Array, Small, epsilon
from portabug.backend import _registry
from portabug.backend._devices import on_own_device

# The rows and columns of the sample on which a function is checked.
_SAMPLE_SIDE = 24


def _on_copies(fn: Kernel, are_boolean: Sequence[bool], *arguments: Any) -> Array:
    """Other terms may share a tile, so `fn` gets copies that it is free to overwrite."""
    copies = (
        x != 0 if boolean else namespace(x).asarray(x, copy=True) if _registry.is_array(x) else x
        for x, boolean in zip(arguments, are_boolean, strict=True)
    )
    return fn(*copies)


class _Witnessed:
    """A kernel that raises if it no longer gives, on a sample, what it gave at first."""

    def __init__(self, kernel: Kernel, samples: list[Small], like: Array) -> None:
        self._kernel, self._samples = kernel, samples
        self._expected = self._values(samples, like)
        corner = np.s_[1:, 1:] if min(self._expected.shape) > 1 else np.s_[-1:, -1:]
        if not self._agrees(
            self._values([X[corner] for X in samples], like), self._expected[corner]
        ):
            raise TypeError(
                "fn must act on each entry by itself, but its value at one entry depends on "
                "others: write it with NumPy's functions on Y"
            )

    def _values(self, samples: list[Small], like: Array) -> Small:
        backend = _registry.owner(like)
        with np.errstate(all="ignore"):
            return np.array(backend.to_numpy(self._kernel(*map(backend.small, samples))))

    def _agrees(self, values: Small, expected: Small) -> bool:
        # Vectorised code may round the same entry differently at another place in an array.
        slack = 1000 * epsilon(self._samples[0].dtype)
        size = float(np.abs(expected[np.isfinite(expected)]).max(initial=0))
        return values.shape == expected.shape and np.allclose(
            values, expected, 0, slack * size, True
        )

    def __call__(self, *tiles: Array) -> Array:
        if not self._agrees(self._values(self._samples, tiles[0]), self._expected):
            raise ValueError(
                "fn has changed since it was given to entrywise, which evaluates it later: pass "
                "what changes as an argument, as in entrywise(lambda y, k: y**k, Y, k)"
            )
        return self._kernel(*tiles)


def _witnessed(term: Entrywise) -> LazySum:
    backend = term.backend
    lines = [np.unique(np.linspace(0, n - 1, _SAMPLE_SIDE).astype(np.intp)) for n in term.shape]
    with np.errstate(all="ignore"):
        samples, _ = backend.evaluate([argument.block(*lines) for argument in term.arguments])
    kernel = _Witnessed(term.function, samples, backend.sample(term.dtype))
    return LazySum.of(Entrywise(named(kernel, term.program.name), term.arguments, term.dtype))


@on_own_device
def entrywise(fn: Callable[..., Array], *Ys: Any) -> Any:
    """`fn(*Ys)`, for a function that acts on each entry by itself.

    On a small matrix, `fn` is evaluated at once. On a large one, it is called later on matching
    tiles of its arguments, perhaps more than once for each. The variables that it refers to then
    have the values that they have now. If one cannot be copied and has changed, that is an error.

    Parameters
    ----------
    fn : callable
        It is given arrays of the backend, and numbers as they are.
    *Ys : Expression, array or number
        They are broadcast to one shape.

    Returns
    -------
    Expression
        Or just `fn(*Ys)`, if no argument is an expression.

    Examples
    --------
    >>> Y = pb.LowRank.from_factors([1.0], [-2.0, 3.0])
    >>> pb.entrywise(lambda y, k: np.where(y > 0, y**k, 0), Y, 2).to_dense()
    array([[0., 9.]])
    """
    checks.function("fn", fn, *(f"y{i + 1}" for i in range(len(Ys))))
    if not any(isinstance(Y, Expression) for Y in Ys):
        return fn(*Ys)
    operands = list(map(bare, Ys))
    are_boolean, values = list(map(is_boolean, operands)), ufuncs.values_of(*operands)
    is_small = all(x.is_small for x in values if isinstance(x, LazySum))
    name = f"entrywise({getattr(fn, '__name__', 'fn')})"
    kernel = partial(_on_copies, fn if is_small else frozen(fn), are_boolean)
    term = arithmetic.entrywise_term(kernel, list(map(varying_form, values)), name)
    with np.errstate(all="ignore"):
        trial = term.function(*(term.backend.sample(X.dtype) for X in term.arguments))
    result = LazySum.of(term)
    result = result.stored() if result.is_small else _witnessed(term)
    return expression(differentiated(term, result), BOOLEANS if is_boolean(trial) else NUMBERS)
