"""All that control, driver and storage know of a member of the state.

A state is a tuple of members, and a single matrix is a tuple of one. Each has a `Kind`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

from portabug._foundations.types import DType, Small, Tall, default_rtol
from portabug._state.curve import Curve
from portabug._state.outcome import Member, Outcome, Removal
from portabug._state.truncation import RankPolicy, Truncation
from portabug.backend import Backend
from portabug.operators._conjugates import Conjugates


class Slope(Protocol):
    """A value of f for one member."""

    def norm(self) -> float: ...

    def plus(self, other: Self) -> Self: ...

    def scaled(self, factor: float) -> Self: ...


Members: TypeAlias = tuple[Member, ...]
Slopes: TypeAlias = tuple[Slope, ...]
M = TypeVar("M", bound=Member)
F = TypeVar("F", bound=Slope)


class Request(NamedTuple):
    """The arguments of a run that are for a kind to check, and what they depend on."""

    rank: Any
    conserve: Any
    structure: Any
    backend: Backend
    seed: int
    order: int
    dt: float | None
    #: The dtype of the least precise member, whose roundoff reaches the others through f.
    lowest: DType


class Call(NamedTuple):
    """A call of a part of f that has just returned."""

    name: str
    t: float
    #: The member's slope at a state with other roundoff.
    again: Callable[[], Any]
    #: The absolute and the relative error that sampling may have caused.
    leeway: tuple[float, float]
    conjugates: Conjugates


class Nudge(NamedTuple):
    """A member that has been moved a little, by what distance, and its own speed that way."""

    y: Member
    distance: float
    speed: float


class Guard(Protocol):
    """The checks that f keeps a member's structure. Each raises if it does not."""

    @property
    def name(self) -> str: ...

    def conjugates(self, Y: Any) -> Iterable[tuple[Tall, Tall]]:
        """The tall arrays of a member that are each other's conjugates."""

    def checked(self, F: Any, Y: Any, call: Call) -> Slope:
        """The result of each call, in the form that costs a step least."""

    def examine(
        self, f: Callable[[int | None], Any], Y: Any, t: float, h: float, removal: Removal | None
    ) -> None:
        """After a step that has removed something. `f(seed)` is the slope at Y, jittered or not.

        The `removal` is given if the errors of the steps do not explain the total.
        """


class Arrays(Protocol):
    """Those of a store, by name."""

    backend: Backend

    def tall(self, name: str, conjugated: bool) -> Tall: ...

    def whole(self, name: str) -> Small: ...


@dataclass(frozen=True, eq=False)
class Kind(ABC, Generic[M, F]):
    """A member whose values are an M and whose slopes are an F, and what a run asks of it."""

    member: ClassVar[type]
    has_rank: ClassVar[bool] = True
    #: The name of its values in a store. Without one, they are stored as the user holds them.
    tag: ClassVar[str | None] = None

    #: The member as a user would write it, such as y0['field'].
    label: str
    shape: tuple[int, ...]
    _: KW_ONLY
    #: Where its start is, if that has a say in where the run takes place.
    backend: Backend | None = None
    rtol: float = 0.0
    atol: float = 0.0
    policy: RankPolicy = RankPolicy(Truncation(0, 0))  # noqa: RUF009
    guard: Guard | None = None

    # From the user's value to the first state

    @staticmethod
    @abstractmethod
    def claims(value: Any, in_system: bool) -> bool: ...

    @classmethod
    @abstractmethod
    def of(cls, label: str, value: Any) -> tuple[Self, Any]:
        """Also the value as a start, which has a `dtype`. An M stays as it is."""

    @abstractmethod
    def configured(self, X: Any, request: Request) -> tuple[Self, Any]:
        """With the `policy` and `guard` that are asked for, and the start on the run's backend."""

    @abstractmethod
    def start(self, X: Any, rule: Truncation) -> Outcome: ...

    def restart(self, X: Any, like: M, rule: Truncation, label: str) -> Outcome:
        """The same for a value, known as `label`, that takes the place of a state of the run."""
        return self.start(X, rule)

    # Calling f

    def given(self, Y: M) -> Any:
        """As the user holds it."""
        return Y

    @abstractmethod
    def slope(self, value: Any, Y: M, name: str, sampled: Callable[[Any], Any]) -> F:
        """What the function `name` has returned at Y, checked. `sampled` is for lazy terms."""

    # Measuring and perturbing

    @abstractmethod
    def as_slope(self, Y: M) -> F: ...

    def rank(self, Y: M) -> int:
        return 0

    @abstractmethod
    def sketch(self, slope: F, by_terms: bool = False) -> Small:
        """Numbers that are linear in a slope and have about its norm. The first axis has length 1.

        With `by_terms`, it may have an entry for each summand.
        """

    @abstractmethod
    def jittered(self, Y: M, seed: int = 0) -> M:
        """The same with other roundoff."""

    def nudged(self, Y: M, slope: Callable[[], F], h: float) -> Iterable[Nudge]:
        """Y, moved where its rank may make it err."""
        return ()

    # Accepting and storing a result

    def settled(self, Y: M, steps: int) -> M:
        """The state after so many steps, computed if it is lazy."""
        return Y

    def presented(self, Y: M, dtype: DType | None = None) -> M:
        """As an output, and in another dtype if that is given."""
        return Y

    @abstractmethod
    def fingerprint(self, slope: F) -> Small:
        """A few projections of each summand, which are the same in every run and release."""

    def fingerprints(self, Y: M) -> dict[str, Small]:
        """Those of the start and of other large arguments, by the names that messages use."""
        return {self.label: self.fingerprint(self.as_slope(Y)).sum(axis=0)}

    @staticmethod
    def encode(value: Any, write: Callable[[Any], str]) -> dict[str, Any] | None:
        """JSON with the names that `write` gives to arrays. None for a value of another kind."""
        return None

    @staticmethod
    def decode(node: dict[str, Any], arrays: Arrays) -> Any:
        raise NotImplementedError

    def curve(self, fields: dict[str, Any], count: int) -> Curve:
        """From `Curve.fields`, for so many nodes."""
        raise NotImplementedError

    # What follows from the above

    @property
    def suffix(self) -> str:
        """What a message adds to the name of an argument."""
        return suffix_for(self.label)

    def tolerance(self, norm: float) -> float:
        return self.atol + self.rtol * norm

    def tolerance_or_default(self, norm: float, dtype: DType) -> float:
        """For checks that also apply to a run without a tolerance."""
        return self.tolerance(norm) or default_rtol(dtype) * norm

    def change(self, Y: M, value: F) -> F:
        """`value` − Y."""
        return value.plus(self.as_slope(Y).scaled(-1.0))

    def distance(self, Y: M, Z: M) -> float:
        return self.change(Y, self.as_slope(Z)).norm()


# Each takes its own members and slopes, which a type checker cannot follow through a tuple.
AnyKind: TypeAlias = Kind[Any, Any]
#: The last that claims a value takes it.
KINDS: list[type[AnyKind]] = []


def kind_of(value: Any, in_system: bool = True) -> type[AnyKind]:
    return next(kind for kind in reversed(KINDS) if kind.claims(value, in_system))


def is_member(value: Any) -> bool:
    return isinstance(value, tuple(kind.member for kind in KINDS))


def suffix_for(label: str) -> str:
    return "" if label == "y0" else f" of {label}"


def wrong_shape(name: str, label: str, found: Any, wanted: Any) -> ValueError:
    member = "" if label == "y0" else f" for the member {label}"
    return ValueError(
        f"{name} returned shape {tuple(found)}{member}, but {label} has shape {wanted}"
    )


def replaced(Y: Members, index: int, member: Member) -> Members:
    return *Y[:index], member, *Y[index + 1 :]
