"""Low-rank integrators for large matrix differential equations X' = F(t, X)."""

from importlib.metadata import version as _version

from portabug import operators, problems
from portabug._algebra.expression import Expression, entrywise
from portabug._algebra.lowrank import LowRank
from portabug._driver.ranks import AdaptiveRank
from portabug._driver.solve import solve, steps
from portabug._errors import IntegrationError, RankWarning
from portabug._methods.midpoint import MidpointBUG
from portabug._methods.prk import PRK
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau
from portabug._solution import Solution

__version__ = _version("portabug")

__all__ = [
    "RKBUG",
    "PRK",
    "MidpointBUG",
    "AdaptiveRank",
    "Expression",
    "IntegrationError",
    "LowRank",
    "RankWarning",
    "Solution",
    "Tableau",
    "entrywise",
    "operators",
    "problems",
    "solve",
    "steps",
]
