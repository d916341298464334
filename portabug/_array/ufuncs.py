"""NumPy's ufuncs on windows, with tiles of any backend."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from portabug._algebra import arithmetic
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.matmul import matmul
from portabug._array.foreign import (
    checked_operand,
    is_boolean,
    is_numpy_matrix,
    numpy_matrix_refusal,
)
from portabug._array.window import BOOLEANS, NUMBERS, Kind, Window
from portabug._foundations.types import Array, absorbing
from portabug.backend import _registry

# These keep a factored matrix factored, or know how to factor their result.
_STRUCTURED: dict[Any, Callable[..., Any]] = {
    np.add: arithmetic.add,
    np.subtract: arithmetic.subtract,
    np.multiply: arithmetic.multiply,
    np.divide: arithmetic.divide,
    np.power: arithmetic.power,
    np.matmul: matmul,
    np.negative: arithmetic.negative,
    np.positive: lambda a: a,
    np.conjugate: LazySum.conj,
    np.absolute: arithmetic.absolute,
    np.square: lambda a: arithmetic.power(a, 2),
}
# What these mean when all their operands are boolean.
_ON_BOOLEANS: dict[Any, Any] = {
    **dict.fromkeys([np.add, np.maximum, np.fmax, np.bitwise_or], np.logical_or),
    **dict.fromkeys([np.multiply, np.minimum, np.fmin, np.bitwise_and], np.logical_and),
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.absolute: np.positive,
}
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
_MATRIX_CLASSES = np.matrix, scipy.sparse.spmatrix
_STANDARD_NAMES = {"fabs": "abs", "rint": "round", "float_power": "pow"}


def _on_tiles(name: str, *arguments: Any, conditions: int = 0) -> Array:
    """Call the array API's function `name`; the first `conditions` arguments are truth values."""
    tiles = [x for x in arguments if _registry.is_array(x)]
    xp, backend = namespace(tiles[0]), _registry.owner(tiles[0])
    function = getattr(xp, name, None)
    if function is None:
        raise TypeError(
            f"{name} is not in the array API standard, so it cannot run on {backend.name} arrays: "
            "write it with entrywise(fn, Y) and that library's own functions"
        )
    dtype = np.result_type(*map(backend.dtype, tiles))
    if any(isinstance(x, complex) for x in arguments):
        dtype = absorbing(dtype, np.dtype(complex))
    native, device = backend.native(dtype), array_api_compat.device(tiles[0])
    arrays = [
        backend.cast(x, dtype)
        if _registry.is_array(x)
        else xp.asarray(x, dtype=native, device=device)
        for x in arguments
    ]
    return function(*(x != 0 for x in arrays[:conditions]), *arrays[conditions:])


def on_values(ufunc: Any, *values: Any, output: int | None = None) -> Any:
    """A ufunc, or one `output` of it, on lazy matrices, arrays and numbers."""
    if ufunc in _STRUCTURED:
        return _STRUCTURED[ufunc](*values)
    name = _STANDARD_NAMES.get(ufunc.__name__, ufunc.__name__.replace("arc", "a", 1))
    is_logical = name.startswith("logical")

    def kernel(*arguments: Any) -> Array:
        tile = next(x for x in arguments if _registry.is_array(x))
        if hasattr(tile, "__array_ufunc__") and not is_logical:
            return ufunc(*arguments) if output is None else ufunc(*arguments)[output]
        return _on_tiles(name, *arguments, conditions=len(arguments) * is_logical)

    return arithmetic.apply(kernel, *values, like=ufunc)


@cache
def _is_predicate(ufunc: Any) -> bool:
    return {loop[-1] for loop in ufunc.types} - {"O"} == {"?"}


def values_of(*operands: Any) -> list[Any]:
    return [x.value() if isinstance(x, Window) else checked_operand(x) for x in operands]


def _is_plain(operand: Any) -> bool:
    if isinstance(operand, Window):
        return operand.cell.kind is NUMBERS
    return not isinstance(operand, _MATRIX_CLASSES)


def call(ufunc: Any, *operands: Any) -> Any:
    """A window, or the vector that a matrix product can give."""
    values = values_of(*operands)
    if ufunc in _STRUCTURED and all(map(_is_plain, operands)):
        result = _STRUCTURED[ufunc](*values)
        return Window.of(result) if isinstance(result, LazySum) else result

    are_boolean = all(map(is_boolean, operands))
    is_bit = [is_boolean(x) or (isinstance(x, int) and x in (0, 1)) for x in operands]
    if ufunc in _BITWISE and not all(is_bit):
        raise TypeError("~, &, | and ^ need boolean operands: compare first, as in Y != 0")
    is_logical = ufunc in _BITWISE or (are_boolean and ufunc in _ON_BOOLEANS)
    result = on_values(_ON_BOOLEANS[ufunc] if is_logical else ufunc, *values)
    if are_boolean and ufunc is np.matmul:
        result = on_values(np.greater, result, 0.5) if isinstance(result, LazySum) else result > 0.5
    # The sum of a SciPy sparse matrix and an array is a numpy.matrix.
    is_sum = ufunc in (np.add, np.subtract)
    kind = Kind(
        _is_predicate(ufunc) or (are_boolean and (is_logical or ufunc is np.matmul)),
        any(
            is_numpy_matrix(x) or (is_sum and isinstance(x, scipy.sparse.spmatrix))
            for x in operands
        ),
    )
    if isinstance(result, LazySum):
        return Window.of(result, NUMBERS if kind == NUMBERS else kind)
    if kind.is_numpy_matrix:
        raise numpy_matrix_refusal("a product with a vector")
    return result


def where(condition: Any, x: Any, y: Any) -> Window:
    test, *choices = values_of(condition, x, y)
    if not is_boolean(condition):  # A complex condition must not make the result complex.
        test = on_values(np.not_equal, test, 0) if isinstance(test, LazySum) else test != 0
    kernel = partial(_on_tiles, "where", conditions=1)
    result = arithmetic.apply(kernel, test, *choices, like=np.where)
    return Window.of(result, BOOLEANS if is_boolean(x) and is_boolean(y) else NUMBERS)
