"""Step and rank from a tolerance."""

import warnings

import numpy as np
import pytest

import oracles
import portabug as pb
from oracles import distance, needed_rank, normal, random_lowrank

RTOLS = (1e-3, 1e-6, 1e-9)


def check_tolerances(f, end, y0, exact):
    errors = []
    for rtol in RTOLS:
        result = pb.solve(f, (0, end), y0, rtol=rtol).final
        errors.append(distance(result, exact))
        assert errors[-1] <= 10 * rtol
        assert result.rank <= 1.5 * needed_rank(exact, max(errors[-1], rtol / 10)) + 3
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize(
    "name", ["allen_cahn", pytest.param("dnls", marks=pytest.mark.slow), "lyapunov"]
)
@pytest.mark.long
def test_papers_problems(name):
    problem = getattr(pb.problems, name)()
    end = 0.3 if name == "lyapunov" else problem.t_span[1]
    check_tolerances(
        problem.f, end, problem.y0, oracles.dop853(problem.f, problem.y0.to_dense(), [end])[0]
    )


def hard_start(name):
    x = np.linspace(-3, 3, 60)
    L = pb.operators.Stencil([4, -8, 4], [-1, 0, 1], 60)
    odd = np.outer(x * np.exp(-(x**2)), np.sin(x))
    even = sum(0.3**k * np.exp(-k * (x[:, None] ** 2 + x**2)) for k in range(1, 8))
    X0, strength = {
        "rank one": (odd, lambda t: 1),
        "zero": (0 * odd, lambda t: np.cos(t)),
        "late source": (odd, lambda t: float(t > 0.7)),
        "zero, then a jump": (0 * odd, lambda t: float(t > 0.7)),
        "zero, then a ramp": (0 * odd, lambda t: max(t - 0.7, 0) ** 2),
        "pulse": (odd, lambda t: np.exp(-400 * (t - 1.3) ** 2)),
    }[name]

    def f(t, Y):
        return L @ Y + Y @ L - Y**3 + strength(t) * even

    if name.startswith("zero,"):
        return f, X0, oracles.dop853(f, X0, [2], start=np.nextafter(0.7, 1))[0]
    before = oracles.dop853(f, X0, [0.7])[0]
    return f, X0, oracles.dop853(f, before, [1.3, 2], start=np.nextafter(0.7, 1))[1]


@pytest.mark.parametrize(
    "name", ["rank one", "zero", "late source", "zero, then a jump", "zero, then a ramp", "pulse"]
)
@pytest.mark.long
def test_hard_starts(name):
    f, X0, exact = hard_start(name)
    check_tolerances(f, 2, X0, exact)


HEUN_EULER = pb.Tableau([[], [1]], [0.5, 0.5], embedded=[1, 0])
SSP33_HEUN = pb.Tableau([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3], embedded=[0.5, 0.5, 0])


@pytest.mark.parametrize(
    "method",
    ["bs3", HEUN_EULER, SSP33_HEUN, "rk4", pb.MidpointBUG(), pb.ParallelBUG(), pb.PRK("heun")],
    ids=lambda m: repr(m)[:12],
)
@pytest.mark.long
def test_any_method_is_controlled(method):
    f, X0, exact = hard_start("late source")
    assert distance(pb.solve(f, (0, 2), X0, rtol=1e-4, method=method).final, exact) < 1e-3


@pytest.mark.conformance
def test_control_on_every_backend(lib, rng):
    A, Y, C = (
        normal(rng, 20, 20) / 9,
        random_lowrank(rng, 20, 15, 1),
        random_lowrank(rng, 20, 15, 6),
    )
    options = {
        "f": lambda t, Y: A @ Y + C,
        "t_span": (0, 1),
        "rtol": 1e-3,
        "method": "bs3",
        "conserve": np.ones(15),
    }
    here, there = (next(pb.steps(y0=y0, **options)) for y0 in (Y, lib.lowrank(Y)))
    assert there.t == pytest.approx(here.t, rel=1e-10)
    assert here.y.rank > 5
    assert distance(lib.get(there.y), here.y) < 1e-10


def test_last_stage_is_reused():
    states = []  # Looks at other times repeat a state.

    def f(t, Y):
        states.append(Y)
        return -Y

    stats = pb.solve(f, (0, 3), np.eye(3), method="dopri5", first_step=3, rtol=1e-4).stats
    assert stats.rejected > 0
    stages = {id(Y) for Y in states if Y.norm()}  # At zero, f is asked for its source.
    assert len(stages) == 1 + 6 * (stats.steps + stats.rejected)


def test_a_slope_that_the_bases_hold_is_projected_once():
    entries, x = [], np.linspace(0, 1, 1100)

    def counted(tile):
        entries.append(tile.size)
        return np.sin(tile)

    def f(t, Y):
        return pb.entrywise(counted, Y)

    y0 = pb.LowRank.from_factors(1e-3 * x, x)
    stats = pb.solve(f, (0, 0.1), y0, dt=0.1, rtol=1e-3, method="dopri5").stats
    # One sweep each for the basis update, the probe and the Galerkin matrix. Two more compare a
    # repeated call.
    assert sum(entries) // len(x) ** 2 == 3 * stats.nfev + 2


def test_rank_goes_up_and_down(rng):
    X, C = random_lowrank(rng, 30, 30, 1), random_lowrank(rng, 30, 30, 12)
    ranks = pb.solve(
        lambda t, Y: 10 * (X - Y) + np.exp(-20 * t) * C, (0, 4), X, rtol=1e-5
    ).stats.ranks
    assert (ranks.max(), ranks[-1]) == (13, 1)


def test_weak_source_survives_many_small_steps():
    # Each step adds a hundredth of the tolerance, and all of them ten times the tolerance.
    X, C = np.diag([1.0, 0, 0]), np.diag([0, 1e-5, 0])
    solution = pb.solve(lambda t, Y: C, (0, 1), X, dt=1e-3, rtol=1e-6, method="euler")
    assert distance(solution.final, X + C) < 1e-6
    assert solution.stats.truncation_errors.sum() <= 1e-6


@pytest.mark.long
def test_step_without_rank_and_rank_without_step():
    f, X0, exact = hard_start("rank one")
    assert distance(pb.solve(f, (0, 2), X0, dt=0.01).final, exact) < 1e-6
    solution = pb.solve(f, (0, 2), X0, rank=25)
    assert set(solution.stats.ranks) == {25}
    assert distance(solution.final, exact) < 1e-6


def test_atol_backward_time_and_output_times():
    times = [2, 1.5, 1.5 - 1e-13, 0.1]
    solution = pb.solve(lambda t, Y: 10 * Y, (2, 0), np.eye(2), rtol=0, atol=1e-8, t_eval=times)
    assert [Y[0, 0] for Y in solution.y] == pytest.approx(
        np.exp(10 * (np.array(times) - 2)), abs=1e-7
    )


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize(
    ("rank", "name"), [(3, "rank=3"), (pb.AdaptiveRank(max_rank=3), "max_rank=3")]
)
@pytest.mark.long
def test_one_warning_when_the_rank_limits_accuracy(rank, name, dt):
    f, X0, _ = hard_start("late source")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pb.solve(f, (0, 1), X0, rtol=1e-5, rank=rank, dt=dt)
    assert [(w.category, w.filename) for w in caught] == [(pb.RankWarning, __file__)]
    assert str(caught[0].message).startswith(name)


@pytest.mark.parametrize(
    "method",
    [pb.PRK("heun"), pb.ProjectorSplitting(), pb.ParallelBUG(), pb.ExponentialBUG()],
    ids=repr,
)
def test_every_method_warns_of_a_source_that_its_rank_cannot_hold(method):
    f = pb.Semilinear(None, None, np.diag([0, 0.1, 0]))
    with pytest.warns(pb.RankWarning, match="rank=1"):
        pb.solve(f, (0, 1), np.diag([1, 0, 0]), dt=0.1, rtol=1e-6, rank=1, method=method)


def test_truncating_the_start_warns_too():
    with pytest.warns(pb.RankWarning, match="from t = 0 on"):
        pb.solve(lambda t, Y: -Y, (0, 1), np.eye(4), rank=2)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, Y: np.diag([-1e11, -1]) @ Y, "collapsed.*likely stiff.*ExponentialBUG"),
        (lambda t, Y: Y**2, r"t = (1|0\.9999).*blows up"),
        (lambda t, Y: Y * np.nan if t > 0.5 else Y, r"t = 0\.(5|4999).*NaN or inf"),
        (lambda t, Y: -np.sign(Y), "t = 1.*collapsed.*singularity"),
        (lambda t, Y: Y * np.nan, "t = 0: .*NaN or inf"),
    ],
)
@pytest.mark.long
def test_collapse_names_its_cause(f, message):
    method = "rk4" if "stiff" in message else None  # With none, the run takes implicit steps.
    with pytest.raises(pb.IntegrationError, match=message) as caught:
        pb.solve(f, (0, 2), np.ones((2, 2)), rtol=1e-6, method=method)
    assert np.isfinite(caught.value.solution.final.norm())


def test_too_long_a_trial_step_is_only_rejected():
    solution = pb.solve(lambda t, Y: -np.sqrt(Y), (0, 1.99), [[1]], rtol=1e-3)
    assert solution.final[0, 0] == pytest.approx(0.005**2, rel=0.1)


EVERY_METHOD = [
    "rk4", pb.ExponentialBUG(), pb.ImplicitBUG(), pb.PRK(), pb.MidpointBUG(), pb.ParallelBUG(),
    pb.ProjectorSplitting(),
]  # fmt: skip


@pytest.mark.filterwarnings("ignore::portabug.RankWarning")
@pytest.mark.parametrize("options", [{"dt": 0.1}, {"dt": 0.1, "rtol": 1e-6}, {"rtol": 1e-6}])
@pytest.mark.parametrize("method", EVERY_METHOD, ids=repr)
@pytest.mark.long
def test_reported_truncation_covers_the_start_and_the_steps(rng, method, options):
    X = random_lowrank(rng, 12, 12, 0.5 ** np.arange(12)).to_dense()
    # Sources of rank one and two, so that F V and Fᴴ U show all of each.
    for C in 0 * X, *(random_lowrank(rng, 12, 12, rank).to_dense() for rank in (1, 2)):
        y0 = pb.LowRank.from_dense(X, 3).to_dense() if C.any() else X
        solution = pb.solve(
            pb.Semilinear(None, None, C), (0, 1), y0, rank=3, method=method, **options
        )
        lost = np.linalg.norm(solution.final.to_dense() - y0 - C)
        assert 0.99 * lost <= solution.stats.truncation_errors.sum() <= 5 * lost


def test_rank_of_a_start_with_a_slowly_falling_spectrum():
    X = np.diag(np.arange(1.0, 301) ** -3)
    solution = pb.solve(lambda t, Y: -Y, (0, 1), X, rtol=1e-3)
    assert solution.stats.ranks.max() <= 1.5 * needed_rank(X, 1e-4) + 3
    assert distance(solution.final, X / np.e) < 1e-3


@pytest.mark.parametrize("method", [None, "dopri5"])
def test_noise_at_the_limit_of_stability_does_not_raise_the_rank(method):
    x = np.arange(96) / 6 - 8
    D = pb.operators.Fourier(2j * np.pi * np.fft.fftfreq(96, 1 / 6))

    def exact(t):
        z = (x[:, None] + 1j * x) * np.exp(-1j * t)
        return np.exp(-((z.real - 1) ** 2) - 2 * z.imag**2)

    solution = pb.solve(
        lambda t, Y: (D @ Y) * x - x[:, None] * (Y @ D.T),
        (0, 2),
        exact(0),
        rtol=1e-4,
        method=method,
    )
    assert distance(solution.final, exact(2)) < 1e-4
    assert solution.stats.ranks.max() <= needed_rank(exact(np.pi / 4), 1e-5) + 2


@pytest.mark.parametrize(("rate", "rtol", "best"), [(1, 1e-9, "tsit5"), (300, 1e-3, "bs3")])
@pytest.mark.long
def test_default_needs_few_more_calls_than_the_best_tableau(rate, rtol, best):
    A = np.diag([1j, 2j, -rate])
    ours, theirs = (
        pb.solve(lambda t, Y: A @ Y, (0, 3), np.ones((3, 1)), rtol=rtol, method=method).stats.nfev
        for method in (None, best)
    )
    assert ours < 1.3 * theirs


def test_weak_source_near_the_threshold_does_not_stall_extrapolation():
    rates = -(np.linspace(0, 10, 20)[:, None] ** 2)
    X = np.diag(0.2 ** np.arange(20))[::-1] + 1
    solution = pb.solve(
        lambda t, Y: rates * Y + Y * rates.T, (0, 0.2), X, rtol=1e-3, method=pb.PRK("heun")
    )
    assert distance(solution.final, np.exp(0.2 * (rates + rates.T)) * X) < 1e-3
    assert solution.stats.steps < 200


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 2e-6), (np.float64, 1e-13)])
@pytest.mark.parametrize("method", [None, "rk4"])
def test_tolerance_near_the_precision(rng, dtype, rtol, method):
    A, Y = np.diag(-np.linspace(0, 1, 8)), random_lowrank(rng, 8, 6, 2, dtype)
    result = pb.solve(lambda t, Y: np.cos(t) * (A @ Y), (0, 1), Y, rtol=rtol, method=method).final
    assert (result.dtype, result.rank) == (dtype, 2)
    assert distance(result, np.exp(np.sin(1) * A.diagonal())[:, None] * Y.to_dense()) < 10 * rtol


@pytest.mark.parametrize("options", [{}, {"dt": 0.005}, {"method": pb.ExponentialBUG()}], ids=str)
def test_weak_direction_that_outlasts_the_strong_one_is_kept(options):
    rates, X = np.array([-12.0, 0, 0]), np.diag([1, 3e-6, 0])
    result = pb.solve(pb.Semilinear(np.diag(rates), None), (0, 1), X, rtol=1e-3, **options).final
    assert distance(result, np.exp(rates) * X) < 1e-3
