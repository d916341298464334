"""A X + X B = C, as the equation of a stage in which a further term cancels the identity."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced import LinearTerm
from portabug._array.matrices import LowRank, from_term, term_of, value_of
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import DType, epsilon
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.start import as_state
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_system import Solved, solved_matrix
from portabug._stiff.linear_terms import Terms

_ORDER_OF_MAGNITUDE, _ROUGH, _SHARE = 0.2, 1e-2, 0.25
_MOST_PROBES, _SHORT = 8, 1e-3
_ROUNDOFF = 16  # In units of the machine epsilon.
_SINGULAR = "A X + X B = C is singular to working precision: A and −B share an eigenvalue"


class Sylvester:
    """One equation, with its factorisations. It must be regular, whatever C is."""

    def __init__(self, terms: Terms, rule: MatrixRule, like: LazySum, dtype: DType) -> None:
        self._terms, self._rule, self._maps = terms, rule, LinearMaps()
        self._size = self._maps.of(terms, like.backend, like.shape, dtype).sizes.sum()
        keys = ((n, (0, Stream.IMPLICIT, side)) for side, n in enumerate(like.shape))
        u, w = (gaussian(like.backend, n, 1, dtype, key) for n, key in keys)
        X = LazySum(like.backend, like.shape, dtype, (FactoredTerm(u, np.ones((1, 1)), w),))
        if not self._size:
            raise np.linalg.LinAlgError(_SINGULAR)
        self._gamma, largest = 1 / self._size, 1 / (_ROUNDOFF * epsilon(dtype) * self._size)
        # Noise has little of a null space, so probes of each side look for that first.
        start, _ = as_state(X, rule, None, 0)
        eigenvalues = solved_matrix(
            terms, _SHORT * self._gamma, X.only(), start, rule, self._maps
        ).eigenvalues
        for _ in range(_MOST_PROBES):
            before, self._gamma = self._gamma, 1 / max(np.abs(eigenvalues(True)).min(), 1e-300)
            if not 2 * before < self._gamma < largest:
                break
        for _ in range(2):  # Inverse iteration finds the norm of the inverse.
            if self._gamma < largest:
                Z = cast(LowRank, self._solved(X.scaled(1 / X.norm()), _ORDER_OF_MAGNITUDE).y)
                self._gamma, X = max(self._gamma, Z.norm()), value_of(Z)
        if not self._gamma < largest:
            raise np.linalg.LinAlgError(_SINGULAR)

    def _solved(self, C: LazySum, rtol: float) -> Solved:
        gamma, rule = self._gamma, replace(self._rule, relative=rtol, is_probing=True)
        guess, _ = as_state(C, replace(rule, relative=_ROUGH), None, 0)
        # No solution is smaller, and the bases take their tolerance from this.
        term = term_of(guess)
        guess = from_term(C.backend, term._replace(core=term.core / self._size))
        terms = (*self._terms, LinearTerm(1 / gamma))
        try:
            return solved_matrix(terms, gamma, C.scaled(-gamma), guess, rule, self._maps)
        except (NotConverged, NonFiniteError):
            raise np.linalg.LinAlgError(f"{_SINGULAR}, or nearly so") from None

    def solved(self, C: LazySum, rtol: float) -> tuple[LowRank, float]:
        """Also an estimate of the relative error."""
        found = self._solved(C, _SHARE * rtol)
        return cast(LowRank, found.y), found.error / (found.y.norm() or math.inf)
