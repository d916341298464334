"""Applying an operator that is diagonal, on the grid or after a Fourier transform."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from portabug._foundations.types import Array, DType, absorbing, in_precision
from portabug.backend import Backend
from portabug.operators._spectrum import Spectrum


def scale_rows(backend: Backend, column: Array, X: Array) -> Array:
    dtype = np.result_type(backend.dtype(X), backend.dtype(column))
    return backend.rowwise(operator.mul, [X, column], X.shape[1], dtype)


def multiplier_action(
    backend: Backend, spectrum: Spectrum, n: int, precision: DType, kind: DType
) -> Callable[[Array], Array]:
    """The operator on n points with this spectrum. Its result is real if both X and `kind` are."""
    grid, axes, values = spectrum.layout(n)
    dtype, real = absorbing(precision, kind), kind.kind != "c"
    values = values.astype(in_precision(values.dtype, precision))
    if not axes:
        diagonal = np.broadcast_to(values.real if real else values, grid).reshape(n, 1)
        return partial(scale_rows, backend, backend.asarray(diagonal))
    if any(grid[axis] < n for axis in axes):
        return backend.whole_columns(
            lambda local: local.multiplier(values, grid, axes, real), n, dtype
        )
    column = backend.asarray(values.reshape(n, 1))

    def action(X: Array) -> Array:
        result = backend.fft(scale_rows(backend, column, backend.fft(X)), inverse=True)
        return backend.xp.real(result) if real and backend.dtype(X).kind != "c" else result

    return action
