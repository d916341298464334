"""Tableaux of implicit–explicit Runge–Kutta methods, which check themselves when they are made."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from portabug._foundations.types import Small
from portabug._methods.tableau import Tree, rooted_trees

_SLACK = 1e-13
_HIGHEST_CHECKED_ORDER = 4


def _coloured(tree: Tree, parts: Sequence[Small]) -> Iterator[Small]:
    """The stage values of a tree, for each way to give its nodes to the two parts."""
    for branches in itertools.product(*(list(_coloured(branch, parts)) for branch in tree)):
        yield from (a @ math.prod(branches, start=np.ones(len(a))) for a in parts)


def _size_and_density(tree: Tree) -> tuple[int, int]:
    branches = list(map(_size_and_density, tree))
    size = 1 + sum(size for size, _ in branches)
    return size, size * math.prod(density for _, density in branches)


def _order_of_stage(parts: Sequence[Small], stage: int) -> int:
    for order in range(1, _HIGHEST_CHECKED_ORDER + 1):
        for tree in rooted_trees(order):
            exact = 1 / _size_and_density(tree)[1]
            if any(abs(values[stage] - exact) > _SLACK for values in _coloured(tree, parts)):
                return order - 1
    return _HIGHEST_CHECKED_ORDER


def _is_l_stable(implicit: Small, stage: int) -> bool:
    """The poles are at 1/γ > 0 and the limit is 0, so the imaginary axis decides."""
    a, z = implicit[1:, 1:], 1j * np.logspace(-2, 4, 400)[:, None, None]
    growth = np.linalg.inv(np.eye(len(a)) - z * a).sum(axis=2)[:, stage - 1]
    return bool(a[0, 0] > 0 and np.abs(growth).max() <= 1 + _SLACK)


class Stage(NamedTuple):
    node: float
    #: The weights of the earlier stages from the first on. That of its own is γ.
    implicit: Small
    explicit: Small


def _inner_stages(implicit: Small, explicit: Small, nodes: Sequence[float]) -> Iterator[Stage]:
    """Further stages of order 3. They use no explicit slopes but those that the step has needed."""
    gamma, known = implicit[1, 1], len(explicit) - 1
    for node in nodes:
        c = implicit.sum(axis=1)
        trees = np.array([c**0, c, c**2, implicit @ c, explicit @ c])
        exact = node ** np.array([1, 2, 3, 3, 3]) / [1, 2, 3, 6, 6]
        own = gamma * node ** np.array([0, 1, 2, 2, 2]) / [1, 1, 1, 2, 2]
        a = np.linalg.lstsq(trees[:, 1:], exact - own, _SLACK)[0]
        b = np.linalg.lstsq(trees[:, :known], exact, _SLACK)[0]
        if np.abs([trees[:, 1:] @ a + own - exact, trees[:, :known] @ b - exact]).max() > _SLACK:
            raise ValueError(f"no stage at {node} has order 3")
        implicit, explicit = np.pad(implicit, (0, 1)), np.pad(explicit, (0, 1))
        implicit[-1, 1:], explicit[-1, :known] = [*a, gamma], b
        yield Stage(node, a, b[1:])


class ImexTableau:
    """Stage 0 is the start of the step. The last stage is its result, so it is stiffly accurate.

    Row i of `implicit` weighs stages 1 to i + 1, and row i of `explicit` stages 0 to i. `embedded`
    is a stage at the end of the step that has one order less. At the `inner` nodes, further stages
    can give the values within the step.
    """

    def __init__(
        self,
        order: int,
        implicit: Sequence[Sequence[float]],
        explicit: Sequence[Sequence[float]],
        embedded: int | None = None,
        inner: Sequence[float] = (),
    ) -> None:
        self.order, self.embedded, count = order, embedded, len(implicit) + 1
        self.implicit, self.explicit = parts = np.zeros((2, count, count))
        for i, rows in enumerate(zip(implicit, explicit, strict=True), 1):
            self.implicit[i, 1 : i + 1], self.explicit[i, :i] = rows
        self.gamma = float(self.implicit[1, 1])
        self.nodes: list[float] = self.implicit.sum(axis=1).tolist()
        self.nodes = [1.0 if abs(c - 1) < _SLACK else c for c in self.nodes]
        if np.abs(self.explicit.sum(axis=1) - self.nodes).max() > _SLACK:
            raise ValueError("the two parts have different nodes")
        if np.ptp(self.implicit.diagonal()[1:]):
            raise ValueError("the stages must share one diagonal entry, and so one factorisation")
        for stage, wanted in (count - 1, order), (embedded, order - 1):
            if stage is None:
                continue
            if (found := _order_of_stage(list(parts), stage)) != wanted:
                raise ValueError(f"stage {stage} has order {found}, not {wanted}")
            if not _is_l_stable(self.implicit, stage):
                raise ValueError(f"stage {stage} is not L-stable")
        self.stages = [
            Stage(self.nodes[i], self.implicit[i, 1:i], self.explicit[i, 1:i])
            for i in range(1, count)
        ]
        self.inner = list(_inner_stages(self.implicit, self.explicit, inner))

    @cached_property
    def backward(self) -> Small:
        """Weights for the implicit slopes, which extrapolate them to the start of the step."""
        conditions = np.array([np.ones(len(self.nodes) - 1), self.nodes[1:]])
        weights: Small = np.linalg.pinv(conditions)[:, 0]
        return weights


@cache
def imex_tableau(order: int) -> ImexTableau:
    """Orders 1 and 2 are the (1, 1, 1) and (2, 2, 2) of Ascher, Ruuth and Spiteri (1997).

    Order 3 adds two stages to order 2, so the estimate compares two L-stable results.
    """
    if order == 1:
        return ImexTableau(1, [[1]], [[1]])
    s = math.sqrt(2)
    gamma = 1 - 1 / s
    implicit, explicit = [[gamma], [1 - gamma, gamma]], [[gamma], [-1 / s, 1 + 1 / s]]
    if order == 2:
        return ImexTableau(2, implicit, explicit)
    implicit += [[1 / 2, -gamma, gamma], [(2 + s) / 6, (2 * s - 3) / 3, (2 - s) / 3, gamma]]
    explicit += [[(4 + s) / 8, -(1 + s) / 4, (2 + s) / 8], [0, (2 + s) / 6, s / 6, (2 - s) / 3]]
    # The first inner stage has too few weights for any other node.
    return ImexTableau(3, implicit, explicit, embedded=2, inner=[2 * gamma**2, 0.7, 0.45])
