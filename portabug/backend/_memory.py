"""Refusing what cannot fit in memory, before any of it is allocated."""

from portabug._foundations.machine import host_memory
from portabug._foundations.types import DType, double
from portabug.backend._protocol import Backend


def shortfall(size: float, limit: int) -> str | None:
    """The end of a message, if so many bytes are above the limit."""
    return f"{size / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f} GB" if size > limit else None


def require_memory(backend: Backend, shape: tuple[int, int], dtype: DType) -> None:
    if missing := shortfall(shape[0] * shape[1] * dtype.itemsize, backend.memory()):
        raise MemoryError(
            f"a dense {shape[0]}×{shape[1]} {dtype} array takes {missing}: slice it first, or "
            "work with the factors"
        )


def rank_shortfall(backend: Backend, shape: tuple[int, int], dtype: DType, rank: int) -> str | None:
    """The same for the least that work at a rank needs: factors and core, before and after."""
    factors = 0 if backend.lazy else 2 * sum(shape) * rank * dtype.itemsize
    cores = 2 * rank**2 * double(dtype).itemsize
    return shortfall(factors, backend.memory()) or shortfall(cores, host_memory())
