"""Following a stream of matrices."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from portabug import _checks, _registry
from portabug._algebra.arithmetic import astype
from portabug._algebra.lowrank import LowRank, as_matrix
from portabug._algebra.matrix import Matrix, Term
from portabug._driver.start import first_state
from portabug._errors import NonFiniteError
from portabug._stepping.frame import Frame
from portabug._stepping.probe import Probe
from portabug._stepping.truncation import Truncation
from portabug._types import absorbing
from portabug.backend import Backend


def track(
    snapshots: Iterable[Any], rank: int, *, backend: str | Backend | None = None, seed: int = 0
) -> Iterator[LowRank]:
    """A `LowRank` of the given rank for each of a stream of arrays or expressions.

    Each comes from a BUG step toward the next snapshot, which costs a few products with it and no
    SVD of it. Data of that rank are reproduced to roundoff, however far they jump.
    """
    if not isinstance(snapshots, Iterable):
        raise TypeError(f"snapshots must be an iterable of matrices, got {snapshots!r}")
    target = None if backend is None else _registry.named(backend)
    return _tracked(
        snapshots, _checks.integer("rank", rank), target, _checks.integer("seed", seed, 0)
    )


def _tracked(
    snapshots: Iterable[Any], rank: int, backend: Backend | None, seed: int
) -> Iterator[LowRank]:
    Y = None
    for index, snapshot in enumerate(snapshots):
        name = f"snapshot {index}"
        A = as_matrix(name, snapshot)
        backend = backend or A.backend
        A = A.moved(backend).resolved().evaluated()
        if Y is None:
            _checks.rank_within("rank", rank, A.shape)
            rule = Truncation(rank, rank, probe=Probe(backend, A.shape, A.dtype, seed))
        elif A.shape != Y.shape:
            raise ValueError(f"{name} has shape {A.shape}, but the first has shape {Y.shape}")
        try:
            with np.errstate(all="ignore"), backend.stepping():
                Y = first_state(A, rule, None, seed)[0] if Y is None else _followed(Y, A, rule)
        except NonFiniteError:
            raise ValueError(f"{name} holds NaN or inf") from None
        yield Y


def _followed(Y: LowRank, A: Matrix, rule: Truncation) -> LowRank:
    # Without its singular values, a large Y does not set the scale of roundoff for a small A.
    U, core, W = Y._term
    frame = Frame(LowRank._of(Y._backend, Term(U, 0 * core, W)), 1.0, rule, 2)
    A = astype(A, absorbing(Y.dtype, A.dtype))
    return frame.matrix(frame.truncate(frame.projected(frame.absorb(A, frame.start))))
