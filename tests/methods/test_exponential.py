import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import oracles
import portabug as pb
from oracles import distance, normal, random_lowrank
from portabug.operators import Diagonal, Fourier, Stencil, wrap


def test_lyapunov_in_fifty_steps():
    problem = pb.problems.lyapunov(256)
    result = pb.solve(problem.f, (0, 1), problem.y0, dt=0.02, rank=16, method=pb.ExponentialBUG(1))
    assert distance(result.final, oracles.lyapunov_exact(256, 1)) < 1e-6


@pytest.mark.slow
def test_lyapunov_is_no_harder_when_large():
    problem = pb.problems.lyapunov(4096)
    result = pb.solve(problem.f, (0, 1), problem.y0, dt=0.02, rank=16, method=pb.ExponentialBUG(1))
    assert distance(result.final, oracles.lyapunov_exact(4096, 1)) < 1e-6


def manufactured(n):
    """A heat equation with a quadratic term, whose solution is a given matrix of rank 2."""
    x = np.arange(1, n + 1) / (n + 1)
    L = Stencil((n + 1) ** 2 * np.array([1, -2, 1]) / 10, [-1, 0, 1], n)
    A, B = np.sin(np.pi * np.outer(x, [1, 2])), np.sin(np.pi * np.outer(x, [1, 3]))

    def exact(t):
        return pb.LowRank(A, [np.cos(2 * t), np.exp(-t) / 2], B)

    def g(t, Y):
        X, slope = exact(t), pb.LowRank(A, [-2 * np.sin(2 * t), -np.exp(-t) / 2], B)
        return (slope - L @ X - X @ L + X * X).truncate() - Y * Y

    return pb.Semilinear(L, L, g), exact


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.long
def test_order_does_not_depend_on_stiffness(order):
    def errors(n):
        (f, exact), method = manufactured(n), pb.ExponentialBUG(order)
        runs = (
            pb.solve(f, (0, 0.4), exact(0), dt=h, rank=8, method=method) for h in (0.04, 0.02, 0.01)
        )
        return [(run.final - exact(0.4)).norm() / exact(0.4).norm() for run in runs]

    mild, stiff = errors(64), errors(2048)
    assert oracles.observed_order(stiff) == pytest.approx(order, abs=0.2)
    assert stiff == pytest.approx(mild, rel=0.05)


def operators(n):
    rng, k = np.random.default_rng(n), np.fft.fftfreq(n, 1 / n)
    upwind = Stencil([300, -300], [-1, 0], n)  # A Jordan block.
    return {
        "upwind": upwind,
        "sparse": scipy.sparse.csr_array(upwind.to_dense() + upwind.T.to_dense() / 2),
        "dense": normal(rng, n, n, dtype=complex) - np.diag(np.linspace(10, 999, n)),
        "periodic": 100 * Stencil([1.5, -2, 0.5], [-1, 0, 1], n, periodic=True),
        "fourier": Fourier(-(k**2) + 1j * k),
        "diagonal": Diagonal((1j - 1) * k**2),
    }


def sylvester_flow(A, B, C, X, t):
    A, B = wrap(A).to_dense(), wrap(B).to_dense()
    A, B = A - np.eye(len(A)) + 0j, B + 0j  # SciPy's solver is wrong if only one is complex.
    steady = scipy.linalg.solve_sylvester(A, B, -C)
    return steady + scipy.linalg.expm(t * A) @ (X - steady) @ scipy.linalg.expm(t * B)


@pytest.mark.parametrize(
    ("left", "right"), [("upwind", "fourier"), ("periodic", "dense"), ("diagonal", "sparse")]
)
def test_every_kind_of_operator(lib, rng, left, right):
    A, B = operators(24)[left], operators(20)[right]
    Y, C = random_lowrank(rng, 24, 20, 2), random_lowrank(rng, 24, 20, 1)
    f = pb.Semilinear(
        A - Diagonal(np.ones(24)) if left != "periodic" else A + Stencil([-1], [0], 24, True), B, C
    )
    result = pb.solve(f, (0, 0.1), lib.lowrank(Y), dt=0.05, rank=20, method=pb.ExponentialBUG(1))
    assert (
        distance(lib.get(result.final), sylvester_flow(A, B, C.to_dense(), Y.to_dense(), 0.1))
        < 1e-10
    )


@pytest.mark.parametrize("name", operators(8))
@pytest.mark.parametrize("rtol", [1e-4, pytest.param(1e-8, marks=pytest.mark.slow)])
@pytest.mark.long
def test_step_and_rank_from_a_tolerance(rng, name, rtol):
    A, x = operators(120)[name], np.linspace(-4, 4, 120)
    Y, C = (pb.LowRank.from_factors(np.exp(-((x - s) ** 2)), np.exp(-(x**2))) for s in (0, 1))
    f = pb.Semilinear(A, A, lambda t, Y: C - Y)
    result = pb.solve(f, (0, 0.05), Y, rtol=rtol, method=pb.ExponentialBUG(3))
    assert (
        distance(result.final, sylvester_flow(A, A, C.to_dense(), Y.to_dense(), 0.05)) < 10 * rtol
    )
    assert result.final.rank < 40


@pytest.mark.parametrize("order", [1, 2, 3])
def test_steady_state_is_kept(order):
    f, exact = manufactured(500)
    X = exact(0)
    source = (X * X - f.A @ X - X @ f.B).truncate()
    steady = pb.Semilinear(f.A, f.B, lambda t, Y: source - Y * Y)
    result = pb.solve(steady, (0, 5), X, dt=0.5, rank=2, method=pb.ExponentialBUG(order)).final
    assert distance(result, X) < 1e-11


def test_one_factorisation_serves_a_run(monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda A, **options: calls.append(A) or splu(A, **options)
    )
    problem = pb.problems.lyapunov(200)
    pb.solve(problem.f, (0, 0.1), problem.y0, dt=0.02, rank=4, method=pb.ExponentialBUG())
    assert len(calls) == 2  # One for A and one for Bᵀ.


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_missing_parts_and_backward_time(rng, dtype):
    A, Y = normal(rng, 30, 30) / 9, random_lowrank(rng, 30, 30, 2, dtype)
    for f, exact in [
        (pb.Semilinear(A, None), scipy.linalg.expm(-A) @ Y.to_dense()),
        (pb.Semilinear(None, A), Y.to_dense() @ scipy.linalg.expm(-A)),
    ]:
        result = pb.solve(f, (1, 0), Y, dt=0.1, rank=3, method=pb.ExponentialBUG()).final
        assert result.dtype == dtype
        assert distance(result, exact) < 1e3 * np.finfo(dtype).eps


def test_long_banded_solves_on_every_backend(lib):
    problem = pb.problems.lyapunov(3000)
    options = {"dt": 0.1, "rank": 3, "method": pb.ExponentialBUG(1)}
    here, there = (
        pb.solve(problem.f, (0, 0.1), Y, **options).final
        for Y in (problem.y0, lib.lowrank(problem.y0))
    )
    assert (there.to("numpy") - here).norm() < 1e-7 * here.norm()


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda t, Y: Y, {}, r"ExponentialBUG\(order=2\) needs f as a Semilinear"),
        (
            pb.Semilinear(np.eye(3), np.eye(3)),
            {},
            r"A has shape \(3, 3\), but y0 has shape \(4, 3\)",
        ),
        (
            pb.Semilinear(None, None),
            {"conserve": np.ones(3)},
            "ExponentialBUG.* does not support conserve",
        ),
        (
            pb.Semilinear(scipy.sparse.linalg.aslinearoperator(np.eye(4)), None),
            {},
            "shifted solves",
        ),
        (pb.Semilinear(None, None, lambda t, Y: None), {}, "g returned None"),
    ],
)
def test_refusals(f, options, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        pb.solve(f, (0, 1), np.ones((4, 3)), dt=1, rank=1, method=pb.ExponentialBUG(), **options)


@pytest.mark.parametrize(
    "A", [Diagonal([4, 0, 0]), np.diag([4, 0, 0]), scipy.sparse.diags_array([4.0, 0, 0])]
)
def test_round_eigenvalue_does_not_meet_the_shift(A):
    result = pb.solve(
        pb.Semilinear(A, None), (0, 1), np.ones((3, 1)), dt=0.5, rank=1, method=pb.ExponentialBUG()
    )
    assert distance(result.final, [[np.exp(4)], [1], [1]]) < 1e-13


def wave_packet(n):
    """A free Schrödinger particle, and its state at any time."""
    x = np.linspace(-20, 20, n)
    A, u = 0.5j / (x[1] - x[0]) ** 2 * Stencil([1, -2, 1], [-1, 0, 1], n), np.exp(3j * x - x * x)
    rates, modes = np.linalg.eigh(A.to_dense() / 1j)
    return A, lambda t: modes @ (np.exp(1j * t * rates) * (modes.conj().T @ u))


@pytest.mark.parametrize("options", [{"dt": 0.2, "rtol": 1e-6}, {"dt": 0.2, "rank": 1}, {}])
def test_waves_get_the_directions_that_they_need(options):
    A, u = wave_packet(256)
    method, y0 = pb.ExponentialBUG(1), np.outer(u(0), u(0))
    result = pb.solve(pb.Semilinear(A, A.T), (0, 0.6), y0, method=method, **options).final
    assert distance(result, np.outer(u(0.6), u(0.6))) < 1e-6


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"rank": 1}])
def test_enrichment_that_does_not_converge_is_reported(options):
    A, u = wave_packet(400)
    with pytest.warns(RuntimeWarning, match="enrichment.* not converged.* lower dt") as caught:
        pb.solve(
            pb.Semilinear(A, None), (0, 20), u(0)[:, None], dt=10, method=pb.ExponentialBUG(),
            **options,
        )  # fmt: skip
    assert [warning.filename for warning in caught] == [__file__]


def cancelling(rate, rows):
    """X' = 1 − X, with a fast loss in A that g gives back, on the first of eight rows."""
    fast = rate * (np.arange(8) < rows)
    return pb.Semilinear(Diagonal(-fast), None, lambda t, Y: fast[:, None] * Y + 1 - Y)


@pytest.mark.parametrize("rows", [8, 1])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_stiff_g_is_reported_under_a_fixed_step(order, rows):
    method = pb.ExponentialBUG(order)
    for y0 in np.zeros((8, 3)), np.arange(24).reshape(8, 3):
        with pytest.warns(RuntimeWarning, match="g is stiff"):
            pb.solve(cancelling(1e7, rows), (0, 1), y0, dt=0.1, rank=3, method=method)


@pytest.mark.long
def test_stiff_g_is_followed_or_reported_under_a_tolerance():
    options = {"y0": np.zeros((8, 3)), "rtol": 1e-2, "method": pb.ExponentialBUG()}
    result = pb.solve(cancelling(100, 1), (0, 1), **options).final
    assert distance(result, np.full((8, 3), 1 - np.exp(-1))) < 1e-2
    with pytest.raises(pb.IntegrationError, match="g is stiff"):
        pb.solve(cancelling(1e8, 1), (0, 1), **options | {"y0": np.full((8, 3), 2)})


@pytest.mark.parametrize("rate", [-60, 60j])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_unstable_step_is_reported(order, rate):
    f = pb.Semilinear(-np.eye(4), None, lambda t, Y: rate * Y)
    with pytest.raises(pb.IntegrationError, match=r"unstable at dt=0\.1"):
        pb.solve(f, (0, 2), np.eye(4), dt=0.1, method=pb.ExponentialBUG(order))


def test_growth_by_a_large_source_is_no_instability():
    # g is large, at right angles to the state, and grows: all signs of an unstable step but one.
    f = pb.Semilinear(Diagonal([1e4j]), None, lambda t, Y: [[np.exp(t)]])
    exact = np.exp([0, 8]) / (1 - 1e4j)
    result = pb.solve(f, (0, 8), [[exact[0]]], dt=0.1, method=pb.ExponentialBUG()).final
    assert result[0, 0] == pytest.approx(exact[1], rel=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.long
def test_strong_forcing_of_stiff_modes_costs_no_more_steps(order):
    def steps(rate):
        f = pb.Semilinear(Diagonal([-rate]), None, lambda t, Y: [[rate * np.cos(t) - np.sin(t)]])
        solution = pb.solve(f, (0, 1), [[1]], rtol=1e-3, method=pb.ExponentialBUG(order))
        assert solution.final[0, 0] == pytest.approx(np.cos(1), rel=1e-2)
        return solution.stats.steps

    assert steps(1e9) <= 1.5 * steps(1e4)


def test_bad_construction():
    with pytest.raises(ValueError, match="order must be one of 1, 2, 3"):
        pb.ExponentialBUG(4)
    with pytest.raises(ValueError, match="B must be square"):
        pb.Semilinear(None, np.ones((2, 3)))
