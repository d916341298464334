"""Parts from which a stored record is spelled out, name by name. What is read is checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Field(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]
    #: The attribute that holds it, if that is not called as it is stored.
    attribute: str | None = None


def typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"it has a {type(value).__name__} in the wrong place")
    return value


def plain(kind: Any, convert: Callable[[Any], Any] = lambda value: value) -> Field:
    return Field(lambda value: value, lambda stored: convert(typed(stored, kind)))


def each(field: Field) -> Field:
    """A tuple, which is a list in the store."""
    return Field(
        lambda values: list(map(field.write, values)),
        lambda stored: tuple(map(field.read, typed(stored, list))),
    )


def record(kind: Callable[..., Any], /, **fields: Field) -> Field:
    """A dict in the store, whose keys are the names given here."""

    def write(value: Any) -> dict[str, Any]:
        return {name: x.write(getattr(value, x.attribute or name)) for name, x in fields.items()}

    def read(stored: Any) -> Any:
        typed(stored, dict)
        return kind(**{x.attribute or name: x.read(stored[name]) for name, x in fields.items()})

    return Field(write, read)


REAL, COUNT = plain(numbers.Real, float), plain(numbers.Integral, int)
FLAG = plain(bool | np.bool_, bool)
