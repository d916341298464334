"""The arrays that portabug gives combine with NumPy's, and are still their library's own."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special

import portabug as pb
from oracles import distance, random_lowrank
from portabug.backend import Mixing

N = 6
SOURCES = [
    "Y @ x",
    "x @ Y",
    "Y.sum(axis=1)",
    "Y.mean(axis=0)",
    "Y[2]",
    "Y.copy()[:, 1]",
    "Y.diagonal()",
    "Y.to_dense()[0]",
    "Y[[0, 1, 2, 3, 4, 5], [1, 1, 1, 0, 0, 0]]",
    "np.linalg.norm(Y, axis=0)",
    "np.sort(Y, axis=0)[0]",
    "(Y.U @ Y.S @ Y.V.conj().T)[1]",
    "D @ (Y @ x)",
]
# Each makes R from the vector v of a backend, and from host data.
USES = [
    "R = x - v + v * x / (2 + x) - x ** v",
    "R = v * [1, 2, 3, 4, 5, 6] + np.float64(2) * v - v / np.float32(2)",
    "R = (-abs(v) + 1)[:, None] * x + A",
    "R = A @ v + v @ A + x @ v + 1j * A @ v",
    "R = S @ v + v @ S",
    "R = np.exp(v) * x + np.arctan2(x, v) + scipy.special.erf(v) + scipy.special.wofz(v + 0j)",
    "R = np.where(v > x, v, x) + ((v < x) & (x > 0.5)) * x",
    "R = np.fft.ifft(np.fft.fft(v) / (1 + x)).real - x",
    "R = np.concatenate([v, x, [1.0]]) + np.concatenate([[0.0], v, v])",
    "R = np.outer(v, x) + np.outer(v, v).T + np.diag(v)",
    "R = np.interp(x, x, v) + np.gradient(v, x) + np.roll(v, 1) + np.cumsum(v)",
    "R = x * np.sum(v) + np.mean(v) + np.std(v) + np.max(v) + np.linalg.norm(v - x) + np.size(v)",
    "R = x * v.sum() + v.max() + v.dot(x) + v.reshape(2, 3).T.sum(axis=0)[1] + float(v[0])",
    "R = v.astype(np.float32).copy()[0] * 0 + x + v.max(initial=9) + v.std(ddof=1)",
    "R = scipy.linalg.solve(A, v) + np.linalg.solve(A, v)",
    "R = np.array([v, x]) + np.array([entry for entry in v]) + np.array(v.tolist())",
    "R = x[np.argmax(v)] + x[np.argsort(v)] + v[np.argsort(-x)] + v[x > 0.5].sum()",
    "R = x.copy(); R += v; R[:3] = v[3:]; np.multiply(R, v, out=R)",
    "R = x.copy(); np.add.at(R, [0, 0, 1], v[:3]); np.copyto(R[3:], v[:3])",
    "R = 1 * v; view = R[1:]; view += x[1:]; R[:2] = x[:2]; R[4:] = [1.0, 2.0]; R *= x",
    "R = 1 * v; np.add(x, x, out=R); np.add.at(R, [0, 0], 1.0); np.copyto(R[3:], x[:3])",
    "R = np.outer(v, v) + 0 * v; np.fill_diagonal(R, x)",
    "R = v * np.ma.masked_less(x, 0.5); R = R.filled(7)",
    "R = v[:, None] * Y + Y * np.exp(v) - np.where(Y > 0, v, Y) + D @ v",
    "R = np.outer(v, x) + 0 * v; R += Y; R = v @ D + R @ Y * v",
    "R = v[::-1] * x + np.outer(v, v).dot(A)[0]; R[::-2] = v[:3]; R[:2] = [v[5], 1.0]",
    "R = pickle.loads(pickle.dumps(v)) + copy.deepcopy(v)",
]


def outcome(code, Y):
    x, A = np.linspace(0.1, 1, N), np.eye(N) + np.arange(N * N).reshape(N, N) / 50
    names = {"np": np, "scipy": scipy, "pickle": pickle, "copy": copy, "Y": Y, "x": x, "A": A}
    names |= {"S": scipy.sparse.csr_array(A), "D": pb.operators.Stencil([1, 2], [0, 1], N)}
    exec(code, names)
    return names["R"]


@pytest.fixture
def Y(rng):
    return random_lowrank(rng, N, N, 2)


@pytest.fixture
def mixing(lib, Y):
    if not isinstance(lib.lowrank(Y).U, Mixing):
        pytest.skip("its arrays are as the library makes them")


@pytest.mark.parametrize("source", SOURCES)
def test_results_meet_numpys_arrays(lib, Y, source):
    if lib.name == "strict":
        pytest.skip("its arrays are made to refuse NumPy's")
    code = f"R = x - ({source}) * x"
    assert distance(np.asarray(outcome(code, lib.lowrank(Y))), outcome(code, Y)) < 1e-13
    assert isinstance(outcome(f"R = {source}", lib.lowrank(Y)), lib.kind)


@pytest.mark.parametrize("use", USES)
@pytest.mark.usefixtures("mixing")
def test_uses_of_a_vector(lib, Y, use):
    code = f"v = Y @ x; {use}"
    assert distance(lib.get(outcome(code, lib.lowrank(Y))), outcome(code, Y)) < 1e-13


@pytest.mark.usefixtures("mixing")
def test_the_librarys_own_code_takes_them(lib, Y):
    xp, X = lib.backend.xp, lib.lowrank(Y).to_dense()
    own = xp.matmul(xp.exp(X), lib.put(np.eye(N))) + X
    assert isinstance(own, lib.kind)
    assert distance(lib.get(own), np.exp(Y.to_dense()) + Y.to_dense()) < 1e-13
    assert type(pickle.loads(pickle.dumps(X))) is lib.kind
    assert X[0] == pytest.approx(Y[0])
    assert repr(X) == repr(X.plain())
    assert f"{X[0, 0]:.3f}" == f"{Y[0, 0]:.3f}"
    assert [isinstance(f(X), lib.kind) for f in (np.exp, np.transpose, np.cumsum)] == [True] * 3


@pytest.mark.usefixtures("mixing")
def test_factors_are_given_row_by_row(lib, Y):
    final = pb.solve(lambda t, Y: -Y, (0, 1), lib.lowrank(Y), dt=1, rank=2).final
    for X in final.U, final.V, pb.operators.Stencil([1, 2], [0, 1], N) @ final.U:
        assert X.is_contiguous() if lib.name == "torch" else X.flags.c_contiguous


@pytest.mark.parametrize(
    "view", ["row", "row.view(-1)", "row.detach()", "row.data", "row.numpy()", "np.asarray(row)"]
)
@pytest.mark.usefixtures("mixing")
def test_no_write_is_lost(lib, Y, view):
    if view != "row" and (lib.name, str(lib.backend.device)) != ("torch", "cpu"):
        pytest.skip("it is a view of PyTorch's CPU tensors only")
    F, expected = lib.lowrank(Y).copy(), Y.to_dense()
    part = eval(view, {"np": np, "row": F[0]})[1:]
    F.norm()  # It forgets the rows that are no longer in use.
    part += np.ones(N - 1)
    expected[0, 1:] += 1
    assert distance(lib.get(F), expected) < 1e-13
    if (values := np.asarray(part)).flags.writeable:
        values[0] = 5
        assert float(part[0]) == 5


@pytest.mark.usefixtures("mixing")
def test_rows_that_are_taken_twice_may_overlap(lib, rng):
    Y = random_lowrank(rng, N, 200, 2)
    F, expected = lib.lowrank(Y).copy(), Y.to_dense()
    for X in F, expected:
        X[0][1:] = X[0][:-1]
    assert distance(lib.get(F), expected) < 1e-13


def test_numbers_of_a_backend_serve_as_arguments(lib):
    x, host = lib.put(np.linspace(0, 1, 5)), np.linspace(0, 1, 5)
    dx, Y = x[1] - x[0], pb.LowRank.from_factors(host, host)
    options = {"t_eval": x, "jumps": [x[1], 0.6], "max_step": dx, "rtol": dx**8}
    solution = pb.solve(lambda t, Y: -Y * dx, (x[0], x[4]), Y, **options)
    assert np.array_equal(solution.t, host)
    assert distance(solution.final, Y * np.exp(-0.25)) < 1e-5
    assert pb.solve(lambda t, Y: -Y, (0, 1), Y, dt=dx, t_eval=[x[2], x[4]]).stats.steps == 4
    D = pb.operators.Stencil([1 / dx, -1 / dx], lib.put(np.arange(2)), 5, top=[[dx, 1.0]]) / dx
    assert np.allclose(D @ host, [1, -4, -4, -4, 16])
    assert distance(Y * [dx, 1, 1, 1, 4 * dx], Y.to_dense() * [0.25, 1, 1, 1, 1]) < 1e-14


def test_a_device_can_be_named(lib, Y):
    device = lib.backend.device
    names = {
        "cupy": lambda: [f"cuda:{device.id}", str(device.id), "cuda"],
        "torch": lambda: [str(device), device.type, f"{device.type}:0"],
        "jax": lambda: [device.platform, f"{device.platform}:0"],
        "array_api_strict": lambda: ["device1"],
    }.get(name := lib.backend.name, list)()
    for given in names:
        for backend in type(lib.backend)(device=given), f"{name}:{given}":
            final = pb.solve(lambda t, Y: -Y + Y.mean(axis=0), (0, 1), Y, backend=backend).final
            assert distance(lib.get(final), Y / np.e + Y.mean(axis=0) * (1 - 1 / np.e)) < 1e-5
    for missing in "nowhere", "cuda:99":
        with pytest.raises(ValueError, match="device"):
            Y.to(f"{name}:{missing}")
