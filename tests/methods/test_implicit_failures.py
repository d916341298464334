"""What ImplicitBUG cannot do, it says."""

import numpy as np
import pytest

import portabug as pb
from imex_oracle import imex, newton_solve
from oracles import distance, normal

ONES = np.ones((4, 3))


def solve(f, y0=ONES, end=1, **options):
    return pb.solve(f, (0, end), y0, method=pb.ImplicitBUG(), **options)


@pytest.mark.parametrize("y0", [ONES, 0 * ONES], ids=["ones", "zeros"])
@pytest.mark.parametrize(
    "stiff",
    [
        lambda t, Y: -Y - Y**3,
        lambda t, Y: -1e9 * Y + Y * Y,
        lambda t, Y: -abs(Y),
        lambda t, Y: -Y.norm() * Y,
        lambda t, Y: -(Y @ np.ones(3))[:, None] * Y,
        lambda t, Y: -np.tanh(Y.to_dense()),
        lambda t, Y: np.sqrt(Y + 1e-3),
        lambda t, Y: -Y - np.sin(np.pi * t) ** 8 * Y @ Y.T @ Y,
    ],
)
def test_stiff_that_is_not_affine_is_not_taken_for_that(stiff, y0):
    def dense(t, X):
        F = stiff(t, pb.LowRank.from_dense(X))
        return F.to_dense() if isinstance(F, pb.Expression) else F

    expected = imex(2, newton_solve(dense), lambda t, X: 0 * X, y0, 0.1, 3)
    result = solve(pb.Split(stiff), y0, end=0.3, dt=0.1, rtol=1e-8).final.to_dense()
    assert np.abs(result - expected).max() < 1e-6


def test_singular_equation_raises_with_dt():
    with pytest.raises(pb.IntegrationError, match=r"singular.* at dt=0.5: lower dt") as caught:
        pb.solve(lambda t, Y: 4 * (t > 0.6) * Y / 2, (0, 1), ONES, dt=0.5, method=pb.ImplicitBUG(1))
    assert caught.value.solution.stats.steps == 1


def test_singular_equation_rejects_the_step():
    h = 1 / (1 - 0.5**0.5) / 8
    run = solve(lambda t, Y: 8 * Y, end=h, first_step=h, rtol=1e-4)
    assert run.stats.rejected > 0
    assert distance(run.final, np.exp(8 * h) * ONES) < 1e-3


def test_solve_that_does_not_converge(rng):
    """A rotation that is known only by its values, and spreads a smooth start over all modes."""
    S, X = normal(rng, 900, 900), np.ones((30, 30))
    f = pb.Split(lambda t, Y: ((S - S.T) @ Y.to_dense().ravel()).reshape(30, 30))
    with pytest.raises(pb.IntegrationError, match="did not converge"):
        solve(f, X, end=100, dt=100, rtol=1e-8)


def frozen(rate):
    """X' = 1, with a loss that can be read and a gain that cannot."""
    return lambda t, Y: -rate * Y + (rate * Y.to_dense() + 1)


@pytest.mark.long
def test_explicit_gain_that_cancels_an_implicit_loss():
    with pytest.warns(RuntimeWarning, match="takes explicitly is stiff.*Split"):
        solve(frozen(1e7), dt=0.1)
    with pytest.raises(pb.IntegrationError, match="takes explicitly is stiff"):
        solve(frozen(1e9), rtol=1e-3)
    assert distance(solve(pb.Split(frozen(1e5)), dt=0.5).final, 2 * ONES) < 1e-6


def test_cancellation_beyond_the_precision():
    with pytest.raises(pb.IntegrationError, match="beyond the precision"):
        solve(pb.Split(frozen(1e14)), dt=0.5)


def test_rest_that_cancels_an_own_solve():
    f = pb.Split(lambda t, Y: -1e7 * Y, lambda t, Y: 1e7 * Y + 1, lambda t, h, R: R / (1 + 1e7 * h))
    with pytest.warns(RuntimeWarning, match="takes explicitly is stiff"):
        solve(f, dt=0.1)


def test_unstable_explicit_part():
    with pytest.raises(pb.IntegrationError, match=r"unstable.*Split"):
        solve(pb.Split(lambda t, Y: -Y, lambda t, Y: -80 * Y), end=2, dt=0.1)


@pytest.mark.parametrize("options", [{"dt": 0.1}, {"method": "dopri5"}], ids=str)
@pytest.mark.long
def test_explicit_run_points_to_it(options):
    A = np.diag([-1, -1e12, -1e12, -1e12])
    with pytest.raises(pb.IntegrationError, match=r"method=ImplicitBUG\(\)"):
        pb.solve(lambda t, Y: A @ Y, (0, 1), ONES, **options)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, Y: np.nan * Y,
        lambda t, Y: np.diag([1, 1, np.inf, 1]) @ Y,
        pb.Split(lambda t, Y: -Y + np.nan * ONES),
        pb.Split(lambda t, Y: -Y, solve=lambda t, gamma, R: np.nan * ONES),
    ],
)
def test_nan_stops_the_run(f):
    with pytest.raises(pb.IntegrationError, match="NaN or inf"):
        solve(f, dt=0.5)


def decay(t, Y):
    return -Y


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pb.ImplicitBUG(4), "order"),
        (lambda: pb.Split(np.eye(4)), "stiff must be callable"),
        (lambda: pb.Split(decay, solve=3), "solve must be callable"),
        (lambda: pb.Split(decay, "source"), "rest must be"),
        (lambda: solve(pb.Split(lambda t, Y: None), dt=1), "stiff returned None"),
        (lambda: solve(pb.Split(lambda t, Y: Y.T), dt=1), r"stiff returned shape \(3, 4\)"),
        (lambda: solve(pb.Split(decay, np.eye(2)), dt=1), r"rest returned shape \(2, 2\)"),
        (lambda: solve(pb.Split(decay, None, lambda t, gamma, R: None)), "solve returned None"),
        (lambda: solve(pb.Split(decay, None, lambda t, gamma, R: R.T)), "solve returned shape"),
        (lambda: solve(pb.Semilinear(np.eye(3), None), dt=1), r"A has shape \(3, 3\)"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "method", [None, "heun", pb.ExponentialBUG(), pb.PRK(), pb.MidpointBUG()], ids=repr
)
@pytest.mark.long
def test_split_serves_every_method(method):
    A = np.diag([-1.0, -2, -3, -4])
    f = pb.Split(lambda t, Y: A @ Y - Y - t * Y @ np.eye(3), lambda t, Y: 2 * t * Y)
    result = pb.solve(f, (0, 1), ONES, rtol=1e-4, method=method).final
    assert distance(result, np.exp(np.diag(A) - 0.5)[:, None] * ONES) < 1e-3
    assert np.array_equal(f(1, ONES), A @ ONES)


def test_split_is_not_stiff_for_exponential_bug():
    A = np.diag([-1, -1e9, -1e9, -1e9])
    f = pb.Split(lambda t, Y: A @ Y + Y @ -np.eye(3), ONES)
    result = pb.solve(f, (0, 1), ONES, dt=1, method=pb.ExponentialBUG()).final
    assert distance(result, ONES * [[(1 + np.exp(-2)) / 2], [0], [0], [0]]) < 1e-6
