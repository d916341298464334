"""What is particular to CuPy. Without a GPU, this runs on the stand-in."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import libraries
import portabug as pb
from oracles import distance, random_lowrank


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
    assert 4 * 3 <= len(device.downloads) <= 4 * 4
    assert max(device.downloads + device.uploads) < n / 5


@pytest.mark.parametrize("name", ["qr", "svd"])
def test_solver_failures_are_raised(stand_in, name):
    stand_in.device.solvers_fail = True
    with pytest.raises(np.linalg.LinAlgError, match=name), stand_in.backend.stepping():
        getattr(stand_in.backend, name)(stand_in.put(np.eye(3)))


def test_the_device_is_followed_and_given_back(stand_in, rng, tmp_path):
    Y, device = random_lowrank(rng, 9, 7, 2, complex), stand_in.device
    before, moved = device.current, stand_in.lowrank(Y)
    with pytest.raises(ValueError, match="not on the current device"):
        stand_in.backend.gram([moved.U], [moved.U])
    options = {"t_eval": [1], "save": lambda t, Y: Y.sum(axis=0), "checkpoint": tmp_path / "run"}
    for y0, backend in (moved, None), (Y, stand_in.backend):
        solution = pb.solve(lambda t, Y: -Y, (0, 1), y0, backend=backend, **options)
        assert distance(stand_in.get(solution.final), Y / np.e) < 1e-5
        last = list(pb.steps(lambda t, Y: -Y, (0, 1), y0, backend=backend))[-1]
        assert distance(stand_in.get(last.y), Y / np.e) < 1e-5
    pb.save(tmp_path / "solution", solution)
    assert distance(stand_in.get(pb.load(tmp_path / "solution", "cupy").final), Y / np.e) < 1e-5
    assert device.current == before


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


@pytest.mark.parametrize(
    "code",
    ["A @ Y", "Y @ A", "A * Y", "Y + A", "A - Y", "wrap(A) @ Y", "wrap(A).T @ np.tanh(Y)"],
)
def test_sparse_matrices_of_the_installed_cupy(stand_in, rng, monkeypatch, code):
    """The class and its operators are CuPy's. Only the download is replaced."""
    import cupyx.scipy.sparse

    kind, A = cupyx.scipy.sparse.csr_matrix, scipy.sparse.csr_matrix(np.triu(rng.random((7, 7))))
    on_device = kind.__new__(kind)
    on_device._shape = A.shape
    monkeypatch.setattr(kind, "get", lambda self: A)
    monkeypatch.setitem(vars(cupyx), "cusparse", None)  # It needs the CUDA libraries.
    Y, names = random_lowrank(rng, 7, 7, 2), {"np": np, "wrap": pb.operators.wrap}
    result = eval(code, names | {"A": on_device, "Y": stand_in.lowrank(Y)})
    expected = eval(code, names | {"A": A, "Y": Y.to_dense()})
    assert distance(stand_in.get(result), np.asarray(expected)) < 1e-13


def test_indices_on_the_device(stand_in, rng):
    Y, rows = random_lowrank(rng, 9, 7, 2), np.array([4, -1, 0])
    mask = np.arange(9) % 2 == 0
    ours, dense = stand_in.lowrank(Y).copy(), Y.to_dense()
    for X, put in (ours, stand_in.put), (dense, np.array):
        X[put(rows)] = 2 * X[put(rows)]
        X[put(mask), 1:3] = 5
        X[put(np.array(1))] += np.take(X, put(rows), axis=0)[1, :]
        X[put(Y.to_dense() > 0.1)] = 0
    assert distance(stand_in.get(ours), dense) < 1e-13
