"""The state of a run whose user has replaced its members, or changed its f."""

from __future__ import annotations

from functools import partial
from typing import Any

from portabug._control import losses
from portabug._control.state import Scale, State
from portabug._driver.stepper import Stepper
from portabug._foundations.errors import naming_faults


def with_members(stepper: Stepper, starts: list[tuple[str, Any]]) -> State:
    """They come with their labels, and are truncated as a step's result is."""
    state, settings = stepper.state.unsettled(), stepper.settings
    h, share = state.control.h or settings.nominal_step, settings.truncation_share(state.budget)
    members, ledgers, lost = [], [], []
    for kind, (label, X), Y, ledger in zip(
        stepper.kinds, starts, state.y, state.ledgers, strict=True
    ):
        with naming_faults(label):
            outcome = stepper.worked(
                partial(kind.restart, X, Y, stepper.rule(kind, h, share), label)
            )
        ledger = ledger._replace(removed=0.0, excused=0.0)  # They are in the scale of the old one.
        ledgers.append(losses.with_forced(ledger, kind, settings, outcome, state.t, h, share))
        members.append(kind.settled(outcome.y, 0))
        lost.append(outcome.truncation_error)
    state = state._replace(
        y=tuple(members), ledgers=tuple(ledgers), scale=Scale(), unrecorded=tuple(lost)
    )
    return losses.warned(stepper.kinds, settings, state)


def with_f_read_anew(stepper: Stepper) -> State:
    state = stepper.state
    stepper.f.reset()
    stepper.worked(partial(stepper.settings.method.prepare, stepper.f, state.t, state.y))
    return state.unsettled()
