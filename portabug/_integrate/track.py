"""Following a stream of matrices."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from portabug._algebra.components import astype
from portabug._algebra.compress import affordable_rank
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank, as_matrix, backend_of, from_term, term_of
from portabug._foundations import checks
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.types import absorbing
from portabug._kinds.matrix.frame import Frame
from portabug._kinds.matrix.probe import Probe
from portabug._kinds.matrix.start import as_state, settled
from portabug._state.truncation import Truncation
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
    Y = None
    for index, snapshot in enumerate(snapshots):
        name = f"snapshot {index}"
        A = as_matrix(name, snapshot)
        backend = backend or A.backend
        A = within(backend, backend.stepping(), partial(_prepared, A, backend))
        if Y is None:
            affordable_rank("rank", rank, A)
            rule = Truncation(rank, rank, probe=Probe(backend, A.shape, A.dtype, seed))
        elif A.shape != Y.shape:
            raise ValueError(f"{name} has shape {A.shape}, but the first has shape {Y.shape}")
        try:
            Y = within(backend, backend.stepping(), partial(_followed, Y, A, rule, seed))
        except NonFiniteError:
            raise ValueError(f"{name} holds NaN or inf") from None
        yield (Y := settled(Y, index + 1))


def _prepared(A: LazySum, backend: Backend) -> LazySum:
    return A.moved(backend).resolved().deferred()


def _followed(Y: LowRank | None, A: LazySum, rule: Truncation, seed: int) -> LowRank:
    if Y is None:
        return as_state(A, rule, None, seed)[0]
    # Without its singular values, a large Y does not set the scale of roundoff for a small A.
    U, core, W = term_of(Y)
    frame = Frame(from_term(backend_of(Y), FactoredTerm(U, 0 * core, W)), 1.0, rule, 2)
    A = astype(A, absorbing(Y.dtype, A.dtype))
    return frame.matrix(frame.truncate(frame.projected(frame.absorb(A, frame.start))))
