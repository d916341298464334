"""Makes the installed CuPy compute on the CPU, for the rest of this process.

Its arrays keep CuPy's rules: they have NumPy's dtypes, serve NumPy's functions, and neither mix
with host arrays nor turn into them. Calls are checked against the signatures and the type tables of
the installed CuPy. Nothing here runs cuBLAS, cuSOLVER, cuSPARSE or cuFFT.

The tests' arrays are not on the current device, so portabug must select theirs.
"""

import sys

import cupy
import cupyx.scipy.special
import numpy as np
import scipy.special

from cupy_stand_in import functions, sparse
from cupy_stand_in.arrays import Array
from cupy_stand_in.machine import Device, Work, counting

__all__ = ["DEVICE", "Device", "Work", "counting", "peek", "put"]

assert "array_api_compat.cupy" not in sys.modules, "it would keep CuPy's own functions"

DEVICE = Device(1)


def put(values):
    return Array(np.array(values), DEVICE)


def peek(array):
    assert array.device == DEVICE
    return np.array(array.values)


for module, twin in [
    (cupy, np),
    (cupy.linalg, np.linalg),
    (cupy.fft, np.fft),
    (cupyx.scipy.special, scipy.special),
]:
    functions.replace_all(module, twin)
vars(cupy).update(functions.TRANSFERS, ndarray=Array, is_available=lambda: True)
cupy.cuda.Device = Device
vars(cupy.cuda.runtime).update(
    getDeviceCount=lambda: 2,
    getDeviceProperties=lambda device: {"name": b"a stand-in for CuPy on the CPU"},
    memGetInfo=lambda: (2**33, 2**34),
)

from portabug_cupy import _backend  # noqa: E402

_backend._sparse_module = lambda name="": sparse
_backend._current_device = lambda: DEVICE
