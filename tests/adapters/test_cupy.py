"""The installed CuPy itself, as far as it works without a GPU."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
from oracles import distance, random_lowrank

pytestmark = pytest.mark.cupy


def test_missing_cupy_is_named(tmp_path):
    (tmp_path / "cupy.py").write_text("raise ModuleNotFoundError('cupy')")
    script = "import portabug; portabug.solve(print, (0, 1), [[1]], backend='cupy')"
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, cwd=tmp_path, check=False
    )
    assert b'needs CuPy: run `pip install ".[cuda12]"`' in result.stderr


def test_old_cupy_is_refused(tmp_path):
    (tmp_path / "cupy.py").write_text("__version__ = '14.0.1'")
    command = [sys.executable, "-c", "import portabug_cupy"]
    result = subprocess.run(command, capture_output=True, cwd=tmp_path, check=False)
    assert b"needs CuPy 14.1" in result.stderr


def test_missing_device_is_named():
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a CUDA device")
    with pytest.raises(RuntimeError, match="CuPy is installed, but there is no CUDA device"):
        pb.solve(lambda t, Y: Y, (0, 1), [[1]], backend="cupy")


def test_gpu_checks_fail_without_a_gpu():
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a CUDA device")
    root = Path(__file__).parents[2]
    tests = ["-m", "pytest", "--backends=cupy", "tests/backend", "-k", "test_pivot_rows"]
    for arguments, message in (["benchmarks/gpu.py"], "no GPU"), (tests, "CUDARuntimeError"):
        command = [sys.executable, *arguments]
        result = subprocess.run(command, capture_output=True, text=True, cwd=root, check=False)
        assert result.returncode == 1
        assert message in result.stdout + result.stderr


def test_installed_cupy_has_what_the_stand_in_cannot_check():
    cupy = pytest.importorskip("cupy")
    import ast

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
    (splu,) = (node for node in functions if node.name == "splu")
    assert {"diag_pivot_thresh", "relax", "options"} <= {a.arg for a in splu.args.args}


@pytest.mark.parametrize(
    "code",
    [
        "R = xp.exp(Y) + xp.add(1, Y) / xp.hypot(Y, 2) - xp.abs(Y)",
        "R = xp.where(Y > 0, Y, 0)",
        "R = 1 * Y; xp.multiply(R, Y, out=R)",
        "R = np.ones(Y.shape); xp.subtract(R, Y, R)",  # What CuPy's R -= Y calls.
    ],
)
def test_ufuncs_of_the_installed_cupy_take_an_expression(rng, code):
    Y = random_lowrank(rng, 9, 7, 2)
    ours, dense = {"xp": pytest.importorskip("cupy"), "Y": Y}, {"xp": np, "Y": Y.to_dense()}
    for names in ours, dense:
        exec(code, {"np": np}, names)
    assert distance(ours["R"], dense["R"]) < 1e-13


def test_other_kernels_name_the_fix(rng):
    cupy, Y = pytest.importorskip("cupy"), random_lowrank(rng, 9, 7, 2)
    with pytest.raises(TypeError, match=r"entrywise\(kernel, Y\)"):
        cupy.ElementwiseKernel("T x", "T y", "y = x", "cupy_exp")(Y)
    with pytest.raises(TypeError, match="to_dense"):
        cupy._core.elementwise_copy(Y, np.ones(Y.shape))


def test_arrays_for_users_are_of_the_installed_class(monkeypatch):
    """Views need no device, so an array can point at memory that is never read."""
    cupy = pytest.importorskip("cupy")
    from portabug_cupy import CuPyBackend

    memory = cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(4096, 192, None, 0), 0)
    array, values = cupy.ndarray((6, 4), float, memory), np.arange(24.0).reshape(6, 4)
    monkeypatch.setattr(cupy.cuda, "Device", contextlib.nullcontext)
    monkeypatch.setattr(CuPyBackend, "to_numpy", lambda self, X: values.copy())
    backend = CuPyBackend(array.device)
    given = backend.offer(array)
    for view in (
        given,
        given[1:],
        given[1, 2][...],
        given.T,
        given.reshape(2, 12),
        np.transpose(given),
    ):
        assert type(view) is type(given) is not cupy.ndarray
        assert isinstance(view, cupy.ndarray)
        assert view.base is array
    assert type(backend.admit(given)) is type(array) is cupy.ndarray
    assert np.array_equal(np.asarray(given), values)
    assert np.allclose(given, values)
