"""Weights that give a Runge–Kutta step's value between its ends, found from the tableau."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from portabug._foundations.types import Small
from portabug._methods.tableau import Tableau, error_order, order_conditions, stages_of

_SLACK = 1e-8
# Large weights would amplify what the stages have truncated, for the sake of a small gain.
_RIDGE = 1e-3
_FURTHER_NODES = 1.0, 0.25, 0.7, 0.45, 0.85, 0.1, 0.55


class Continuation(NamedTuple):
    #: The parts of the step through whose values a polynomial is laid, from 0 to 1.
    nodes: tuple[float, ...]
    #: The further stages that it takes: the node of each, and the weights that lead to its point.
    #: The first is at the result.
    stages: tuple[tuple[float, Small], ...]
    #: For each node but the two ends, the weights of all stages.
    weights: Small
    #: Its error is up to about so many times the embedded estimate.
    error_ratio: float


def _weights(a: Small, order: int, nodes: Small) -> Small | None:
    """Of this order at each node if there are any, and as near to the next order as may be."""
    conditions = [order_conditions(a, size) for size in range(1, order + 2)]
    *exact, nearly = (np.outer(y, nodes**size) for size, (_, y) in enumerate(conditions, 1))
    A, B, loads = np.vstack([A for A, _ in conditions[:-1]]), conditions[-1][0], np.vstack(exact)
    weights = np.linalg.lstsq(A, loads, _SLACK)[0]
    if np.abs(A @ weights - loads).max() > _SLACK:
        return None
    free = scipy.linalg.null_space(A, _SLACK)
    ridged = np.vstack([B, _RIDGE * np.eye(len(a))])
    misfit = np.vstack([nearly, 0 * weights]) - ridged @ weights
    found: Small = (weights + free @ np.linalg.lstsq(ridged @ free, misfit)[0]).T
    return found


def _error_ratio(tableau: Tableau, a: Small, order: int, nodes: Small, weights: Small) -> float:
    """Over all trees, and for the two that alone count if f is linear or ignores the state."""
    A, exact = order_conditions(a, order + 1)
    errors = np.abs(weights @ A.T - np.outer(nodes ** (order + 1), exact))
    differences = np.subtract(tableau.b, np.array(tableau.embedded))
    estimate = np.abs(order_conditions(np.array(tableau.a), order + 1)[0] @ differences)
    groups = slice(None), [exact.argmin()], [exact.argmax()]
    norm = np.linalg.norm
    return max(
        float(norm(errors[:, trees], axis=1).max() / max(float(norm(estimate[trees])), _SLACK))
        for trees in groups
    )


@lru_cache
def continuation(tableau: Tableau, is_controlled: bool) -> Continuation | None:
    """None if there is none with few further stages.

    With fixed steps, it has the order of the tableau. Under step control, which also holds its
    error, it has that of the estimate, and takes F at the result as the next step would anyway.
    """
    order = error_order(tableau) if is_controlled else tableau.order
    if order is None:
        return None
    count, nodes = len(stages_of(tableau)), np.sin(np.linspace(0, np.pi / 2, order + 2)) ** 2
    a, stages = np.array(tableau.a)[:count, :count], list[tuple[float, Small]]()
    for c in _FURTHER_NODES:
        weights = _weights(a, order, nodes[1:-1]) if stages or not is_controlled else None
        if weights is not None:
            ratio = _error_ratio(tableau, a, order, nodes[1:-1], weights) if is_controlled else 0
            return Continuation(tuple(nodes.tolist()), tuple(stages), weights, ratio)
        rows = (_weights(a, lower, np.array([c])) for lower in range(order - 1, 0, -1))
        row = np.array(tableau.b[:count]) if c == 1 else next(x for x in rows if x is not None)[0]
        a = np.pad(np.vstack([a, row]), ((0, 0), (0, 1)))
        stages.append((c, row))
    return None
