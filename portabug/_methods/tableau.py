"""Butcher tableaux of explicit Runge–Kutta methods."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeAlias

import numpy as np

from portabug._foundations import checks
from portabug._foundations.types import Small

Weights: TypeAlias = tuple[float, ...]
Tree: TypeAlias = tuple["Tree", ...]

_HIGHEST_CHECKED_ORDER = 8
# Loose enough for coefficients printed to ten digits.
_SLACK = 1e-9
# An estimate that shows less than this of a jump in F is blind to it.
_BLIND = 1e-5


@cache
def rooted_trees(order: int) -> frozenset[Tree]:
    """The rooted trees with `order` nodes, each as the sorted tuple of its subtrees."""
    if order == 1:
        return frozenset({()})
    return frozenset(
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for trunk, branch in itertools.product(rooted_trees(order - size), rooted_trees(size))
    )


def _condition(tree: Tree, a: Small) -> tuple[Small, int, int]:
    """A tree's stage weights Φ, density γ and size: its order condition is b·Φ = 1/γ."""
    weights, density, size = np.ones(len(a)), 1, 1
    for branch in tree:
        inner, inner_density, inner_size = _condition(branch, a)
        weights, density, size = weights * (a @ inner), density * inner_density, size + inner_size
    return weights, density * size, size


def order_conditions(a: Small, order: int) -> tuple[Small, Small]:
    """Those that this order adds, as the matrix and the right side of a linear system for b."""
    conditions = (_condition(tree, a) for tree in sorted(rooted_trees(order)))
    weights, densities, _ = zip(*conditions, strict=True)
    return np.array(weights), 1 / np.array(densities)


def _order(a: Small, b: Small) -> int:
    for order in range(1, _HIGHEST_CHECKED_ORDER + 1):
        A, exact = order_conditions(a, order)
        if np.abs(A @ b - exact).max() > _SLACK:
            return order - 1
    return _HIGHEST_CHECKED_ORDER


def _numbers(name: str, values: Any, length: int | None = None) -> Small:
    try:
        array = np.array([checks.finite(name, value) for value in values])
    except TypeError:
        raise TypeError(f"{name} must be a list of real numbers, got {values!r}") from None
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has {len(array)} entries, but the tableau has {length} stages")
    return array


def _square(a: Any, stages: int) -> Small:
    if not hasattr(a, "__len__") or len(a) != stages:
        raise ValueError(f"a must have one row for each of the {stages} entries of b, got {a!r}")
    square = np.zeros((stages, stages))
    for i, given in enumerate(a):
        row = _numbers(f"row {i} of a", given)
        if len(row) not in (i, stages):
            raise ValueError(f"row {i} of a must have {i} or {stages} entries, got {len(row)}")
        square[i, : len(row)] = row
    if np.triu(square).any():
        raise ValueError("a has entries on or above its diagonal: the tableau is implicit")
    return square


@dataclass(frozen=True, init=False)
class Tableau:
    """The coefficients of an explicit Runge–Kutta method.

    Parameters
    ----------
    a : array of shape (s, s), or list of rows
        The rows may stop before the diagonal.
    b : array of shape (s,)
    order : int, optional
        It is found from the order conditions, or checked against them up to order 8.
    c : array of shape (s,), optional
        It is found from, or checked against, the row sums of `a`.
    embedded : array of shape (s,), optional
        The weights of a second solution, of another order, whose distance from the first
        estimates the error. It is used if both orders are 2 or more and it can see a jump anywhere
        in a step. Otherwise steps are extrapolated.

    Examples
    --------
    >>> pb.Tableau([[], [2 / 3]], [1 / 4, 3 / 4]).order
    2
    """

    a: tuple[Weights, ...]
    b: Weights
    c: Weights
    order: int
    embedded: Weights | None

    def __init__(
        self, a: Any, b: Any, *, order: int | None = None, c: Any = None, embedded: Any = None
    ) -> None:
        weights = _numbers("b", b)
        square = _square(a, len(weights))
        nodes = square.sum(axis=1)
        if c is not None and np.abs(_numbers("c", c, len(nodes)) - nodes).max() > _SLACK:
            raise ValueError(f"c is inconsistent: the rows of a sum to {nodes.tolist()}")
        nodes[np.abs(nodes - 1) < _SLACK] = 1
        found = _order(square, weights)
        if found == 0:
            raise ValueError(f"b is inconsistent: it sums to {weights.sum()}, not to 1")
        order = found if order is None else checks.integer("order", order)
        if found < min(order, _HIGHEST_CHECKED_ORDER):
            raise ValueError(f"order={order} is inconsistent: a and b have order {found}")
        if embedded is not None:
            second = _numbers("embedded", embedded, len(weights))
            if _order(square, second) == 0 or np.array_equal(second, weights):
                raise ValueError("embedded must sum to 1 and differ from b")
            embedded = tuple(second.tolist())
        rows = tuple(map(tuple, square.tolist()))
        fields = rows, tuple(weights.tolist()), tuple(nodes.tolist()), order, embedded
        for name, value in zip(self.__dataclass_fields__, fields, strict=True):
            object.__setattr__(self, name, value)


def blindness(tableau: Tableau) -> float:
    """How many times larger than its estimate the error of a step across a jump in f can be."""
    c, b = np.array(tableau.c), np.array(tableau.b)
    differences, ratios = b - np.array(tableau.embedded), []
    for ends in itertools.pairwise(sorted({0.0, 1.0, *c[(c > 0) & (c < 1)]})):
        before = c <= ends[0]
        if (seen := abs(differences[before].sum())) < _BLIND:
            return math.inf
        ratios.append(float(np.abs(b[before].sum() - ends).max() / seen))
    return max(ratios)


def widest_miss(tableau: Tableau) -> float:
    """The longest pulse that its estimate can miss, as a part of the step.

    A pulse fits between two nodes, or covers some whose weights cancel.
    """
    c, differences = np.array(tableau.c), np.subtract(tableau.b, np.array(tableau.embedded))
    return max(
        end - start
        for start, end in itertools.combinations(sorted({0.0, 1.0, *c}), 2)
        if abs(differences[(start < c) & (c < end)].sum()) < _BLIND
    )


@lru_cache
def error_order(tableau: Tableau) -> int | None:
    """The order of the embedded estimate, or None if it is missing or of no use.

    It must see a jump anywhere in the step. And with order 1, steps would be as short as √rtol.
    """
    if tableau.embedded is None or math.isinf(blindness(tableau)):
        return None
    order = min(tableau.order, _order(np.array(tableau.a), np.array(tableau.embedded)))
    return order if order > 1 else None


def has_nodes_at_both_ends(tableau: Tableau) -> bool:
    return {0, 1} <= {c for c, weight in zip(tableau.c, tableau.b, strict=True) if weight}


def stages_of(tableau: Tableau) -> list[tuple[float, Weights]]:
    """For each stage that b uses: its node, and the weights that lead to the next point."""
    count = max(i for i, weight in enumerate(tableau.b) if weight) + 1
    rows = [*tableau.a[1:count], tableau.b]
    return [(tableau.c[i], row[: i + 1]) for i, row in enumerate(rows)]


_DOPRI5 = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]
# Tsitouras, Computers & Mathematics with Applications 62 (2011), 770–775.
_TSIT5 = [
    0.09646076681806523, 0.01, 0.4798896504144996,
    1.379008574103742, -3.290069515436081, 2.324710524099774,
]  # fmt: skip
_NAMED: dict[str, dict[str, Any]] = {
    "euler": {"a": [[]], "b": [1]},
    "midpoint": {"a": [[], [1 / 2]], "b": [0, 1]},
    "heun": {"a": [[], [1]], "b": [1 / 2, 1 / 2]},
    "ssp33": {"a": [[], [1], [1 / 4, 1 / 4]], "b": [1 / 6, 1 / 6, 2 / 3]},
    "heun3": {"a": [[], [1 / 3], [0, 2 / 3]], "b": [1 / 4, 0, 3 / 4]},
    "rk4": {"a": [[], [1 / 2], [0, 1 / 2], [0, 0, 1]], "b": [1 / 6, 1 / 3, 1 / 3, 1 / 6]},
    "bs3": {
        "a": [[], [1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]],
        "b": [2 / 9, 1 / 3, 4 / 9, 0],
        "embedded": [7 / 24, 1 / 4, 1 / 3, 1 / 8],
    },
    "dopri5": {
        "a": [
            [],
            [1 / 5],
            [3 / 40, 9 / 40],
            [44 / 45, -56 / 15, 32 / 9],
            [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
            [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
            _DOPRI5,
        ],
        "b": [*_DOPRI5, 0],
        "embedded": [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40],
    },
    "tsit5": {
        "a": [
            [],
            [0.161],
            [-0.008480655492356989, 0.335480655492357],
            [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
            [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
            [
                5.86145544294642, -12.92096931784711, 8.159367898576159,
                -0.071584973281401, -0.028269050394068383,
            ],
            _TSIT5,
        ],
        "b": [*_TSIT5, 0],
        "embedded": [
            0.09468075576583945, 0.009183565540343254, 0.4877705284247616, 1.234297566930479,
            -2.7077123499835256, 1.866628418170587, 1 / 66,
        ],
    },
}  # fmt: skip


@cache
def _named(name: str) -> Tableau:
    return Tableau(**_NAMED[name])


def as_tableau(argument: str, value: str | Tableau) -> Tableau:
    if isinstance(value, Tableau):
        return value
    if not isinstance(value, str):
        raise TypeError(f"{argument} must be a name or a Tableau, got {value!r}")
    if value.lower() not in _NAMED:
        raise ValueError(f"unknown {argument} {value!r}: choose from {', '.join(_NAMED)}")
    return _named(value.lower())


def describe(tableau: Tableau) -> str:
    return next((repr(name) for name in _NAMED if _named(name) == tableau), repr(tableau))
