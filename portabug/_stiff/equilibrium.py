"""The limit of a run without its steps: long implicit Euler steps of one Newton iteration each.

Such steps find an equilibrium that repels as well as one that attracts, and may leap to another
basin. So a limit counts only if the derivative is stable at each iterate, and on the way from Y.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from portabug._equation.equation import SystemCall
from portabug._foundations.errors import OUTSIDE_DOMAIN, NotConverged
from portabug._foundations.types import Small, epsilon
from portabug._kinds.frame import frame_for
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._state.truncation import Rules
from portabug._stiff.disturbances import samples
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_system import Solved
from portabug._stiff.linearised import AtOneTime
from portabug._stiff.newton import Newton, scaled
from portabug.backend import small

# The relative accuracy of the first solves, and the share of the tolerance that the last ones get.
_ROUGH, _SHARE = 1e-2, 0.25
_FELT = 0.1  # The part of the tolerance to which a last correction is found.
# A step is this many times as long as the slowest mode takes, and grows by at most so much.
_LONG, _MOST_GROWTH = 1e4, 1e4
_DISTINCT = 1e-9  # A rate above this part of the fastest is not taken for a conserved mode.
_MOST_ITERATIONS, _SLOW = 60, 0.3
_ROUNDOFF = 64  # In units of the machine epsilon.
_LEAST_DAMPING = 1e-6  # Of a mode that turns, beside its frequency.
_ON_THE_WAY = 0.25, 0.5, 0.75


def _is_stable(values: Small, gamma: float) -> bool:
    """Modes that a step does not move are conserved, or will be seen by a longer step."""
    moving = values[np.abs(values) * gamma > _ROUGH]
    return bool((moving.real < -_LEAST_DAMPING * np.abs(moving)).all())


def _eigenvalues(found: list[Solved], is_probed: bool = False) -> Small:
    return np.concatenate(
        [values(is_probed) for values in dict.fromkeys(x.eigenvalues for x in found)]
    )


class _Pace:
    """A step of length γ, beside the eigenvalues that it has met."""

    def __init__(self, gamma: float, values: Small, eps: float, rtol: float) -> None:
        self._gamma, self._rtol = gamma, rtol
        rates = np.abs(values) * gamma
        self.slowest, self._fastest = float(rates.min()), float(rates.max())
        # How far roundoff may move a conserved mode, in units of what is harmless.
        self._drift = _ROUNDOFF * eps * self._fastest / (_ROUGH * rtol)
        #: Whether it damps all modes.
        self.is_long = self.slowest > 1 / _ROUGH
        self.is_longest, self.is_too_long = self._drift > 1, self._drift > 1 / _ROUGH

    def next_step(self, has_left: bool, is_slow: bool) -> float:
        """0 if there is none. Once the steps have left the start, they cannot be taken back."""
        gamma, drift = self._gamma, self._drift
        if self.is_long:
            return gamma * max(1.0, _LONG * _ROUGH / self._rtol / self.slowest)
        if not has_left and self.slowest > _DISTINCT * self._fastest:
            return gamma * _LONG / self.slowest
        if not self.is_longest:
            return gamma * min(_MOST_GROWTH, 2 / drift) if drift else 0.0
        if not has_left:
            return gamma * 2 / drift
        if not is_slow:
            return gamma
        return gamma * _MOST_GROWTH if drift * self._rtol < 1 / _ROUGH else 0.0


class Equilibria:
    def __init__(self, kinds: tuple[AnyKind, ...], start: Members) -> None:
        self._kinds, self._maps = kinds, defaultdict[int, LinearMaps](LinearMaps)
        self._eps = max(epsilon(X.dtype) for X in start)
        # A member that tends to zero has no size of its own.
        self._floors = [_ROUNDOFF * self._eps * X.norm() for X in start]
        self._rtol = min(kind.rtol for kind in kinds)

    def distance(self, Y: Members, Z: Members) -> float:
        """In units of the tolerance."""
        return self._in_tolerances(
            [k.distance(*x) for k, *x in zip(self._kinds, Y, Z, strict=True)], Z
        )

    def _in_tolerances(self, lengths: list[float], Z: Members) -> float:
        members = zip(lengths, self._kinds, Z, self._floors, strict=True)
        return max(
            x / max(kind.tolerance(X.norm()), floor, 5e-324) for x, kind, X, floor in members
        )

    def _rules(self, accuracy: float) -> Rules:
        rules = (kind.policy.whole.for_a_part(_SHARE) for kind in self._kinds)
        return tuple(
            replace(rule, relative=max(rule.relative, accuracy), spare=0, is_damped=True)
            for rule in rules
        )

    def limit(self, f: SystemCall, Y: Members, time: float) -> Members | None:
        """The state to which a run from Y tends, if that is certain. It has run for this `time`."""
        newton = Newton(self._kinds, self._rules(_ROUGH), self._maps, [_SHARE] * len(Y))
        try:
            if (found := self._iterated(newton, partial(f, 0.0), Y, time)) is None:
                return None
            Z, gamma = found
            values = _eigenvalues(newton.projected(partial(f, 0.0), gamma, Z), is_probed=True)
            if not (_is_stable(values, gamma) and self.is_autonomous(f, Z, gamma)):
                return None
            newton.missed(gamma, Z)
            if (way := self.distance(Y, Z)) <= 1 or newton.is_settled(gamma, Y):
                return Z
            # Among a continuum of equilibria, a curved path ends elsewhere than a straight one.
            is_determined = np.abs(values).min() * gamma > 1 / _ROUGH or way**2 * self._rtol <= 1
            return Z if is_determined and self._is_stable_between(newton, f, gamma, Y, Z) else None
        except (*OUTSIDE_DOMAIN, NotConverged):
            return None

    def _iterated(
        self, newton: Newton, f: AtOneTime, Y: Members, time: float
    ) -> tuple[Members, float] | None:
        """An equilibrium, and the last step.

        Steps start from Y until one has been accurate, so that they lose nothing that f conserves.
        """
        Z, R, accuracy, last, has_left = Y, newton.slopes(Y), _ROUGH, 0.0, False
        gamma = time or self._first_step(newton, f, Y)
        for _ in range(_MOST_ITERATIONS):
            newton.rules, is_accurate = self._rules(accuracy), accuracy <= _SHARE * self._rtol
            found = newton.iterated(f, gamma, R, Z)
            Z, values = tuple(x.y for x in found), _eigenvalues(found)
            change = self._in_tolerances([x.change for x in found], Z)
            if not (math.isfinite(change) and _is_stable(values, gamma)):
                return None
            pace = _Pace(gamma, values, self._eps, self._rtol)
            # A step that is too long for a conserved mode does not count.
            is_accurate = is_accurate and (has_left or pace.is_long or not pace.is_too_long)
            missed, bend = newton.bend(gamma, R, Z)
            left = change if has_left and pace.is_longest and gamma * _ROUGH >= time else math.inf
            if pace.is_long:  # What the step lags, and what the next iteration would add.
                left = (change if has_left else self.distance(Y, Z)) / pace.slowest
                left += self._next_change(newton, gamma, missed, Z) if is_accurate else 0.0
            if is_accurate and left <= 1:
                return (Z, gamma) if self._in_tolerances(newton.errors, Z) <= 2 else None

            is_slow = change > _SLOW * last > 0
            if not (gamma := pace.next_step(has_left, is_slow or gamma * _ROUGH < time)):
                return None
            if is_slow and change * self._rtol < _SLOW:
                newton.refined()
            ahead = (change * self._rtol) ** 2
            ahead = min(ahead, bend) if pace.is_long or pace.is_longest else ahead
            accuracy, last = min(accuracy, ahead / 10), change
            R, has_left = newton.slopes(Z) if is_accurate else R, is_accurate
        return None

    def _next_change(self, newton: Newton, gamma: float, missed: Slopes, Z: Members) -> float:
        if newton.is_settled(gamma, Z):
            return 0.0
        tolerances = [kind.tolerance(X.norm()) for kind, X in zip(self._kinds, Z, strict=True)]
        guess = tuple(scaled(X, self._rtol) for X in Z)
        found = newton.roughly(gamma, missed, guess, [_FELT / _ROUGH * size for size in tolerances])
        return self._in_tolerances([x.y.norm() for x in found], Z) / _SHARE

    def _first_step(self, newton: Newton, f: AtOneTime, Y: Members) -> float:
        """From the rates that one very short step finds."""
        speeds = [F.norm() for F in f(Y)]
        gamma = min(
            (X.norm() / v for X, v in zip(Y, speeds, strict=True) if v and X.norm()), default=0
        )
        gamma = _ROUGH * gamma or self._eps**2
        fastest = np.abs(_eigenvalues(newton.iterated(f, gamma, newton.slopes(Y), Y))).max()
        return _LONG / fastest if fastest else gamma

    def is_autonomous(self, f: SystemCall, Z: Members, gamma: float) -> bool:
        """Whether f is at Z as it is now, from times far below the last step to far beyond it."""
        now = list(map(samples, self._kinds, f(0.0, Z)))
        for time in gamma * np.pi ** np.arange(-24.0, 25, 3):
            for (before, size), kind, F in zip(now, self._kinds, f(float(time), Z), strict=True):
                if not small.norm(samples(kind, F)[0] - before) <= _ROUNDOFF * self._eps * size:
                    return False
        return True

    def _is_stable_between(
        self, newton: Newton, f: SystemCall, gamma: float, Y: Members, Z: Members
    ) -> bool:
        newton.rules = rules = self._rules(_ROUGH)
        frames = [frame_for(X, gamma, rule, 1) for X, rule in zip(Y, rules, strict=True)]
        ends = [frame.included(X) for frame, X in zip(frames, Z, strict=True)]
        for s in _ON_THE_WAY:
            between = tuple(
                frame.member(frame.truncate(frame.origin + s * (end - frame.origin), share=_ROUGH))
                for frame, end in zip(frames, ends, strict=True)
            )
            found = newton.projected(partial(f, 0.0), gamma, between)
            if not _is_stable(_eigenvalues(found), gamma):
                return False
        return True
