"""Finding the adapter for a name or an array, and moving arrays between adapters."""

import importlib
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from portabug._types import Array, DType, floating, in_precision
from portabug.backend import Backend

_GENERIC = {
    "torch": "array_api_compat.torch",
    "jax": "jax.numpy",
    "array_api_strict": "array_api_strict",
}
# The generic adapter would gather these arrays, or hide their solver failures.
_NEVER_GENERIC = ("dask", "cupy")


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="portabug.backends")}


@cache
def _adapter(name: str) -> type[Backend]:
    if name not in _installed():
        raise ImportError(
            f"the {name} adapter is not registered: install portabug with `pip install .` in "
            "its clone, instead of importing it from there"
        )
    adapter: type[Backend] = _installed()[name].load()
    return adapter


@cache
def host() -> Backend:
    """The NumPy adapter."""
    return _adapter("numpy").for_array(np.zeros(1))


def named(backend: str | Backend) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if not isinstance(backend, str):
        raise TypeError(f"backend must be a name or a Backend, got {backend!r}")
    if backend == "numpy":
        return host()
    if backend in _installed():
        factory: Any = _adapter(backend)
        adapter: Backend = factory()
        return adapter
    if backend in _GENERIC:
        try:
            return Backend(importlib.import_module(_GENERIC[backend]))
        except ImportError as error:
            raise ImportError(f"backend={backend!r} needs `pip install {backend}`") from error
    known = ", ".join(sorted({*_installed(), *_GENERIC}))
    raise ValueError(f"unknown backend {backend!r}: choose from {known}")


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or bool(array_api_compat.is_array_api_obj(value))


def owner(array: Array) -> Backend:
    """The adapter of an array. An entry point is named after its arrays' top-level package."""
    if isinstance(array, np.ndarray | np.generic):
        return host()
    for kind in type(array).__mro__:
        package = kind.__module__.partition(".")[0]
        if package in _installed() or package in _NEVER_GENERIC:
            return _adapter(package).for_array(array)
    return Backend.for_array(array)


def common(*backends: Backend) -> Backend:
    """Where mixed operands meet: NumPy data go to the other backend."""
    chosen = backends[0]
    for backend in backends[1:]:
        if chosen.name == "numpy":
            chosen = backend
        elif backend.name != "numpy" and (backend.name, backend.device) != (
            chosen.name,
            chosen.device,
        ):
            raise TypeError(
                f"cannot mix arrays of {chosen.name} ({chosen.device}) and {backend.name} "
                f"({backend.device}): move one side first"
            )
    return chosen


def move(array: Array, backend: Backend) -> Array:
    source = owner(array)
    if (source.name, source.device) == (backend.name, backend.device):
        return array
    return backend.asarray(source.to_numpy(array))


def numeric(name: str, value: Any, like: DType | None = None) -> Array:
    """`value` as a floating array of its own library, in the precision of `like` if given."""
    if scipy.sparse.issparse(value):
        raise TypeError(f"{name} cannot be a sparse matrix: use its .toarray()")
    if not is_array(value) or isinstance(value, np.ndarray | np.generic):
        if np.ma.is_masked(value):
            raise TypeError(f"{name} has masked entries; fill them first")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array") from error
        if value.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be an array of numbers, got dtype {value.dtype}")
    backend = owner(value)
    dtype = floating(backend.dtype(value))
    return backend.cast(value, dtype if like is None else in_precision(dtype, like))
