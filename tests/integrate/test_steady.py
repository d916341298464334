"""steady_state gives the limit of the run, and not just any root of f."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import portabug as pb
from oracles import distance, normal
from portabug._kinds.matrix.probe import Probe
from portabug.operators import Stencil, inverse
from stiff_families import bump, factors, grid, laplacian


def control_problem(n=30, shift=0.0):
    x = grid(n)[:, None]
    A = laplacian(n).to_dense() + 5 * n * (np.eye(n, k=-1) - np.eye(n)) + shift * np.eye(n)
    return A, np.exp(-30 * (x - 0.3) ** 2), np.exp(-30 * (x - 0.7) ** 2)


@pytest.mark.parametrize(
    ("price", "shift"), [(1, 0), (1e-8, 0), (1e-2, 25)], ids=["dear", "cheap", "unstable"]
)
def test_riccati(price, shift):
    A, B, C = control_problem(shift=shift)
    Q = factors(C, C)

    def f(t, X, price):
        return A.T @ X + X @ A - (X @ B) @ (B.T @ X) / price + Q

    X = pb.steady_state(f, 0 * Q, rtol=1e-5, structure="positive", args=(price,))
    assert distance(X, scipy.linalg.solve_continuous_are(A, B, C @ C.T, [[price]])) < 1e-5
    assert (np.diag(X.S) >= 0).all()


def test_gramian_with_a_mass_matrix_on_every_backend(lib):
    A, B, _ = control_problem(12)
    E = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=A.shape)
    M, b = inverse(E) @ scipy.sparse.csr_array(A), inverse(E) @ B
    Q = lib.lowrank(factors(b, b))
    X = pb.steady_state(lambda t, X: M @ X + X @ M.T + Q, 0 * Q, rtol=1e-6, structure="hermitian")
    assert (
        distance(lib.get(X), scipy.linalg.solve_continuous_lyapunov(M.to_dense(), -b @ b.T)) < 1e-6
    )


@pytest.mark.parametrize(
    ("f", "y0", "limit"),
    [
        (lambda t, Y: Y - Y**3, [[1e-3, -0.5, 4]], [[1, -1, 1]]),
        (lambda t, Y: np.sin(Y), [[1.7, 3, 3]], [[np.pi] * 3]),
        (lambda t, Y: Y * (1 - Y) * (Y - 0.4), [[0.39, 0.41], [0.9, 0.1]], [[0, 1], [1, 0]]),
        (lambda t, Y: np.tanh(t) - Y, [[0.0]], [[1]]),
        (lambda t, Y: (t > 3) - Y, [[0.0]], [[1]]),
        (lambda t, Y: (1 - Y) * [1, 1e-7], [[0.0, 0]], [[1, 1]]),
        (lambda t, Y: 4 - Y.norm() * Y, [[0.1]], [[2]]),
        (lambda t, Y: 1 - np.sinh(Y.to_dense()), [[0.0]], [[np.arcsinh(1)]]),
        (lambda t, Y: Y - Y**3, [[0.0, 1]], [[0, 1]]),
        (lambda t, Y: (Y - 1) * (2 - Y), [[1 + 1e-7]], [[2]]),
        (lambda t, Y: (Y - Y**3) * [1, 1e-8], [[0.5, 0.5]], [[1, 1]]),
        (lambda t, Y: 0 * Y, [[2.0]], [[2]]),
    ],
)
@pytest.mark.long
def test_limit_of_the_run(f, y0, limit):
    assert distance(pb.steady_state(f, y0, rtol=1e-4), np.array(limit, float)) < 1e-3


def test_decay_to_zero(rng):
    L, y0 = laplacian(20), bump(rng, 20, 5)
    assert pb.steady_state(lambda t, Y: L @ Y, y0).norm() < 1e-12 * y0.norm()


@pytest.mark.parametrize("conserve", [None, np.ones(15)], ids=["plain", "conserve"])
def test_conserved_heat_sets_the_level(rng, conserve):
    L, M = (
        k * k * Stencil([1, -2, 1], [-1, 0, 1], k, top=[[-1, 1]], bottom=[[1, -1]])
        for k in (200, 15)
    )
    y0 = bump(rng, 200, 15)
    Y = pb.steady_state(lambda t, Y: L @ Y + Y @ M, y0, conserve=conserve)
    assert distance(Y, np.full(y0.shape, y0.mean())) < 1e-6


@pytest.mark.long
def test_limit_that_depends_on_the_path():
    """An epidemic, in which each state with nobody ill is steady."""

    def f(t, y):
        return -3 * y[0] * y[1], 3 * y[0] * y[1] - y[1]

    y0 = factors([0.99], [1.0]), factors([0.01], [1.0])
    healthy, ill = pb.steady_state(f, y0, rtol=1e-4, atol=1e-9)
    assert np.log(healthy[0, 0] / 0.99) == pytest.approx(3 * (healthy[0, 0] - 1), rel=1e-3)
    assert healthy[0, 0] < 1 / 3
    assert ill.norm() < 1e-8


@pytest.mark.long
def test_density_matrix_of_a_driven_cavity():
    a = np.diag(np.sqrt(np.arange(1.0, 14)), 1)
    G, vacuum = -0.5j * (a + a.T) - a.T @ a / 2, np.eye(14)[0]
    rho = pb.steady_state(
        lambda t, R: G @ R + R @ G.conj().T + a @ R @ a.T,
        factors(vacuum, vacuum),
        structure="density",
        rtol=1e-5,
    )
    assert np.trace(a @ rho.to_dense()) == pytest.approx(-1j, abs=1e-4)
    assert rho.trace() == pytest.approx(1, abs=1e-12)


def test_system_with_an_array_and_a_number(rng):
    L, P = laplacian(20), bump(rng, 20, 6)

    def f(t, y):
        return {
            "Y": L @ y["Y"] + y["c"] * P,
            "u": y["Y"].sum(axis=1) - y["u"],
            "c": 8 - y["c"] ** 3,
        }

    y = pb.steady_state(f, {"Y": 0 * P, "u": np.zeros(20), "c": 1.0})
    expected = np.linalg.solve(L.to_dense(), -2 * P.to_dense())
    assert distance(y["Y"], expected) < 1e-6
    assert distance(y["u"], expected.sum(axis=1)) < 1e-6
    assert y["c"] == pytest.approx(2)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, Y: 1 + Y * [-1, 0.5],
        lambda t, Y: 1 + Y * [-1, 0],
        lambda t, Y: 1 + 1j * Y,
        lambda t, Y: np.sin(t) - Y,
        lambda t, Y: (1 + 1j - abs(Y) ** 2) * Y,
        lambda t, Y: 1 + Y * Y,
    ],
    ids=["unstable", "drift", "wave", "forced", "limit cycle", "blow-up"],
)
@pytest.mark.long
def test_run_with_no_steady_state_raises(f):
    with pytest.raises(pb.IntegrationError, match=r"no steady state|blows up") as caught:
        pb.steady_state(f, [[0.5, 0.5]], rtol=1e-2, max_steps=150)
    assert caught.value.solution.stats.steps > 10


def test_weak_unstable_mode_is_not_overlooked(rng):
    Q, _ = np.linalg.qr(normal(rng, 40, 40))
    A = Q @ np.diag(np.r_[0.3, -np.logspace(0, 3, 39)]) @ Q.T
    source = factors(Q @ np.r_[1e-3, np.ones(39)], [1.0, 1])
    with pytest.raises(pb.IntegrationError, match="no steady state"):
        pb.steady_state(lambda t, Y: A @ Y + source, 0 * source, rtol=1e-4, max_steps=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": 3}, "args must"),
        ({"args": (1, 2)}, "f must"),
        ({"max_steps": 0}, "max_steps"),
        ({"rtol": 2}, "rtol"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.steady_state(lambda t, Y: -Y, [[1.0]], **options)


def test_roundoff_of_a_long_step_is_not_taken_into_the_bases(monkeypatch):
    widths, enlarge = [0], Probe.enlarge

    def watched(probe, F, bases, *arguments):
        widths.append(bases[0].width)
        return enlarge(probe, F, bases, *arguments)

    monkeypatch.setattr(Probe, "enlarge", watched)
    x, L = grid(400)[:, None], laplacian(400)
    B, C = np.exp(-30 * (x - 0.3) ** 2), np.exp(-30 * (x - 0.7) ** 2)
    Q = factors(C, C)
    X = pb.steady_state(lambda t, X: L @ X + X @ L.T - (X @ B) @ (B.T @ X) + Q, 0 * Q, rtol=1e-10)
    A, X = L.to_dense(), X.to_dense()
    loop = A - X @ B @ B.T
    assert (
        distance(X, scipy.linalg.solve_continuous_lyapunov(loop, -C @ C.T - X @ B @ B.T @ X)) < 1e-9
    )
    assert max(widths) < 100
