"""Following a stream of matrices."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np

from portabug._algebra.components import astype
from portabug._algebra.compress import affordable_rank
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, as_matrix, backend_of, expression, from_term, term_of
from portabug._control.settings import Settings
from portabug._driver.stepper import Stepper
from portabug._equation.equation import Equation, UsersFunction
from portabug._foundations import checks
from portabug._foundations.errors import StepFailure
from portabug._foundations.types import absorbing
from portabug._kinds.matrix.frame import MatrixRule
from portabug._kinds.matrix.kind import MatrixKind, matrix_frame
from portabug._kinds.matrix.probe import Probe
from portabug._methods.scheme import Scheme
from portabug._state.kind import Members
from portabug._state.layout import Container, Layout
from portabug._state.outcome import Outcome, Outcomes
from portabug._state.truncation import RankPolicy, Rules
from portabug.backend import Backend, _registry
from portabug.backend._work import within


def track(
    snapshots: Iterable[Any], rank: int, *, backend: str | Backend | None = None, seed: int = 0
) -> Iterator[LowRank]:
    """A `LowRank` of the given rank for each of a stream of arrays or expressions.

    Each comes from a BUG step toward the next snapshot, which costs a few products with it and no
    SVD of it. Data of that rank are reproduced to roundoff, however far they jump.

    Parameters
    ----------
    snapshots : iterable of matrices
        Arrays or expressions of one shape. They are read one at a time.
    rank : int
    backend : str or Backend, optional
        Where to work. The default is where the first snapshot is.
    seed : int, default 0
        It fixes the random directions that probe a snapshot.

    Yields
    ------
    LowRank

    Examples
    --------
    >>> x = np.linspace(0, 1, 50)
    >>> [Y.rank for Y in pb.track((np.sin(t + x + x[:, None]) for t in range(3)), rank=2)]
    [2, 2, 2]
    """
    if not isinstance(snapshots, Iterable):
        raise TypeError(f"snapshots must be an iterable of matrices, got {snapshots!r}")
    target = None if backend is None else _registry.named(backend)
    return _tracked(
        snapshots, checks.integer("rank", rank), target, checks.integer("seed", seed, 0)
    )


def _tracked(
    snapshots: Iterable[Any], rank: int, backend: Backend | None, seed: int
) -> Iterator[LowRank]:
    stepper = None
    for index, snapshot in enumerate(snapshots):
        A = as_matrix(name := f"snapshot {index}", snapshot)
        if stepper is None:
            # Each step calls this f once, and gets the snapshot of the moment.
            stepper = _stepper(lambda t, Y: expression(A), A, rank, backend or A.backend, seed)  # noqa: B023
        elif A.shape != (shape := stepper.kinds[0].shape):
            raise ValueError(f"{name} has shape {A.shape}, but the first has shape {shape}")
        else:
            try:
                stepper.advance(math.inf, history=[])
            except StepFailure:
                raise ValueError(f"{name} holds NaN or inf") from None
        yield cast(LowRank, stepper.state.y[0])


def _stepper(f: UsersFunction, first: LazySum, rank: int, backend: Backend, seed: int) -> Stepper:
    A = within(backend, backend.stepping(), lambda: first.moved(backend).resolved().deferred())
    affordable_rank("rank", rank, A)
    probe = Probe(backend, A.shape, A.dtype, seed)
    rule = MatrixRule(rank, rank, is_probing=True, probe=probe)
    kind = MatrixKind("snapshot 0", A.shape, probe, policy=RankPolicy(rule))
    scheme = Scheme("track", 1, _step)
    settings = Settings(0.0, math.inf, 1.0, (), (scheme,), np.zeros(0), seed, sample=False)
    return Stepper(f, Layout(Container(), (kind,)), (A,), settings, backend)


def _step(f: Equation, t: float, members: Members, h: float, rules: Rules, _: bool) -> Outcomes:
    """From zero, in the bases of Y, by the whole of the snapshot."""
    Y, rule = cast(LowRank, members[0]), cast(MatrixRule, rules[0])
    A, (U, core, W) = f.of_one(t, Y), term_of(Y)
    # Without its singular values, a large Y does not set the scale of roundoff for a small A.
    frame = matrix_frame(from_term(backend_of(Y), FactoredTerm(U, 0 * core, W)), h, rule, 2)
    slope = frame.absorb(astype(A, absorbing(Y.dtype, A.dtype)), frame.start)
    return (Outcome(frame.member(frame.truncate(frame.projected(slope))), 0.0),)
