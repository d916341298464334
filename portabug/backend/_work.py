"""Running the library's own work, so that Ctrl-C leaves no setting of the process changed."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from portabug.backend._protocol import Backend

T = TypeVar("T")


def within(backend: Backend, stepping: AbstractContextManager[Any], work: Callable[[], T]) -> T:
    """`work()` in a context from `backend.stepping`, without NumPy's warnings of overflow.

    An interrupt can arrive at the very start of an `__exit__`, so contexts alone are not enough.
    """
    settings = np.geterr()
    try:
        with np.errstate(all="ignore"), stepping:
            return work()
    except BaseException:
        backend.after_exception()
        np.seterr(**settings)
        raise
