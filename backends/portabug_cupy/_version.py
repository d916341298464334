"""Finding a CuPy that is new enough."""

import re

from portabug.backend import install_hint

try:
    import cupy
except ImportError as error:
    raise ImportError(
        f"the cupy backend needs CuPy: {install_hint('cuda12')}, or take the extra cuda13"
    ) from error

VERSION = tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2]))

if VERSION < (14, 1):
    raise ImportError(
        f"the cupy backend needs CuPy 14.1, since some sparse products of {cupy.__version__} are "
        f"wrong: {install_hint('cuda12')}, or take the extra cuda13"
    )
