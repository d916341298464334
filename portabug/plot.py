"""Quick looks at results. Needs the extra `plot`.

Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.
"""

from typing import Any

import numpy as np

from portabug._array.matrices import Expression, LowRank
from portabug._driver.solution import Solution
from portabug._foundations import checks
from portabug._foundations.errors import import_extra
from portabug.backend import owner

__all__ = ["rank_history", "singular_values", "state"]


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


def state(Y: Any, ax: Any = None, *, samples: int = 400) -> Any:
    """An image of a matrix, or of a solution's final state. A complex one shows its magnitudes.

    Parameters
    ----------
    Y : Expression, Solution, tuple or dict
        Of a system, the first matrix is shown, and named in the title.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    samples : int, default 400
        At most this many evenly spaced rows and columns are evaluated.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = pb.plot.state(pb.problems.allen_cahn().y0)
    """
    (name, matrix), *_ = _matrices(Y).items()
    samples = checks.integer("samples", samples)
    rows, columns = (
        np.linspace(0, n - 1, min(n, samples)).round().astype(np.intp) for n in matrix.shape
    )
    sampled = matrix[np.ix_(rows, columns)].to_dense()
    block = owner(sampled).to_numpy(sampled)
    ax, (n, m), is_complex = _axes(ax), matrix.shape, block.dtype.kind == "c"
    image = ax.imshow(
        abs(block) if is_complex else block, aspect="auto", extent=(-0.5, m - 0.5, n - 0.5, -0.5)
    )
    ax.figure.colorbar(image, ax=ax, label="magnitude" if is_complex else None)
    ax.set(xlabel="column", ylabel="row", title=name or ax.get_title())
    return ax
