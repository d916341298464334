"""Choosing the frame for a member's step."""

from typing import Any, TypeAlias

from portabug._array.matrices import LowRank
from portabug._kinds.array import PlainFrame
from portabug._kinds.matrix.frame import Frame, has_short_bases
from portabug._kinds.matrix.hermitian_frame import HermitianFrame
from portabug._kinds.matrix.short_frame import ShortFrame
from portabug._state.members import Member, Plain
from portabug._state.truncation import Truncation

# A `Frame` or a `PlainFrame`. Each takes its own kinds of points and slopes.
AnyFrame: TypeAlias = Any


def frame_for(
    Y: Member, h: float, rule: Truncation, extensions: int, first: Any = None
) -> AnyFrame:
    """The arguments are those of `Frame`."""
    if isinstance(Y, Plain):
        return PlainFrame(Y, h, rule)
    return matrix_frame(Y, h, rule, extensions, first)


def matrix_frame(
    Y: LowRank, h: float, rule: Truncation, extensions: int, first: Any = None
) -> Frame:
    plain = ShortFrame if has_short_bases(Y) else Frame
    return (plain if rule.structure is None else HermitianFrame)(Y, h, rule, extensions, first)
