"""The state at which a run comes to rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from portabug._control.state import State
from portabug._driver.run import Run
from portabug._equation.running import RunningEquation
from portabug._foundations import checks
from portabug._methods.implicit import ImplicitBUG
from portabug._state.kind import Members
from portabug._stiff.equilibrium import Equilibria
from portabug.backend import Backend
from portabug.backend._devices import on_own_device

# A run has gone astray if it grows by this factor between two tries, after its early steps.
_RUNAWAY, _EARLY = 1e12, 50
# Without Newton's method, a run is at rest if it has not moved while its time has grown by the
# first factor, or by the second over so many steps.
_AGES, _LONG, _MANY_STEPS = 1e12, 8.0, 64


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
    run = Run(
        f, (0, math.inf), y0, args=args, method=ImplicitBUG(), rtol=rtol, atol=atol,
        conserve=conserve, structure=structure, backend=backend, seed=seed,
    )  # fmt: skip
    layout, Y = run.layout, _limit(run, max_steps)
    return layout.given(layout.presented(Y))


def _size(Y: Members) -> float:
    return math.hypot(*(X.norm() for X in Y))


def _leap(equilibria: Equilibria, state: State, f: RunningEquation) -> Members | None:
    if (Z := equilibria.limit(f.part("f", f.given), state.y, state.t)) is None:
        return None
    return tuple(  # The iterates are only Hermitian, where a structure may ask for more.
        kind.start(kind.as_slope(X), kind.policy.whole.scaled(0.1)).y if kind.guard else X
        for kind, X in zip(f.kinds, Z, strict=True)
    )


def _has_rested(equilibria: Equilibria, since: State, state: State, f: RunningEquation) -> bool:
    factor = _LONG if state.steps >= since.steps + _MANY_STEPS else _AGES
    is_long = state.t > factor * since.t > 0
    return is_long and equilibria.is_autonomous(f.part("f", f.given), state.y, state.t)


def _limit(run: Run, max_steps: int) -> Members:
    """Newton's method is tried at the start, and then whenever the steps have grown by a third."""
    stepper, steps, due = run.stepper, iter(run), 0
    equilibria, tried, moved = Equilibria(stepper.kinds, run.state.y), run.state, run.state
    while True:
        state = run.state
        if state.steps >= min(due, max_steps):
            if (Z := stepper.at_rest(partial(_leap, equilibria, state))) is not None:
                return Z
            if state.steps > _EARLY and _size(state.y) > _RUNAWAY * _size(tried.y) > 0:
                raise run.failure("there is no steady state: the solution grows without bound")
            tried, due = state, state.steps + max(8, state.steps // 3)
        if not moved.t or equilibria.distance(moved.y, state.y) > 1:
            moved = state
        elif stepper.at_rest(partial(_has_rested, equilibria, moved, state)):
            return state.y
        else:  # What a state at rest loses does not add up.
            stepper.state = state._replace(ledgers=moved.ledgers)
        if state.steps >= max_steps:
            raise run.failure(
                f"no steady state has been reached in max_steps={max_steps} steps. The solution "
                "may oscillate or drift. If it settles slowly, raise max_steps or loosen rtol"
            )
        next(steps)
