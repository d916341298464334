"""Letting both sides of a step share their trips between tall and small data.

A routine is a generator. It yields what it needs from `Backend.evaluate` and is sent the answer.
"""

from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

from portabug._foundations.types import Array, Small
from portabug.backend import Backend

T = TypeVar("T")
Request: TypeAlias = tuple[list[Array], list[Array]]
Routine: TypeAlias = Generator[Request, tuple[list[Small], list[Array]], T]


def together(backend: Backend, *routines: Routine[Any]) -> list[Any]:
    """Run routines side by side, with one trip for each round of requests."""
    if backend.is_host:
        return [_on_host(routine) for routine in routines]
    results: list[Any] = [None] * len(routines)
    answers: dict[int, Any] = dict.fromkeys(range(len(routines)))
    while answers:
        requests: dict[int, Request] = {}
        for i in list(answers):
            try:
                requests[i] = routines[i].send(answers.pop(i))
            except StopIteration as finished:
                results[i] = finished.value
        if requests:
            answers = _answered(backend, requests)
    return results


def _on_host(routine: Routine[T]) -> T:
    """There are no trips to share: each request is its own answer."""
    try:
        request = next(routine)
        while True:
            request = routine.send(request)
    except StopIteration as finished:
        result: T = finished.value
        return result


def _answered(backend: Backend, requests: dict[int, Request]) -> dict[int, Any]:
    smalls, talls = backend.evaluate(
        [small for wanted, _ in requests.values() for small in wanted],
        [tall for _, wanted in requests.values() for tall in wanted],
    )
    answers = {}
    for i, (own_smalls, own_talls) in requests.items():
        answers[i] = smalls[: len(own_smalls)], talls[: len(own_talls)]
        del smalls[: len(own_smalls)], talls[: len(own_talls)]
    return answers


def alongside(routine: Routine[T], smalls: list[Array]) -> Routine[tuple[T, list[Small]]]:
    """The result of a routine that makes a trip, and `smalls`, which are fetched on its first."""
    wanted, talls = next(routine)
    values, talls = yield [*wanted, *smalls], talls
    answer = values[: len(wanted)], talls
    while True:
        try:
            request = routine.send(answer)
        except StopIteration as finished:
            return finished.value, values[len(wanted) :]
        answer = yield request
