"""The kinds of member, and the frames in which their steps take place."""

from portabug._kinds.array import ArrayKind
from portabug._kinds.matrix.kind import MatrixKind
from portabug._state.kind import KINDS

KINDS.extend([ArrayKind, MatrixKind])
