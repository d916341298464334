import os

# The suite's matrices are small, and several test processes share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest

from libraries import LIBRARIES
from portabug_numpy import NumPyBackend, _kernel

# The folders whose tests get the marker `stepping`.
STEPPING = {"control", "driver", "equation", "integrate", "kinds", "methods", "stiff"}


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        default="numpy,strict",
        help=f"where the shared tests run, from: {', '.join(LIBRARIES)}",
    )
    parser.addoption(
        "--passes",
        choices=["kernel", "blas"],
        help="treat small NumPy matrices as large ones, and multiply their factors in this way",
    )
    parser.addoption(
        "--s3",
        choices=["moto", "seaweedfs"],
        default="moto",
        help="the server that the tests marked s3 start",
    )


def pytest_configure(config):
    if "cupy-stand-in" in config.getoption("backends"):
        import cupy_stand_in  # noqa: F401
    if passes := config.getoption("passes"):
        NumPyBackend.short_entries = 0
        _kernel.select("blas" if passes == "blas" else _kernel.NAMES[1:][-1])


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        names = metafunc.config.getoption("backends").split(",")
        metafunc.parametrize("lib", names, indirect=True, scope="session")


def pytest_collection_modifyitems(items):
    for item in items:
        if "lib" in item.fixturenames and not item.get_closest_marker("scripts"):
            item.add_marker("shared")
        if item.path.parent.name in STEPPING:
            item.add_marker("stepping")


@pytest.fixture(scope="session")
def lib(request):
    """An array library under test."""
    with LIBRARIES[request.param]() as library:
        yield library


@pytest.fixture
def as_in_a_step(lib):
    """The context in which portabug calls an adapter."""
    with lib.backend.stepping():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(2024)
