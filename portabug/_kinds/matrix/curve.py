"""A matrix within a step, in one pair of bases."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, backend_of, from_term, term_of
from portabug._array.unformed import Unformed, with_square_core
from portabug._bases.basis import Basis
from portabug._foundations.schema import typed
from portabug._foundations.types import Small
from portabug._kinds.matrix.coordinates import Point, with_moments
from portabug._kinds.matrix.structure import Spectrum, Structure
from portabug._state.truncation import Truncation
from portabug.backend import small
from portabug.backend.small import rank_for, tail_norms

_RULE = {"min_rank": int, "max_rank": int, "absolute": float, "relative": float, "roundoff": float}
_BASES_SHARE = 0.5  # Of what an output may lose. The bases may leave out so much of all values.


@dataclass(frozen=True, eq=False)
class MatrixCurve:
    #: Its value at the first node, whose factors are the bases.
    first: LowRank
    #: The coordinates at each node.
    values: Small
    rule: Truncation
    structure: Structure | None

    @property
    def nbytes(self) -> int:
        Q, _, P = term_of(self.first)
        entries = math.prod(Q.shape) + math.prod(P.shape) * (P is not Q)
        return entries * backend_of(self.first).dtype(Q).itemsize + self.values.nbytes

    def untruncated(self, weights: Small) -> LowRank:
        term = term_of(self.first)._replace(core=np.tensordot(weights, self.values, 1))
        return with_square_core(from_term(backend_of(self.first), term))

    def combined(self, weights: Small) -> Iterator[LowRank]:
        stack = np.tensordot(weights, self.values, 1)
        return map(self._hermitian, stack) if self.structure else self._truncated(stack)

    def _truncated(self, stack: Small) -> Iterator[LowRank]:
        """All at once, since the calls for a single one would cost more than its algebra."""
        rule, count = self.rule, self.rule.conserved
        left, sigma, right = small.svds(stack[:, :, count:])
        tails = tail_norms(sigma)
        norms = map(small.norm, stack) if count else tails[:, 0].tolist()
        ranks = list(map(rule.rank, tails, map(rule.tolerance, norms)))
        sigma = sigma * (np.arange(sigma.shape[1]) < np.array(ranks)[:, None])
        stack[:, :, count:] = (left * sigma[:, None]) @ right.mT

        def parts(i: int) -> tuple[Small, Small, Small]:
            rank = ranks[i]
            point = Point(left[i, :, :rank], np.diag(sigma[i, :rank]), right[i, :, :rank])
            return (with_moments(point, stack[i, :, :count]) if count else point)[:3]

        return (Unformed(self.first, S, partial(parts, i), False) for i, S in enumerate(stack))

    def _hermitian(self, S: Small) -> LowRank:
        assert self.structure is not None
        tails = (spectrum := Spectrum(S, self.structure)).tails()
        rank = self.rule.rank(tails, self.rule.tolerance(tails[0]))
        u, values = spectrum.vectors[:, :rank], spectrum.kept(rank)
        S = (u * values).dot(small.adjoint(u))
        return Unformed(self.first, S, lambda: (u, np.diag(values), u.conj()), True)

    def fields(self) -> dict[str, Any]:
        return {
            "first": self.first,
            "values": self.values,
            **{name: kind(getattr(self.rule, name)) for name, kind in _RULE.items()},
            "conserved": self.rule.conserved,
            "structure": self.structure and self.structure.name,
            "trace": self.structure and self.structure.trace,
        }

    @staticmethod
    def from_fields(fields: dict[str, Any], count: int) -> MatrixCurve:
        first, values = typed(fields["first"], LowRank), typed(fields["values"], np.ndarray)
        if values.shape != (count, *term_of(first).core.shape):
            raise ValueError("the parts of its dense output do not fit together")
        limits = {name: typed(fields[name], kind) for name, kind in _RULE.items()}
        rule = Truncation(**limits, conserved=typed(fields["conserved"], int))
        structure = fields["structure"] and Structure(fields["structure"], fields["trace"])
        return MatrixCurve(first, values, rule, structure)


def _span(blocks: list[Small], least: int) -> Small:
    """For blocks in units of what may be lost of each."""
    R: Any = np.linalg.qr(np.concatenate(blocks, axis=1).T, "r")
    columns, sigma, _ = small.svd(R.T)
    return columns[:, : max(least, rank_for(tail_norms(sigma), _BASES_SHARE))]


def curve_in(
    left: Basis, right: Basis, values: Sequence[Small], rule: Truncation, kept: Structure | None
) -> MatrixCurve:
    """With no more of two bases than these coordinates need. The moments stay as they are."""
    backend, count = left.backend, rule.conserved
    rest = [S[:, count:] / max(rule.tolerance(small.norm(S)), 1e-300) for S in values]
    u = _span(rest, rule.min_rank)
    if count:
        u = np.linalg.qr(np.concatenate([*(S[:, :count] for S in values), u], axis=1))[0]
    if kept is None:
        w = small.block_diagonal(np.eye(count), _span([S.T for S in rest], rule.min_rank))
        Q, P = backend.settle([left.expand(u), right.expand(w)], detach=False)
    else:
        w, (Q,) = u.conj(), backend.settle([left.expand(u)], detach=False)
        P = backend.conj(Q)
    reduced = small.adjoint(u) @ np.array(values) @ w.conj()
    limits = {name: getattr(rule, name) for name in _RULE}
    first = from_term(backend, FactoredTerm(Q, reduced[0], P))
    return MatrixCurve(first, reduced, Truncation(**limits, conserved=count), kept)
