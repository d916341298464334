"""A user's factors, checked and copied into a term."""

from __future__ import annotations

from typing import Any

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._foundations.types import Array, double, in_precision
from portabug.backend import Backend, _registry
from portabug.backend._devices import on_own_device


def checked_factor(name: str, value: Any) -> Array:
    array = _registry.numeric(name, value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty matrix, got shape {tuple(array.shape)}")
    return array


@on_own_device
def checked_term(U: Any, S: Any, V: Any) -> tuple[Backend, FactoredTerm]:
    """U S Vᴴ, and the backend on which the factors meet."""
    U, V = checked_factor("U", U), checked_factor("V", V)
    core = _registry.move(_registry.numeric("S", S), _registry.host())
    r = U.shape[1]
    if V.shape[1] != r or core.shape not in ((r,), (r, r)):
        raise ValueError(
            "U, S and V must have shapes (n, r), (r, r) or (r,), and (m, r), "
            f"got {tuple(U.shape)}, {core.shape} and {tuple(V.shape)}"
        )
    owners = _registry.owner(U), _registry.owner(V)
    backend = _registry.common(*owners)
    precision = np.result_type(owners[0].dtype(U), owners[1].dtype(V))
    U, V = (
        _registry.move(o.cast(o.snapshot(X), in_precision(o.dtype(X), precision)), backend)
        for o, X in zip(owners, (U, V), strict=True)
    )
    core = (np.diag(core) if core.ndim == 1 else core).astype(double(core.dtype))
    _, (U, W) = backend.evaluate([], [backend.as_tall(U), backend.as_tall(backend.conj(V))])
    return backend, FactoredTerm(U, core, W)
