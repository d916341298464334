"""What is particular to CuPy. Without a GPU, this runs on the stand-in."""

import subprocess
import sys

import numpy as np
import pytest

import libraries
import portabug as pb
from oracles import random_lowrank


def test_missing_cupy_is_named(tmp_path):
    (tmp_path / "cupy.py").write_text("raise ModuleNotFoundError('cupy')")
    script = "import portabug; portabug.solve(print, (0, 1), [[1]], backend='cupy')"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, cwd=tmp_path, check=False
    )
    assert b'needs CuPy: run `pip install ".[cuda12]"`' in result.stderr


def test_missing_device_is_named():
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a CUDA device")
    with pytest.raises(RuntimeError, match="CuPy is installed, but there is no CUDA device"):
        pb.solve(lambda t, Y: Y, (0, 1), [[1]], backend="cupy")


def test_installed_cupy_has_what_the_stand_in_cannot_check():
    cupy = pytest.importorskip("cupy")
    import ast
    from pathlib import Path

    import cupyx.scipy.sparse

    assert hasattr(cupy.cuda.Device, "__enter__")
    assert all(hasattr(cupy.ndarray, name) for name in ("device", "T", "__array_ufunc__"))
    assert all(hasattr(cupyx.scipy.sparse.csr_matrix, name) for name in ("__matmul__", "tocsc"))
    with cupyx.errstate(linalg="raise"):
        assert cupyx.geterr()["linalg"] == "raise"
    # This module cannot be imported without the CUDA libraries, so its source is read.
    source = Path(cupyx.scipy.sparse.__file__).parent / "linalg" / "_solve.py"
    functions = [
        node
        for node in ast.walk(ast.parse(source.read_text()))
        if isinstance(node, ast.FunctionDef)
    ]
    arguments = {(node.name, *(a.arg for a in node.args.args[:2])) for node in functions}
    assert {("splu", "A", "permc_spec"), ("solve", "self", "rhs")} <= arguments


@pytest.fixture
def stand_in():
    pytest.importorskip("cupy")
    with libraries.cupy_stand_in() as library:
        yield library


def test_a_step_moves_only_small_arrays_in_few_trips(stand_in, rng):
    n, device = 3000, stand_in.device
    L, C = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n), random_lowrank(rng, n, n, 2)
    run = pb.steps(
        lambda t, Y: L @ Y + Y @ L.T + C,
        (0, 1),
        random_lowrank(rng, n, n, 4),
        dt=0.1,
        rank=4,
        backend="cupy",
    )
    next(run)
    device.downloads.clear()
    device.uploads.clear()
    assert isinstance(next(run).y.U, stand_in.kind)
    assert 1 + 4 * 3 <= len(device.downloads) <= 1 + 4 * 4
    assert max(device.downloads + device.uploads) < n / 5


@pytest.mark.parametrize("name", ["qr", "svd"])
def test_solver_failures_are_raised(stand_in, name):
    stand_in.device.solvers_fail = True
    with pytest.raises(np.linalg.LinAlgError, match=name):
        getattr(stand_in.backend, name)(stand_in.put(np.eye(3)))
