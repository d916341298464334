"""Stand-ins for the private modules that users' pickles name, and that no longer exist."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.terms import FactoredTerm, Mapped, SparseEntries, Stored
from portabug._array.matrices import LowRank, MutableExpression, expression
from portabug._driver.solution import IntegrationError, Solution, Stats, Step
from portabug._foundations.errors import RankWarning


def _rebuilt(kind: type, *names: str, build: Callable[..., Any] | None = None) -> type:
    """A class whose instances, as they are unpickled, are made anew from the named attributes."""

    def become(self: Any, state: dict[str, Any]) -> None:
        built = (build or kind)(*(state[name] for name in names))
        self.__class__ = kind
        vars(self).update(vars(built))

    return type("Rebuilt", (kind,), {"__setstate__": become})


_RENAMED = {
    "_algebra.points": "_algebra.entries",
    "_driver.ranks": "_state.truncation",
    "_methods.base": "_methods.method",
    "_methods.midpoint": "_methods.comparison.midpoint",
    "_methods.parallel": "_methods.comparison.parallel",
    "_methods.prk": "_methods.comparison.prk",
    "_methods.semilinear": "_equation.parts",
    "_methods.split": "_equation.parts",
    "_methods.splitting": "_methods.comparison.projector_splitting",
}
_MOVED: dict[str, dict[str, Any]] = {
    "portabug._algebra.expression": {
        "Expression": _rebuilt(MutableExpression, "_matrix", build=expression)
    },
    "portabug._algebra.lowrank": {"LowRank": LowRank},
    "portabug._algebra.matrix": {
        "Matrix": _rebuilt(LazySum, "backend", "shape", "dtype", "terms", "parts"),
        "Term": FactoredTerm,
    },
    "portabug._algebra.parts": {
        "Mapped": Mapped,
        "SparseEntries": _rebuilt(SparseEntries, "backend", "_matrix"),
        "Stored": Stored,
    },
    "portabug._errors": {"IntegrationError": IntegrationError, "RankWarning": RankWarning},
    "portabug._solution": {"Solution": Solution, "Stats": Stats, "Step": Step},
}


def register_moved_modules() -> None:
    for old, new in _RENAMED.items():
        sys.modules[f"portabug.{old}"] = importlib.import_module(f"portabug.{new}")
    for name, contents in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(contents)
