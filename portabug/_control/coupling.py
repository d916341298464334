"""What the members of a system do to each other's accuracy.

A small member can depend on a faint part of a large one, as a field does on a ripple in a plasma.
The large one must then be more accurate than its own tolerance asks. And no member can be more
accurate than the roundoff that the others pass on to its slope.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

from portabug._control.settings import Settings
from portabug._control.state import State
from portabug._equation.running import RunningEquation
from portabug._foundations.errors import OUTSIDE_DOMAIN, warn
from portabug._foundations.types import Small
from portabug._methods.scheme import Gauge
from portabug._state.kind import AnyKind, Members, replaced
from portabug._state.truncation import Rules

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
    for kind, Y, ledger in zip(kinds, state.y, state.ledgers, strict=True):
        rule = kind.policy.rule(h, share * ledger.strictness)
        before = math.inf if kind.policy.paper else Y.norm()
        absolute = max(rule.absolute, h * ledger.noise)
        rules.append(replace(rule, absolute=absolute, norm_before=before))
    return tuple(rules)


class Coupling(NamedTuple):
    f: RunningEquation
    settings: Settings

    def reviewed(self, state: State, h: float) -> State:
        """The state, knowing each member's noise and strictness. `f` must be ready for a step."""
        is_due = state.steps < _INTERVAL or state.steps % _INTERVAL == 0
        if len(state.y) == 1 or not is_due or not any(member.rtol for member in self.f.kinds):
            return state
        # The step reports an f that fails, unless only a disturbance has made it fail.
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            clean = self._samples(state.y, h)
            state = self._with_noise(state, h, clean)
            ledgers = (
                ledger._replace(strictness=self._strictness(state, j, h, clean))
                for j, ledger in enumerate(state.ledgers)
            )
            state = state._replace(ledgers=tuple(ledgers))
        return state

    def _gauges(self) -> list[Gauge]:
        return self.settings.method.gauges(self.f, 1.0)

    def _samples(self, Y: Members, h: float) -> list[Small]:
        """Of all that the other members add to each slope, and perhaps more."""
        slopes = self.settings.method.watched(self.f, Y, h)(0.0)
        return [gauge.samples(F) for gauge, F in zip(self._gauges(), slopes, strict=True)]

    def _with_noise(self, state: State, h: float, clean: list[Small]) -> State:
        Y, ledgers, others = state.y, [], self.f.layout.jittered(state.y)
        for i, (gauge, ledger) in enumerate(zip(self._gauges(), state.ledgers, strict=True)):
            noise = gauge.effect(self._samples(replaced(others, i, Y[i]), h)[i] - clean[i])
            swamped = self._swamped(state, i, h, noise)
            ledgers.append(ledger._replace(noise=_NOISE_MARGIN * noise, swamped=swamped))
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

    def _strictness(self, state: State, j: int, h: float, clean: list[Small]) -> float:
        """The share of its tolerance by which member j may err, and spoil no other member."""
        Y, own, span = state.y, self.f.kinds[j], _STEPS_FELT * abs(h)
        tolerance, measures = own.tolerance(Y[j].norm()), self._gauges()
        if not (own.policy.whole.relative and tolerance):
            return 1.0
        speeds = [gauge.effect(G) for gauge, G in zip(measures, clean, strict=True)]
        strictness = 1.0
        for nudged, distance, speed in own.nudged(Y[j], lambda: self.f(0.0, Y)[j], h):
            seen = self._samples(replaced(Y, j, nudged), h)
            for k, other in enumerate(self.f.kinds):
                effect, noise = measures[k].effect(seen[k] - clean[k]), state.ledgers[k].noise
                if k == j or not other.rtol or effect <= noise:
                    continue
                # A slope that is zero now is judged by what it is about to become.
                gain = effect / distance
                speeds[k] = max(speeds[k], gain * min(span * speed, Y[j].norm()))
                allowed = max(other.rtol * speeds[k], other.tolerance(Y[k].norm()) / span, noise)
                strictness = min(strictness, allowed / gain / tolerance)
        return max(strictness, min(1.0, own.policy.whole.roundoff * Y[j].norm() / tolerance))
