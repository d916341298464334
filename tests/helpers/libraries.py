"""The array libraries on which the shared tests run."""

from contextlib import contextmanager

import numpy as np

import portabug as pb
from portabug.backend import _registry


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


def ragged(x):
    """Uneven row chunks, one of them shorter than any rank, and column chunks."""
    import dask.array as da

    n = len(x)
    rows = tuple(filter(None, (n // 2, min(1, n // 3), n - n // 2 - min(1, n // 3))))
    return da.from_array(np.array(x), chunks=(rows, *(max(1, k - 1) for k in x.shape[1:])))


@contextmanager
def dask():
    yield Library("dask", ragged, np.asarray)


@contextmanager
def cluster(workers=2):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


@contextmanager
def distributed():
    with cluster():
        yield Library("distributed", ragged, np.asarray)


@contextmanager
def cupy():
    import cupy as cp

    yield Library("cupy", cp.asarray, cp.asnumpy)


@contextmanager
def cupy_stand_in():
    from cupy_stand_in import peek, put

    yield Library("cupy-stand-in", put, peek)


@contextmanager
def torch():
    import torch

    yield Library("torch", lambda x: torch.asarray(np.array(x)), lambda x: x.resolve_conj().numpy())


@contextmanager
def torch_cuda():
    import torch

    yield Library(
        "torch",
        lambda x: torch.asarray(np.array(x), device="cuda"),
        lambda x: x.resolve_conj().cpu().numpy(),
    )


@contextmanager
def jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    yield Library("jax", jax.numpy.asarray, np.asarray)


LIBRARIES = {
    library.__name__.replace("_", "-"): library
    for library in (numpy, strict, dask, distributed, cupy, cupy_stand_in, torch, torch_cuda, jax)
}
