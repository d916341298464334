"""The two ways to start a run."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from portabug._array.matrices import LowRank
from portabug._driver.progress import followed
from portabug._driver.ranks import AdaptiveRank
from portabug._driver.run import Run
from portabug._driver.solution import IntegrationError, Solution, Step
from portabug._methods.base import Method
from portabug._methods.tableau import Tableau
from portabug._storage.checkpoint import Checkpoint
from portabug.backend import Backend


def solve(
    f: Callable[[float, Any], Any],
    t_span: Sequence[float],
    y0: Any,
    *,
    method: str | Tableau | Method | None = None,
    dt: float | None = None,
    rank: int | AdaptiveRank | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    jumps: Any = None,
    conserve: Any = None,
    t_eval: Any = None,
    save: Callable[[float, LowRank], Any] | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
) -> Solution:
    """Integrate X' = f(t, X) in low-rank form.

    - `f(t, Y)` is given a `LowRank`, and returns an expression, a `LowRank` or a dense array.
    - `t_span` is (start, end), in either direction.
    - `y0` is a `LowRank`, an expression or a dense array. It sets the precision of the run.
    - `method` is a method, or a tableau or its name for `RKBUG`: "euler", "midpoint", "heun",
      "ssp33", "heun3", "rk4", "bs3", "dopri5" or "tsit5". The default is "rk4" with `dt`. Without
      it, the run changes between pairs of orders 4 and 5, to whichever is faster.
    - `dt` fixes the step. Without it, the step follows the tolerances.
    - `rank` is an integer or an `AdaptiveRank`. Without it, the rank follows the tolerances.
    - `rtol` and `atol` give the tolerance atol + rtol·‖Y‖ in the Frobenius norm. The defaults are
      1e-6 (1e-4 in single precision) and 0.
    - `first_step` and `max_step` set the first and the longest step, if there is no `dt`. By
      default the first is estimated, and no step is longer than a tenth of `t_span`.
    - `jumps` holds the times at which `f` jumps, in any order. A step ends on each, `f` is
      evaluated on the step's own side of it, and step control starts afresh.
    - `conserve` is a vector or matrix W. The moments X W are then never truncated, and `rank`
      counts the remainder.
    - `t_eval` holds the output times; the default is both ends. A step ends on each.
    - `save(t, Y)` turns the state at an output time into what `Solution.y` keeps.
    - `backend` moves `y0` to "numpy", "dask", "cupy", "torch", "jax" or a `Backend` first.
    - `progress` shows a bar with the time, rank and step. It needs the extra `progress`.
    - `checkpoint` is a folder from which the same call continues. It needs the extra `io`.
    - `seed` fixes the random directions that pad a start and probe `f`.

    Raises `IntegrationError`, with the solution so far, if the run cannot go on. A
    `KeyboardInterrupt` has the same attribute `solution`.
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        first_step=first_step, max_step=max_step, jumps=jumps, conserve=conserve,
        t_eval=t_eval, save=save, backend=backend, seed=seed, must_finish=True,
    )  # fmt: skip
    taken = followed(run, progress)
    keeper = None if checkpoint is None else Checkpoint(checkpoint, run, y0)
    try:
        run.collect_outputs()
        for _ in itertools.chain([None], taken):
            if keeper is not None:
                _keep(run, keeper.write_if_due)
    except (KeyboardInterrupt, IntegrationError) as stop:
        if isinstance(stop, KeyboardInterrupt):
            stop.solution = run.solution()  # type: ignore[attr-defined]
        if keeper is not None and stop.__cause__ is None:  # Unless the disk or the cluster failed.
            _keep(run, keeper.write)
        raise
    if keeper is not None:
        _keep(run, keeper.write)
    return run.solution()


def _keep(run: Run, write: Callable[[], None]) -> None:
    failures: tuple[type[BaseException], ...] = (OSError, *run.backend.failures())
    try:
        write()
    except failures as error:
        cause = f"the checkpoint could not be written ({error}). The one before is still whole"
        raise run.failure(cause) from error


def steps(
    f: Callable[[float, Any], Any],
    t_span: Sequence[float],
    y0: Any,
    *,
    method: str | Tableau | Method | None = None,
    dt: float | None = None,
    rank: int | AdaptiveRank | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    first_step: float | None = None,
    max_step: float | None = None,
    jumps: Any = None,
    conserve: Any = None,
    t_eval: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
    seed: int = 0,
) -> Iterator[Step]:
    """The run of `solve` as an iterator of accepted steps, each with `.t` and `.y`.

    The end of `t_span` may be infinite. The arguments are checked at once. No state is kept but
    the latest.
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        first_step=first_step, max_step=max_step, jumps=jumps, conserve=conserve,
        t_eval=t_eval, backend=backend, seed=seed, must_finish=False,
    )  # fmt: skip
    return followed(run, progress)
