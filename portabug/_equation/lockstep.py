"""Taking the stages of a method on all members of a system at once.

A step is written for one member, as a generator. Where it needs the other members, it yields its
own stage and waits until they have reached theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeAlias, TypeVar

from portabug._equation.equation import SystemCall
from portabug._state.kind import Members
from portabug._state.outcome import Member

T = TypeVar("T")
Stages: TypeAlias = Generator[Member, list[Members], T]
# From a time and all members to the slope of one.
OwnCall: TypeAlias = Callable[[float, Members], Any]


def with_others(stage: Member) -> Stages[Members]:
    """The stage of all members."""
    # It comes in a list that is emptied, so that nothing keeps its factors once they are used.
    return (yield stage).pop()


def in_lockstep(steps: Iterable[Stages[T]]) -> tuple[T, ...]:
    running = list(steps)
    results: list[T] = []
    answers: list[Any] = [None] * len(running)
    while not results:
        stages = []
        for step, answer in zip(running, answers, strict=True):
            try:
                stages.append(step.send(answer))
            except StopIteration as finished:
                results.append(finished.value)
        together = tuple(stages)
        answers = [[together] for _ in running]
    return tuple(results)


class Shared:
    """A function of all members, whose result each of `takers` takes its own part of."""

    def __init__(self, call: SystemCall, takers: Iterable[int]) -> None:
        self._call, self._takers = call, list(takers)
        # By time and id. Each entry holds its state, so that the id is not given to another.
        self._untaken: dict[tuple[float, int], tuple[Members, dict[int, Any]]] = {}

    def __call__(self, index: int, t: float, Y: Members) -> Any:
        if len(self._takers) == 1:
            return self._call(t, Y)[index]
        key = t, id(Y)
        _, parts = self._untaken.pop(key, (Y, {}))
        if index not in parts:
            F = self._call(t, Y)
            parts = {i: F[i] for i in self._takers}
        own = parts.pop(index)
        if parts:
            self._untaken[key] = Y, parts
        return own
