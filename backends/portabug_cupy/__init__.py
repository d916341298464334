"""portabug's adapter for CuPy: tall factors on a CUDA device."""

from portabug_cupy import _version  # noqa: F401  It names what is missing, so it comes first.
from portabug_cupy._backend import CuPyBackend

__all__ = ["CuPyBackend"]
