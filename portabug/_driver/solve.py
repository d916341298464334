"""The two ways to start a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from portabug._algebra.lowrank import LowRank
from portabug._driver.ranks import AdaptiveRank
from portabug._driver.run import Run
from portabug._methods.base import Method
from portabug._methods.tableau import Tableau
from portabug._solution import Solution, Step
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
    conserve: Any = None,
    t_eval: Any = None,
    save: Callable[[float, LowRank], Any] | None = None,
    backend: str | Backend | None = None,
    seed: int = 0,
) -> Solution:
    """Integrate X' = f(t, X) in low-rank form.

    - `f(t, Y)` is given a `LowRank`, and returns an expression, a `LowRank` or a dense array.
    - `t_span` is (start, end), in either direction.
    - `y0` is a `LowRank`, an expression or a dense array. It sets the precision of the run.
    - `method` is a method, or a tableau or its name for `RKBUG`: "euler", "midpoint", "heun",
      "ssp33", "heun3", "rk4", "bs3" or "dopri5". The default is "rk4" with `dt`, else "dopri5".
    - `dt` fixes the step. Without it, the step follows the tolerances.
    - `rank` is an integer or an `AdaptiveRank`. Without it, the rank follows the tolerances.
    - `rtol` and `atol` give the tolerance atol + rtol·‖Y‖ in the Frobenius norm. The defaults are
      1e-6 (1e-4 in single precision) and 0.
    - `conserve` is a vector or matrix W. The moments X W are then never truncated, and `rank`
      counts the remainder.
    - `t_eval` holds the output times; the default is both ends. A step ends on each.
    - `save(t, Y)` turns the state at an output time into what `Solution.y` keeps.
    - `backend` moves `y0` to "numpy", "dask", "cupy", "torch", "jax" or a `Backend` first.
    - `seed` fixes the random directions that pad a start and probe `f`.

    Raises `IntegrationError`, with the solution so far, if the run cannot go on.
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        conserve=conserve, t_eval=t_eval, save=save, backend=backend, seed=seed,
    )  # fmt: skip
    for _ in run:
        pass
    return run.solution()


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
    conserve: Any = None,
    t_eval: Any = None,
    backend: str | Backend | None = None,
    seed: int = 0,
) -> Iterator[Step]:
    """The run of `solve` as an iterator of accepted steps, each with `.t` and `.y`.

    The arguments are checked at once. No state is kept but the latest.
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        conserve=conserve, t_eval=t_eval, keeps_outputs=False, backend=backend, seed=seed,
    )  # fmt: skip
    return iter(run)
