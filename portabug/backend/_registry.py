"""Finding the adapter for a name or an array, and moving arrays between adapters."""

import inspect
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from portabug._foundations import checks
from portabug._foundations.types import Array, DType, floating, in_precision
from portabug.backend._protocol import Backend

# By type. The test is slow for anything that is no array, and a step makes many.
_are_arrays: dict[type, bool] = {}


@cache
def _installed() -> dict[str, EntryPoint]:
    def is_foreign(point: EntryPoint) -> bool:
        return point.dist is None or point.dist.name != "portabug"

    # An adapter that a user has installed comes later, and so replaces ours of the same name.
    points = sorted(entry_points(group="portabug.backends"), key=is_foreign)
    return {point.name: point for point in points}


@cache
def _adapter(name: str) -> type[Backend]:
    adapter: type[Backend] = _installed()[name].load()
    return adapter


def _registered_for(array: Array) -> type[Backend] | None:
    """An entry point is named after the top-level package of its arrays."""
    packages = (kind.__module__.partition(".")[0] for kind in type(array).__mro__)
    return next((_adapter(name) for name in packages if name in _installed()), None)


@cache
def host() -> Backend:
    """The adapter of NumPy's own arrays."""
    array = np.zeros(1)
    if (adapter := _registered_for(array)) is None:
        raise ImportError(
            "no adapter is registered: install portabug with `pip install .` in its clone, "
            "instead of importing it from there"
        )
    return adapter.for_array(array)


def named(backend: str | Backend) -> Backend:
    """The adapter that a user's `backend` argument asks for."""
    if isinstance(backend, Backend):
        return backend
    if not isinstance(backend, str):
        raise TypeError(f"backend must be a name or a Backend, got {backend!r}")
    if backend == host().name:
        return host()
    name, has_device, device = backend.partition(":")
    if name not in _installed():
        known = ", ".join(sorted(_installed()))
        raise ValueError(f"unknown backend {name!r}: choose from {known}")
    factory: Any = _adapter(name)
    if has_device and "device" not in inspect.signature(factory).parameters:
        raise ValueError(f"backend {backend!r} names a device, but {name} has none to choose")
    adapter: Backend = factory(device=device) if has_device else factory()
    return adapter


def is_array(value: Any) -> bool:
    if (known := _are_arrays.get(kind := type(value))) is None:
        known = isinstance(value, np.ndarray) or bool(array_api_compat.is_array_api_obj(value))
        _are_arrays[kind] = known
    return known


def owner(array: Array) -> Backend:
    """The adapter of an array of any library."""
    if isinstance(array, np.ndarray | np.generic):
        return host()
    return (_registered_for(array) or Backend).for_array(array)


def offered(value: Any) -> Any:
    """A result in the form that users get."""
    is_own = type(value) is np.ndarray or not is_array(value)
    return value if is_own else owner(value).offer(value)


def common(*backends: Backend) -> Backend:
    """Where mixed operands meet: NumPy data go to the other backend."""
    chosen = backends[0]
    for backend in backends[1:]:
        if chosen.is_host:
            chosen = backend
        elif not backend.is_host and (backend.name, backend.device) != (chosen.name, chosen.device):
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


def unwrapped(value: Any, name: str = "an operand") -> Any:
    """Other libraries' containers as an array of a known shape, or a SciPy sparse matrix."""
    if (kind := type(value)) is np.ndarray or not hasattr(kind, "shape"):
        return value
    if hasattr(kind, "tocsr") and hasattr(kind, "device") and not scipy.sparse.issparse(value):
        return value.get()  # That of cupyx.
    if hasattr(kind, "dims") and is_array(data := getattr(value, "data", None)):
        value = data  # That of xarray, which a conversion would gather.
    try:
        return owner(value).admit(value) if is_array(value) else value
    except TypeError as error:
        raise TypeError(f"{name} is refused: {error}") from None


def numeric(name: str, value: Any, like: DType | None = None) -> Array:
    """`value` as a floating array of its own library, in the precision of `like` if given."""
    if scipy.sparse.issparse(value := unwrapped(value, name)):
        raise TypeError(f"{name} cannot be a sparse matrix: use its .toarray()")
    if not is_array(value) or isinstance(value, np.ndarray | np.generic):
        if (array := checks.as_numpy(name, value)).dtype.kind not in "biufc":
            raise checks.not_numbers(name, value, array.dtype)
        value = array
    backend = owner(value)
    dtype = floating(backend.dtype(value))
    return backend.cast(value, dtype if like is None else in_precision(dtype, like))
