"""Pickles of the first release name modules that have moved since. These stand in for them."""

import sys
from types import ModuleType
from typing import Any

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import LowRank
from portabug._driver.solution import IntegrationError, Solution, Stats, Step

_MOVED: dict[str, dict[str, Any]] = {
    "portabug._algebra.lowrank": {"LowRank": LowRank},
    "portabug._algebra.matrix": {"Term": FactoredTerm},
    "portabug._errors": {"IntegrationError": IntegrationError},
    "portabug._solution": {"Solution": Solution, "Stats": Stats, "Step": Step},
}


def register_moved_modules() -> None:
    for name, contents in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(contents)
