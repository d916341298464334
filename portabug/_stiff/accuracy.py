"""How accurate a solve has to be, and how accurate it can be."""

from __future__ import annotations

import math

from portabug._foundations.types import Small, epsilon
from portabug._kinds.matrix.frame import MatrixFrame
from portabug._state.truncation import NEGLIGIBLE
from portabug.backend import small

# A solve may err by these shares of what the step may truncate, and of what a rank limit takes.
# The third holds once the part that the limit keeps has settled.
_SHARE_OF_TRUNCATION, _SHARE_OF_FORCED, _BESIDE_FORCED = 0.5, 0.1, 2.0
# The relative error in a run without a tolerance: while the bases are narrow, and after that.
_WITHOUT_TOLERANCE = 1e-11, 1e-7
# In units of the machine epsilon: the least error that is asked for, and that of a product.
_FINEST, _PRODUCT_ROUNDOFF = 2000, 64
# From these γ·‖A‖ on, roundoff can spoil a conservation law, and the slow modes of any run.
_STIFF, _VERY_STIFF = 10.0, 1e3
_FELT_ROUNDOFF = 1e-9
# A solve that has gained nothing in so many rounds blames roundoff, for up to this relative error.
_STUCK_FOR_GOOD, _WORST_ROUNDOFF = 3, 1e-3


def allowed_error(frame: MatrixFrame, size: float, S: Small | None = None) -> float:
    """For a solution of this norm. `S` is an approximation of it, if there is one."""
    rule, eps = frame.rule, epsilon(frame.left.dtype)
    relative = min(_FINEST * eps, max(_PRODUCT_ROUNDOFF * eps / 8, 1e-12))
    if not rule.is_probing and rule.is_fixed:
        is_wide = min(frame.left.width, frame.right.width) > 3 * rule.max_rank + 8
        relative = max(relative, _WITHOUT_TOLERANCE[is_wide])
    allowed = max(_SHARE_OF_TRUNCATION * rule.tolerance(size), relative * size)
    if S is None or min(S.shape) <= rule.max_rank + rule.conserved:
        return allowed
    forced = small.norm(small.svd(S[:, rule.conserved :])[1][rule.max_rank :])
    return max(allowed, _SHARE_OF_FORCED * forced)


def beyond_the_rank(frame: MatrixFrame, before: Small | None, S: Small) -> float:
    """The error that a limit on the rank would leave anyway, once what it keeps is settled."""
    rank = frame.rule.max_rank + frame.rule.conserved
    if before is None or min(before.shape) <= rank or before.shape == S.shape:
        return 0.0
    kept, earlier = (frame.coordinates(frame.point(X, rank)) for X in (S, before))
    forced = small.norm(frame.widened(S) - kept)
    return _BESIDE_FORCED * forced if small.norm(kept - earlier) <= forced else 0.0


def extreme_stiffness(frame: MatrixFrame) -> float:
    """The γ·‖A‖ whose roundoff would show in the slow modes."""
    rule, size = frame.rule, small.norm(frame.origin) or 1.0
    if rule.conserved:
        return _STIFF
    allowed = _FELT_ROUNDOFF if not rule.is_probing else NEGLIGIBLE * rule.tolerance(size) / size
    return max(_VERY_STIFF, min(allowed, _FELT_ROUNDOFF) / epsilon(frame.left.dtype))


class Roundoff:
    """In the solve of an equation with this γ·‖L‖, and a load of this norm."""

    def __init__(self, frame: MatrixFrame, stiffness: float, load: float) -> None:
        self._eps, self._stiffness, self._load = epsilon(frame.left.dtype), stiffness, load
        #: The relative error in the energy norm that rounding a solution may cause.
        self.relative = _PRODUCT_ROUNDOFF * self._eps * math.sqrt(1 + stiffness)

    def of_load(self, least_damping: float) -> float:
        """A load that balances a stiff term has roundoff in the slow modes too."""
        return self._eps * self._load * least_damping

    def excuses(self, stuck: int, size: float, least_damping: float) -> float:
        """The error that is let pass after so many rounds without gain."""
        relative = self.relative
        if stuck >= _STUCK_FOR_GOOD:  # Products that cancel leave all their roundoff in slow modes.
            worst = _PRODUCT_ROUNDOFF * self._eps * self._stiffness
            relative = max(relative, min(worst, _WORST_ROUNDOFF))
        return bool(stuck) * max(relative * size, _PRODUCT_ROUNDOFF * self.of_load(least_damping))
