"""The array libraries on which the shared tests run."""

from contextlib import contextmanager

import numpy as np

import portabug as pb
from portabug import _registry


class Library:
    def __init__(self, name, put, get):
        self.name, self.put, self._get = name, put, get
        self.kind = type(put(np.ones((1, 1))))
        self.backend = _registry.owner(put(np.ones((1, 1))))

    def get(self, value):
        """An expression or an array of this library, as a NumPy array."""
        value = value.to_dense() if isinstance(value, pb.Expression) else value
        return np.asarray(self._get(value) if isinstance(value, self.kind) else value)

    def lowrank(self, Y):
        return pb.LowRank(self.put(np.array(Y.U)), Y.S, self.put(np.array(Y.V)))


@contextmanager
def numpy():
    yield Library("numpy", np.array, np.asarray)


@contextmanager
def strict():
    import array_api_strict as xp

    # This device refuses conversion to NumPy and any mixing with host arrays.
    device, host = xp.Device("device1"), xp.Device("CPU_DEVICE")
    yield Library(
        "strict",
        lambda x: xp.asarray(x, device=device),
        lambda x: np.from_dlpack(x.to_device(host)),
    )


LIBRARIES = {"numpy": numpy, "strict": strict}
