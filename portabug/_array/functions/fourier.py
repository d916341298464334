"""The functions of `numpy.fft`. Each transforms the factors, one axis at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from portabug._algebra.components import real
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.replacement import with_block_added
from portabug._algebra.rows import ALL
from portabug._array.dense import matrix_of, only_when_large
from portabug._array.functions.arguments import Table, one_axis
from portabug._array.window import Window
from portabug._foundations import checks
from portabug._sampling.reading import before_transform
from portabug.operators import Diagonal
from portabug.operators._transforms import FourierTransform

# Transforms each column, for a length (or None) and a name of a normalisation.
Transform: TypeAlias = Callable[[LazySum, int | None, Any], LazySum]

# The power of the length by which a forward transform is divided.
_POWERS = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}


def resized(matrix: LazySum, n: int) -> LazySum:
    rows, m = matrix.shape
    if n <= rows:
        return matrix if n == rows else matrix.taken(slice(0, n), ALL)
    zero = LazySum(matrix.backend, (n, m), matrix.dtype)
    return with_block_added(zero, slice(0, rows), ALL, matrix)


def power_of(norm: Any) -> float:
    if norm not in _POWERS:
        raise ValueError(f'norm must be "backward", "ortho" or "forward", got {norm!r}')
    return _POWERS[norm]


def _complex(inverse: bool, matrix: LazySum, n: int | None, norm: Any) -> LazySum:
    power, n = power_of(norm), checks.integer("n", matrix.shape[0] if n is None else n)
    result = before_transform(resized(matrix, n)).mapped(FourierTransform(n, inverse))
    return result.scaled(n ** (power if inverse else -power)) if norm else result


def _from_real(inverse: bool, matrix: LazySum, n: int | None, norm: Any) -> LazySum:
    if matrix.dtype.kind == "c":
        raise TypeError("a real transform needs a real matrix: use its .real, or np.fft.fft")
    result = _complex(inverse, matrix, n, norm)
    return resized(result, result.shape[0] // 2 + 1)


def _to_real(inverse: bool, matrix: LazySum, n: int | None, norm: Any) -> LazySum:
    n = checks.integer("n", 2 * matrix.shape[0] - 2 if n is None else n)
    # A mode with a partner counts twice in the real part.
    modes = np.arange(n // 2 + 1)
    weights = Diagonal(np.where((modes == 0) | (2 * modes == n), 1.0, 2.0))
    return real(_complex(inverse, resized(matrix, len(modes)).mapped(weights), n, norm))


def _along(transform: Transform, matrix: LazySum, n: int | None, axis: int, norm: Any) -> LazySum:
    return transform(matrix.T, n, norm).T if one_axis(axis) else transform(matrix, n, norm)


def along_one_axis(
    transform: Transform, a: Any, n: Any = None, axis: int = -1, norm: Any = None
) -> Window:
    if (n, norm) != (None, None):
        only_when_large(a)
    return Window.of(_along(transform, matrix_of(a), n, axis, norm))


def along_several(
    last: Transform, others: Transform, a: Any, s: Any = None, axes: Any = None, norm: Any = None
) -> Window:
    """`last` is for the last of the axes. It comes first, unless it makes the matrix real."""
    if any(given is not None for given in (s, axes, norm)):
        only_when_large(a)
    chosen: Sequence[int] = range(-2 if s is None else -len(s), 0) if axes is None else axes
    if s is not None and len(s) != len(chosen):
        raise ValueError(f"s has {len(s)} lengths for {len(chosen)} axes")
    matrix = matrix_of(a)
    lengths = [None] * len(chosen) if s is None else s
    lengths = [matrix.shape[i] if n == -1 else n for n, i in zip(lengths, chosen, strict=True)]
    steps = list(zip([*[others] * (len(chosen) - 1), last], lengths, chosen, strict=False))
    for transform, n, axis in steps if last is _IRFFT else steps[::-1]:
        matrix = _along(transform, matrix, n, axis, norm)
    return Window.of(matrix)


_FFT, _IFFT = partial(_complex, False), partial(_complex, True)
_RFFT, _IRFFT = partial(_from_real, False), partial(_to_real, True)

AT_ANY_SIZE: Table = {
    np.fft.fft: partial(along_one_axis, _FFT),
    np.fft.ifft: partial(along_one_axis, _IFFT),
    np.fft.fft2: partial(along_several, _FFT, _FFT),
    np.fft.ifft2: partial(along_several, _IFFT, _IFFT),
}
WHEN_LARGE: Table = {
    np.fft.rfft: partial(along_one_axis, _RFFT),
    np.fft.irfft: partial(along_one_axis, _IRFFT),
    np.fft.hfft: partial(along_one_axis, partial(_to_real, False)),
    np.fft.ihfft: partial(along_one_axis, partial(_from_real, True)),
    np.fft.fftn: partial(along_several, _FFT, _FFT),
    np.fft.ifftn: partial(along_several, _IFFT, _IFFT),
    **dict.fromkeys([np.fft.rfft2, np.fft.rfftn], partial(along_several, _RFFT, _FFT)),
    **dict.fromkeys([np.fft.irfft2, np.fft.irfftn], partial(along_several, _IRFFT, _IFFT)),
}
