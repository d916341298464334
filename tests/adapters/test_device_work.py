"""What a GPU would be asked to do, counted on the stand-in for CuPy."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import portabug as pb
from oracles import distance, random_lowrank
from portabug._control.error import Judge
from portabug.backend import sparse_solver


@pytest.fixture
def stand_in(lib):
    if lib.name != "cupy-stand-in":
        pytest.skip("only the stand-in counts")
    import cupy_stand_in

    return cupy_stand_in


def work_by_step(stand_in, count, *arguments, **options):
    """The first step, which also moves the operators, is left out."""
    run, found = pb.steps(*arguments, backend="cupy", **options), []
    next(run)
    for _ in range(count):
        with stand_in.counting() as work:
            next(run)
        found.append(work)
    return found


def test_the_stand_in_is_strict_and_counts(stand_in):
    X, host = stand_in.put(np.ones((10, 3))), np.ones((10, 3))
    for use in np.asarray, host.__add__, lambda X: X * host, lambda X: np.allclose(X, host):
        with pytest.raises(TypeError):
            use(X)
    with stand_in.counting() as work:
        float((X.T @ np.exp(X[:, :2]))[0, 0])
    assert work == stand_in.Work(2, [(3, 10)], 8 * (20 + 20 + 30 + 20 + 6), [], [1])


def test_an_rk4_step(stand_in, rng):
    n = 2**14
    L, C = pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n), random_lowrank(rng, n, n, 4)
    y0 = random_lowrank(rng, n, n, 16)
    *plain, watched = work_by_step(
        stand_in, 3, lambda t, Y: L @ Y + Y @ L.T + C, (0, 1), y0, dt=0.1, rank=16
    )
    for work in *plain, watched:  # The fourth step also checks that f is repeatable.
        assert len(work.products) <= 60
        assert work.launches <= 150
        assert len(work.downloads) <= 14
        assert max(work.downloads + work.uploads) < n / 4
        # No product has a long sum.
        assert max(shape[-1] for shape in work.products) <= 2048
    assert max(work.traffic for work in plain) * 10**6 / n <= 30e9


def test_a_step_of_vlasov_poisson_with_a_tolerance(stand_in, monkeypatch):
    """A step that is rejected waits again."""
    attempts, attempt = Counter(), Judge.attempt

    def counted(judge, method, state, h):
        attempts[state.steps] += 1
        return attempt(judge, method, state, h)

    monkeypatch.setattr(Judge, "attempt", counted)
    plasma = pb.problems.vlasov_poisson(8, 16, "landau", dimensions=3)
    steps = work_by_step(stand_in, 8, plasma.f, plasma.t_span, plasma.y0, rtol=1e-4)
    assert max(len(work.downloads) / attempts[i] for i, work in enumerate(steps[1:], 2)) <= 30


@pytest.mark.parametrize(
    "term", [lambda Y: np.tanh(Y) + 1, lambda Y: 1j * abs(Y) ** 2 * Y, scipy.special.erf]
)
def test_sampled_terms_stay_on_the_device(stand_in, term):
    n = 2**15
    x = np.linspace(0, 1, n)
    y0 = pb.LowRank.from_factors(x, 2 - x)
    for work in work_by_step(stand_in, 3, lambda t, Y: term(Y), (0, 1), y0, dt=0.05, rank=6):
        assert max(work.downloads + work.uploads) < n / 2
        assert len(work.downloads) <= 40
        assert work.traffic < 8 * n * n  # A single pass over the entries would take that.


@pytest.mark.parametrize("name", ["qr", "svd"])
def test_solver_failures_are_raised(lib, stand_in, monkeypatch, name):
    monkeypatch.setattr(stand_in.functions, "failing", {name})
    with pytest.raises(np.linalg.LinAlgError, match=name), lib.backend.stepping():
        getattr(lib.backend, name)(lib.put(np.eye(3)))


def test_sparse_factors_have_the_fill_of_numpys(lib, stand_in):
    T = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(30, 30))
    E, X = scipy.sparse.csr_array(scipy.sparse.kronsum(T, T)), np.ones((900, 3))
    assert distance(E @ lib.get(pb.operators.inverse(E) @ lib.put(X)), X) < 1e-13
    assert stand_in.sparse.fills[-1] == sparse_solver(E).__self__.nnz


def test_stores_ignore_zarrs_setting_for_gpus(lib, stand_in, tmp_path, rng):
    import zarr

    Y = random_lowrank(rng, 9, 7, 2)
    pb.save(tmp_path / "Y", Y)
    with zarr.config.enable_gpu():
        loaded = pb.load(tmp_path / "Y", "cupy")
        pb.save(tmp_path / "again", loaded)
    assert distance(lib.get(loaded), Y) < 1e-14
    assert distance(pb.load(tmp_path / "again"), Y) < 1e-14


def test_the_device_is_followed_and_given_back(lib, stand_in, rng, tmp_path):
    Y = random_lowrank(rng, 9, 7, 2, complex)
    before, moved = stand_in.Device(), lib.lowrank(Y)
    with pytest.raises(ValueError, match="not on the current device"):
        lib.backend.gram([moved.U.plain()], [moved.U.plain()])
    options = {
        "t_eval": [1],
        "conserve": np.ones(7),
        "save": lambda t, Y: Y.sum(axis=0),
        "checkpoint": tmp_path / "run",
    }
    for y0, backend in (moved, None), (Y, lib.backend), (Y, "cupy:1"):
        solution = pb.solve(lambda t, Y: -Y, (0, 1), y0, backend=backend, **options)
        assert distance(lib.get(solution.final), Y / np.e) < 1e-5
        last = list(pb.steps(lambda t, Y: -Y, (0, 1), y0, backend=backend))[-1]
        assert distance(lib.get(last.y), Y / np.e) < 1e-5
    pb.save(tmp_path / "solution", solution)
    assert distance(lib.get(pb.load(tmp_path / "solution", "cupy").final), Y / np.e) < 1e-5
    assert stand_in.Device() == before


@pytest.mark.parametrize(
    "code",
    ["A @ Y", "Y @ A", "A * Y", "Y + A", "A - Y", "wrap(A) @ Y", "wrap(A).T @ np.tanh(Y)"],
)
@pytest.mark.usefixtures("stand_in")
def test_sparse_matrices_of_the_installed_cupy(lib, rng, monkeypatch, code):
    """The class and its operators are CuPy's. Only the download is replaced."""
    import cupyx.scipy.sparse

    kind, A = cupyx.scipy.sparse.csr_matrix, scipy.sparse.csr_matrix(np.triu(rng.random((7, 7))))
    on_device = kind.__new__(kind)
    on_device._shape = A.shape
    monkeypatch.setattr(kind, "get", lambda self: A)
    monkeypatch.setitem(vars(cupyx), "cusparse", None)  # It needs the CUDA libraries.
    Y, names = random_lowrank(rng, 7, 7, 2), {"np": np, "wrap": pb.operators.wrap}
    result = eval(code, names | {"A": on_device, "Y": lib.lowrank(Y)})
    expected = eval(code, names | {"A": A, "Y": Y.to_dense()})
    assert distance(lib.get(result), np.asarray(expected)) < 1e-13


@pytest.mark.usefixtures("stand_in")
def test_indices_on_the_device(lib, rng):
    Y, rows = random_lowrank(rng, 9, 7, 2), np.array([4, -1, 0])
    mask = np.arange(9) % 2 == 0
    ours, dense = lib.lowrank(Y).copy(), Y.to_dense()
    for X, put in (ours, lib.put), (dense, np.array):
        X[put(rows)] = 2 * X[put(rows)]
        X[put(mask), 1:3] = 5
        X[put(np.array(1))] += np.take(X, put(rows), axis=0)[1, :]
        X[put(Y.to_dense() > 0.1)] = 0
    assert distance(lib.get(ours), dense) < 1e-13


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("method", [pb.ImplicitBUG(), pb.ExponentialBUG()], ids=repr)
def test_banded_solves_stay_on_the_device(stand_in, method, periodic):
    n, x = 2**12, np.linspace(0, 1, 2**12)[:, None]
    L = n * n * pb.operators.Stencil([1, -2, 1], [-1, 0, 1], n, periodic)
    A, g = pb.operators.Diagonal(1 + x[:, 0]) @ L, np.exp(-50 * (x - [0.3, 0.6]) ** 2)
    C = pb.LowRank.from_factors(g, g)
    options = {"dt": 0.01, "rtol": 1e-3, "method": method}
    for work in work_by_step(stand_in, 2, pb.Semilinear(A, A.T, C), (0, 1), C, **options):
        assert not [size for size in work.downloads if size >= n and size % n == 0]
