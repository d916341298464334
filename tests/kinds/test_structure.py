"""Hermitian, positive and density states."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import oracles
import portabug as pb
from oracles import H, distance, dop853, normal, observed_order
from portabug.operators import Stencil, inverse
from portabug_numpy import _products

N = 10
STIFF = [pb.ImplicitBUG(), pb.ExponentialBUG()]


def positive(rng, n, values, dtype=complex):
    U = np.linalg.qr(normal(rng, n, len(values), dtype=dtype))[0]
    return pb.LowRank(U, np.array(values, float), U)


def lindblad(rng, n=N, rate=0.3, dtype=complex):
    """A `Semilinear` with two jumps, and its exact flow."""
    K = normal(rng, n, n, dtype=dtype) / n**0.5
    jumps = [rate**0.5 * normal(rng, n, n, dtype=dtype) / n**0.5 for _ in range(2)]
    A = (K - H(K)) / 2 - sum(H(L) @ L for L in jumps) / 2
    generator = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A.conj())
    generator += sum(np.kron(L, L.conj()) for L in jumps)

    def exact(Y, t):
        return (scipy.linalg.expm(t * generator) @ Y.to_dense().ravel()).reshape(n, n)

    first, second = jumps
    return pb.Semilinear(A, H(A), lambda t, Y: first @ Y @ H(first) + second @ Y @ H(second)), exact


def assert_has(structure, Y, trace=1.0, get=np.asarray, eps=1e-16):
    U, S, V = get(Y.U), get(Y.S), get(Y.V)
    assert np.array_equal(U, V)
    assert np.array_equal(S, H(S))
    assert oracles.orthogonality(U) < 300 * eps
    if structure != "hermitian":
        assert np.linalg.eigvalsh(S).min() >= 0
    if structure == "density":
        assert abs(np.trace(U @ S @ H(U)) / trace - 1) < 300 * eps


def watched(f, seen):
    return pb.Semilinear(f.A, f.B, lambda t, Y: seen.append(Y) or f.g(t, Y))


@pytest.mark.parametrize("method", ["heun", *STIFF], ids=str)
@pytest.mark.many_trips
def test_density_matrix_on_every_backend(lib, rng, method):
    (f, exact), y0, seen = lindblad(rng, 5), positive(rng, 5, [0.7, 0.3]), []
    solution = pb.solve(
        watched(f, seen), (0, 0.05), lib.lowrank(y0), dt=0.05, method=method, structure="density"
    , rtol=1e-3)  # fmt: skip
    assert distance(lib.get(solution.final), exact(y0, 0.05)) < 1e-3
    assert_has("density", solution.final, get=lib.get)
    assert_has("hermitian", seen[-1], get=lib.get)


@pytest.mark.parametrize("method", [None, "rk4", *STIFF], ids=str)
def test_tolerance_is_met_and_every_state_has_the_structure(rng, method):
    (f, exact), y0, seen = lindblad(rng, rate=0.02), positive(rng, N, [3.0]), []
    options = {"rtol": 1e-3, "t_eval": [0, 0.2, 0.5], "method": method}
    solution = pb.solve(watched(f, seen), (0, 0.5), y0, structure="density", **options)
    assert solution.stats.nfev == len(seen) - 2  # Two calls are repeated, as a check.
    for t, Y in zip(solution.t, solution.y, strict=True):
        assert distance(Y, exact(y0, t)) < 2e-3
        assert_has("density", Y, trace=3)
    for Y in seen:
        assert np.array_equal(Y.U, Y.V)
        assert distance(Y.S, H(Y.S)) == 0


@pytest.mark.parametrize("seed", range(12))
def test_outputs_are_positive_at_any_rank_and_step(seed):
    rng = np.random.default_rng(seed)
    dtype = [complex, float, np.complex64][seed % 3]
    (f, _), y0 = lindblad(rng, dtype=dtype), positive(rng, N, rng.dirichlet([1] * 3), dtype)
    structure, rank, dt = (
        ["positive", "density"][seed % 2],
        1 + seed % 5,
        10 ** rng.uniform(-2, 0.3),
    )
    method = ["euler", "midpoint", "heun3", "rk4", *STIFF][seed // 2]
    with warnings.catch_warnings(action="ignore"):  # Such runs are far from accurate, and say so.
        run = pb.steps(f, (0, 4 * dt), y0, dt=dt, rank=rank, method=method, structure=structure)
        for step in run:
            assert (step.y.rank, step.y.dtype) == (rank, dtype)
            assert_has(structure, step.y, eps=np.finfo(dtype).eps / 2)


@pytest.mark.parametrize("tableau", ["euler", "midpoint", "heun3", "rk4"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_hermitian_step_is_the_papers(rng, tableau, dtype):
    A, C = normal(rng, 24, 24, dtype=dtype) / 5, normal(rng, 24, 24, dtype=dtype) / 24

    def f(t, Y):
        return A @ Y + Y @ H(A) + np.cos(t) * (C + H(C)) - Y * Y

    y0 = positive(rng, 24, [2, -1, 0.5], dtype)
    Y = pb.solve(f, (0, 0.1), y0, dt=0.1, rank=3, method=tableau, structure="hermitian").final
    assert distance(Y, oracles.rkbug(f, 0, y0.to_dense(), 0.1, 3, tableau)) < 1e-12


@pytest.mark.parametrize(
    "method",
    [*map(pb.RKBUG, ["euler", "heun", "ssp33", "rk4"])]
    + [kind(order) for kind in (pb.ImplicitBUG, pb.ExponentialBUG) for order in (1, 2, 3)],
    ids=repr,
)
def test_order_is_kept_on_the_edge_of_the_positive_matrices(rng, method):
    # One jump of rank one: most eigenvalues stay at or near zero, where stages go below it.
    K, u, v = normal(rng, 6, 6, dtype=complex) / 3, *normal(rng, 2, 6, 1, dtype=complex) / 3
    L, y0 = u @ H(v), positive(rng, 6, [1.0])
    A = K - H(K) - H(L) @ L / 2
    f = pb.Semilinear(A, H(A), lambda t, Y: L @ Y @ H(L))
    (exact,) = dop853(f, y0.to_dense(), [0.2])
    options = {"rank": 6, "method": method, "structure": "density"}
    errors = [
        distance(pb.solve(f, (0, 0.2), y0, dt=0.2 / k, **options).final, exact) for k in (4, 8)
    ]
    assert observed_order(errors) == pytest.approx(method.order, abs=0.25)


def test_what_is_removed_is_counted_and_told():
    # Euler's method takes the pure state (1, 0) to the eigenvalues (1 ± √(1 + 4h²)) / 2.
    A, h = np.array([[0, -1.0], [1, 0]]), 0.1
    lowest = (np.sqrt(1 + 4 * h * h) - 1) / 2

    def run(structure, end=h, **options):
        y0, options = np.diag([1.0, 0]), {"dt": h, "rank": 2, "method": "euler", **options}
        return pb.solve(lambda t, Y: A @ Y - Y @ A, (0, end), y0, structure=structure, **options)

    losses = [run(name).stats.truncation_errors[0] for name in ("hermitian", "positive", "density")]
    assert losses == pytest.approx([0, lowest, np.sqrt(2) * lowest], abs=1e-15)
    with pytest.warns(pb.RankWarning, match="structure='positive' has removed.*lower dt"):
        run("positive", rtol=1e-3)
    run("positive", rtol=1e-1)
    # The structure keeps an unstable run bounded, so that needs a warning even without a tolerance.
    with pytest.warns(pb.RankWarning, match="structure='density' has removed"):
        run("density", 6, dt=3)


@pytest.mark.parametrize(
    ("structure", "y0", "message"),
    [
        ("hermitian", np.ones((2, 3)), r"square matrix: y0 has shape \(2, 3\)"),
        ("hermitian", [[1, 1e-4], [0, 1]], "y0 is not Hermitian"),
        ("hermitian", [[1, 1j], [1j, 1]], "y0 is not Hermitian"),
        ("positive", pb.LowRank.from_factors([1.0, 0], [1, 1e-4]), "y0 is not Hermitian"),
        ("positive", np.diag([1, -2e-6]), "negative eigenvalue -2.0e-06"),
        ("density", np.diag([2.0, 1, -1e-3]), "negative eigenvalue"),
        ("density", np.zeros((2, 2)), "positive trace"),
        ("positive", np.diag([1, np.nan]), "y0 holds NaN"),
        ("symmetric", np.eye(2), "structure must be one of"),
        (("positive",), np.eye(2), "structure must be one of"),
    ],
)
def test_start_that_lacks_the_structure_is_refused(structure, y0, message):
    with pytest.raises(ValueError, match=message):
        pb.steps(lambda t, Y: 0 * Y, (0, 1), y0, structure=structure, rank=1)


@pytest.mark.parametrize("structure", ["hermitian", "positive", "density"])
def test_rounded_start_is_mended_if_the_tolerance_allows(rng, structure):
    Z = np.linalg.qr(normal(rng, 10, 2, dtype=complex))[0]
    exact, rates = Z @ np.diag([0.7, 0.3]) @ Z.conj().T, np.linspace(0, 1, 10)
    y0 = (exact + 3e-9 * normal(rng, 10, 10)).round(8)

    def run(rtol):
        def f(t, Y):
            return 1j * (rates[:, None] * Y - Y * rates)

        return pb.solve(f, (0, 1), y0, rtol=rtol, structure=structure).final

    assert distance(run(None), np.exp(1j * (rates[:, None] - rates)) * exact) < 1e-6
    with pytest.raises(ValueError, match="more than the tolerance"):
        run(1e-10)


class Own(pb.RKBUG):
    def step(self, *arguments):
        return super().step(*arguments)


@pytest.mark.parametrize(
    "options",
    [{"method": m} for m in (pb.PRK(), pb.MidpointBUG(), pb.ProjectorSplitting(), Own())]
    + [{"method": pb.ParallelBUG()}, {"conserve": np.ones(3)}],
    ids=str,
)
def test_other_combinations_are_refused(options):
    with pytest.raises(ValueError, match=r"not support structure|cannot be combined"):
        pb.steps(lambda t, Y: -Y, (0, 1), np.eye(3), rank=2, structure="hermitian", **options)


B = np.arange(16.0).reshape(4, 4) / 16
E0, E1 = np.eye(4)[:, :1], np.eye(4)[:, 1:2]
NOT_HERMITIAN = {
    "no adjoint": lambda t, Y: B @ Y,
    "only outside the basis": lambda t, Y: Y @ E0 @ E1.T,
    "no conjugate": lambda t, Y: 1j * (B @ Y + Y @ B.T),
    "faint": lambda t, Y: -Y + 1e-8 * B,
    "late": lambda t, Y: -Y + max(t - 0.5, 0) * B,
    "entrywise": lambda t, Y: np.sin(Y + B),
}


@pytest.mark.parametrize("options", [{}, {"dt": 0.25, "rank": 1}], ids=["rtol", "dt"])
@pytest.mark.parametrize("method", ["heun", *STIFF], ids=str)
@pytest.mark.parametrize("name", NOT_HERMITIAN)
def test_f_that_is_not_hermitian_is_refused(name, method, options):
    f, options = NOT_HERMITIAN[name], options or {"rtol": 1e-2}
    f = pb.Semilinear(None, None, f) if isinstance(method, pb.ExponentialBUG) else f
    with pytest.raises(ValueError, match="is not Hermitian"):
        pb.solve(f, (0, 1), E0 @ E0.T, method=method, structure="hermitian", **options)


@pytest.mark.parametrize("method", [pb.ImplicitBUG(1), pb.ExponentialBUG(1)], ids=str)
@pytest.mark.parametrize(
    "f", [pb.Semilinear(B, B, np.eye(4)), pb.Split(lambda t, Y: B @ Y, np.eye(4))], ids=type
)
def test_asymmetry_that_a_zero_start_hides_is_refused(f, method):
    with pytest.raises(ValueError, match="is not Hermitian"):
        pb.solve(f, (0, 1), np.zeros((4, 4)), dt=1, method=method, structure="hermitian")


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"dt": 0.05, "rank": 2}], ids=["rtol", "dt"])
@pytest.mark.parametrize("method", ["rk4", *STIFF], ids=str)
@pytest.mark.parametrize(
    ("structure", "g", "message"),
    [
        ("positive", lambda t, Y: -0.1 * E1 @ E1.T, "drives an eigenvalue below zero"),
        ("positive", lambda t, Y: -2 * E0 @ E0.T, "drives an eigenvalue below zero"),
        ("density", lambda t, Y: -1e-7 * Y, "has the trace -1.0e-07"),
        ("density", lambda t, Y: max(t - 0.5, 0) ** 3 * Y, "keeps the trace"),
    ],
)
def test_f_that_leaves_the_structure_is_refused(structure, g, message, method, options):
    f = pb.Semilinear(None, None, g)
    with pytest.raises(ValueError, match=message):
        pb.solve(f, (0, 1), E0 @ E0.T, method=method, structure=structure, **options)


@pytest.mark.parametrize("options", [{"rtol": 1e-5}, {"dt": 0.05, "rank": 2, "method": "euler"}])
def test_f_that_is_positive_only_along_its_solution_is_accepted(options):
    def state(t):
        return np.array([[np.cos(t)], [np.sin(t)], [t]])

    def f(t, Y):
        half = np.array([[-np.sin(t)], [np.cos(t)], [1]]) @ state(t).T
        return half + half.T

    Y = pb.solve(f, (0, 1), state(0) @ state(0).T, structure="positive", **options).final
    assert distance(Y, state(1) @ state(1).T) < 2 * options.get("rtol", 0.05)


def test_roundoff_of_a_stiff_operator_is_no_asymmetry():
    n = 20_000
    x, L = np.arange(1, n + 1) / (n + 1), (n + 1) ** 2 * Stencil([1, -2, 1], [-1, 0, 1], n)
    # The same operator, summed in another order.
    R = Stencil([0.3, 0.7], [-1, 1], n) + Stencil([0.7, -2, 0.3], [-1, 0, 1], n)
    y0 = pb.LowRank.from_factors(np.sin(np.pi * x), np.sin(np.pi * x))
    options = {"dt": 1e-10, "rank": 1, "method": "euler", "structure": "positive"}
    Y = pb.solve(lambda t, Y: L @ Y + (n + 1) ** 2 * (Y @ R.T), (0, 1e-10), y0, **options).final
    assert (y0.norm() - Y.norm()) / y0.norm() == pytest.approx(2e-10 * np.pi**2, rel=1e-4)


def riccati(n=30):
    h = 1 / (n + 1)
    E = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n)) * h / 6
    A = scipy.sparse.diags_array([1.1, -2, 0.9], offsets=[-1, 0, 1], shape=(n, n)) / h
    b, c = np.exp(-50 * (h * np.arange(1, n + 1)[:, None] - [[[0.3]], [[0.6]]]) ** 2)
    M = inverse(E) @ A
    return M, b, c @ c.T, scipy.linalg.solve_continuous_are(M.to_dense().T, b, c @ c.T, [[1]])


@pytest.mark.parametrize("form", ["plain", "half", "one-sided", "split", "exponential"])
def test_stiff_riccati_equation_reaches_its_steady_state(form):
    (M, b, Q, steady), method = riccati(), pb.ImplicitBUG()

    def half(t, X):
        G = M @ X + Q / 2
        return G + G.H

    def quadratic(t, X):
        assert np.array_equal(X.U, X.V)
        return -(X @ b) @ (b.T @ X)

    f = {
        "plain": lambda t, X: M @ X + X @ M.T + Q + quadratic(t, X),
        "half": lambda t, X: half(t, X) + quadratic(t, X),
        # Only the left factor of this product is read as a coefficient.
        "one-sided": lambda t, X: half(t, X) - (X @ b).to_dense() @ (b.T @ X),
    }.get(form, pb.Split(half, quadratic))
    method = pb.ExponentialBUG() if form == "exponential" else method
    options = {"dt": 0.1, "rtol": 1e-6, "method": method, "structure": "positive"}
    with warnings.catch_warnings(action="ignore", category=pb.RankWarning):  # Of the first steps.
        X = pb.solve(f, (0, 1), 0 * Q, **options).final
    assert distance(X, steady) < 1e-5
    assert_has("positive", X)


@pytest.mark.parametrize("method", ["bs3", pb.ImplicitBUG()], ids=str)
def test_real_start_and_entrywise_terms_of_a_complex_run(rng, method):
    K, rates = normal(rng, 6, 6, dtype=complex), np.subtract.outer(*[np.arange(6.0)] * 2) ** 2 / 9

    def f(t, Y):
        return 0.2j * ((K + H(K)) @ Y - Y @ (K + H(K))) - rates * Y

    y0 = positive(rng, 6, [1.0], float)
    solution = pb.solve(f, (0, 0.3), y0, rtol=1e-3, method=method, structure="density")
    assert distance(solution.final, dop853(f, y0.to_dense() + 0j, [0.3])[0]) < 1e-3
    for Y in solution.y:
        assert_has("density", Y)


@pytest.mark.parametrize("dtype", [float, complex])
def test_products_that_both_sides_share_are_right(rng, dtype):
    K, J = normal(rng, 2, 7, 7, dtype=dtype) / 4
    y0 = positive(rng, 7, [1, 0.5], dtype)

    def slope(A, B, adjoint):
        def f(t, Y):
            twice = (
                A @ (B @ Y) + Y @ adjoint(B) @ adjoint(A) + B @ (A @ Y) @ adjoint(A) @ adjoint(B)
            )
            return A @ Y + twice + Y @ adjoint(A) + A @ Y.T @ adjoint(A) + A.T @ Y @ A.conj()

        return f

    f = slope(pb.operators.wrap(K), pb.operators.wrap(J), lambda A: A.H)
    Y = pb.solve(f, (0, 0.1), y0, dt=0.1, rank=7, structure="hermitian", rtol=1e-13).final
    assert distance(Y, oracles.runge_kutta(slope(K, J, H), 0, y0.to_dense(), 0.1, "rk4")) < 1e-12


def test_one_basis_halves_the_products(rng, monkeypatch):
    n, work, sweep = 600, [], _products.sweep
    A, y0 = 1j * Stencil([1, -2, 1], [-1, 0, 1], n), positive(rng, n, np.linspace(2, 1, 16))

    def counted(blocks, coefficients, out, against):
        gram = sweep(blocks, coefficients, out, against)
        work.extend(small.size for small in (coefficients, gram) if small is not None)
        return gram

    monkeypatch.setattr(_products, "sweep", counted)
    totals = []
    for structure in None, "density":
        work.clear()
        pb.solve(lambda t, Y: A @ Y + Y @ A.H, (0, 0.4), y0, dt=0.1, rank=16, structure=structure)
        totals.append(sum(work))
    assert totals[0] > 1.7 * totals[1]
