"""The CuPy arrays that users are given."""

import cupy

from portabug.backend import Array, Mixing


def _viewed_as(kind: type, array: Array) -> Array:
    view = cupy.ndarray.__getitem__(array, ...)
    view.__class__ = kind
    return view


class MixingArray(cupy.ndarray, Mixing):  # type: ignore[misc]
    __slots__ = ()

    @classmethod
    def of(cls, array: Array) -> Array:
        return _viewed_as(cls, array)

    def plain(self) -> Array:
        return _viewed_as(cupy.ndarray, self)
