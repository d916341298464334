"""Real functions that are defined on a part of the line, and operands that are slightly off it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra import range_rules
from portabug._algebra.entrywise import Entrywise, compiled, namespace
from portabug._algebra.lazy_sum import LazySum, layout
from portabug._algebra.operands import as_scalar
from portabug._algebra.ranges import Range
from portabug._algebra.reading import current_reading
from portabug._algebra.tangents import differentiated
from portabug._algebra.terms import Stored
from portabug._algebra.traced import untraced
from portabug._foundations.types import Array, DType, Indices, Tall, epsilon, real_part
from portabug.backend import Backend, small

_ROOTS = {np.sqrt: "sqrt", np.power: "a fractional power", np.float_power: "a fractional power"}
_OTHERS: dict[Any, tuple[float, float]] = {
    **dict.fromkeys([np.log, np.log2, np.log10], (0.0, math.inf)),
    **dict.fromkeys([np.arcsin, np.arccos, np.arctanh], (-1.0, 1.0)),
    np.log1p: (-1.0, math.inf),
    np.arccosh: (1.0, math.inf),
}
_ROUNDOFF = 256  # In units of the machine epsilon.
_SPREAD_LINES, _WIDEST = 16, 256


def _sizes(X: Array) -> Array:
    return namespace(X).abs(X)


def _telling_rows(backend: Backend, talls: Iterable[Tall], dtype: DType) -> Indices:
    X = backend.join([backend.cast(X, dtype) for X in layout(talls)[0]])
    spread = np.linspace(0, X.shape[0] - 1, _SPREAD_LINES).astype(np.intp)
    sizes = backend.rowwise(_sizes, [X], X.shape[1], real_part(dtype))
    return np.union1d(spread, backend.top_rows(sizes, 1))


def _exact(leaf: LazySum) -> LazySum:
    width = leaf.width() if leaf.unfactored else None
    return leaf.expanded() if width is not None and width <= _WIDEST else leaf


def _peak(matrix: LazySum) -> float:
    """About its largest entry, from the lines in which a factor peaks. 0 if it has no factors."""
    leaves = [_exact(leaf) for leaf in compiled(matrix)[1]]
    if not all(isinstance(term, Stored) for leaf in leaves for _, term in leaf.unfactored):
        leaves = [matrix := matrix.only(matrix.factored)]  # A few entries may cost as much as all.
    if not (terms := [term for leaf in leaves for term in leaf.factored]):
        return 0.0
    backend, dtype = matrix.backend, np.result_type(*(leaf.dtype for leaf in leaves))
    rows = _telling_rows(backend, (term.left for term in terms), dtype)
    columns = _telling_rows(backend, (term.right for term in terms), dtype)
    with np.errstate(all="ignore"):
        (block,), _ = backend.evaluate([matrix.block(rows, columns)])
    return small.largest(block[np.isfinite(block)])


def _raised_to_zero(slack: float, tile: Array) -> Array:
    xp = namespace(tile)
    return xp.where((tile < 0) & (tile >= -slack), xp.zeros_like(tile), tile)


def _non_negative(x: Range) -> Range:
    bound = range_rules.bound_of(np.maximum)
    assert bound is not None
    return bound(x, 0.0)


def _extreme(operand: LazySum, sign: float) -> float:
    """The highest entry, or with a negative sign the lowest."""
    highest = operand.scaled(sign).tile_values(operand.backend.xp.max)
    return sign * float(np.max(highest))


def _root_fault(name: str, operand: LazySum, slack: float) -> str | None:
    if not (lowest := _extreme(operand, -1.0)) < -slack:
        return None
    return (
        f"f takes {name} of a matrix that has the negative entry {lowest:.1e}, outside its domain. "
        f"Truncation explains only entries down to {-slack:.0e}, which count as zero. If this one "
        "is an error too, lower the tolerance, or write np.maximum(…, 0)"
    )


def _fault(name: str, operand: LazySum, low: float, high: float) -> str | None:
    entry = _extreme(operand, -1.0)
    if entry > low and high < math.inf:
        entry = _extreme(operand, 1.0)
    if not (entry <= low or entry >= high):
        return None
    return (
        f"f takes {name} of a matrix that has the entry {entry:.3g}, outside its domain from "
        f"{low:g} to {high:g}. Truncation can move an entry that far if it is near the edge: "
        "keep it inside with np.clip"
    )


def within_domain(function: Any, values: Sequence[Any]) -> Sequence[Any]:
    """The arguments of a function. Under a root, entries that are zero but for errors are zero."""
    matrix, *others = values
    if not (function in _ROOTS or function in _OTHERS) or not isinstance(matrix, LazySum):
        return values
    exponents = list(map(as_scalar, others))
    if matrix.dtype.kind == "c" or not all(isinstance(p, float) and p % 1 for p in exponents):
        return values
    reading, operand = current_reading(), untraced(matrix)
    if function in _OTHERS:
        reading.watch(partial(_fault, function.__name__, operand, *_OTHERS[function]))
        return values
    slack = max(reading.uncertainty(), _ROUNDOFF * epsilon(matrix.dtype)) * _peak(operand)
    reading.watch(partial(_root_fault, _ROOTS[function], operand, slack))
    term = Entrywise(partial(_raised_to_zero, slack), [matrix], matrix.dtype, _non_negative)
    return differentiated(term), *others
