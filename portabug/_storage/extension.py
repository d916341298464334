"""A checkpoint that is taken on to a later end, by a call that may ask for other outputs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from portabug._foundations.schema import COUNT, REAL, each, record
from portabug._foundations.types import Small
from portabug._state.time import time_slack


class Earlier(NamedTuple):
    """The outputs that calls with an earlier end have left. They come first, and all are kept."""

    times: tuple[float, ...] = ()
    #: Those among them that are the first outputs of the present call.
    reused: tuple[int, ...] = ()

    def all_times(self, t_eval: Any) -> Small:
        return np.array([*self.times, *t_eval[len(self.reused) :]], float)

    def asked(self, stored: list[Any]) -> list[Any]:
        return [stored[i] for i in self.reused] + stored[len(self.times) :]

    def unwritten(self, asked: list[Any], written: int) -> list[Any]:
        return asked[written - len(self.times) + len(self.reused) :]


EARLIER = record(Earlier, times=each(REAL), reused=each(COUNT))


def is_extension(then: dict[str, Any], now: dict[str, Any]) -> bool:
    """Of the settings of two calls."""
    (start, end), (same_start, later) = then["t_span"], now["t_span"]
    is_within = min(start, later) <= end <= max(start, later)
    return bool(start == same_start and end != later and is_within)


def shortened(now: dict[str, Any], then: dict[str, Any]) -> dict[str, Any]:
    """The settings of an extension, as far as they must be those of the shorter run."""
    (start, end), known = then["t_span"], then.get("jumps") or []
    low, high = sorted((start, end))
    jumps = [t for t in now["jumps"] or [] if low <= t <= high and (t != end or t in known)]
    return now | {"t_span": then["t_span"], "t_eval": then["t_eval"], "jumps": jumps or None}


def taken_over(stored: Small, asked: Small, span: tuple[float, float], t: float) -> Earlier:
    """For a run that has reached t, and has outputs at the `stored` times."""
    sign, reused = np.sign(span[1] - span[0]), []
    ascending = sign * stored
    middles = (ascending[1:] + ascending[:-1]) / 2
    for time in asked.tolist():
        # Two grids of outputs round the times that they share differently.
        i, slack = int(np.searchsorted(middles, sign * time)), time_slack(span[0], time)
        if i < len(stored) and abs(stored[i] - time) <= slack:
            reused.append(i)
        elif sign * (time - t) < -slack:
            raise ValueError(
                f"t_eval holds {time:g}, but the checkpoint has passed that time without an "
                f"output. Up to t = {t:g}, ask only for outputs that it has"
            )
        else:
            break
    return Earlier(tuple(stored.tolist()), tuple(reused))
