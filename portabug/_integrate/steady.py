"""The state at which a run comes to rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from portabug._driver.run import Run
from portabug._equation.running import RunningEquation
from portabug._foundations import checks
from portabug._methods.implicit import ImplicitBUG
from portabug._state.kind import Members
from portabug._stiff.equilibrium import Equilibria
from portabug.backend import Backend
from portabug.backend._devices import on_own_device

# A run has gone astray if it has grown by this factor since Newton's method last failed.
_RUNAWAY, _EARLY = 1e12, 50
# It is at rest if it has not moved while its time has grown by this factor.
_RESTING = 1e3


@on_own_device
def steady_state(
    f: Callable[..., Any],
    y0: Any,
    *,
    rtol: float | None = None,
    atol: float | Sequence[Any] | Mapping[Any, Any] | None = None,
    conserve: Any = None,
    structure: str | Sequence[Any] | Mapping[Any, Any] | None = None,
    args: Sequence[Any] = (),
    max_steps: int = 1000,
    backend: str | Backend | None = None,
    seed: int = 0,
) -> Any:
    """The state with f(t, Y) = 0 to which the run from `y0` at t = 0 tends.

    It follows that run until Newton's method can safely take over, which for a linear `f` or a
    Riccati equation with a stable A is at once.

    Parameters
    ----------
    f, y0, rtol, atol, conserve, structure, backend, seed
        As in `solve`. The tolerance is for the state, and not for the residual.
    args : tuple, optional
        Further arguments of `f`, after t and Y.
    max_steps : int, default 1000
        The most steps for which the run is followed.

    Returns
    -------
    LowRank
        Or, for a system, a tuple or dict like `y0`.

    Raises
    ------
    IntegrationError
        If the run grows without bound, or has not settled after `max_steps`. Its attribute
        `solution` holds the last state.

    Examples
    --------
    Each entry tends to the root of Y − Y³ that has its sign.

    >>> pb.steady_state(lambda t, Y: Y - Y**3, [[0.1, -3.0]], rtol=1e-3).to_dense().round(2)
    array([[ 1., -1.]])
    """
    max_steps = checks.integer("max_steps", max_steps)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as args=(value,), got {args!r:.60}")
    if args:
        checks.function("f", f, "t", "Y", *(f"args[{i}]" for i in range(len(args))))
    run = Run(
        (lambda t, Y: f(t, Y, *args)) if args else f, (0, math.inf), y0, method=ImplicitBUG(),
        dt=None, rank=None, rtol=rtol, atol=atol, first_step=None, max_step=None, jumps=None,
        conserve=conserve, structure=structure, t_eval=None, backend=backend, seed=seed,
        sample=True, must_finish=False,
    )  # fmt: skip
    layout, Y = run.layout, _limit(run, max_steps)
    return layout.given(layout.presented(Y))


def _size(Y: Members) -> float:
    return math.hypot(*(X.norm() for X in Y))


def _limit(run: Run, max_steps: int) -> Members:
    """Newton's method is tried at the start, and then whenever the steps have grown by a third."""
    stepper, steps, due = run.stepper, iter(run), 0
    equilibria, tried, rested = Equilibria(stepper.kinds, run.state.y), run.state, run.state

    def limit(f: RunningEquation) -> Members | None:
        if (Z := equilibria.limit(f.part("f", f.given), run.state.y, run.state.t)) is None:
            return None
        return tuple(  # This also imposes a structure.
            kind.start(kind.as_slope(X), kind.policy.whole.scaled(0.1)).y if kind.guard else X
            for kind, X in zip(f.kinds, Z, strict=True)
        )

    while True:
        state = run.state
        if state.steps >= min(due, max_steps):
            if (Z := stepper.at_rest(limit)) is not None:
                return Z
            if state.steps > _EARLY and _size(state.y) > _RUNAWAY * _size(tried.y) > 0:
                raise run.failure(
                    "there is no steady state, since the solution grows without bound"
                )
            if equilibria.distance(rested.y, state.y) > 1:
                rested = state
            elif state.t > _RESTING * rested.t > 0:
                return state.y
            tried, due = state, state.steps + max(8, state.steps // 3)
        if state.steps >= max_steps:
            raise run.failure(
                f"no steady state has been reached in max_steps={max_steps} steps. The solution may "
                "oscillate or drift. If it only settles slowly, raise max_steps or loosen rtol"
            )
        next(steps)
