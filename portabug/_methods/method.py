"""The base class of all integrators."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from portabug._array.matrices import LowRank


class Method(ABC):
    """An integrator. To make your own, subclass this, set `order` and write `step`.

    Step control, output and checkpoints then come from `solve`. Without `dt`, each step is also
    taken in parts, and the results are extrapolated. So `step` must depend on its arguments alone.

    Attributes
    ----------
    order : int
        The order of convergence.

    Examples
    --------
    >>> class Euler(pb.Method):
    ...     order = 1
    ...
    ...     def step(self, f, t, Y, h, truncate):
    ...         return truncate(Y + h * f(t, Y))
    >>> pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], method=Euler(), dt=0.5).final.to_dense()
    array([[0.25]])
    """

    order: int

    @abstractmethod
    def step(
        self,
        f: Callable[[float, Any], Any],
        t: float,
        Y: LowRank,
        h: float,
        truncate: Callable[[Any], LowRank],
    ) -> Any:
        """Advance Y from t to t + h.

        Parameters
        ----------
        f : callable
            The right-hand side, whose calls are counted and checked. It takes a `LowRank` or an
            expression, and gives an expression. The attributes of the caller's `f` can be read
            from it. A `Semilinear` stays one, whose `g` is always a function.
        t : float
            The time of Y.
        Y : LowRank
            The state, with orthonormal U and V.
        h : float
            The length of the step. It is negative in a backward run.
        truncate : callable
            Turns an expression into a `LowRank` by the run's rule for the rank. All that it drops
            is added up in `stats.truncation_errors`.

        Returns
        -------
        LowRank or Expression
            The state at t + h. It is truncated unless it comes from `truncate`.

        Examples
        --------
        >>> Y = pb.LowRank.from_dense([[1.0]])
        >>> pb.RKBUG("heun").step(lambda t, Y: -Y, 0, Y, 0.5, lambda Z: Z.truncate(1)).to_dense()
        array([[0.625]])
        """

    def __repr__(self) -> str:
        # A checkpoint knows its method by this text, so it must hold no memory address.
        settings = (f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return re.sub(" at 0x[0-9a-fA-F]+", "", f"{type(self).__name__}({', '.join(settings)})")
