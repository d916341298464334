"""What a run asks of each member of its state: a tolerance, and for a matrix a rank and a form."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank, term_of
from portabug._control.state import State
from portabug._foundations.errors import NonFiniteError, RankTooHigh
from portabug._foundations.types import DType, Tall, default_rtol
from portabug._kinds.matrix.hermitian import as_hermitian_state
from portabug._kinds.matrix.probe import Probe
from portabug._kinds.matrix.start import as_state
from portabug._kinds.matrix.structure import Structure
from portabug._state.members import Member, Plain
from portabug._state.truncation import AdaptiveRank, RankPolicy, Rules, Truncation


@dataclass(frozen=True, eq=False)
class Demands:
    #: The member as a user would write it, such as y0['field'].
    label: str
    rtol: float
    atol: float
    policy: RankPolicy
    #: These are None for an array.
    rank: int | AdaptiveRank | None = None
    probe: Probe | None = None
    #: An orthonormal basis of `conserve`.
    directions: Tall | None = None

    @property
    def structure(self) -> Structure | None:
        return self.policy.whole.structure

    @property
    def suffix(self) -> str:
        """What a message adds to the name of an argument."""
        return "" if self.label == "y0" else f" of {self.label}"

    def tolerance(self, norm: float) -> float:
        return self.atol + self.rtol * norm

    def tolerance_or_default(self, norm: float, dtype: DType) -> float:
        """For checks that also apply to a run without a tolerance."""
        return self.tolerance(norm) or default_rtol(dtype) * norm

    def rank_of(self, Y: Member) -> int:
        if isinstance(Y, Plain):
            return 0
        return int(term_of(Y).core.shape[1]) - self.policy.whole.conserved

    def start(self, X: LazySum, rule: Truncation, seed: int) -> tuple[LowRank, float]:
        """The first state of a matrix, and its distance from X."""
        with naming_faults(self.label):
            if self.structure is not None:
                return as_hermitian_state(X, rule, seed, self.label)
            return as_state(X, rule, self.directions, seed)


def rules_for(demands: tuple[Demands, ...], state: State, h: float, share: float) -> Rules:
    """How each member truncates in a step of length h, with a share of its tolerance."""
    rules = []
    for member, ledger in zip(demands, state.ledgers, strict=True):
        rule = member.policy.rule(h, share * ledger.strictness)
        is_noisy = h * ledger.noise > rule.absolute
        rules.append(replace(rule, absolute=h * ledger.noise) if is_noisy else rule)
    return tuple(rules)


@contextmanager
def naming_faults(label: str) -> Iterator[None]:
    try:
        yield
    except NonFiniteError:
        raise ValueError(f"{label} holds NaN or inf") from None
    except RankTooHigh as error:
        raise ValueError(f"{label} {error.cause}") from None
