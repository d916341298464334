"""Newton's method for Z − γ f(Z) = R, with a derivative that is read from the expression."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from portabug._array.matrices import backend_of, from_term, term_of
from portabug._foundations.errors import NonFiniteError, NotConverged
from portabug._foundations.types import epsilon
from portabug._kinds.array import Vector
from portabug._kinds.frame import AnyFrame, frame_for
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._state.truncation import Rules, Truncation
from portabug._stiff.anderson import Anderson
from portabug._stiff.disturbances import as_member
from portabug._stiff.feedback import Parts, seen
from portabug._stiff.jacobian import Jacobians
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_system import Solved, solved_system
from portabug._stiff.linearised import AtOneTime, Linearised, with_terms
from portabug._stiff.partition import Partition, summed
from portabug._stiff.stages import STAGE_SHARE, Lead, Stages
from portabug.backend import small

# The accuracy of the derivative's coefficients at first, and after an iteration that gains little.
_ACCURACIES = 3e-2, 1e-3, 1e-6
_SLOW, _MOST_ITERATIONS = 0.3, 14
# An iteration that changes an error by less than the first part could seem to converge where it
# crawls. The second is the size of the error that tests it.
_CRAWLING, _ERROR = 0.4, 1e-3
_ROUNDOFF = 1000  # In units of the machine epsilon.
_WITHOUT_TOLERANCE = 1e-9
# A continuation changes its pace by this factor, down to the least, and so often at most.
_PACE, _LEAST_PART, _MOST_SETBACKS = 16.0, 1e-20, 2
_ROUGHLY = 1e-2
_FAILURE = "Newton's method did not converge"


def iterating_rule(rule: Truncation, shape: tuple[int, ...]) -> Truncation:
    """An iterate loses far less than the step's own truncation will take."""
    if not rule.max_rank:
        return rule
    highest = min(2 * rule.max_rank + 2, shape[0], shape[1] - rule.conserved)
    lowest = highest if rule.is_fixed else rule.min_rank
    return replace(rule.for_a_part(STAGE_SHARE), min_rank=lowest, max_rank=highest, leeway=None)


def scaled(Y: Any, factor: float) -> Any:
    if isinstance(Y, Vector):
        return Y.scaled(factor).like(Y)
    return from_term(backend_of(Y), term_of(Y)._replace(core=factor * term_of(Y).core))


class Newton:
    def __init__(
        self,
        kinds: tuple[AnyKind, ...],
        rules: Rules,
        maps: Mapping[int, LinearMaps],
        tolerances: Sequence[float],
    ) -> None:
        """`tolerances` are the shares of their own that the members may err by."""
        self._kinds, self.rules, self._maps, self._shares = kinds, rules, maps, tolerances
        self._accuracies, self.work = list(_ACCURACIES), 0.0
        #: The errors that the last solution may have.
        self.errors = [0.0] * len(kinds)

    def slopes(self, Y: Members) -> Slopes:
        return tuple(kind.as_slope(X) for kind, X in zip(self._kinds, Y, strict=True))

    def linear(
        self, gamma: float, R: Slopes, guess: Members, rules: Rules | None = None
    ) -> list[Solved]:
        """With the latest derivative."""
        found = solved_system(self.J, self._kinds, gamma, R, guess, rules or self.rules, self._maps)
        self.work += max(x.work for x in found)
        return found

    def _allowed(self, i: int, found: Solved) -> float:
        norm, kind = found.y.norm(), self._kinds[i]
        tolerance = self._shares[i] * kind.tolerance(norm) or _WITHOUT_TOLERANCE * norm
        return max(2 * found.error, tolerance, _ROUNDOFF * epsilon(found.y.dtype) * norm, 5e-324)

    def _missed_load(self, gamma: float, Z: Members) -> Slopes:
        return tuple(F.scaled(gamma) for F in summed(self.J.remainder(Z), self._remainder, -1.0))

    def is_settled(self, gamma: float, Z: Members) -> bool:
        """Whether the remainder is at Z as it was in the last solve, so that f is linear enough."""
        each = zip(self._kinds, self._missed_load(gamma, Z), self._bounds, strict=True)
        return all(small.norm(kind.sketch(F)) <= bound for kind, F, bound in each)

    def bend(self, gamma: float, R: Slopes, Z: Members) -> tuple[Slopes, float]:
        """What the last solve has missed of its load by ending at Z, and the part that that is."""
        changes, loads = self._missed_load(gamma, Z), summed(R, self._remainder, gamma)
        pairs = (
            [small.norm(k.sketch(F)) for F in x]
            for k, *x in zip(self._kinds, changes, loads, strict=True)
        )
        return changes, max(change / (load or 5e-324) for change, load in pairs)

    def roughly(self, gamma: float, R: Slopes, guess: Members, sizes: list[float]) -> list[Solved]:
        """`linear`, to within a small part of the solution or of these sizes."""
        rough = tuple(
            replace(rule, relative=_ROUGHLY, absolute=_ROUGHLY * size, is_probing=True, min_rank=1)
            if rule.max_rank and size
            else rule
            for rule, size in zip(self.rules, sizes, strict=True)
        )
        return self.linear(gamma, R, guess, rough)

    def _linearise(self, f: AtOneTime, gamma: float, Z: Members) -> None:
        self.J = Linearised(f, self._kinds, Z, self._accuracies[0])
        self.J.jacobians = Jacobians(self.J.remainder, Z, gamma, jointly=True)
        if self.J.jacobians.miss_stiffness:
            raise NotConverged(_FAILURE)
        self._remainder = self.J.remainder(Z)

    def projected(self, f: AtOneTime, gamma: float, Z: Members) -> list[Solved]:
        """A solve of zero with the derivative at Z, whose eigenvalues are from the bases of Z."""
        self._linearise(f, gamma, Z)
        slopes: Any = self.slopes(Z)
        return self.linear(gamma, tuple(F.only() for F in slopes), Z)

    def iterated(self, f: AtOneTime, gamma: float, R: Slopes, Z: Members) -> list[Solved]:
        """One iteration from Z."""
        self._linearise(f, gamma, Z)
        found = self.linear(gamma, summed(R, self._remainder, gamma), Z)
        self._bounds = [self._allowed(*each) for each in enumerate(found)]
        self.errors = [x.error for x in found]
        return found

    def refined(self) -> bool:
        """Make the next derivatives more accurate, unless they are at their best."""
        can_refine = len(self._accuracies) > 1
        self._accuracies = self._accuracies[can_refine:]
        return can_refine

    def solved(self, f: AtOneTime, gamma: float, R: Slopes, Z: Members) -> Members:
        """From the guess Z."""
        last, anderson, is_mixing = math.inf, Anderson(self._kinds, self.rules), False
        for count in range(_MOST_ITERATIONS):
            if count and not is_mixing and self.is_settled(gamma, Z):
                return Z
            found = self.iterated(f, gamma, R, before := Z)
            Z = tuple(x.y for x in found)
            change = max(x.change / bound for x, bound in zip(found, self._bounds, strict=True))
            if not math.isfinite(change):
                raise NonFiniteError
            rate, last = change / last, change
            if change <= 1 or (
                count and not is_mixing and rate < _SLOW and rate * change < 1 - rate
            ):
                return Z
            anderson.record(before, Z)
            is_slow = rate > _SLOW and count >= len(Z)  # By then, a chain of members has settled.
            if is_slow and not is_mixing and self._is_misled(gamma, before, found):
                is_mixing = not self.refined() or not self.J.has_tangents
            Z = anderson.mixed(self._bounds) if is_mixing else Z
        raise NotConverged(_FAILURE)

    def _is_misled(self, gamma: float, Z: Members, found: list[Solved]) -> bool:
        """Whether the derivative at Z errs along the way to `found`. If not, the root is far."""
        start, end = self.slopes(Z), self.slopes(tuple(x.y for x in found))
        near = summed(tuple(X.scaled(1 - _ERROR) for X in start), end, _ERROR)
        moved = tuple(map(as_member, self._kinds, near, Z))
        sizes = [_ERROR * max(x.change, b) for x, b in zip(found, self._bounds, strict=True)]
        guess = tuple(scaled(X, _ERROR) for X in Z)
        left = self.roughly(gamma, self._missed_load(gamma, moved), guess, sizes)
        return any(x.y.norm() > _SLOW / 2 * size for x, size in zip(left, sizes, strict=True))

    def continued(self, f: AtOneTime, gamma: float, R: Slopes, Z: Members) -> Members:
        """The same from a poor guess, by implicit steps along Z' = R + γ f(Z) − Z."""
        part, setbacks, has_moved = 1.0, 0, False
        while part > _LEAST_PART and setbacks <= _MOST_SETBACKS:
            load = summed(tuple(X.scaled(part) for X in R), self.slopes(Z), 1 - part)
            try:
                Z = self.solved(f, part * gamma, R if part == 1 else load, Z)
            except (NonFiniteError, NotConverged):
                part, setbacks = part / _PACE**2, setbacks + has_moved
                self._accuracies = list(_ACCURACIES)
                continue
            if part == 1:
                return Z
            part, has_moved = min(1.0, _PACE * part), True
        raise NotConverged(_FAILURE)

    def missed(self, gamma: float, Z: Members) -> float:
        """The part of an error in the solution Z that one iteration leaves, by a rough solve.

        It raises if iterating leaves an error as it is. The derivative has then missed a term that
        cancels a stiff one, so each iteration is tiny and only seems to have converged.
        """
        moved, missed = tuple(scaled(X, 1 - _ERROR) for X in Z), []
        if self.is_settled(gamma, moved):
            return 0.0
        unmoved, errors = self.J.remainder(Z), tuple(scaled(X, -_ERROR) for X in Z)
        sizes = [E.norm() for E in errors]
        still = [i for i, size in enumerate(sizes) if size]
        for _ in Z:  # An error may be handed down a chain of members before it is gone.
            change = tuple(F.scaled(gamma) for F in summed(self.J.remainder(moved), unmoved, -1.0))
            found = self.roughly(gamma, change, errors, sizes)
            pairs = zip(found, sizes, strict=True)
            missed.append(max((x.y.norm() / size for x, size in pairs if size), default=0.0))
            if not (still := [i for i in still if found[i].change < _CRAWLING * sizes[i]]):
                return missed[0]
            sums = summed(self.slopes(Z), self.slopes(tuple(x.y for x in found)))
            moved = tuple(map(as_member, self._kinds, sums, Z))
        raise NotConverged(_FAILURE)


def decay_rates(f: AtOneTime, kinds: tuple[AnyKind, ...], Y: Members, h: float) -> list[float]:
    """For each member, how fast f shrinks a disturbance that is a multiple of that member."""
    J, rates = Linearised(f, kinds, Y, _ACCURACIES[0]), []
    own = Jacobians(f, Y, h, jointly=False).times(Y)
    for i, (kind, X) in enumerate(zip(kinds, Y, strict=True)):
        frame = frame_for(X, h, kind.policy.whole, 0)
        terms = (term for term in J.terms[i] if term.member == i)
        change = own[i] if i in own else seen(frame, with_terms(kind.as_slope(X).only(), terms, Y))
        norm = X.norm() or 1.0
        rates.append(
            max(0.0, -math.copysign(1, h) * np.vdot(frame.origin / norm, change).real / norm)
        )
    return rates


class NewtonStages(Stages):
    """All of the partition's function is implicit."""

    subject = "newton"

    def __init__(
        self,
        partition: Partition,
        frames: Sequence[AnyFrame],
        maps: Mapping[int, LinearMaps],
        may_fail: bool,
    ) -> None:
        """If a step `may_fail`, a shorter one is quicker than a continuation."""
        super().__init__(partition, frames)
        kinds, self._Z, self._may_fail = partition.kinds, partition.Y, may_fail
        rules = tuple(iterating_rule(x.rule, k.shape) for x, k in zip(frames, kinds, strict=True))
        shares = [x.relative and x.relative / k.rtol for x, k in zip(rules, kinds, strict=True)]
        # An array truncates nothing, so it has no share of its own.
        shares = [share or max(shares) or _ROUGHLY for share in shares]
        self._newton, self._is_checked = Newton(kinds, rules, maps, shares), False

    def _slopes(self, S: Parts) -> Slopes:
        """A limit on the rank is for states, and not for these."""
        points = []
        for frame, X, point in zip(self.frames, S, self.truncated(S), strict=True):
            is_cut = isinstance(frame, MatrixFrame) and len(point.core) >= frame.rule.max_rank
            points.append(frame.point(frame.widened(X)) if is_cut else point)
        return self._newton.slopes(self.members(points))

    def solved(self, t: float, gamma: float, R: Parts) -> Parts:
        newton, load = self._newton, self._slopes(R)
        solve = newton.solved if self._may_fail else newton.continued
        self._Z = solve(partial(self.partition.function, t), gamma, load, self._Z)
        if not self._is_checked:
            self.is_unread = newton.missed(gamma, self._Z) > _CRAWLING / 2
        self._is_checked = True
        return [frame.included(Z) for frame, Z in zip(self.frames, self._Z, strict=True)]

    @property
    def work(self) -> float:
        return self._newton.work

    def _seen(self, found: list[Solved]) -> Parts:
        return list(map(seen, self.frames, self._newton.slopes(tuple(x.y for x in found))))

    def _response(self, h: float, F: Parts) -> Parts:
        frames = self.frames
        guess = self.members([x.point(h * G, x.rank + 2) for x, G in zip(frames, F, strict=True)])
        rough = tuple(
            replace(rule, relative=_ROUGHLY, absolute=0.0, conserved=0)
            for rule in self._newton.rules
        )
        return self._seen(self._newton.linear(h, self._newton.slopes(guess), guess, rough))

    def lead(self, t: float, gamma: float, slope: Parts) -> Lead:
        partition, newton, Y = self.partition, self._newton, self.partition.Y
        F = newton.J.remainder(Y, partial(partition.function, t))
        F = summed(F, partition.explicit(t, Y))
        R = self._slopes([x.origin - gamma * G for x, G in zip(self.frames, slope, strict=True)])
        found = newton.linear(gamma, summed(R, F, gamma), Y)
        distances = [X - x.origin for x, X in zip(self.frames, self._seen(found), strict=True)]
        return Lead(distances, self._noises(gamma, F))
