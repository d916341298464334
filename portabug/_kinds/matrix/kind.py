"""What a run does with a low-rank matrix between its steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import scipy.sparse

from portabug._algebra.components import astype
from portabug._algebra.compress import ROUNDOFF, affordable_rank
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array, operand
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced_arrays import traced_form
from portabug._array.matrices import (
    Expression,
    LowRank,
    as_matrix,
    backend_of,
    from_term,
    in_dtype,
    term_of,
    value_of,
)
from portabug._array.unformed import formed, with_square_core
from portabug._foundations.account import note
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.schema import typed
from portabug._foundations.types import DType, Small, Tall, absorbing, default_rtol, epsilon
from portabug._kinds.frame import frame_for
from portabug._kinds.matrix import perturbations
from portabug._kinds.matrix.curve import MatrixCurve
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule, has_short_bases
from portabug._kinds.matrix.hermitian import (
    HermitianGuard,
    as_hermitian_state,
    checked_structure,
    require_same_structure,
)
from portabug._kinds.matrix.hermitian_frame import HermitianFrame
from portabug._kinds.matrix.probe import DIRECTIONS, Probe, samples_between, samples_by_term
from portabug._kinds.matrix.short_frame import ShortFrame
from portabug._kinds.matrix.start import as_state, conserved_directions
from portabug._sampling.forms import is_worth_sampling
from portabug._state.kind import Arrays, Kind, Nudge, Request, wrong_shape
from portabug._state.outcome import Outcome
from portabug._state.truncation import AdaptiveRank, RankPolicy, Truncation

# A lazy backend forgets how the state came about after so many steps.
_STEPS_REMEMBERED = 16


def matrix_frame(
    Y: LowRank, h: float, rule: MatrixRule, extensions: int, first: LazySum | None = None
) -> MatrixFrame:
    plain = ShortFrame if has_short_bases(Y) else MatrixFrame
    return (plain if rule.structure is None else HermitianFrame)(Y, h, rule, extensions, first)


frame_for.register(LowRank, matrix_frame)


def _lazy(X: LowRank | LazySum) -> LazySum:
    return value_of(X) if isinstance(X, LowRank) else X


def _checked_rank(rank: Any, X: LazySum, conserved: int) -> int | AdaptiveRank:
    if rank is None or isinstance(rank, AdaptiveRank):
        rank = rank or AdaptiveRank()
        least = affordable_rank("min_rank", rank.min_rank, X) if rank.min_rank else 1
    else:
        rank = least = affordable_rank("rank", rank, X)
    if least + conserved > X.shape[1]:
        raise ValueError(
            f"rank {least} and the {conserved} independent columns of conserve "
            f"exceed the {X.shape[1]} columns of y0"
        )
    checked: int | AdaptiveRank = rank
    return checked


@dataclass(frozen=True, eq=False)
class MatrixKind(Kind[LowRank, LazySum]):
    member, tag = LowRank, "lowrank"

    probe: Probe
    #: An orthonormal basis of `conserve`.
    directions: Tall | None = None

    @staticmethod
    def claims(value: Any, in_system: bool) -> bool:
        return isinstance(value, Expression) or scipy.sparse.issparse(value) or not in_system

    @classmethod
    def of(cls, label: str, value: Any) -> tuple[Self, LowRank | LazySum]:
        """Its rule drops only roundoff."""
        X = as_matrix(label, value)
        probe = Probe(X.backend, X.shape, X.dtype, 0)
        rule = MatrixRule(1, min(X.shape), roundoff=ROUNDOFF * epsilon(X.dtype), probe=probe)
        kind = cls(label, X.shape, probe, backend=X.backend, policy=RankPolicy(rule))
        return kind, value if isinstance(value, LowRank) else X

    def configured(self, X: LowRank | LazySum, request: Request) -> tuple[Self, LazySum]:
        X, guard, structure, directions = _lazy(X).moved(request.backend), None, None, None
        probe = Probe(X.backend, X.shape, X.dtype, request.seed)
        if request.structure is not None:
            leeway = self.atol, self.rtol or default_rtol(request.lowest)
            structure = checked_structure(request, self.label, X, probe, leeway)
            guard = HermitianGuard(structure, self.suffix, probe)
        if request.conserve is not None:
            directions = conserved_directions(request.conserve, X)
        conserved = 0 if directions is None else directions.shape[1]
        rule = MatrixRule(
            1,
            min(X.shape[0], X.shape[1] - conserved),
            absolute=self.atol,
            relative=self.rtol,
            roundoff=self.policy.whole.roundoff,
            conserved=conserved,
            probe=probe,
            structure=structure,
        )
        rank = _checked_rank(request.rank, X, conserved)
        policy = RankPolicy.of(rank, rule, request.order, request.dt)
        own: dict[str, Any] = {"probe": probe, "directions": directions, "guard": guard}
        return replace(self, backend=X.backend, policy=policy, **own), X

    def start(self, X: LowRank | LazySum, rule: Truncation) -> Outcome:
        assert isinstance(rule, MatrixRule)
        X, seed = _lazy(X).moved(self.probe.backend), self.probe.seed
        if rule.structure is not None:
            return Outcome(*as_hermitian_state(X, rule, rule.structure, seed, self.label))
        return Outcome(*as_state(X, rule, self.directions, seed))

    def restart(self, X: LowRank | LazySum, like: LowRank, rule: Truncation, label: str) -> Outcome:
        assert isinstance(rule, MatrixRule)
        X = _lazy(X).moved(self.probe.backend)
        X = astype(X, absorbing(like.dtype, X.dtype))
        if rule.structure is not None:
            require_same_structure(rule.structure, label, X, self.probe)
        return replace(self, label=label).start(X, rule)

    def slope(self, value: Any, Y: LowRank, name: str, sampled: Callable[[Any], Any]) -> LazySum:
        if value is None:
            expected = ": it must return X'" if name == "f" else ""
            raise TypeError(f"{name} returned None{expected} (is its return statement missing?)")
        if isinstance(value, Expression):
            F = value_of(value)
        else:
            member = "" if self.label == "y0" else f" for {self.label}"
            F = operand(f"the result of {name}{member}", traced_form(value), Y.dtype)
        if tuple(F.shape) != Y.shape:
            raise wrong_shape(name, self.label, F.shape, Y.shape)
        if not isinstance(F, LazySum):
            note("dense" if is_worth_sampling(Y.shape) else "small", f"the result of {name}")
            return from_array(F, backend_of(Y), Y.shape)
        cheap: LazySum = sampled(F.moved(backend_of(Y)))
        return cheap.resolved().deferred()

    def as_slope(self, Y: LowRank) -> LazySum:
        return value_of(Y)

    def rank(self, Y: LowRank) -> int:
        return int(term_of(Y).core.shape[1]) - self.policy.whole.conserved

    def sketch(self, slope: LazySum, by_terms: bool = False) -> Small:
        if not by_terms:
            return self.probe.sketch(slope)
        directions = self.probe.left_directions, self.probe.right_directions
        return samples_between(slope, *directions) / DIRECTIONS

    def jittered(self, Y: LowRank, seed: int = 0) -> LowRank:
        return perturbations.jittered(Y, self.guard is not None, seed)

    def nudged(self, Y: LowRank, slope: Callable[[], LazySum], h: float) -> Iterable[Nudge]:
        rule = cast(MatrixRule, self.policy.whole)
        F, rule = slope(), replace(rule, is_probing=False, conserved=0)
        return perturbations.nudged(matrix_frame(Y, h, rule, 2), Y, F)

    def settled(self, Y: LowRank, steps: int) -> LowRank:
        if not (backend := backend_of(Y)).lazy:
            return Y
        U, core, W = term_of(Y)
        left, right = backend.settle([U, W], detach=steps % _STEPS_REMEMBERED == 0)
        if left is U and right is W:
            return Y
        return from_term(backend, FactoredTerm(left, core, right), value_of(Y).is_orthonormal)

    def presented(self, Y: LowRank, dtype: DType | None = None) -> LowRank:
        Y = with_square_core(formed(Y))
        return Y if dtype is None or Y.dtype == dtype else in_dtype(Y, dtype)

    def fingerprint(self, slope: LazySum) -> Small:
        return samples_by_term(slope, self.probe.dtype, (0, Stream.FINGERPRINT))

    def fingerprints(self, Y: LowRank) -> dict[str, Small]:
        backend, (U, core, W) = backend_of(Y), term_of(Y)

        def projected(X: Tall, side: int) -> Small:
            directions = gaussian(backend, X.shape[0], 2, Y.dtype, (0, Stream.FINGERPRINT, side))
            return backend.evaluate([backend.gram([X], [directions])])[0][0].conj().T

        moments = np.zeros((2, 0)) if self.directions is None else projected(self.directions, 1)
        return {
            self.label: projected(U, 0) @ core @ projected(W, 1).T,
            "conserve" + self.suffix: moments @ moments.conj().T,
        }

    @staticmethod
    def encode(value: Any, write: Callable[[Any], str]) -> dict[str, Any] | None:
        if not isinstance(value, Expression):
            return None
        Y = formed(value) if isinstance(value, LowRank) else value.truncate()
        U, core, W = term_of(Y)
        factors = {"U": write(U), "S": write(core), "V": write(backend_of(Y).conj(W))}
        return {**factors, "orthonormal": value_of(Y).is_orthonormal}

    @staticmethod
    def decode(node: dict[str, Any], arrays: Arrays) -> LowRank:
        U, W = arrays.tall(node["U"], False), arrays.tall(node["V"], True)
        core = arrays.whole(node["S"])
        if core.shape != (U.shape[1], W.shape[1]) or core.dtype.kind not in "fc":
            raise ValueError("the factors of a matrix do not fit together")
        return from_term(arrays.backend, FactoredTerm(U, core, W), typed(node["orthonormal"], bool))

    def curve(self, fields: dict[str, Any], count: int) -> MatrixCurve:
        curve = MatrixCurve.from_fields(fields, count)
        if curve.first.shape != self.shape:
            raise ValueError("its dense output does not fit its state")
        return curve
