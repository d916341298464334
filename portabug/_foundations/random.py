"""Seeded Gaussian directions that are the same on every backend and for every chunking."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Protocol

import numpy as np

from portabug._foundations.types import Array, DType, Small, real_part

_ROWS_PER_STREAM = 4096
JITTER = 8  # The size of the noise that stands for other roundoff, in units of ε.


class Stream(IntEnum):
    """The part of a key that keeps different uses of one seed independent."""

    PADDING = 1
    PROBE = 2
    ENLARGE = 3
    SKETCH = 4
    CROSS = 5
    FINGERPRINT = 6
    GAUGE = 7
    IMPLICIT = 8
    JITTER = 9
    NORM = 10


class RowGenerator(Protocol):
    """The one ability of a backend that is needed here."""

    def generate(
        self, rows: Callable[[int, int], Small], shape: tuple[int, int], dtype: DType
    ) -> Array: ...


def _gaussian_rows(key: tuple[int, ...], n: int, width: int, start: int, stop: int) -> Small:
    first = start // _ROWS_PER_STREAM
    blocks = [
        np.random.default_rng((*key, row // _ROWS_PER_STREAM)).standard_normal(
            (min(_ROWS_PER_STREAM, n - row), width)
        )
        for row in range(first * _ROWS_PER_STREAM, stop, _ROWS_PER_STREAM)
    ]
    skipped = first * _ROWS_PER_STREAM
    return np.concatenate(blocks)[start - skipped : stop - skipped]


def gaussian(
    backend: RowGenerator, n: int, width: int, dtype: DType, key: tuple[int, ...]
) -> Array:
    """A real n×width array of standard normal entries, in the precision of `dtype`."""
    return backend.generate(partial(_gaussian_rows, key, n, width), (n, width), real_part(dtype))
