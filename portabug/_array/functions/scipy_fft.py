"""The functions of `scipy.fft`, which lets a library register a backend for its own arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from portabug._algebra.lazy_sum import LazySum
from portabug._array.dense import NeedsDense
from portabug._array.functions import fourier
from portabug._array.functions.arguments import Table
from portabug._foundations import checks
from portabug._sampling.reading import before_transform
from portabug.operators import Diagonal
from portabug.operators._transforms import Trigonometric

# For each type: what is added to the index of the output, and to that of the input.
_COSINE_SHIFTS = {1: (0.0, 0.0), 2: (0.0, 0.5), 3: (0.5, 0.0), 4: (0.5, 0.5)}
_SINE_SHIFTS = {1: (1.0, 1.0), 2: (1.0, 0.5), 3: (0.5, 1.0), 4: (0.5, 0.5)}


def _trigonometric(
    is_sine: bool, inverse: bool, kind: Any, orthogonalize: Any,
    matrix: LazySum, n: int | None, norm: Any,
) -> LazySum:  # fmt: skip
    shifts = (_SINE_SHIFTS if is_sine else _COSINE_SHIFTS)[
        checks.one_of("type", kind, (1, 2, 3, 4))
    ]
    out, into = shifts[::-1] if inverse else shifts
    n = checks.integer("n", matrix.shape[0] if n is None else n, minimum=1 + (not out + into))
    transform, power = Trigonometric(n, out, into, is_sine), fourier.power_of(norm)
    scale = (2 * transform.half_period) ** (power - 1 if inverse else -power)
    # A point at the end of the half period has no mirror image, so it counts once and not twice.
    edge = math.sqrt(0.5) if (norm == "ortho" if orthogonalize is None else orthogonalize) else 1.0
    on_output, on_input = (
        np.where((np.arange(n) + shift) % transform.half_period, 1.0, weight)
        for shift, weight in ((out, edge), (into, 0.5 / edge))
    )
    operator = Diagonal(2 * scale * on_output) @ transform @ Diagonal(on_input)
    return before_transform(fourier.resized(matrix, n)).mapped(operator)


def _along_one_axis(
    is_sine: bool, inverse: bool, x: Any, type: Any = 2, n: Any = None, axis: int = -1,
    norm: Any = None, overwrite_x: Any = False, workers: Any = None, orthogonalize: Any = None,
) -> Any:  # fmt: skip
    transform = partial(_trigonometric, is_sine, inverse, type, orthogonalize)
    return fourier.along_one_axis(transform, x, n, axis, norm)


def _along_several(
    is_sine: bool, inverse: bool, x: Any, type: Any = 2, s: Any = None, axes: Any = None,
    norm: Any = None, overwrite_x: Any = False, workers: Any = None, orthogonalize: Any = None,
) -> Any:  # fmt: skip
    transform = partial(_trigonometric, is_sine, inverse, type, orthogonalize)
    return fourier.along_several(transform, transform, x, *_as_sequences(s, axes), norm)


def _as_sequences(s: Any, axes: Any) -> tuple[Any, Any]:
    s, axes = (None if given is None else np.atleast_1d(given).tolist() for given in (s, axes))
    if axes is not None and len({axis % 2 for axis in axes}) < len(axes):
        raise ValueError(f"axes must be distinct, got {axes}")
    return s, axes


def _like_numpy(name: str) -> Callable[..., Any]:
    form = (fourier.AT_ANY_SIZE | fourier.WHEN_LARGE)[getattr(np.fft, name)]

    def one(
        x: Any, n: Any = None, axis: int = -1, norm: Any = None, overwrite_x: Any = False,
        workers: Any = None,
    ) -> Any:  # fmt: skip
        return form(x, n, axis, norm)

    def several(
        x: Any, s: Any = None, axes: Any = None, norm: Any = None, overwrite_x: Any = False,
        workers: Any = None,
    ) -> Any:  # fmt: skip
        if s is not None and axes is None and name.endswith("2") and np.size(s) != 2:
            raise NeedsDense("give a length for each of the two axes")
        return form(x, *_as_sequences(s, axes), norm)

    return one if name.endswith("t") else several


_FOURIER = [f"{kind}fft{axes}" for kind in ("", "i", "r", "ir") for axes in ("", "2", "n")]

AT_ANY_SIZE: Table = {}
WHEN_LARGE: Table = {
    **{getattr(scipy.fft, name): _like_numpy(name) for name in (*_FOURIER, "hfft", "ihfft")},
    **{
        getattr(scipy.fft, f"{'i' * inverse}d{'cs'[is_sine]}t{suffix}"): partial(
            form, is_sine, inverse
        )
        for is_sine in (False, True)
        for inverse in (False, True)
        for suffix, form in (("", _along_one_axis), ("n", _along_several))
    },
}
