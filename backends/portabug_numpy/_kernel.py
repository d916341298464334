"""Finding the compiled kernel, which an install without a C compiler lacks."""

import logging
import os
from importlib.resources import files


def _report_absence(error: ImportError) -> None:
    """Installers hide what a build prints. This is no warning, which a filter could make fatal."""
    note = files(__package__) / "unbuilt.txt"
    logging.getLogger("portabug").warning(
        "portabug runs without its compiled kernel, so large NumPy problems are slower: %s. Set "
        "PORTABUG_KERNEL=blas to accept that without this message",
        note.read_text("utf-8") if note.is_file() else f"it cannot be loaded ({error})",
    )


try:
    from portabug_numpy import _compiled as compiled
except ImportError as error:
    _COMPILED = []
    if not os.environ.get("PORTABUG_KERNEL"):
        _report_absence(error)
else:
    _COMPILED = compiled.variants()

__all__ = ["NAMES", "compiled", "kernel_name", "select", "variant"]

#: All that can run here, from the slowest to the fastest.
NAMES = ["blas", *_COMPILED]
#: Which of the compiled variants is in use, or None for BLAS.
variant: int | None = None


def select(name: str) -> None:
    global variant
    if name not in NAMES:
        raise ValueError(f"PORTABUG_KERNEL must be one of {', '.join(NAMES)} here, got {name!r}")
    variant = _COMPILED.index(name) if name in _COMPILED else None


def kernel_name() -> str:
    """The code that multiplies tall arrays: "avx512", "avx2", "portable" or "blas"."""
    return "blas" if variant is None else _COMPILED[variant]


select(os.environ.get("PORTABUG_KERNEL") or NAMES[-1])
