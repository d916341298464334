"""The real or the imaginary part of factored terms, in real factors."""

from __future__ import annotations

import numpy as np

from portabug._algebra.entrywise import namespace
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._foundations.types import Array, real_part


def re(tile: Array) -> Array:
    return namespace(tile).real(tile)


def im(tile: Array) -> Array:
    return namespace(tile).imag(tile)


def factored_component(a: LazySum, is_imaginary: bool) -> LazySum:
    backend, dtype, of_tile = a.backend, real_part(a.dtype), im if is_imaginary else re
    result, complex_terms = LazySum(backend, a.shape, dtype), []
    for A, core, B in a.factored:
        if "c" in backend.dtype(A).kind + backend.dtype(B).kind:
            complex_terms.append(FactoredTerm(A, core, B))
        elif of_tile(core).any():
            result = result.plus(result.only((FactoredTerm(A, of_tile(core), B),)))
    if complex_terms:
        A, B = a.only(tuple(complex_terms)).factors
        k = A.shape[1]
        pairs = ((re, 1, im), (im, 1, re)) if is_imaginary else ((re, 1, re), (im, -1, im))
        for of_left, sign, of_right in pairs:
            left, right = (
                backend.rowwise(of_left, [A], k, dtype),
                backend.rowwise(of_right, [B], k, dtype),
            )
            result = result.plus(result.only((FactoredTerm(left, sign * np.eye(k), right),)))
    return result


def in_kind_of(a: LazySum, like: LazySum) -> LazySum:
    """For factored terms that are complex, but whose sum is real if `like` is."""
    return factored_component(a, False) if a.dtype.kind == "c" != like.dtype.kind else a
