"""What happens between the start of an implicit step and its first stage, and at walls."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import portabug as pb
from oracles import distance
from portabug.operators import inverse
from stiff_families import bump, grid, laplacian

P, Q = (bump(np.random.default_rng(seed), 9, 7) for seed in (1, 2))


def final(f, y0, end=1, **options):
    return pb.solve(f, (0, end), y0, **{"method": pb.ImplicitBUG(), **options}).final


@pytest.mark.parametrize("level", [0.31, 0.4, 0.58])
@pytest.mark.parametrize("power", [1, 3])
def test_term_that_a_member_switches_off(level, power):
    def f(t, y):
        return 1e9 * (y[1] < level) * (P**power - y[0] ** power) + Q, 1.0

    assert distance(final(f, (P, 0.0), rtol=1e-3)[0], (P + (1 - level) * Q).to_dense()) < 5e-3


@pytest.mark.parametrize("t0", [0.3, 0.41, 0.5])
def test_own_solve_that_switches_off(t0):
    def solve(t, gamma, R):
        return P + (R - P) / (1 + gamma * 1e9 * (t < t0))

    f = pb.Split(lambda t, Y: 1e9 * (t < t0) * (P - Y), Q, solve)
    assert distance(final(f, P, rtol=1e-4), (P + (1 - t0) * Q).to_dense()) < 5e-4


def test_long_first_step_does_not_erase_a_fast_wave():
    omega = np.array([[1.0], [1e7]])
    run = pb.steps(
        lambda t, Y: 1j * omega * Y, (0, 1), np.ones((2, 3), complex),
        rtol=1e-3, first_step=0.05, method=pb.ImplicitBUG(),
    )  # fmt: skip
    step = next(run)
    assert distance(step.y, np.exp(1j * omega * step.t) * np.ones(3)) < 5e-3


def penalised_rod(n, penalty):
    """Linear elements. Also E and K of the inner nodes."""
    ends = np.r_[0.5, np.ones(n - 2), 0.5]
    E, K = (
        scipy.sparse.diags_array([side, middle * ends, side], offsets=[-1, 0, 1], shape=(n, n))
        for side, middle in ((1 / 6, 4 / 6), (-1.0, 2))
    )
    E, K = E / (n - 1), K * (n - 1)
    walls = scipy.sparse.diags_array(penalty * (ends < 1))
    flow = scipy.linalg.expm(-0.05 * np.linalg.solve(*(A.toarray()[1:-1, 1:-1] for A in (E, K))))
    return inverse(E), -(inverse(E) @ (K + walls)), lambda u: np.pad(flow @ u[1:-1], 1)


@pytest.mark.parametrize("penalty", [1e8, 1e12])
def test_hot_wall_by_a_penalty(penalty):
    (inverse_mass, M, decayed), x, along = (
        penalised_rod(25, penalty),
        np.linspace(0, 1, 25),
        1 + grid(5),
    )
    source, u = pb.LowRank.from_factors(inverse_mass @ (penalty * (x == 1)), along), x * (1 - x)
    Y = final(lambda t, Y: M @ Y + source, np.outer(x + u, along), 0.05, dt=0.005, rtol=1e-3)
    assert distance(Y, np.outer(x + decayed(u), along)) < 1e-3


@pytest.mark.parametrize("options", [{"dt": 0.01, "rank": 4}, {"dt": 0.01, "rtol": 1e-4}, {}])
@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e17])
def test_exponential_method_at_a_penalty_is_right_or_told(penalty, options):
    L, u = laplacian(25).to_dense(), np.pad(grid(23) * (1 - grid(23) ** 2), 1)
    end = np.pad(scipy.linalg.expm(0.05 * L[1:-1, 1:-1]) @ u[1:-1], 1)
    L[0, 0] = L[-1, -1] = -penalty
    options = {"method": pb.ExponentialBUG(), **(options or {"rtol": 1e-4})}
    run = partial(final, pb.Semilinear(L, L), np.outer(u, u), 0.05, **options)
    if penalty < 1e10:
        assert distance(run(), np.outer(end, end)) < 1e-4
    else:
        with pytest.warns(RuntimeWarning, match="roundoff") as told:
            run()
        assert all("roundoff" in str(warning.message) for warning in told)


def test_conserve_holds_through_a_stiff_nonlinear_exchange():
    def f(t, y):
        flow = 1e7 * (y[0] ** 2 - y[1])
        return np.roll(y[0], 1, 0) - y[0] - flow, flow

    y0, ones = (P, (P**2).truncate()), np.ones(7)
    y = final(f, y0, 0.2, dt=0.1, rtol=1e-3, conserve=ones)
    assert sum(Y.sum() for Y in y) == pytest.approx(sum(Y.sum() for Y in y0), rel=1e-8)
    assert distance(y[1], y[0].to_dense() ** 2) < 5e-3


@pytest.mark.parametrize(("power", "rate", "order"), [(3, 1e8, 2), (3, 1e12, 3), (5, 1e8, 2)])
def test_fixed_step_from_far_above_the_root_of_a_sink(power, rate, order):
    rng = np.random.default_rng(0)
    y0, source = bump(rng, 16, 12), bump(rng, 16, 12)
    options = {"dt": 0.1, "rtol": 1e-3, "method": pb.ImplicitBUG(order)}
    Y = final(lambda t, Y: source - rate * Y**power, y0, 1, **options)
    assert distance(Y, (source.to_dense() / rate) ** (1 / power)) < 1e-3
