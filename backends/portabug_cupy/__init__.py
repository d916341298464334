"""portabug's adapter for CuPy: tall factors on a CUDA device."""

from portabug.backend import install_hint

try:
    import cupy  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"the cupy backend needs CuPy: {install_hint('cuda12')}, or take the extra cuda13"
    ) from error

from portabug_cupy._backend import CuPyBackend

__all__ = ["CuPyBackend"]
