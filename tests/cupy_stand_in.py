"""The part of CuPy that the adapter uses, on an array-api-strict device that refuses host arrays.

Each call is first checked against the signature in the installed CuPy. Nothing here runs cuSOLVER
or cuSPARSE. The arrays are never on the current device until portabug selects theirs, and any array
that its source makes before that is an error.
"""

import contextlib
import functools
import inspect
import sys
from pathlib import Path
from types import SimpleNamespace

import array_api_strict as strict
import cupy
import cupyx
import cupyx.scipy.sparse
import numpy as np
import pytest
import scipy.sparse.linalg

from portabug.backend import _registry
from portabug_cupy import CuPyBackend, _backend

DEVICE, HOST = strict.Device("device1"), strict.Device("CPU_DEVICE")
ELSEWHERE = strict.Device("device2")
ROOT = Path(__file__).parents[1]
SOURCE = str(ROOT / "portabug"), str(ROOT / "backends")


def like(real, fake):
    """`fake`, for calls that `real` would accept."""
    try:
        signature = inspect.signature(real)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return fake

    def checked(*args, **kwargs):
        signature.bind(*args, **kwargs)
        return fake(*args, **kwargs)

    return checked


class Namespace:
    """The names that array-api-strict and CuPy's compatibility layer both have."""

    def __init__(self, real, fake, **overrides):
        self.__dict__.update(overrides, _real=real, _fake=fake, __name__=real.__name__)

    def __getattr__(self, name):
        real, fake = getattr(self._real, name), getattr(self._fake, name)
        return like(real, fake) if inspect.isfunction(fake) else fake


class StandIn(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.downloads, self.uploads = [], []
        self.current = ELSEWHERE
        self.solvers_fail = self._raises = False

    @contextlib.contextmanager
    def selected(self, device):
        before, self.current = self.current, device
        try:
            yield
        finally:
            self.current = before

    def _checking(self, new):
        @functools.wraps(new)
        def checked(cls, array, /, device=None):
            frame = sys._getframe(1)
            while device == DEVICE != self.current and frame:
                name = frame.f_code.co_filename
                if name.startswith(SOURCE):
                    raise ValueError("the array is not on the current device")
                if name.startswith(str(ROOT / "tests")) and name != __file__:
                    break
                frame = frame.f_back
            return new(array, device=device)

        return classmethod(checked)

    def upload(self, array):
        assert isinstance(array, np.ndarray)
        self.uploads.append(array.size)
        return strict.asarray(np.array(array), device=DEVICE)

    def put(self, array):
        with self.selected(DEVICE):
            return self.upload(array)

    def peek(self, array):
        assert array.device == DEVICE  # CuPy selects the device itself for a download.
        return np.array(np.from_dlpack(array.to_device(HOST)))

    def _download(self, array):
        self.downloads.append(array.size)
        return self.peek(array)

    @contextlib.contextmanager
    def _errstate(self, *, linalg):
        self._raises = linalg == "raise"
        try:
            yield
        finally:
            self._raises = False

    def _solver(self, name):
        def solve(*args, **kwargs):
            if self.solvers_fail and self._raises:
                raise np.linalg.LinAlgError(f"{name} failed")
            return tuple(getattr(strict.linalg, name)(*args, **kwargs))

        return like(getattr(cupy.linalg, name), solve)

    def _on_device(self, function):
        return lambda X: strict.asarray(function(self.peek(X)), device=DEVICE)

    def _sparse_module(self, name=""):
        on_device, uploads = self._on_device, self.uploads

        class Matrix:
            def __init__(self, matrix):
                assert scipy.sparse.isspmatrix_csr(matrix)
                assert matrix.has_canonical_format
                assert matrix.dtype.char in "fdFD"
                uploads.append(matrix.nnz)
                self.host = matrix

            def __matmul__(self, X):
                return on_device(lambda x: self.host @ x)(X)

            def tocsc(self):
                return self.host.tocsc()

        if name == ".linalg":
            return SimpleNamespace(
                splu=lambda A: SimpleNamespace(solve=on_device(scipy.sparse.linalg.splu(A).solve))
            )
        return SimpleNamespace(csr_matrix=like(cupyx.scipy.sparse.csr_matrix, Matrix))

    def __enter__(self):
        patch, real = self.enter_context(pytest.MonkeyPatch.context()), _backend.xp
        runtime = Namespace(
            cupy.cuda.runtime,
            cupy.cuda.runtime,
            memGetInfo=like(cupy.cuda.runtime.memGetInfo, lambda: (2**33, 2**34)),
        )
        kind = type(strict.asarray(0))
        patch.setattr(kind, "_new", self._checking(kind._new))
        select = self.selected

        class Device(contextlib.ExitStack):
            """Like CuPy's, it may be entered again and again."""

            def __init__(self, device):
                super().__init__()
                self.device = device

            def __enter__(self):
                self.enter_context(select(self.device))

        fake = SimpleNamespace(
            asarray=like(cupy.asarray, self.upload),
            asnumpy=like(cupy.asnumpy, self._download),
            cuda=SimpleNamespace(Device=Device, runtime=runtime),
        )
        linalg = SimpleNamespace(qr=self._solver("qr"), svd=self._solver("svd"))
        xp = Namespace(real, strict, linalg=linalg, fft=Namespace(real.fft, strict.fft))
        patch.setattr(_backend, "xp", xp)
        patch.setattr(_backend, "cupy", fake)
        patch.setattr(
            _backend, "cupyx", SimpleNamespace(errstate=like(cupyx.errstate, self._errstate))
        )
        patch.setattr(_backend, "_sparse_module", self._sparse_module)
        patch.setattr(_backend, "_current_device", lambda: DEVICE)
        # CuPy's dtypes are NumPy's, so the adapter cannot be asked about array-api-strict's.
        patch.setattr(CuPyBackend, "native", lambda self, dtype: getattr(strict, dtype.name))
        adapter, installed = _registry._adapter, _registry._installed()
        patch.setattr(_registry, "_installed", lambda: {**installed, "array_api_strict": None})
        patch.setattr(
            _registry, "_adapter", lambda name: adapter(name.replace("array_api_strict", "cupy"))
        )
        return self
