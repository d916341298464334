"""Quick looks at results. Needs the extra `plot`.

Each function draws on the Matplotlib axes `ax`, or on new ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from portabug._array.matrices import Expression, LowRank
from portabug._driver.solution import Solution
from portabug._foundations import checks
from portabug._foundations.errors import import_extra
from portabug._foundations.types import Indices, Small
from portabug.backend import owner

__all__ = ["animation", "rank_history", "singular_values", "state"]

_FRAMES = 60


def _axes(ax: Any) -> Any:
    return ax or import_extra("matplotlib.pyplot", "plot", "plotting").subplots()[1]


def _legend(ax: Any) -> None:
    if ax.get_legend_handles_labels()[1]:
        ax.legend()


def _members(Y: Any) -> dict[str | None, Any]:
    """Those of a system by name, or a single matrix without one."""
    Y = Y.final if isinstance(Y, Solution) else Y
    if isinstance(Y, dict):
        return {str(key): member for key, member in Y.items()}
    if isinstance(Y, tuple):
        names = getattr(Y, "_fields", [f"member {i}" for i in range(len(Y))])
        return dict(zip(names, Y, strict=True))
    return {None: Y}


def _matrices(Y: Any) -> dict[str | None, Expression]:
    found = {name: X for name, X in _members(Y).items() if isinstance(X, Expression)}
    if not found:
        raise TypeError(
            "Y must be a LowRank, an expression or a Solution, or a system that has a LowRank, "
            f"got {type(Y).__name__}"
        )
    return found


def rank_history(solution: Solution, ax: Any = None) -> Any:
    """The rank after each step. A system has a line for each of its matrices.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = pb.plot.rank_history(pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3)))
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    ax = _axes(ax)
    members = _members(solution)
    ranks = solution.stats.ranks.reshape(-1, len(members)).T
    for (name, member), history in zip(members.items(), ranks, strict=True):
        if isinstance(member, Expression):
            ax.step(solution.stats.times, history, label=name)
    _legend(ax)
    ax.set(xlabel="t", ylabel="rank")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    return ax


def singular_values(Y: Any, ax: Any = None) -> Any:
    """The singular values of a matrix, or of a solution's final state.

    Parameters
    ----------
    Y : Expression, Solution, tuple or dict
        A system has a line for each of its matrices.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = pb.plot.singular_values(pb.LowRank.from_dense(np.diag([1, 0.1, 0.01])))
    """
    matrices, ax, scale = _matrices(Y), _axes(ax), "linear"
    for name, matrix in matrices.items():
        sigma = (matrix if isinstance(matrix, LowRank) else matrix.truncate()).singular_values()
        ax.plot(np.arange(1, len(sigma) + 1), sigma, "o-", label=name)
        scale = "log" if sigma.any() else scale
    _legend(ax)
    ax.set(xlabel="index", ylabel="singular value", yscale=scale)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


class _Side(NamedTuple):
    """The lines of one axis that are shown, and their coordinates if there are any."""

    lines: Indices
    places: Small | None


def _side(name: str, coordinates: Any, n: int, samples: int) -> _Side:
    if coordinates is None:
        return _Side(np.linspace(0, n - 1, min(n, samples)).round().astype(np.intp), None)
    places = checks.flattened(checks.converted(name, coordinates))
    if places.shape != (n,) or places.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be {n} real coordinates, got shape {places.shape}")
    steps = np.diff(places := places.astype(float))
    if not (np.isfinite(places).all() and ((steps > 0).all() or (steps < 0).all())):
        raise ValueError(f"{name} must be finite, and rise or fall throughout")
    lines = _side(name, None, n, samples).lines
    return _Side(lines, places[lines])


class _Canvas:
    """For matrices of one shape."""

    def __init__(self, shape: tuple[int, int], samples: Any, rows: Any, columns: Any) -> None:
        self._shape, samples = shape, checks.integer("samples", samples)
        self._rows = _side("rows", rows, shape[0], samples)
        self._columns = _side("columns", columns, shape[1], samples)

    def values(self, matrix: Expression) -> Small:
        sampled = matrix[np.ix_(self._rows.lines, self._columns.lines)].to_dense()
        block = owner(sampled).to_numpy(sampled)
        return abs(block) if block.dtype.kind == "c" else block

    def drawn(self, matrix: Expression, ax: Any, colorbar: bool, options: dict[str, Any]) -> Any:
        (n, m), sides = self._shape, {"column": self._columns, "row": self._rows}
        if all(side.places is None for side in sides.values()):
            frame = {"aspect": "auto", "extent": (-0.5, m - 0.5, n - 0.5, -0.5)}
            image = ax.imshow(self.values(matrix), **frame | options)
        else:
            places = (lines if places is None else places for lines, places in sides.values())
            image = ax.pcolormesh(*places, self.values(matrix), **{"rasterized": True} | options)
        if colorbar:
            ax.figure.colorbar(
                image, ax=ax, label="magnitude" if matrix.dtype.kind == "c" else None
            )
        for axis, (name, side) in zip((ax.xaxis, ax.yaxis), sides.items(), strict=True):
            if side.places is None and "extent" not in options:
                axis.set_label_text(name)
        return image


def state(
    Y: Any,
    ax: Any = None,
    *,
    samples: int = 400,
    rows: Any = None,
    columns: Any = None,
    colorbar: bool = True,
    **options: Any,
) -> Any:
    """An image of a matrix, or of a solution's final state. A complex one shows its magnitudes.

    Parameters
    ----------
    Y : Expression, Solution, tuple or dict
        Of a system, the first matrix is shown, and named in the title.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    samples : int, default 400
        At most this many evenly spaced rows and columns are evaluated.
    rows, columns : vectors, optional
        The coordinate of each row, on the vertical axis, and of each column. They need not be
        evenly spaced. To turn the picture, pass `Y.T`.
    colorbar : bool, default True
    **options
        Such as `cmap`, `vmin` or `norm`, for Matplotlib's `imshow`, or with coordinates for its
        `pcolormesh`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> x = np.linspace(0, 2 * np.pi, 128)
    >>> ax = pb.plot.state(pb.problems.allen_cahn(128).y0, rows=x, columns=x, cmap="RdBu")
    """
    (name, matrix), *_ = _matrices(Y).items()
    canvas, ax = _Canvas(matrix.shape, samples, rows, columns), _axes(ax)
    canvas.drawn(matrix, ax, colorbar, options)
    ax.set(title=name or ax.get_title())
    return ax


def _frames(solution: Solution, times: Any) -> tuple[Small, Callable[[int], Any]]:
    """Their times, and the state in each."""
    has_states = bool(solution.y) and all(
        any(isinstance(X, Expression) for X in _members(Y).values()) for Y in solution.y
    )
    if (sol := solution.sol) is None:
        if times is not None or not has_states:
            raise ValueError(
                "solution must have dense_output=True, unless times is left out and its outputs "
                "are matrices"
            )
        return solution.t, solution.y.__getitem__
    if times is None and has_states and len(solution.y) > 2:
        return solution.t, solution.y.__getitem__
    if times is None:
        is_backward = len(solution.stats.times) and solution.stats.times[-1] == sol.t_min
        times = np.linspace(sol.t_min, sol.t_max, _FRAMES)[:: -1 if is_backward else 1]
    chosen = checks.flattened(checks.converted("times", times))
    if chosen.ndim != 1 or not len(chosen):
        raise ValueError(f"times must be a vector of times, got shape {chosen.shape}")
    return chosen, lambda i: sol(chosen[i])


def animation(
    solution: Solution,
    ax: Any = None,
    *,
    times: Any = None,
    interval: float = 50,
    samples: int = 400,
    rows: Any = None,
    columns: Any = None,
    colorbar: bool = True,
    **options: Any,
) -> Any:
    """The pictures of `state` for a solution over time, with one scale of colours.

    Parameters
    ----------
    solution : Solution
    times : sequence of floats, optional
        They need dense output. The default is the outputs, or 60 even times of the dense output
        if those are only two or are no matrices.
    interval : float, default 50
        The milliseconds from one picture to the next.
    ax, samples, rows, columns, colorbar, **options
        As in `state`.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Use its `save("run.gif")`, or in a notebook `IPython.display.HTML` of its `to_jshtml()`.

    Examples
    --------
    >>> solution = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3), dense_output=True)
    >>> pb.plot.animation(solution, times=[0, 0.5, 1]).save("run.gif", writer="pillow")
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
    times, state_in = _frames(solution, times)

    def matrix(i: int) -> Expression:
        return next(iter(_matrices(state_in(i)).values()))

    canvas, ax = _Canvas(matrix(0).shape, samples, rows, columns), _axes(ax)
    if "norm" not in options:  # Each picture is evaluated twice, so that none needs to be kept.
        blocks = (canvas.values(matrix(i)) for i in range(len(times)))
        ranges = np.array([(block.min(), block.max()) for block in blocks])
        options = {"vmin": ranges.min(), "vmax": ranges.max()} | options
    image = canvas.drawn(matrix(0), ax, colorbar, options)

    def show(i: int) -> None:
        image.set_array(canvas.values(matrix(i)))
        ax.set_title(f"t = {times[i]:.4g}")

    animated = import_extra("matplotlib.animation", "plot", "plotting").FuncAnimation
    return animated(ax.figure, show, len(times), interval=checks.positive("interval", interval))
