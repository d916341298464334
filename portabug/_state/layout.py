"""Between the containers in which a user holds a system, and the tuple of its members."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from portabug._state.kind import AnyKind, Members, Slopes, kind_of


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) and not scipy.sparse.issparse(value)  # DOK is a dict.


def _is_row(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(np.isscalar(entry) or getattr(entry, "ndim", None) == 0 for entry in value)
    return isinstance(value, range) or getattr(value, "ndim", None) == 1


def is_system(value: Any) -> bool:
    """A tuple of equally long rows of numbers is one matrix, as a list of them is."""
    if _is_mapping(value):
        return True
    if not (isinstance(value, tuple) and value):
        return False
    if not all(map(_is_row, value)):
        return True
    return len({row.shape[0] if hasattr(row, "shape") else len(row) for row in value}) > 1


def _holds_low_rank(value: Any) -> bool:
    return isinstance(value, tuple | list) and any(kind_of(item).has_rank for item in value)


class Container(NamedTuple):
    """A tuple, a named tuple or a dict with certain keys. None stands for a single matrix."""

    type: Any = None
    keys: tuple[Any, ...] = (0,)

    @staticmethod
    def of(value: Any) -> Container:
        if _is_mapping(value):
            return Container(dict, tuple(value))
        if is_system(value):
            holder = type(value) if hasattr(value, "_make") else tuple
            return Container(holder, tuple(range(len(value))))
        return Container()

    def label(self, index: int, name: str = "y0") -> str:
        """How a user would write a member of `name`."""
        if hasattr(self.type, "_fields"):
            return f"{name}.{self.type._fields[index]}"
        return name if self.type is None else f"{name}[{self.keys[index]!r}]"

    def packed(self, values: Sequence[Any]) -> Any:
        if self.type is dict:
            return dict(zip(self.keys, values, strict=True))
        return getattr(self.type, "_make", tuple)(values)

    def unpacked(self, name: str, value: Any) -> list[Any]:
        """What the function `name` has returned, by member."""
        if value is None:
            raise TypeError(f"{name} returned None (is its return statement missing?)")
        if not isinstance(value, Mapping if self.type is dict else tuple | list):
            labels = ", ".join(map(self.label, range(len(self.keys))))
            raise TypeError(
                f"{name} must return a {'dict' if self.type is dict else 'tuple'} with a value "
                f"for each of {labels}, but it returned a {type(value).__name__}"
            )
        found = value if isinstance(value, Mapping) else dict(enumerate(value))
        for i, key in enumerate(self.keys):
            if found.get(key) is None:
                raise ValueError(f"the result of {name} is missing the member {self.label(i)}")
        if len(found) > len(self.keys):
            extra = next(key for key in found if key not in self.keys)
            raise ValueError(f"{name} returned a member {extra!r} that y0 does not have")
        return [found[key] for key in self.keys]

    def options(self, name: str, value: Any) -> list[Any] | None:
        """An argument by member, with None where it is left out. None if it is one for all."""
        if self.type is None:
            return None
        if _is_mapping(value):
            keys = getattr(self.type, "_fields", self.keys)
            if unknown := [key for key in value if key not in keys]:
                raise ValueError(f"{name} has a member {unknown[0]!r} that y0 does not have")
            return [value.get(key) for key in keys]
        if not isinstance(value, tuple | list):
            return None
        if self.type is dict:
            raise TypeError(f"{name} must be one value, or a dict with keys of y0, got {value!r}")
        if len(value) != len(self.keys):
            raise ValueError(
                f"{name} must be one value, or one for each of the {len(self.keys)} members of "
                f"y0, but it has {len(value)}"
            )
        return list(value)


class Layout(NamedTuple):
    container: Container
    kinds: tuple[AnyKind, ...]

    @staticmethod
    def of(name: str, value: Any) -> tuple[Layout, tuple[Any, ...]]:
        """Also each member as a start."""
        container = Container.of(value)
        if container.type is None and isinstance(value, list) and _holds_low_rank(value):
            raise TypeError(f"{name} must be a tuple or a dict to be a system, not a list")
        if not container.keys:
            raise ValueError(f"{name} must have at least one member")
        found, in_system = [], container.type is not None
        for i, key in enumerate(container.keys):
            label, item = container.label(i, name), value[key] if in_system else value
            if in_system and (_is_mapping(item) or _holds_low_rank(item)):
                raise TypeError(f"{label} must be a LowRank, an array or a number, not a system")
            found.append(kind_of(item, in_system).of(label, item))
        kinds, starts = zip(*found, strict=True)
        return Layout(container, kinds), starts

    def starts_like(self, name: str, value: Any) -> list[tuple[str, Any]]:
        """The label and the start of each member of a value that must fit this layout."""
        own, items = self.container, [value]
        if self.is_system:
            is_right_type = (
                _is_mapping(value) if own.type is dict else isinstance(value, tuple | list)
            )
            if not is_right_type:
                wanted = "dict" if own.type is dict else "tuple"
                raise TypeError(f"{name} must be a {wanted} like y0, got a {type(value).__name__}")
            found = dict(value if own.type is dict else enumerate(value))
            if found.keys() != set(own.keys):
                raise ValueError(f"{name} has the members {[*found]}, but y0 has {[*own.keys]}")
            items = [found[key] for key in own.keys]
        elif is_system(value):
            raise TypeError(f"{name} must be one matrix like y0, got a {type(value).__name__}")
        starts = []
        for i, (kind, item) in enumerate(zip(self.kinds, items, strict=True)):
            other, X = kind.of(label := own.label(i, name), item)
            if tuple(other.shape) != tuple(kind.shape):
                raise ValueError(
                    f"{label} has shape {tuple(other.shape)}, but {kind.label} has {kind.shape}"
                )
            starts.append((label, X))
        return starts

    @property
    def is_system(self) -> bool:
        return self.container.type is not None

    def given(self, Y: Members) -> Any:
        """The members as the user holds them."""
        if self.container.type is None:
            return self.kinds[0].given(Y[0])
        return self.container.packed([kind.given(X) for kind, X in zip(self.kinds, Y, strict=True)])

    def presented(self, Y: Members, like: Members | None = None) -> Members:
        """As outputs. A real start of a complex run is given the dtypes of a later state."""
        members = zip(self.kinds, Y, like or Y, strict=True)
        return tuple(kind.presented(X, Z.dtype) for kind, X, Z in members)

    def jittered(self, Y: Members, seed: int = 0) -> Members:
        return tuple(kind.jittered(X, seed) for kind, X in zip(self.kinds, Y, strict=True))

    def slopes(
        self, name: str, value: Any, Y: Members, sampled: Callable[[int, Any], Any] = lambda _, F: F
    ) -> Slopes:
        """What the function `name` has returned at Y. `sampled` is told each member's number."""
        if self.container.type is None:
            return (self.kinds[0].slope(value, Y[0], name, partial(sampled, 0)),)
        items = self.container.unpacked(name, value)
        return tuple(
            kind.slope(items[i], Y[i], name, partial(sampled, i))
            for i, kind in enumerate(self.kinds)
        )
