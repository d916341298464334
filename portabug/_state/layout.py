"""Between the containers in which a user holds a system, and the tuple of its members."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from portabug._array.matrices import Expression
from portabug._foundations.types import DType
from portabug._state.members import Members, Plain
from portabug.backend import Backend, _registry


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


def is_matrix_member(value: Any) -> bool:
    return isinstance(value, Expression) or scipy.sparse.issparse(value)


class Container(NamedTuple):
    """A tuple, a named tuple or a dict with certain keys. None stands for a single matrix."""

    kind: Any = None
    keys: tuple[Any, ...] = (0,)

    @staticmethod
    def of(value: Any) -> Container:
        if _is_mapping(value):
            return Container(dict, tuple(value))
        if is_system(value):
            kind = type(value) if hasattr(value, "_make") else tuple
            return Container(kind, tuple(range(len(value))))
        return Container()

    def label(self, index: int, name: str = "y0") -> str:
        """How a user would write a member of `name`."""
        if hasattr(self.kind, "_fields"):
            return f"{name}.{self.kind._fields[index]}"
        return name if self.kind is None else f"{name}[{self.keys[index]!r}]"

    def packed(self, values: Sequence[Any]) -> Any:
        if self.kind is None:
            return values[0]
        if self.kind is dict:
            return dict(zip(self.keys, values, strict=True))
        return getattr(self.kind, "_make", tuple)(values)

    def unpacked(self, name: str, value: Any) -> list[Any]:
        """What the function `name` has returned, by member."""
        if self.kind is None:
            return [value]
        if value is None:
            raise TypeError(f"{name} returned None (is its return statement missing?)")
        if not isinstance(value, Mapping if self.kind is dict else tuple | list):
            labels = ", ".join(map(self.label, range(len(self.keys))))
            raise TypeError(
                f"{name} must return a {'dict' if self.kind is dict else 'tuple'} with a value "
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
        if self.kind is None:
            return None
        if _is_mapping(value):
            keys = getattr(self.kind, "_fields", self.keys)
            if unknown := [key for key in value if key not in keys]:
                raise ValueError(f"{name} has a member {unknown[0]!r} that y0 does not have")
            return [value.get(key) for key in keys]
        if not isinstance(value, tuple | list):
            return None
        if self.kind is dict:
            raise TypeError(f"{name} must be one value, or a dict with keys of y0, got {value!r}")
        if len(value) != len(self.keys):
            raise ValueError(
                f"{name} must be one value, or one for each of the {len(self.keys)} members of "
                f"y0, but it has {len(value)}"
            )
        return list(value)


class Form(NamedTuple):
    """How a user holds an array or a number."""

    shape: tuple[int, ...]
    backend: Backend
    #: What makes a number from an array of one entry, or None for an array.
    number: Callable[[Any], Any] | None

    def given(self, member: Plain) -> Any:
        """A copy, which the user may write to."""
        if self.number is not None:
            return self.number(member.entries)
        return self.backend.offer(self.backend.asarray(member.entries.reshape(self.shape).copy()))


def _python_number(entries: Any) -> Any:
    return entries.item()


def _numpy_number(entries: Any) -> Any:
    return entries[0]


def as_plain(name: str, value: Any, like: DType | None = None) -> tuple[Plain, Form]:
    """An array or a number, in the precision of `like` if that is given."""
    if isinstance(value, Expression):
        value = value.to_dense()
    array = _registry.numeric(
        name, value.toarray() if scipy.sparse.issparse(value) else value, like
    )
    owner = _registry.owner(array)
    number = _python_number if isinstance(value, numbers.Number) else None
    form = Form(
        tuple(array.shape), owner, _numpy_number if isinstance(value, np.generic) else number
    )
    return Plain(np.array(owner.evaluate([array])[0][0]).ravel()), form


class Layout(NamedTuple):
    container: Container = Container()
    #: None for a low-rank member.
    forms: tuple[Form | None, ...] = (None,)

    @staticmethod
    def of(name: str, value: Any) -> tuple[Layout, list[Any]]:
        """Also the members: each matrix as it was given, and a `Plain` for each of the others."""
        container = Container.of(value)
        if container.kind is None:
            if isinstance(value, list) and any(map(is_matrix_member, value)):
                raise TypeError(f"{name} must be a tuple or a dict to be a system, not a list")
            return Layout(), [value]
        if not container.keys:
            raise ValueError(f"{name} must have at least one member")
        members, forms = [], list[Form | None]()
        for i, key in enumerate(container.keys):
            label, item = container.label(i, name), value[key]
            if is_matrix_member(item):
                members.append(item)
                forms.append(None)
                continue
            nested = isinstance(item, tuple | list) and any(map(is_matrix_member, item))
            if nested or _is_mapping(item):
                raise TypeError(f"{label} must be a LowRank, an array or a number, not a system")
            plain, form = as_plain(label, item)
            members.append(plain)
            forms.append(form)
        return Layout(container, tuple(forms)), members

    @property
    def is_system(self) -> bool:
        return self.container.kind is not None

    def given(self, Y: Members) -> Any:
        """The members as the user holds them."""
        if self.container.kind is None:
            return Y[0]
        pairs = zip(Y, self.forms, strict=True)
        return self.container.packed([X if form is None else form.given(X) for X, form in pairs])
