"""The two ways to start a run."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from portabug._driver.progress import followed
from portabug._driver.run import Run
from portabug._driver.solution import IntegrationError, Solution, Step
from portabug._methods.method import Method
from portabug._methods.tableau import Tableau
from portabug._state.truncation import AdaptiveRank
from portabug._storage.checkpoint import Checkpoint
from portabug.backend import Backend
from portabug.backend._devices import on_own_device

ByMember: TypeAlias = Sequence[Any] | Mapping[Any, Any]


@on_own_device
def solve(
    f: Callable[..., Any],
    t_span: Sequence[float],
    y0: Any,
    *,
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
    t_eval: Any = None,
    save: Callable[[float, Any], Any] | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    sample: bool = True,
    args: Sequence[Any] | None = None,
    events: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    dense_output: bool = False,
) -> Solution:
    """Integrate X' = f(t, X) in low-rank form.

    Parameters
    ----------
    f : callable
        `f(t, Y)` is given a `LowRank`, and returns an expression, a `LowRank` or a dense array.
        For a system, it is given a tuple or dict like `y0`, and returns one.
    t_span : pair of floats
        The start and the end, in either direction.
    y0 : LowRank, Expression or array, or a tuple or dict
        The state at the start. It sets the precision of the run. A tuple or dict is a system,
        whose `LowRank` members stay low rank, and whose arrays and numbers stay as they are.
        `rank`, `atol`, `conserve` and `structure` are then one value, or one for each member.
    method : Method, Tableau or str, optional
        A tableau or its name stands for `RKBUG` with it. The default is "rk4" with `dt`. Without
        `dt`, the run changes between pairs of orders 4 and 5 and `ImplicitBUG`, to the fastest.
    dt : float, optional
        A fixed step. Without it, the step follows the tolerances.
    rank : int or AdaptiveRank, optional
        A fixed rank, or a rule for it. Without it, the rank follows the tolerances.
    rtol : float, default 1e-6, or 1e-4 in single precision
        The tolerance is `atol` + `rtol`·‖Y‖, in the Frobenius norm, for each member.
    atol : float, default 0
        See `rtol`.
    first_step : float, optional
        The first step, if there is no `dt`. By default it is estimated.
    max_step : float, optional
        The longest step, if there is no `dt`. The default is a tenth of `t_span`.
    jumps : sequence of floats, optional
        The times at which `f` jumps, in any order. A step ends on each, `f` is evaluated on the
        step's own side of it, and step control starts afresh.
    conserve : array of shape (m,) or (m, k), optional
        Weights W. The moments X W are never truncated, and `rank` counts the remainder.
    structure : {"hermitian", "positive", "density"}, optional
        Every state is U S Uᴴ. With "positive", outputs are also semidefinite, and with "density"
        they keep the trace of `y0` as well.
    t_eval : sequence of floats, optional
        The output times. The default is both ends of `t_span`. Those that lie closer than the
        steps are interpolated, unless there is a `dt`. On any other, a step ends.
    save : callable, optional
        `save(t, Y)` turns the state at an output time into what `Solution.y` keeps.
    backend : str or Backend, optional
        Where to move the matrices of `y0` first: "numpy", "dask", "cupy", "torch" or "jax".
        A device may follow a colon, as in "torch:cuda" or "cupy:1".
    progress : bool, default False
        Whether to show a bar with the time, rank and step. It needs the extra `progress`.
    checkpoint : path or URL, optional
        A folder from which the same call continues, also to a later end. It needs the extra `io`.
    seed : int, default 0
        It fixes the random directions that pad a start and probe `f`.
    sample : bool, default True
        Whether an entrywise term such as `np.tanh(Y)` is read from a few rows and columns, where
        that is cheaper and its formula vouches for the rest. False reads every entry.
    args : tuple, optional
        Further arguments of `f` and of `events`, after t and Y. The functions within a `Semilinear`
        or a `Split` get them too.
    events : callable or list of callables, optional
        Each `event(t, Y)` gives a real number, whose zeros are located. Its attribute `terminal`
        ends the run at the first, or at so many. With a `direction` of 1 or −1, only zeros count at
        which it rises or falls as the run goes on. Two within one step are missed.
    dense_output : bool, default False
        Whether to keep the state at all times, as `Solution.sol`.

    Returns
    -------
    Solution

    Raises
    ------
    IntegrationError
        If the run cannot go on. Its attribute `solution` holds the solution so far, as does that
        of a `KeyboardInterrupt` or of any exception from your own functions.
    ValueError
        If `y0` or `f` lacks the `structure`.

    Warns
    -----
    RankWarning
        If the rank was too low for the accuracy that was asked for, or a `structure` has removed
        more than that allows.
    RuntimeWarning
        If the result is in doubt for another reason, such as roundoff that has added up, or an `f`
        that has changed since the checkpoint was written.

    Examples
    --------
    A sine mode decays under the heat equation, on a grid of a million points.

    >>> x = np.arange(1000) * 2 * np.pi / 10
    >>> L = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], 1000, periodic=True)
    >>> y0 = pb.LowRank.from_factors(np.sin(x), np.sin(x))
    >>> solution = pb.solve(lambda t, Y: L @ Y + Y @ L.T, (0, 1), y0, rtol=1e-6)
    >>> round(solution.final.norm() / y0.norm(), 4)
    0.4658
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        first_step=first_step, max_step=max_step, jumps=jumps, conserve=conserve,
        structure=structure, t_eval=t_eval, save=save, backend=backend, seed=seed,
        sample=sample, args=args, events=events, dense_output=dense_output, must_finish=True,
    )  # fmt: skip
    taken = followed(run, progress)
    if checkpoint is None:
        return _finished(run, taken, None)
    with Checkpoint(checkpoint, run, y0) as keeper:
        keeper.open()
        return _finished(run, taken, keeper)


def _finished(run: Run, taken: Iterator[Step], keeper: Checkpoint | None) -> Solution:
    is_writing = False
    with run.keeping_solution():
        try:
            run.collect_outputs()
            for _ in itertools.chain([None], taken):
                if is_writing := keeper is not None:
                    _keep(run, keeper.write_if_due)
                is_writing = False
        except BaseException as stop:
            has_lost_work = isinstance(stop, IntegrationError) and stop.__cause__ is not None
            cannot_write = has_lost_work or (is_writing and isinstance(stop, Exception))
            if keeper is not None and not cannot_write:
                _keep(run, keeper.write)
            raise
        if keeper is not None:
            _keep(run, keeper.write)
    return run.solution()


def _keep(run: Run, write: Callable[[], None]) -> None:
    failures: tuple[type[BaseException], ...] = (Exception, *run.failures)
    try:
        run.account.during("checkpoint", write)
    except failures as error:
        if type(error) in (TypeError, ValueError):  # As for a result of save that cannot be stored.
            raise
        cause = f"the checkpoint could not be written ({error!r}). The one before is still whole"
        raise run.failure(cause) from error


@on_own_device
def steps(
    f: Callable[..., Any],
    t_span: Sequence[float],
    y0: Any,
    *,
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
    t_eval: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
    seed: int = 0,
    sample: bool = True,
    args: Sequence[Any] | None = None,
) -> Iterator[Step]:
    """The run of `solve`, as an iterator over its accepted steps.

    The arguments are checked at once. A step ends on each time of `t_eval`, and no state is kept
    but the latest.

    Parameters
    ----------
    f, y0, method, dt, rank, rtol, atol, first_step, max_step, jumps, conserve, structure
        As in `solve`.
    t_eval, backend, progress, seed, sample, args
        As in `solve`.
    t_span : pair of floats
        The start and the end, which may be infinite.

    Yields
    ------
    Step
        The time `t` and the state `y` at the end of each step.

    Raises
    ------
    IntegrationError
        If the run cannot go on.

    Examples
    --------
    >>> for step in pb.steps(lambda t, Y: -Y, (0, np.inf), [[1.0]], dt=0.25):
    ...     if step.y.norm() < 0.5:
    ...         break
    >>> step.t
    0.75
    """
    run = Run(
        f, t_span, y0, method=method, dt=dt, rank=rank, rtol=rtol, atol=atol,
        first_step=first_step, max_step=max_step, jumps=jumps, conserve=conserve,
        structure=structure, t_eval=t_eval, backend=backend, seed=seed,
        sample=sample, args=args,
    )  # fmt: skip
    return followed(run, progress)
