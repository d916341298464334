"""The midpoint BUG integrator of Ceruti, Einkemmer, Kusch and Lubich."""

import numpy as np

from portabug._array.matrices import LowRank
from portabug._kinds.matrix.coordinates import Point
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule
from portabug._methods.comparison.base import ForOneMatrix, Function
from portabug._state.outcome import Outcome


class MidpointBUG(ForOneMatrix):
    """The first variant of midpoint BUG, of order 2, with explicit substeps.

    Unlike `RKBUG("midpoint")` it does not truncate at the half step, so its bases grow to 4r.

    Examples
    --------
    >>> Y = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=pb.MidpointBUG(), dt=0.01).final
    >>> round(float(Y[0, 0]), 4)
    0.3679
    """

    order = 2

    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Outcome:
        frame = MatrixFrame(Y, h, rule, 3)
        first = frame.absorb(f(t, Y), frame.start)
        S = frame.origin + frame.increment([0.5], [first])
        half = Point(np.eye(S.shape[0]), S, np.eye(S.shape[1]))
        middle = frame.absorb(f(t + h / 2, frame.member(half)), half)
        point = frame.truncate(frame.origin + frame.increment([1.0], [middle]))
        return frame.outcome(point, first)

    def __repr__(self) -> str:
        return "MidpointBUG()"
