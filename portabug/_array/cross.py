"""The public face of cross approximation."""

from functools import partial
from typing import Any

from portabug._algebra.reading import PLAIN, current_reading
from portabug._algebra.traced import untraced
from portabug._array.matrices import LowRank, as_matrix, from_term
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError, RankWarning, warn
from portabug._foundations.types import default_rtol
from portabug._sampling.cross import approximated
from portabug._sampling.reading import Sampling
from portabug.backend._devices import on_own_device
from portabug.backend._work import within

_DEFAULT_MAX_RANK = 256


@on_own_device
def cross(
    expr: Any, rtol: float | None = None, *, max_rank: int | None = None, seed: int = 0
) -> LowRank:
    """A `LowRank` close to an expression, from a few of its rows and columns.

    The cost is linear in n + m. The samples include every kind of row and column that the
    operands have, and grow until the formula leaves no room for a feature between them. A term that
    cannot be vouched for in that way, such as one with a threshold, is checked against all entries.
    A run samples the terms of `f` by itself, and needs no `cross`.

    Parameters
    ----------
    expr : Expression or array
    rtol : float, default 1e-6, or 1e-4 in single precision
        The relative error to aim at, in the Frobenius norm.
    max_rank : int, default 256
    seed : int, default 0
        It chooses the lines on which the result is checked.

    Returns
    -------
    LowRank

    Warns
    -----
    RankWarning
        If `rtol` is not reached, or if a term cannot be vouched for and has more than 2²⁸
        entries, which are too many to read.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50_000)
    >>> Y = pb.cross(np.exp(pb.LowRank.from_factors(x, x)), rtol=1e-8)
    >>> round(float(Y[-1, -1]), 5)
    2.71828
    """
    matrix, seed = as_matrix("expr", expr), checks.integer("seed", seed, minimum=0)
    rtol = default_rtol(matrix.dtype) if rtol is None else checks.positive("rtol", rtol)
    limit = _DEFAULT_MAX_RANK if max_rank is None else checks.integer("max_rank", max_rank)
    limit = min(limit, *matrix.shape)
    if not isinstance(reading := current_reading(), Sampling):
        reading = Sampling({}, 1, "")
    reading.cross_rtol = max(reading.cross_rtol, rtol)
    place = reading.records, reading.step, reading.next_key(), seed
    work = partial(PLAIN.during, partial(approximated, untraced(matrix), rtol, limit, *place))
    try:
        term, error, is_vouched = within(matrix.backend, matrix.backend.stepping(), work)
    except NonFiniteError:
        # Still a NonFiniteError, so that inside a run it becomes an IntegrationError.
        raise NonFiniteError("expr holds NaN or inf") from None
    Y = from_term(matrix.backend, term)
    if error > 1.001 * rtol:
        warn(
            f"cross reached a relative error of about {error:.1e} at rank {Y.rank}, not "
            f"rtol={rtol:g}: raise max_rank or rtol",
            RankWarning,
        )
    elif not is_vouched:
        warn(
            "expr has a threshold, very narrow features or a function that portabug does not know, "
            "and cross may have missed some: leave cross out, so that every entry is read, or "
            "write the term with NumPy's smooth functions",
            RankWarning,
        )
    return Y
