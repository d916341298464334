"""What the members of a system do to each other's accuracy.

A small member can depend on a faint part of a large one, as a field does on a ripple in a plasma.
The large one must then truncate less than its own tolerance allows. And no member can be more
accurate than the roundoff that the others pass on to its slope.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from portabug._driver.function import RightHandSide
from portabug._driver.members import Demands
from portabug._driver.settings import Settings
from portabug._driver.state import State
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import Small, epsilon
from portabug._methods.scheme import gauges
from portabug._stepping.members import Members, replaced
from portabug._stepping.outcome import Outcomes

# The members are examined after each of the first steps, and from then on after one in so many.
_INTERVAL = 4
# What is truncated now is taken to act on another member for so many steps.
_STEPS_FELT = 10
# A step is taken again if its truncation has done this many times the harm that it may.
_EXCESS = 4.0
_MOST_RELAXATION = 2.0
_NOISE_MARGIN = 16


class Coupling(NamedTuple):
    f: RightHandSide
    settings: Settings
    demands: tuple[Demands, ...]

    def is_due(self, state: State) -> bool:
        return len(state.y) > 1 and (state.steps < _INTERVAL or state.steps % _INTERVAL == 0)

    def _samples(self, Y: Members, h: float) -> list[Small]:
        """Of all that the other members add to each slope, and perhaps more."""
        slopes = self.settings.method.watched(self.f, Y, self.settings.direction * h)(0.0)
        return [gauge.samples(F) for gauge, F in zip(self._gauges(), slopes, strict=True)]

    def _gauges(self) -> list[Any]:
        probes = [member.probe for member in self.demands]
        return gauges(self.settings.method, self.f, 1.0, probes)

    def with_noise(self, state: State, h: float) -> State:
        """The state, knowing the roundoff in each slope. `f` must be ready for a step from it."""
        Y, ledgers, others = state.y, [], self.f.jittered(state.y)
        try:
            clean = self._samples(Y, h)
            for i, (gauge, ledger) in enumerate(zip(self._gauges(), state.ledgers, strict=True)):
                noise = gauge.effect(self._samples(replaced(others, i, Y[i]), h)[i] - clean[i])
                ledgers.append(ledger._replace(noise=_NOISE_MARGIN * noise))
        except NonFiniteError:  # The step reports it, unless only the jitter has left f's domain.
            return state
        return state._replace(ledgers=tuple(ledgers))

    def _harms(self, state: State, outcomes: Outcomes, h: float, share: float) -> list[float]:
        """What a unit of each member's truncation does to the others, over what it may do."""
        Y, harms = state.y, [0.0] * len(outcomes)
        self.f.stay(state.time, Y)
        clean = None
        for j, (outcome, member) in enumerate(zip(outcomes, self.demands, strict=True)):
            rule = member.policy.whole
            if outcome.restored is None or not rule.relative:
                continue
            if outcome.truncation_error <= 2 * rule.roundoff * outcome.y.norm():
                continue
            restored, size = outcome.restored()
            try:
                clean = clean or self._samples(Y, h)
                seen = self._samples(replaced(Y, j, restored), h)
            except NonFiniteError:
                continue
            for k, gauge in enumerate(self._gauges()):
                other, speed = self.demands[k], gauge.effect(clean[k])
                allowed = max(other.rtol * speed, other.tolerance(Y[k].norm()) / (_STEPS_FELT * h))
                allowed = max(share * allowed, state.ledgers[k].noise, _roundoff(Y) * speed)
                if k != j and other.rtol and size:
                    effect = gauge.effect(seen[k] - clean[k])
                    harms[j] = max(harms[j], effect / size / max(allowed, effect * 1e-30, 5e-324))
        return harms

    def reviewed(
        self, state: State, outcomes: Outcomes, h: float, share: float
    ) -> tuple[State, bool]:
        """The state after a step, with a new strictness for each matrix.

        Also whether the step has truncated so much that it must be taken again.
        """
        ledgers, is_spoilt = list(state.ledgers), False
        for j, harm in enumerate(self._harms(state, outcomes, h, share)):
            outcome, rule = outcomes[j], self.demands[j].policy.rule(h, share)
            before, norm = ledgers[j].strictness, outcome.y.norm()
            if not (allowed := rule.tolerance(norm)):
                continue
            strictness = min(1.0, _MOST_RELAXATION * before, 1 / (harm * allowed) if harm else 1.0)
            strictness = max(strictness, rule.roundoff * norm / allowed)
            ledgers[j] = ledgers[j]._replace(strictness=strictness)
            has_room = self.demands[j].rank_of(outcome.y) < rule.max_rank
            if has_room and strictness < before / 2 and harm * outcome.truncation_error > _EXCESS:
                is_spoilt = True
        return state._replace(ledgers=tuple(ledgers)), is_spoilt


def _roundoff(Y: Members) -> float:
    return _NOISE_MARGIN * max(epsilon(member.dtype) for member in Y)
