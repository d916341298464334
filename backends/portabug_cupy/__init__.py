"""portabug's adapter for CuPy: tall factors on a CUDA device."""

import re

from portabug.backend import install_hint

try:
    import cupy
except ImportError as error:
    raise ImportError(
        f"the cupy backend needs CuPy: {install_hint('cuda12')}, or take the extra cuda13"
    ) from error

if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < (14, 1):
    raise ImportError(
        f"the cupy backend needs CuPy 14.1, since some sparse products of {cupy.__version__} are "
        f"wrong: {install_hint('cuda12')}, or take the extra cuda13"
    )

from portabug_cupy._backend import CuPyBackend

__all__ = ["CuPyBackend"]
