"""How accurately the implicit equations of a step must be solved, and can be."""

from __future__ import annotations

import math

from portabug._foundations.types import Small, epsilon
from portabug._stepping.frame import Frame
from portabug._stepping.truncation import NEGLIGIBLE
from portabug.backend import small

# A solve may err by these shares of what the step may truncate, and of what a rank limit takes.
_SHARE_OF_TRUNCATION, _SHARE_OF_FORCED = 0.5, 0.1
# The relative error in a run without a tolerance: while the bases are narrow, and after that.
_WITHOUT_TOLERANCE = 1e-11, 1e-7
# In units of the machine epsilon: the least error that is asked for, and that of a product.
_FINEST, _ROUNDOFF = 2000, 64
# From these γ·‖A‖ on, roundoff can spoil a conservation law, and the slow modes of any run.
_STIFF, _VERY_STIFF = 10.0, 1e3
_FELT_ROUNDOFF = 1e-9


def allowed_error(frame: Frame, size: float, S: Small | None = None) -> float:
    """For a solution of this norm. `S` is an approximation of it, if there is one."""
    rule, eps = frame.rule, epsilon(frame.left.dtype)
    relative = min(_FINEST * eps, max(_ROUNDOFF * eps / 8, 1e-12))
    if rule.probe is None and rule.is_fixed:
        is_wide = min(frame.left.width, frame.right.width) > 3 * rule.max_rank + 8
        relative = max(relative, _WITHOUT_TOLERANCE[is_wide])
    allowed = max(_SHARE_OF_TRUNCATION * rule.tolerance(size), relative * size)
    if S is None or min(S.shape) <= rule.max_rank + rule.conserved:
        return allowed
    forced = small.norm(small.svd(S[:, rule.conserved :])[1][rule.max_rank :])
    return max(allowed, _SHARE_OF_FORCED * forced)


def attainable_error(frame: Frame, stiffness: float) -> float:
    """The relative error in the energy norm that rounding a solution may cause."""
    return _ROUNDOFF * epsilon(frame.left.dtype) * math.sqrt(1 + stiffness)


def extreme_stiffness(frame: Frame) -> float:
    """The γ·‖A‖ whose roundoff would show in the slow modes."""
    rule, size = frame.rule, small.norm(frame.origin) or 1.0
    if rule.conserved:
        return _STIFF
    allowed = _FELT_ROUNDOFF if rule.probe is None else NEGLIGIBLE * rule.tolerance(size) / size
    return max(_VERY_STIFF, min(allowed, _FELT_ROUNDOFF) / epsilon(frame.left.dtype))
