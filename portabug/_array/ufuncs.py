"""NumPy's ufuncs on matrices, with tiles of any backend."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from portabug._algebra import arithmetic
from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._foundations.types import Array, absorbing
from portabug.backend import _registry

# These keep a factored matrix factored, or know how to factor their result.
_STRUCTURED: dict[Any, Callable[..., Any]] = {
    np.add: arithmetic.add,
    np.subtract: arithmetic.subtract,
    np.multiply: arithmetic.multiply,
    np.divide: arithmetic.divide,
    np.power: arithmetic.power,
    np.matmul: arithmetic.matmul,
    np.negative: arithmetic.negative,
    np.positive: lambda a: a,
    np.conjugate: LazySum.conj,
    np.absolute: arithmetic.absolute,
    np.square: lambda a: arithmetic.power(a, 2),
}
_STANDARD_NAMES = {"fabs": "abs", "rint": "round", "float_power": "pow"}


def on_tiles(name: str, *arguments: Any, conditions: int = 0) -> Array:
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


def call(ufunc: Any, *operands: Any) -> Any:
    if ufunc in _STRUCTURED:
        return _STRUCTURED[ufunc](*operands)
    name = _STANDARD_NAMES.get(ufunc.__name__, ufunc.__name__.replace("arc", "a", 1))
    # Comparisons give zeros and ones, so `&`, `|` and `~` are their logical twins.
    name = "logical_not" if name == "invert" else name.replace("bitwise", "logical")
    logical = name.startswith("logical")

    def kernel(*arguments: Any) -> Array:
        tile = next(x for x in arguments if _registry.is_array(x))
        if hasattr(tile, "__array_ufunc__") and not logical:
            return ufunc(*arguments)
        return on_tiles(name, *arguments, conditions=len(arguments) * logical)

    return arithmetic.apply(kernel, *operands)


def where(condition: Any, x: Any, y: Any) -> LazySum:
    return arithmetic.apply(lambda *xs: on_tiles("where", *xs, conditions=1), condition, x, y)
