"""What the members of a system do to each other's accuracy.

A small member can depend on a faint part of a large one, as a field does on a ripple in a plasma.
The large one must then be more accurate than its own tolerance asks. And no member can be more
accurate than the roundoff that the others pass on to its slope.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from portabug._control.settings import Settings
from portabug._control.state import State
from portabug._control.tuning import TUNING
from portabug._equation.running import RunningEquation
from portabug._foundations.account import timed
from portabug._foundations.errors import OUTSIDE_DOMAIN, warn
from portabug._foundations.types import Small
from portabug._methods.scheme import Gauge, Scheme
from portabug._state.kind import AnyKind, Members, Nudge
from portabug._state.outcome import Member
from portabug._state.truncation import Leeway, Rules

# The members are examined before each of the first steps, and then before one in so many.
_INTERVAL = 4
# An error of one member is taken to act on another for so many steps.
_STEPS_FELT = 10
_NOISE_MARGIN = 16
# Roundoff is told of if it exceeds a tolerance by this factor, at so many examinations in a row.
_CLEARLY, _PERSISTENT = 4.0, 3


def rules_for(kinds: tuple[AnyKind, ...], state: State, h: float, share: float) -> Rules:
    """How each member truncates in a step of length h, with a share of its tolerance."""
    rules = []
    for kind, ledger in zip(kinds, state.ledgers, strict=True):
        rule = kind.policy.rule(h, share * ledger.strictness)
        if kind.policy.paper is None and rule.is_probing:
            rule = replace(rule, leeway=Leeway(TUNING.far_shares, TUNING.crowded_shares, share))
        is_noisy = h * ledger.noise > rule.absolute
        rules.append(replace(rule, absolute=h * ledger.noise) if is_noisy else rule)
    return tuple(rules)


def _groups(members: list[int]) -> list[list[int]]:
    """Those to disturb together. Any member is in a group that lacks any given other.

    Many members make two groups for each binary digit, so that a few calls of f examine them all.
    """
    digits = range((len(members) - 1).bit_length())
    if len(members) <= max(1, 2 * len(digits)):
        return [[i] for i in members]
    return [
        [i for place, i in enumerate(members) if place >> digit & 1 == value]
        for digit in digits
        for value in (0, 1)
    ]


def _mixed(Y: Members, changed: Mapping[int, Member]) -> Members:
    return tuple(changed.get(i, X) for i, X in enumerate(Y))


class Coupling(NamedTuple):
    f: RunningEquation
    settings: Settings

    def reviewed(self, method: Scheme, state: State, h: float) -> State:
        is_due = state.steps < _INTERVAL or state.steps % _INTERVAL == 0 or state.unrecorded
        return self.examined(method, state, h) if is_due else state

    @timed("checks")
    def examined(self, method: Scheme, state: State, h: float) -> State:
        """The state, knowing each member's noise and strictness. `f` must be ready for a step."""
        if len(state.y) == 1 or not any(member.rtol for member in self.f.kinds):
            return state
        # The step reports an f that fails, unless only a disturbance has made it fail.
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            span, rates = _STEPS_FELT * abs(h), method.decay_rates(self.f, state.y, h)
            pairs = zip(method.gauges(self.f, 1.0), rates, strict=True)
            gauges = [gauge._replace(h=1 / (1 + span * rate)) for gauge, rate in pairs]
            state = _Review(self.f, self.settings, method, gauges).of(state, h)
        return state


class _Review(NamedTuple):
    f: RunningEquation
    settings: Settings
    method: Scheme
    #: They give the mean speed at which a slope moves each member, while it is felt.
    gauges: list[Gauge]

    def of(self, state: State, h: float) -> State:
        clean = self._samples(state.y, h)
        return self._with_strictness(self._with_noise(state, h, clean), h, clean)

    def _samples(self, Y: Members, h: float) -> list[Small]:
        """Of all that the other members add to each slope, and perhaps more."""
        slopes = self.method.watched(self.f, Y, h)(0.0, Y)
        return [gauge.samples(F) for gauge, F in zip(self.gauges, slopes, strict=True)]

    def _with_noise(self, state: State, h: float, clean: list[Small]) -> State:
        Y, gauges, noises = state.y, self.gauges, [0.0] * len(state.y)
        jittered = self.f.layout.jittered(Y)
        for group in _groups(list(range(len(Y)))):
            seen = self._samples(_mixed(jittered, {i: Y[i] for i in group}), h)
            for i in group:
                noises[i] = max(noises[i], gauges[i].effect(seen[i] - clean[i]))
        ledgers = (
            ledger._replace(noise=_NOISE_MARGIN * noise, swamped=self._swamped(state, i, h, noise))
            for i, (ledger, noise) in enumerate(zip(state.ledgers, noises, strict=True))
        )
        return state._replace(ledgers=tuple(ledgers))

    def _swamped(self, state: State, i: int, h: float, noise: float) -> int:
        """Count on, and warn once. A member that is nothing but roundoff is as good as zero."""
        member, norm, count = self.f.kinds[i], state.y[i].norm(), state.ledgers[i].swamped
        if count == _PERSISTENT:
            return count
        error = noise * _STEPS_FELT * abs(h)
        is_real = norm > noise * max(abs(h), self.settings.elapsed(state.time))
        if not (is_real and member.rtol and error > _CLEARLY * member.tolerance(norm)):
            return 0
        if count + 1 == _PERSISTENT:
            warn(
                f"the roundoff of the other members limits the accuracy of {member.label} from "
                f"t = {state.t:g} on: use double precision, loosen rtol, or give it an atol",
                RuntimeWarning,
            )
        return count + 1

    def _with_strictness(self, state: State, h: float, clean: list[Small]) -> State:
        """Find the share of its tolerance by which each member may err, and spoil no other."""
        Y, kinds, slopes = state.y, self.f.kinds, cache(lambda: self.f(0.0, state.y))
        nudges = {
            j: list(kind.nudged(Y[j], partial(lambda j: slopes()[j], j), h))
            for j, kind in enumerate(kinds)
            if kind.policy.whole.relative and kind.tolerance(Y[j].norm())
        }
        shares, groups = [1.0] * len(Y), _groups([j for j in nudges if nudges[j]])
        for group in groups:
            share = self._harmless_share(state, {j: nudges[j] for j in group}, h, clean)
            for j in group:
                least = (
                    kinds[j].policy.whole.roundoff * Y[j].norm() / kinds[j].tolerance(Y[j].norm())
                )
                shares[j] = min(shares[j], max(share, least))
        pairs = zip(state.ledgers, shares, strict=True)
        return state._replace(ledgers=tuple(ledger._replace(strictness=x) for ledger, x in pairs))

    def _harmless_share(
        self, state: State, nudges: dict[int, list[Nudge]], h: float, clean: list[Small]
    ) -> float:
        """For a group of members, from how the slopes of all others react to their nudges."""
        Y, kinds, gauges, span = state.y, self.f.kinds, self.gauges, _STEPS_FELT * abs(h)
        share, speeds = 1.0, [gauge.effect(G) for gauge, G in zip(gauges, clean, strict=True)]
        for turn in range(max(map(len, nudges.values()))):
            moved = {j: each[turn] for j, each in nudges.items() if turn < len(each)}
            seen = self._samples(_mixed(Y, {j: x.y for j, x in moved.items()}), h)
            # In units of the nudges: the members' tolerances, and how far they are about to move.
            error = max(kinds[j].tolerance(Y[j].norm()) / x.distance for j, x in moved.items())
            reach = min(min(span * x.speed, Y[j].norm()) / x.distance for j, x in moved.items())
            for k, other in enumerate(kinds):
                effect, noise = gauges[k].effect(seen[k] - clean[k]), state.ledgers[k].noise
                if k in nudges or not other.rtol or effect <= noise:
                    continue
                # A slope that is zero now is judged by what it is about to become.
                speeds[k] = max(speeds[k], effect * reach)
                allowed = max(other.rtol * speeds[k], other.tolerance(Y[k].norm()) / span, noise)
                share = min(share, allowed / effect / error)
        return share
