"""portabug's adapter for NumPy and SciPy."""

from portabug_numpy._backend import NumPyBackend

__all__ = ["NumPyBackend"]
