"""The Sylvester equation, for use by itself or within `f`."""

from __future__ import annotations

import math
import threading
from dataclasses import replace
from functools import partial, reduce
from typing import Any, cast

from portabug._algebra import components
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.reading import PLAIN, current_reading
from portabug._algebra.traced import untraced
from portabug._array.matrices import LowRank, as_matrix, expression
from portabug._equation.parts import Semilinear
from portabug._foundations import checks
from portabug._foundations.cache import Recent
from portabug._foundations.errors import NonFiniteError, naming_faults, warn
from portabug._foundations.types import absorbing, default_rtol, epsilon
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.kind import MatrixKind
from portabug._stiff.linear_map import operator_key
from portabug._stiff.linear_terms import terms_of
from portabug._stiff.sylvester import Sylvester
from portabug.backend import Backend, _registry
from portabug.backend._devices import on_own_device
from portabug.backend._work import within
from portabug.operators._base import may_change

_SMALLEST_RTOL = 64  # In units of the machine epsilon.


class _Thread(threading.local):
    def __init__(self) -> None:
        #: A call within f comes again with the same operators.
        self.equations: Recent[Sylvester] = Recent(2)


_thread = _Thread()


@on_own_device
def solve_sylvester(
    A: Any, B: Any, C: Any, *, rtol: float | None = None, backend: str | Backend | None = None
) -> LowRank:
    """The X with A X + X B = C, in low-rank form. It may be called inside `f`.

    With mass matrices, A X F + E X B = C is `solve_sylvester(inverse(E) @ A, B @ inverse(F),
    inverse(E) @ C @ inverse(F))`. The factorisations of the last two equations are kept.

    Parameters
    ----------
    A : Operator or matrix of shape (n, n)
    B : Operator or matrix of shape (m, m)
    C : LowRank, Expression or array of shape (n, m)
    rtol : float, default 1e-6, or 1e-4 in single precision
        The error of X, relative to its Frobenius norm. Inside `f`, keep it below the run's.
    backend : str or Backend, optional
        Where to move `C` first, as in `solve`.

    Returns
    -------
    LowRank

    Raises
    ------
    numpy.linalg.LinAlgError
        If the equation is singular, as Poisson's is with no wall that fixes the value.

    Warns
    -----
    RuntimeWarning
        If roundoff has kept the error above `rtol`.

    Examples
    --------
    >>> pb.solve_sylvester(np.diag([1.0, 3.0]), [[1.0]], [[2.0], [2.0]]).to_dense().round(6)
    array([[1. ],
           [0.5]])
    """
    linear, given = Semilinear(A, B), as_matrix("C", C)
    for name, operator, n in zip("AB", (linear.A, linear.B), given.shape, strict=True):
        if operator is None or operator.shape[0] != n:
            shape = operator and operator.shape
            raise ValueError(
                f"{name} must have shape {(n, n)} for C of shape {given.shape}, got {shape}"
            )
    dtype = reduce(absorbing, (M.dtype for M in (linear.A, linear.B) if M), given.dtype)
    rtol = default_rtol(dtype) if rtol is None else checks.positive("rtol", rtol)
    if not (least := _SMALLEST_RTOL * epsilon(dtype)) <= rtol < 1:
        raise ValueError(f"rtol must be below 1, and at least {least:.1e} for {dtype}, got {rtol}")
    place = given.backend if backend is None else _registry.named(backend)
    load = current_reading().to_roundoff(untraced(given).moved(place)).resolved()
    work = partial(_solved, linear, components.astype(load, dtype), rtol)
    X, error = PLAIN.during(partial(within, place, place.stepping(), work))
    if error > 2 * rtol:
        message = f"roundoff limits solve_sylvester to a relative error of about {error:.0e}"
        warn(f"{message}: loosen rtol, or use double precision", RuntimeWarning)
    return X


def _solved(linear: Semilinear, C: LazySum, rtol: float) -> tuple[LowRank, float]:
    with naming_faults("C"):
        if not math.isfinite(C.norm()):
            raise NonFiniteError
    rule = replace(
        cast(MatrixRule, MatrixKind.of("C", expression(C))[0].policy.whole), is_damped=True
    )
    make = partial(Sylvester, terms_of(linear), rule, C, C.dtype)
    if any(may_change(A) for A in (linear.A, linear.B) if A):
        return make().solved(C, rtol)
    key = C.backend, C.dtype, C.shape, operator_key(linear.A), operator_key(linear.B)
    return _thread.equations.get(key, make).solved(C, rtol)
