"""Exceptions and warnings."""

from __future__ import annotations

import importlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


class RankWarning(UserWarning):
    """A limit on the rank, and not the tolerance, decided the accuracy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as told:
    ...     _ = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(9), rank=2, rtol=1e-6)
    >>> told[0].category is pb.RankWarning
    True
    """


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside the package."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class NonFiniteError(ValueError):
    """NaN or inf reached a factorisation."""

    def __init__(self, message: str = "the matrix holds NaN or inf") -> None:
        super().__init__(message)


class RankTooHigh(MemoryError):
    """A matrix whose factors would not fit in memory."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        #: What follows the name of the matrix in a message.
        self.cause = cause

    def __str__(self) -> str:
        return f"the matrix {self.cause}"


# What f may give or raise at a disturbed state that is outside its domain.
OUTSIDE_DOMAIN = ValueError, ArithmeticError


class LostDataError(ValueError):
    """Data that a lazy backend has to compute again, and whose source is gone."""


class StepFailure(Exception):
    """The reason why a run stops. The driver adds the time and the solution so far."""


class NotConverged(StepFailure):
    """An implicit equation was not solved. A shorter step may succeed."""


def install_hint(extra: str) -> str:
    return f'run `pip install ".[{extra}]"` in your clone of portabug'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: {install_hint(extra)}") from error


@contextmanager
def naming_faults(label: str) -> Iterator[None]:
    """Say which argument a matrix came from."""
    try:
        yield
    except NonFiniteError:
        raise ValueError(f"{label} holds NaN or inf") from None
    except RankTooHigh as error:
        raise ValueError(f"{label} {error.cause}") from None
