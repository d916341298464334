"""The linear terms of a Hermitian F, in a form that keeps each implicit stage Hermitian."""

from __future__ import annotations

import numpy as np

from portabug._algebra.hermitian import hermitian_part, sampled
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced import LinearTerm, Traced
from portabug._array.matrices import LowRank, backend_of, from_term
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import epsilon
from portabug._implicit.tracing import Terms, applied
from portabug.backend import small

_ROUNDOFF = 1000  # In units of the machine epsilon.


def with_plain_terms(F: LazySum, symmetrised: bool) -> LazySum:
    """F, with Y in the place of Yᴴ. If `symmetrised`, each term is shared with its adjoint."""
    F = hermitian_part(F) if symmetrised else F
    if not isinstance(F, Traced):
        return F
    is_real = F.recording.Y.dtype.kind != "c"
    terms = (
        LinearTerm(*term[:3]) if term.is_transposed and (is_real or term.is_conjugated) else term
        for term in F.terms
    )
    return Traced(F.recording, terms, F.rest)


def keep_hermitian(terms: Terms, Y: LowRank, slack: float | None = None) -> bool:
    """Whether the terms alone do. Part of a Hermitian f may have been left to the explicit rest."""
    backend = backend_of(Y)
    u, X = (gaussian(backend, Y.shape[0], 2, Y.dtype, (3, Stream.IMPLICIT, i)) for i in (0, 1))
    core = np.array([[1, 1j], [-1j, 1]]) if Y.dtype.kind == "c" else np.eye(2)
    seen = sampled(applied(terms, from_term(backend, FactoredTerm(u, core, u), False)), X)
    return small.norm(seen.asymmetry) <= (slack or _ROUNDOFF * epsilon(Y.dtype)) * seen.scale
