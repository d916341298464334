"""Trying again after the errors that a store's own documentation calls transient."""

from __future__ import annotations

import errno
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

# Mean seconds before each further attempt. Google's store takes one write a second to a name.
WAITS: tuple[float, ...] = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0)
_STATUSES = 408, 429, 500, 502, 503, 504
# The codes of S3, Google Cloud Storage and Azure. s3fs keeps them when it drops the status.
_CODES = re.compile(
    r"\b(ConditionalRequestConflict|InternalError|OperationAborted|OperationTimedOut"
    r"|RequestTimeout|ServerBusy|ServiceUnavailable|SlowDown|backendError|rateLimitExceeded)\b"
)
# Not the global generator, which the user may have seeded.
_spread = random.SystemRandom()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> Any:
    """The HTTP status, which each client keeps in another place."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    found = (getattr(error, name, None) for name in ("status_code", "status", "code"))
    return next(filter(None, found), None)


def is_transient(error: BaseException) -> bool:
    if isinstance(error, FileNotFoundError | FileExistsError | PermissionError):
        return False
    return any(
        isinstance(cause, ConnectionError | TimeoutError)
        or getattr(cause, "errno", None) == errno.ESTALE  # Another host of NFS has moved the file.
        or _status(cause) in _STATUSES
        or _CODES.search(str(cause))
        for cause in _causes(error)
    )


def retried(act: Callable[[], T], is_worth_it: Callable[[Exception], bool] = is_transient) -> T:
    """`act()`, which must do no harm if it is done twice."""
    for wait in WAITS:
        try:
            return act()
        except Exception as error:
            if not is_worth_it(error):
                raise
        time.sleep(wait * _spread.uniform(0.5, 1.5))
    return act()
