"""Which frame a matrix's step takes place in."""

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._kinds.frame import frame_for
from portabug._kinds.matrix.frame import MatrixFrame, has_short_bases
from portabug._kinds.matrix.hermitian_frame import HermitianFrame
from portabug._kinds.matrix.rule import MatrixRule
from portabug._kinds.matrix.short_frame import ShortFrame


def matrix_frame(
    Y: LowRank, h: float, rule: MatrixRule, extensions: int, first: LazySum | None = None
) -> MatrixFrame:
    plain = ShortFrame if has_short_bases(Y) else MatrixFrame
    return (plain if rule.structure is None else HermitianFrame)(Y, h, rule, extensions, first)


frame_for.register(LowRank, matrix_frame)
