"""Making sure that each value of f is Hermitian where the state is."""

from __future__ import annotations

import math
from collections.abc import Callable

from portabug._algebra.hermitian import sampled, with_shared_factors
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.twins import Twins
from portabug._array.matrices import LowRank, term_of
from portabug._driver.demands import Demands
from portabug._sampling.sample import Accuracy
from portabug._stepping.probe import DIRECTIONS
from portabug._stepping.structure import slack
from portabug.backend import small

# An asymmetry up to this many times the roundoff of f, or its sampling error, is just that.
_MARGIN = 30


def checked_hermitian(
    F: LazySum,
    Y: LowRank,
    twins: Twins,
    demands: Demands,
    name: str,
    t: float,
    again: Callable[[], LazySum],
    leeway: Accuracy,
) -> LazySum:
    """F, in the form that costs a step least. `again` gives it for a state with other roundoff."""
    assert demands.probe is not None
    assert demands.structure is not None
    directions = demands.probe.right_directions
    seen = sampled(F, directions, twins)
    if not math.isfinite(seen.scale):
        return F  # The step reports it.
    gap = small.norm(seen.asymmetry)
    # A stiff operator or an inverse has far more roundoff than the size of its result suggests.
    by_sampling = max(DIRECTIONS * leeway.absolute, leeway.relative * seen.scale)
    explained = slack(Y.dtype) * seen.scale + _MARGIN * by_sampling
    if gap > explained and not gap <= _MARGIN * small.norm(
        seen.asymmetry - sampled(again(), directions).asymmetry
    ):
        whole = "" if name == "f" else f" The parts of f, such as {name}, must each be Hermitian."
        raise ValueError(
            f"structure={demands.structure.name!r}{demands.suffix} needs a Hermitian X', but at "
            f"t = {t:g} the result of {name} is not Hermitian, by about {gap / seen.scale:.0e} of "
            f"the size of its terms. Look for a missing adjoint or conjugate.{whole} If that is an "
            "error of approximation, return (F + F.H) / 2"
        )
    return F if F.is_traced else with_shared_factors(F, seen, term_of(Y).left)
