"""A run that its user drives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from portabug._driver.changes import with_f_read_anew, with_members
from portabug._driver.history import stats_of
from portabug._driver.run import Run
from portabug._driver.solution import Stats, Step
from portabug._foundations import checks
from portabug._integrate.solve import ByMember
from portabug._methods.method import Method
from portabug._methods.tableau import Tableau
from portabug._state.time import time_slack
from portabug._state.truncation import AdaptiveRank
from portabug.backend import Backend
from portabug.backend._devices import on_own_device


class Integrator:
    """A run that you take forward yourself, and whose state and arguments you may change.

    It keeps its step length through such a change, where a new call of `solve` would start over.
    After an exception it is still at its last finished step, and can go on.

    Parameters
    ----------
    f, y0, args, method, dt, rank, rtol, atol, first_step, max_step, jumps, conserve, structure
        As in `solve`.
    backend, seed, sample
        As in `solve`.
    t_span : pair of floats
        The start and the end, which may be infinite.

    Examples
    --------
    >>> run = pb.Integrator(lambda t, Y, rate: -rate * Y, (0, np.inf), [[1.0]], args=(np.log(2),))
    >>> run.y = 8 * run.advance(1)
    >>> run.args = (np.log(4),)
    >>> run.advance(2).to_dense().round(5)
    array([[1.]])
    """

    @on_own_device
    def __init__(
        self,
        f: Callable[..., Any],
        t_span: Sequence[float],
        y0: Any,
        *,
        args: Sequence[Any] | None = None,
        method: str | Tableau | Method | None = None,
        dt: float | None = None,
        rank: int | AdaptiveRank | ByMember | None = None,
        rtol: float | None = None,
        atol: float | ByMember | None = None,
        first_step: float | None = None,
        max_step: float | None = None,
        jumps: Any = None,
        conserve: Any = None,
        structure: str | ByMember | None = None,
        backend: str | Backend | None = None,
        seed: int = 0,
        sample: bool = True,
    ) -> None:
        self._run = Run(
            f, t_span, y0, args=() if args is None else args, method=method, dt=dt, rank=rank,
            rtol=rtol, atol=atol, first_step=first_step, max_step=max_step, jumps=jumps,
            conserve=conserve, structure=structure, backend=backend, seed=seed, sample=sample,
        )  # fmt: skip
        self._run.collect_outputs()

    def __portabug_backend__(self) -> Backend | None:
        return self._run.stepper.backend if hasattr(self, "_run") else None

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return self._run.state.t

    @property
    @on_own_device
    def y(self) -> Any:
        """The state, in the form of `y0`.

        A new one is truncated as a step's result is. It must have the same members, shapes and
        `structure`, or the assignment raises and changes nothing. Writing into an array of it has
        no effect.
        """
        return self._run.latest().y

    @y.setter
    @on_own_device
    def y(self, value: Any) -> None:
        stepper = self._run.stepper
        stepper.state = with_members(stepper, stepper.layout.starts_like("y", value))

    @property
    def args(self) -> tuple[Any, ...]:
        """The further arguments of `f`. Assign them again after you have changed one in place."""
        return self._run.arguments.values

    @args.setter
    def args(self, values: Sequence[Any] | None) -> None:
        stepper, arguments, before = self._run.stepper, self._run.arguments, self.args
        arguments.assign(values)
        try:
            stepper.state = with_f_read_anew(stepper)
        except BaseException:
            arguments.assign(before)
            with_f_read_anew(stepper)
            raise

    @property
    def stats(self) -> Stats:
        """The work so far."""
        return stats_of(self._run.state, self._run.results.history, self._run.layout)

    @on_own_device
    def step(self) -> Step:
        """Take one step.

        Returns
        -------
        Step
            The time `t` and the state `y` after it.

        Raises
        ------
        IntegrationError
            If the run cannot go on, or is at the end of `t_span`.

        Examples
        --------
        >>> pb.Integrator(lambda t, Y: -Y, (0, 1), [[1.0]], dt=0.25).step().t
        0.25
        """
        if self._run.is_finished:
            raise self._run.failure("that is the end of t_span")
        self._run.advance(self._run.settings.end)
        return self._run.latest()

    @on_own_device
    def advance(self, t: float) -> Any:
        """Take steps until the last ends at a time.

        Parameters
        ----------
        t : float
            Between the present time and the end of `t_span`.

        Returns
        -------
        LowRank, tuple or dict
            The state there.

        Raises
        ------
        IntegrationError
            If the run cannot go on.

        Examples
        --------
        >>> run = pb.Integrator(lambda t, Y: -Y, (0, 1), [[1.0]])
        >>> run.advance(np.log(2)).to_dense().round(5)
        array([[0.5]])
        """
        run, t = self._run, checks.finite("t", t)
        settings = run.settings
        low, high = sorted((self.t, settings.end))
        slack = time_slack(settings.start, t)
        if not low - slack <= t <= high + slack:
            raise ValueError(
                f"t must lie between the present time {self.t} and the end of t_span, "
                f"{settings.end}, got {t}"
            )
        t = min(max(t, low), high)
        while -settings.direction * run.state.time.since(t) > settings.rounding(t):
            run.advance(t)
        return self.y

    def __repr__(self) -> str:
        return f"<Integrator at t = {self.t:g}, after {self._run.state.steps} steps>"
