"""A progress bar for the steps of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from portabug._driver.run import Run
from portabug._driver.solution import Step
from portabug._foundations.errors import import_extra

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_OPEN_LAYOUT = "{elapsed}{postfix}"


def followed(run: Run, progress: bool) -> Iterator[Step]:
    """The steps of a run, with a bar if `progress`."""
    if not progress:
        return iter(run)
    return _with_bar(run, import_extra("tqdm.auto", "progress", "progress=True").tqdm)


def _with_bar(run: Run, tqdm: Any) -> Iterator[Step]:
    start, duration, before = run.settings.start, run.settings.duration, run.state.t
    total, layout = (duration, _LAYOUT) if math.isfinite(duration) else (None, _OPEN_LAYOUT)
    with tqdm(total=total, initial=abs(before - start), bar_format=layout) as bar:
        for step in run:
            ranks = [rank for rank in run.results.history[-1].ranks if rank]
            rank, h = "/".join(map(str, ranks)), abs(step.t - before)
            bar.set_postfix_str(f"t={step.t:.4g}, rank={rank}, dt={h:.2e}", refresh=False)
            bar.n, before = abs(step.t - start), step.t
            bar.update(0)
            yield step
