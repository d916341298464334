"""The projected Runge–Kutta methods of Kieri and Vandereycken."""

from dataclasses import replace

from portabug._array.matrices import LowRank
from portabug._kinds.matrix.frame import MatrixFrame, MatrixRule
from portabug._methods.comparison.base import ForOneMatrix, Function
from portabug._methods.comparison.tangent import Widened, stage_tangent, widened
from portabug._methods.tableau import Tableau, as_tableau, describe, stages_of
from portabug._state.outcome import Outcome
from portabug.backend import small


class PRK(ForOneMatrix):
    """Projected Runge–Kutta: each slope is projected on its own stage's tangent space.

    It sees nothing of F outside that space, and so is less accurate than `RKBUG` where that part
    matters.

    Parameters
    ----------
    tableau : Tableau or str, default "rk4"
        As in `RKBUG`.

    Examples
    --------
    >>> Y = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=pb.PRK("heun"), dt=0.01).final
    >>> round(float(Y[0, 0]), 4)
    0.3679
    """

    def __init__(self, tableau: str | Tableau = "rk4") -> None:
        self.tableau = as_tableau("tableau", tableau)
        self.order = self.tableau.order

    def _step(self, f: Function, t: float, Y: LowRank, h: float, rule: MatrixRule) -> Outcome:
        stages = stages_of(self.tableau)
        Y, neglected, missed = Widened(Y) if not rule.is_probing else widened(f, t, Y, h, rule)
        frame = MatrixFrame(Y, h, replace(rule, is_probing=False), len(stages))
        point, slopes, tangents = frame.start, [], []
        for c, weights in stages:
            slopes.append(frame.absorb(f(t + c * h, frame.member(point)), point))
            tangents.append(stage_tangent(frame.projected(slopes[-1]), point, frame.start, rule))
            S = frame.origin
            for weight, tangent in zip(weights, tangents, strict=True):
                S = S + h * weight * small.padded(tangent, *S.shape)
            point = frame.truncate(S)
        if not rule.is_probing:
            neglected = small.norm(frame.origin + frame.increment(weights, slopes) - S)
        outcome = frame.outcome(point, slopes[0])
        return outcome._replace(truncation_error=point.dropped + neglected, missed=missed)

    def __repr__(self) -> str:
        return f"PRK({describe(self.tableau)})"
