"""Exceptions and warnings."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from portabug._solution import Solution


class IntegrationError(RuntimeError):
    """A run that cannot go on.

    `solution` holds the outputs so far, and its `final` is the last good state.
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


class RankWarning(UserWarning):
    """A limit on the rank, and not the tolerance, decided the accuracy."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside the package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class NonFiniteError(ValueError):
    """NaN or inf reached a factorisation."""

    def __init__(self, message: str = "the matrix holds NaN or inf") -> None:
        super().__init__(message)


class StepFailure(Exception):
    """The reason why a run stops. The driver adds the time and the solution so far."""


def install_hint(extra: str) -> str:
    return f'run `pip install ".[{extra}]"` in your clone of portabug'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: {install_hint(extra)}") from error
