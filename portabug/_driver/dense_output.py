"""The solution as a function of time."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from portabug._foundations import checks, notebook
from portabug._foundations.schema import REAL, each, typed
from portabug._state.curve import Piece
from portabug._state.layout import Layout
from portabug._state.time import Instant, time_slack
from portabug.backend import Backend
from portabug.backend._devices import on_own_device

_REALS = each(REAL)


class DenseOutput:
    """The state at any time of a run, as `Solution.sol` gives it.

    Attributes
    ----------
    t_min, t_max : float
        The times that it covers.
    nbytes : int
        The memory that it holds.

    Examples
    --------
    >>> solution = pb.solve(lambda t, Y: -Y, (0, 1), [[1.0]], dense_output=True)
    >>> solution.sol(np.log(2)).to_dense().round(5)
    array([[0.5]])
    """

    def __init__(self, pieces: Sequence[Piece], end: float, final: Any) -> None:
        self._pieces, self._end, self._final = tuple(pieces), end, final
        self.t_min, self.t_max = sorted((pieces[0].start.t if pieces else end, end))

    @property
    def nbytes(self) -> int:
        return sum(curve.nbytes for piece in self._pieces for curve in piece.curves)

    @cached_property
    def _members(self) -> tuple[Layout, tuple[Any, ...]]:
        return Layout.of("y0", self._final)

    def __portabug_backend__(self) -> Backend | None:
        return next(filter(None, (kind.backend for kind in self._members[0].kinds)), None)

    @on_own_device
    def __call__(self, t: Any) -> Any:
        """The state at a time, or a list of those at several.

        Parameters
        ----------
        t : float or sequence of floats

        Returns
        -------
        LowRank, tuple or dict, or a list of them

        Raises
        ------
        ValueError
            For a time that the run has not covered.

        Examples
        --------
        >>> solution = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(2), dense_output=True)
        >>> [Y.rank for Y in solution.sol([0.25, 0.5])]
        [2, 2]
        """
        times = checks.converted("t", t)
        if times.ndim > 1:
            raise ValueError(f"t must be a time or a vector of times, got shape {times.shape}")
        slack = time_slack(self.t_min, self.t_max, times.dtype == np.float32)
        states = [self._at(checks.finite("t", time), slack) for time in times.ravel()]
        return states if times.ndim else states[0]

    def _at(self, t: float, slack: float) -> Any:
        if not self.t_min - slack <= t <= self.t_max + slack:
            raise ValueError(f"t = {t} is outside the run, which covers {self.t_min, self.t_max}")
        layout, Y = self._members
        if (t := min(max(t, self.t_min), self.t_max)) != self._end:
            sign = 1 if self._end == self.t_max else -1
            i = bisect.bisect_left(self._pieces, 0.0, key=lambda piece: sign * piece.end.since(t))
            between = next(self._pieces[i].at(np.array([t])))
            Y = layout.presented(between, like=Y)
        return layout.given(Y)

    def __reduce__(self) -> tuple[Any, ...]:
        return dense_output_from, (fields_of(self), self._final)

    def __repr__(self) -> str:
        span = f"from t = {self.t_min:g} to {self.t_max:g}"
        return f"<DenseOutput {span}, {len(self._pieces)} pieces, {notebook.size(self.nbytes)}>"


# As values that can be stored.


def piece_fields(piece: Piece) -> dict[str, Any]:
    times = {name: list(getattr(piece, name)) for name in ("start", "end", "nodes")}
    return times | {"members": [curve.fields() for curve in piece.curves]}


def piece_from(fields: dict[str, Any], layout: Layout) -> Piece:
    start, end, nodes = (_REALS.read(fields[name]) for name in ("start", "end", "nodes"))
    members = zip(layout.kinds, typed(fields["members"], list), strict=True)
    curves = tuple(kind.curve(member, len(nodes)) for kind, member in members)
    return Piece(Instant(*start), Instant(*end), nodes, curves)


def fields_of(sol: DenseOutput) -> dict[str, Any]:
    return {"end": sol._end, "pieces": list(map(piece_fields, sol._pieces))}  # noqa: SLF001


def dense_output_from(fields: dict[str, Any], final: Any) -> DenseOutput:
    layout, _ = Layout.of("y0", final)
    pieces = [piece_from(piece, layout) for piece in typed(fields["pieces"], list)]
    return DenseOutput(pieces, REAL.read(fields["end"]), final)
