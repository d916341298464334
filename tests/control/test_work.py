"""What a tolerance costs, in calls and in rank."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import portabug as pb
from oracles import distance, needed_rank, random_lowrank

x = np.linspace(0, 1, 200)
KERNEL = np.exp(-abs(x[:, None] - x[::-1] ** 1.1) / 2)  # Its singular values fall as 1/k².


@pytest.mark.parametrize("power", [3, 5, 8])
def test_growth_from_zero_as_a_power_of_t(power):
    rates, source = np.array([[0.0], [-1], [2j]]), np.array([[1, 2], [3, 1], [1, 1.0]])

    def f(t, Y):
        return rates * Y + t**power * source

    series = sum((2 * rates) ** k / math.factorial(k + power + 1) for k in range(40))
    exact = 2 ** (power + 1) * math.factorial(power) * series * source
    solution = pb.solve(f, (0, 2), 0 * source, rtol=1e-6)
    assert distance(solution.final, exact) < 3e-6
    assert solution.stats.steps < 30 * power


@pytest.mark.parametrize("lasting", [1e-1, 1e-2, 1e-3])
def test_growth_from_zero_that_ends_early_stays_accurate(lasting):
    def f(t, Y):
        return t**4 * np.exp(-t / lasting) * np.eye(2)

    result = pb.solve(f, (0, 1), np.zeros((2, 2)), rtol=1e-6, t_eval=[0, 1]).final
    missing = np.exp(-1 / lasting) * sum(lasting**-k / math.factorial(k) for k in range(5))
    assert distance(result, 24 * lasting**5 * (1 - missing) * np.eye(2)) < 1e-5


@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.01}, {"method": pb.ImplicitBUG()}, {"method": "heun"}, {"jumps": [0.3]}],
    ids=str,
)
@pytest.mark.parametrize("on", [0, 0.3])
@pytest.mark.long
def test_rank_where_singular_values_fall_slowly(options, on):
    solution = pb.solve(
        lambda t, Y: (t >= on) * KERNEL - Y, (0, 1), 0 * KERNEL, rtol=1e-2, **options
    )
    assert distance(solution.final, -np.expm1(on - 1) * KERNEL) < 2e-2
    assert solution.stats.ranks.max() <= 1.5 * needed_rank(KERNEL, 1e-3) + 3 < 40


@pytest.mark.parametrize("method", [None, "dopri5"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.long
def test_error_at_the_limit_of_stability(method, rtol):
    rates = np.array([[-1.0], [-400]])
    taken = pb.steps(
        lambda t, Y: rates * (Y - 1), (0, 2), np.zeros((2, 1)), rtol=rtol, method=method
    )
    assert max(distance(step.y, -np.expm1(rates * step.t)) for step in taken) < 5 * rtol


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_calls_beside_those_of_scipy(rtol):
    rates, X = 1j * np.linspace(-2, 2, 8)[:, None] - 0.1, np.cos(np.outer(range(8), range(3))) + 0j

    def flat(t, y):
        return (rates * y.reshape(X.shape)).ravel()

    theirs = solve_ivp(flat, (0, 5), X.ravel(), rtol=rtol, atol=rtol * abs(X).mean())
    ours = pb.solve(lambda t, Y: rates * Y, (0, 5), X, rtol=rtol)
    assert 0.1 * rtol < distance(ours.final, np.exp(5 * rates) * X) < 3 * rtol
    assert ours.stats.nfev < 1.6 * theirs.nfev


@pytest.mark.parametrize(
    "member", [1.0, pb.LowRank.from_dense([[1.0, 2]])], ids=["number", "matrix"]
)
def test_many_members_are_examined_in_few_calls(member):
    def calls(count):
        y0 = (pb.LowRank.from_dense(np.eye(2)), *[member] * count)
        return pb.solve(lambda t, y: tuple(-Z for Z in y), (0, 1), y0, dt=0.5).stats.nfev

    assert calls(127) <= 2.4 * calls(7)


@pytest.mark.parametrize("place", [0, 5, 11])
@pytest.mark.long
def test_faint_part_that_a_number_reads_is_kept_among_many_matrices(place):
    rates, X = -np.linspace(0, 1, 5)[:, None], np.diag([1, 1e-1, 1e-5, 1e-6, 1e-7])

    def f(t, y):
        return *(rates * Y for Y in y[:-1]), y[place][4, 4]

    y = pb.solve(f, (0, 1), (*[pb.LowRank.from_dense(X)] * 12, 0.0), rtol=1e-3).final
    assert y[-1] == pytest.approx(-1e-7 * np.expm1(-1), rel=1e-2)


def test_short_first_step_is_soon_outgrown():
    assert pb.solve(lambda t, Y: -Y, (0, 3), np.eye(2), first_step=1e-9).stats.steps < 35


def test_tight_tolerance_starts_with_long_steps():
    ours, fourth = (
        pb.solve(lambda t, Y: 1j * Y, (0, 9), np.eye(2), rtol=1e-9, method=method).stats.times[0]
        for method in (None, "rk4")
    )
    assert ours > 0.9 * fourth


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}, {"method": pb.ImplicitBUG()}], ids=str)
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("rates", [1, 1 + x[:, None]], ids=["uniform", "by_row"])
@pytest.mark.long
def test_rank_stays_low_while_a_source_holds_a_steady_state(options, start, rates):
    def f(t, Y):
        return rates * (KERNEL - Y)

    solution = pb.solve(f, (0, 150), start * KERNEL, rtol=2e-2, **options)
    assert distance(solution.final, KERNEL) < 2e-2
    assert solution.stats.ranks.max() <= 1.5 * needed_rank(KERNEL, 2e-3) + 3


@pytest.mark.parametrize("method", [pb.MidpointBUG(), "rk4"], ids=str)
def test_steps_do_not_chase_an_accuracy_that_the_rank_denies(rng, method):
    y0, source = random_lowrank(rng, 12, 12, 3), random_lowrank(rng, 12, 12, 2)
    with pytest.warns(pb.RankWarning):
        solution = pb.solve(lambda t, Y: source, (0, 1), y0, rank=3, rtol=1e-6, method=method)
    assert solution.stats.steps < 500


def test_rank_limit_does_not_shorten_the_steps_of_the_default():
    y = np.linspace(-3, 3, 40)
    D = pb.operators.Stencil([-0.5, 0.5], [-1, 1], 40, periodic=True) @ np.eye(40)
    X = np.exp(-(y[:, None] ** 2) - y**2 - y[:, None] * y)
    with pytest.warns(pb.RankWarning):
        solution = pb.solve(
            lambda t, Y: y[:, None] * (Y @ D) + (D @ Y) * y, (0, 8), X, rank=5, rtol=1e-6
        )
    assert solution.stats.nfev < 270


def test_steps_that_outputs_cut_short_take_the_cheaper_tableau():
    solution = pb.solve(lambda t, Y: 1j * Y, (0, 10), [[1 + 0j]], t_eval=np.linspace(0, 10, 400))
    assert solution.stats.nfev < 5 * 400


@pytest.mark.filterwarnings("ignore:the roundoff of")
def test_errors_that_roundoff_hides_do_not_upset_the_steps():
    solution = pb.solve(lambda t, Y: 1j * Y, (0, 60), np.eye(2, dtype=np.complex64), rtol=3e-6)
    assert solution.stats.nfev < 1400


@pytest.mark.long
def test_chain_of_members_that_leave_zero_one_after_another():
    def f(t, y):
        return 0 * y[0], float(t > 0.5), *y[1:-1]

    y = pb.solve(f, (0, 1), (pb.LowRank.from_dense([[1.0]]), *[0.0] * 8)).final
    assert y[-1] == pytest.approx(0.5**8 / math.factorial(8), rel=1e-5)
