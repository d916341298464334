"""Solving Z − γ J(Z) = R for all members and a derivative J, in frames of its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from portabug._algebra.lazy_sum import LazySum
from portabug._array.matrices import LowRank
from portabug._foundations.types import Small
from portabug._kinds.array import Vector
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.kind import matrix_frame
from portabug._state.kind import AnyKind, Members, Slopes
from portabug._state.outcome import Member
from portabug._state.truncation import Rules
from portabug._stiff.accuracy import allowed_error
from portabug._stiff.linear_map import LinearMaps
from portabug._stiff.linear_terms import Terms
from portabug._stiff.linearised import Linearised
from portabug._stiff.partition import Stiff
from portabug._stiff.solver import Solver
from portabug._stiff.stack import Stack
from portabug._stiff.stages import absorbed, stage_equation
from portabug.backend import small


class Solved(NamedTuple):
    y: Member
    #: How far it is from the guess, and how far it may be from the solution.
    change: float
    error: float
    #: Some of the derivative's, from its projection on the bases of the solve. On request, these
    #: are probed for further modes.
    eigenvalues: Callable[[bool], Small]
    work: float = 1.0


def solved_matrix(
    terms: Terms, gamma: float, R: LazySum, guess: LowRank, rule: MatrixRule, maps: LinearMaps
) -> Solved:
    frame = matrix_frame(guess, gamma, rule, 4)
    load = frame.increment([1.0], [absorbed(frame, R.scaled(1 / gamma), frame.start)])
    solver = Solver(frame)
    equation = stage_equation(frame, maps, Stiff(terms), gamma, load)
    S = solver.solve(equation) if terms else load
    point = frame.truncate(S)
    change = small.norm(frame.coordinates(point) - frame.origin)
    error = max(allowed_error(frame, small.norm(S), S), solver.unresolved) + point.dropped
    return Solved(
        frame.member(point),
        change,
        error,
        partial(solver.eigenvalues, equation),
        solver.work,
    )


def _groups(J: Linearised) -> list[list[int]]:
    """The members that depend on each other, or only one on the other."""
    pairs = [(i, term.member) for i, terms in enumerate(J.terms) for term in terms]
    pairs += [(group[0], i) for group in (J.jacobians.groups if J.jacobians else ()) for i in group]
    rows, columns = np.array([(0, 0), *pairs]).T
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(J.Y),) * 2)
    count, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def solved_system(
    J: Linearised,
    kinds: tuple[AnyKind, ...],
    gamma: float,
    R: Slopes,
    guess: Members,
    rules: Rules,
    maps: Mapping[int, LinearMaps],
) -> list[Solved]:
    found: dict[int, Solved] = {}
    loads: Any = R
    starts: Any = guess
    J.restore()
    for group in _groups(J):
        i = group[0]
        if all(isinstance(starts[k], Vector) for k in group):
            assert J.jacobians is not None
            for k, x in J.jacobians.solved(gamma, {k: loads[k].entries for k in group}).items():
                change, values = (
                    small.norm(x - starts[k].entries),
                    partial(J.jacobians.eigenvalues, k),
                )
                found[k] = Solved(Vector(x).like(starts[k]), change, 0.0, values)
        elif len(group) == 1 and all(term.is_plain for term in J.terms[i]):
            rule = cast(MatrixRule, rules[i])
            found[i] = solved_matrix(J.terms[i], gamma, loads[i], starts[i], rule, maps[i])
        else:
            stack = Stack(J, kinds, group, guess)
            start, rule = stack.start(rules)
            whole = solved_matrix(stack.terms(), gamma, stack.of(R), start, rule, maps[i])
            for k in group:
                Z, error = stack.member(k, whole.y, whole.error, rules[k])
                found[k] = Solved(
                    Z, kinds[k].distance(guess[k], Z), error, whole.eigenvalues, whole.work
                )
    return [found[i] for i in range(len(guess))]
