"""Low-rank integrators for large matrix differential equations X' = F(t, X)."""

from importlib.metadata import version as _version

from portabug import operators, plot, problems
from portabug._array.cross import cross
from portabug._array.entrywise import entrywise
from portabug._array.matrices import Expression, LowRank
from portabug._driver.solution import IntegrationError, Solution
from portabug._equation.parts import Semilinear, Split
from portabug._foundations.errors import RankWarning
from portabug._integrate.integrator import Integrator
from portabug._integrate.solve import solve, steps
from portabug._integrate.steady import steady_state
from portabug._integrate.sylvester import solve_sylvester
from portabug._integrate.track import track
from portabug._methods.comparison.midpoint import MidpointBUG
from portabug._methods.comparison.parallel import ParallelBUG
from portabug._methods.comparison.prk import PRK
from portabug._methods.comparison.projector_splitting import ProjectorSplitting
from portabug._methods.exponential import ExponentialBUG
from portabug._methods.implicit import ImplicitBUG
from portabug._methods.method import Method
from portabug._methods.rkbug import RKBUG
from portabug._methods.tableau import Tableau
from portabug._pickles import register_moved_modules as _register_moved_modules
from portabug._state.truncation import AdaptiveRank
from portabug._storage.files import load, save

__version__ = _version("portabug")
_register_moved_modules()

__all__ = [
    "PRK",
    "RKBUG",
    "AdaptiveRank",
    "ExponentialBUG",
    "Expression",
    "ImplicitBUG",
    "IntegrationError",
    "Integrator",
    "LowRank",
    "Method",
    "MidpointBUG",
    "ParallelBUG",
    "ProjectorSplitting",
    "RankWarning",
    "Semilinear",
    "Solution",
    "Split",
    "Tableau",
    "cross",
    "entrywise",
    "load",
    "operators",
    "plot",
    "problems",
    "save",
    "solve",
    "solve_sylvester",
    "steady_state",
    "steps",
    "track",
]
