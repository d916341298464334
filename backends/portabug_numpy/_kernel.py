"""Finding the compiled kernel, which an install without a C compiler lacks."""

import os

try:
    from portabug_numpy import _compiled as compiled
except ImportError:
    _COMPILED = []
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
