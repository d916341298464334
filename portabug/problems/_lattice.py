"""Equations of the form X' = A X + X A + g(X) on a square grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from portabug._array.matrices import Expression, LowRank
from portabug._equation.parts import Semilinear
from portabug._foundations import checks
from portabug._foundations.types import Small
from portabug.operators import Stencil


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments `f`, `t_span` and `y0` of `solve`. `f` also takes dense arrays."""

    f: Callable[[float, Any], Any]
    t_span: tuple[float, float]
    y0: LowRank


def _laplacian(n: int, coefficient: float = 1.0) -> Stencil:
    return Stencil(coefficient * n**2 / (4 * np.pi**2) * np.array([1, -2, 1]), [-1, 0, 1], n)


def _allen_cahn_start(n: int) -> LowRank:
    """[g(x) + g(y)] sin x sin y / (a(x) + a(y)), with g = exp(−tan²) and a = ½ + exp|csc(x/2)|.

    The Cauchy matrix 1/(aᵢ + aⱼ) has a Cholesky factor whose columns are known in closed form,
    and few of them reach roundoff, so no n×n array is needed.
    """
    x = np.linspace(0, 2 * np.pi, n)
    with np.errstate(divide="ignore"):
        # The cap gives the limit, zero, at both ends of the grid.
        a = 0.5 + np.exp(np.minimum(1 / np.abs(np.sin(x / 2)), 300))
    generator = np.sin(x)
    columns: list[Small] = []
    while (diagonal := generator**2 / (2 * a)).max() > 1e-18 or not columns:
        pivot = a[diagonal.argmax()]
        columns.append(generator * np.sqrt(2 * pivot) / (a + pivot))
        generator = generator * (a - pivot) / (a + pivot)
    cauchy = LowRank.from_factors(*[np.column_stack(columns)] * 2).truncate(rtol=1e-16)
    g = np.exp(-(np.tan(x) ** 2))
    start: Expression = g[:, None] * cauchy + cauchy * g
    return start.truncate()


def allen_cahn(n: int = 128) -> Problem:
    """X' = 0.01 (L X + X L) + X − X³ on [0, 2π]², to t = 10. `f` is a `Semilinear`.

    Parameters
    ----------
    n : int, default 128
        The number of rows and of columns.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = pb.problems.allen_cahn(32)
    >>> pb.solve(problem.f, (0, 1), problem.y0, dt=0.1, rank=6).final
    <LowRank 32×32, rank 6, float64, numpy>
    """
    n = checks.integer("n", n, minimum=3)
    L = _laplacian(n, 0.01)
    return Problem(Semilinear(L, L, lambda t, Y: Y - Y**3), (0.0, 10.0), _allen_cahn_start(n))


def lyapunov(n: int = 128) -> Problem:
    """X' = L X + X L + C/‖C‖ on [−π, π]², to t = 10, where C has rank 11. `f` is a `Semilinear`.

    It is stiff: explicit steps must stay below about 10/n².

    Parameters
    ----------
    n : int, default 128
        The number of rows and of columns.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = pb.problems.lyapunov(32)
    >>> pb.solve(problem.f, (0, 1), problem.y0, method=pb.ExponentialBUG(), dt=0.5, rank=6).final
    <LowRank 32×32, rank 6, float64, numpy>
    """
    n = checks.integer("n", n, minimum=3)
    x, levels = np.linspace(-np.pi, np.pi, n), np.arange(1, 12)
    gaussians = np.exp(-levels * x[:, None] ** 2)
    C = LowRank(gaussians, 10.0 ** (1 - levels), gaussians)
    source, L = (C / C.norm()).truncate(), _laplacian(n)
    return Problem(
        Semilinear(L, L, source), (0.0, 10.0), LowRank.from_factors(np.sin(x), np.sin(x))
    )


def dnls(n: int = 128) -> Problem:
    """i X' = −½ (D X + X D) − 0.3 |X|² X on a lattice, to t = 5. `f` is a `Semilinear`.

    The two wave packets have the paper's places and widths at n = 128, and scale with n.

    Parameters
    ----------
    n : int, default 128
        The number of rows and of columns.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = pb.problems.dnls(32)
    >>> Y = pb.solve(problem.f, (0, 1), problem.y0, rtol=1e-5).final
    >>> round(Y.norm() / problem.y0.norm(), 3)
    1.0
    """
    n = checks.integer("n", n, minimum=3)
    sites = np.arange(1, n + 1)[:, None] * (128 / n)
    A, B = (np.exp(-((sites - centres) ** 2) / 100) + 0j for centres in ([60, 50], [50, 40]))
    hopping = Stencil([0.5j, 0.5j], [-1, 1], n)
    f = Semilinear(hopping, hopping, lambda t, Y: 0.3j * abs(Y) ** 2 * Y)
    return Problem(f, (0.0, 5.0), LowRank.from_factors(A, B))
