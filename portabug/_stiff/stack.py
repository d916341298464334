"""Members that a derivative couples, as one matrix in which they stand below each other.

Narrower ones are padded with zeros. A member stands there in each form in which the terms use it,
such as its conjugate or its transpose, so that all terms of the stack are plain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse

from portabug._algebra import components
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import ALL
from portabug._algebra.traced import LinearTerm
from portabug._array.matrices import LowRank, backend_of
from portabug._foundations.types import Tall
from portabug._kinds.array import Vector
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.hermitian_sums import hermitian_part
from portabug._kinds.matrix.kind import MatrixKind
from portabug._kinds.matrix.probe import Probe
from portabug._kinds.matrix.start import as_state, conserved_directions
from portabug._state.kind import AnyKind, Members
from portabug._state.outcome import Member
from portabug._state.truncation import Rules, Truncation
from portabug._stiff.linear_terms import Terms
from portabug._stiff.linearised import Linearised, as_matrix
from portabug.operators import Operator
from portabug.operators._base import Sparse, apply

# Members are scaled only as far as they differ by more than this, since that spoils a symmetry.
_WIDEST_RATIO = 1e3


class _Form(NamedTuple):
    member: int
    is_transposed: bool = False
    is_conjugated: bool = False

    def through(self, term: LinearTerm, member: int) -> _Form:
        """The form of the member at the other end of a term."""
        flags = self.is_transposed != term.is_transposed, self.is_conjugated != term.is_conjugated
        return _Form(member, *flags)

    def of(self, X: LazySum) -> LazySum:
        """It is its own inverse."""
        return LinearTerm(1.0, None, None, self.is_transposed, self.is_conjugated).of(X)


def _embedding(start: int, length: int, total: int) -> Operator | None:
    return None if length == total else Sparse(scipy.sparse.eye_array(total, length, k=-start))


def _all_terms(J: Linearised, group: list[int]) -> list[tuple[int, LinearTerm]]:
    """With the member in whose slope each is. Jacobians become terms too."""
    terms = [(i, term) for i in group for term in J.terms[i]]
    assert J.jacobians is not None
    for arrays, jacobian in J.jacobians.groups.items():
        places = J.jacobians.split(arrays, np.arange(jacobian.matrix.shape[0]))
        for i in set(arrays) & set(group):
            blocks = ((j, jacobian.matrix[places[i]][:, places[j]]) for j in arrays)
            terms += [(i, LinearTerm(1.0, Sparse(A), member=j)) for j, A in blocks if A.nnz]
    return terms


def _forms(terms: list[tuple[int, LinearTerm]], members: list[int]) -> list[_Form]:
    """All that the terms lead to from the first member, then from the next one not yet met."""
    forms: list[_Form] = []
    for member in members:
        pending = [] if any(form.member == member for form in forms) else [_Form(member)]
        while pending:
            if (form := pending.pop(0)) not in forms:
                forms.append(form)
                pending += [form.through(w, w.member) for i, w in terms if i == form.member]
                pending += [form.through(w, i) for i, w in terms if w.member == form.member]
    return forms


class Stack:
    def __init__(
        self, J: Linearised, kinds: tuple[AnyKind, ...], group: list[int], guess: Members
    ) -> None:
        self._kinds, self._guess, self._terms = kinds, guess, _all_terms(J, group)
        self._matrices = [i for i in group if isinstance(guess[i], LowRank)]
        self._backend = backend_of(cast(LowRank, guess[self._matrices[0]]))
        forms = _forms(self._terms, [*self._matrices, *group])
        shapes = [self._block(form, guess).shape for form in forms]
        self._shape = sum(n for n, _ in shapes), max(m for _, m in shapes)
        starts = np.cumsum([0, *(n for n, _ in shapes)]).tolist()
        self._places = {
            form: (_embedding(start, n, self._shape[0]), _embedding(0, m, self._shape[1]))
            for form, start, (n, m) in zip(forms, starts, shapes, strict=False)
        }
        largest = max(guess[i].norm() for i in group) or 1.0
        self._units = {i: min(1.0, _WIDEST_RATIO * guess[i].norm() / largest) or 1.0 for i in group}

    def _block(self, form: _Form, parts: Sequence[Any]) -> LazySum:
        return form.of(as_matrix(parts[form.member]).moved(self._backend))

    def of(self, parts: Sequence[Any]) -> LazySum:
        """Members or slopes, stacked."""
        blocks = (
            LinearTerm(1 / self._units[form.member], *place).of(self._block(form, parts))
            for form, place in self._places.items()
        )
        return reduce(LazySum.plus, blocks).resolved()

    def _picking(self, form: _Form) -> LinearTerm:
        left, right = (A and A.T for A in self._places[form])
        return LinearTerm(self._units[form.member], left, right)

    def _embedded(self, form: _Form, term: LinearTerm) -> LinearTerm:
        weight, (A, B) = term.weight, (term.left, term.right)[:: -1 if form.is_transposed else 1]
        if form.is_conjugated:
            weight, A, B = weight.conjugate(), A and A.conj(), B and B.conj()
        picked = self._picking(form.through(term, term.member))
        whole = picked.between(A, B).between(*self._places[form])
        weight *= picked.weight / self._units[form.member]
        return LinearTerm(weight, whole.left, B and whole.right)  # Padding needs no mask.

    def terms(self) -> Terms:
        pairs = ((form, w) for form in self._places for i, w in self._terms if i == form.member)
        return tuple(self._embedded(*pair) for pair in pairs)

    def _directions(self, X: LazySum) -> Tall | None:
        """All that any member conserves."""
        padded = []
        for form, (_, right) in self._places.items():
            kind = self._kinds[form.member]
            if isinstance(kind, MatrixKind) and (W := kind.directions) is not None:
                W = self._backend.conj(W) if form.is_conjugated else W
                padded += [] if form.is_transposed else [apply(right, X.backend, W) if right else W]
        return conserved_directions(self._backend.join(padded), X) if padded else None

    def start(self, rules: Rules) -> tuple[LowRank, MatrixRule]:
        """The guess, and a rule that is as strict as that of any member."""
        X, guess, units = self.of(self._guess), self._guess, self._units
        directions, first = self._directions(X), cast(MatrixRule, rules[self._matrices[0]])
        conserved, size = 0 if directions is None else directions.shape[1], X.norm() or 1.0
        shares = (guess[i].norm() / unit / size for i, unit in units.items())
        ranks = [(rules[i].min_rank, rules[i].max_rank or 1) for i, *_ in self._places]
        highest = min(X.shape[0], X.shape[1] - conserved, sum(high for _, high in ranks))
        is_fixed = all(rules[i].is_fixed for i in self._matrices)
        rule = replace(
            first,
            min_rank=highest if is_fixed else min(highest, max(low for low, _ in ranks)),
            max_rank=highest,
            absolute=min(rules[i].absolute / units[i] for i in self._matrices),
            relative=min(rules[i].relative for i in self._matrices)
            * min(filter(None, shares), default=1.0),
            conserved=conserved,
            probe=Probe(X.backend, X.shape, X.dtype, first.probe.seed),
            structure=None,
        )
        return as_state(X, rule, directions, rule.probe.seed)[0], rule

    def member(self, i: int, Z: Member, error: float, rule: Truncation) -> tuple[Member, float]:
        """One member of a stacked solution that has this error, and its own error."""
        form, kind = min(form for form in self._places if form.member == i), self._kinds[i]
        X, dtype = form.of(self._picking(form).of(as_matrix(Z))), self._guess[i].dtype
        X = X if dtype.kind == "c" else components.real(X)
        X, error = components.astype(X, np.result_type(dtype, X.dtype)), error * self._units[i]
        if i not in self._matrices:
            entries = np.array(X.backend.evaluate([X.block(ALL, ALL)])[0][0]).ravel()
            return Vector(entries).like(cast(Vector, self._guess[i])), error
        kept = kind.start(hermitian_part(X) if kind.guard else X, rule)
        return kept.y, error + kept.truncation_error
