"""The test problems of the RK-BUG paper, at any size."""

from portabug.problems._lattice import Problem, allen_cahn, dnls, lyapunov

__all__ = ["Problem", "allen_cahn", "dnls", "lyapunov"]
