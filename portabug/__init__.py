"""Low-rank integrators for large matrix differential equations X' = F(t, X)."""

from importlib.metadata import version as _version

from portabug import operators, plot, problems
from portabug._algebra.expression import Expression, entrywise
from portabug._algebra.lowrank import LowRank
from portabug._driver.ranks import AdaptiveRank
from portabug._errors import IntegrationError, RankWarning
from portabug._methods.midpoint import MidpointBUG
from portabug._methods.prk import PRK
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau
from portabug._solution import Solution
from portabug._solve import solve, steps
from portabug._storage.files import load, save

__version__ = _version("portabug")

__all__ = [
    "PRK",
    "RKBUG",
    "AdaptiveRank",
    "Expression",
    "IntegrationError",
    "LowRank",
    "MidpointBUG",
    "RankWarning",
    "Solution",
    "Tableau",
    "entrywise",
    "load",
    "operators",
    "plot",
    "problems",
    "save",
    "solve",
    "steps",
]
