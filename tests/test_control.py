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


@pytest.mark.parametrize("name", ["allen_cahn", "dnls", "lyapunov"])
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
def test_hard_starts(name):
    f, X0, exact = hard_start(name)
    check_tolerances(f, 2, X0, exact)


HEUN_EULER = pb.Tableau([[], [1]], [0.5, 0.5], embedded=[1, 0])


@pytest.mark.parametrize(
    "method",
    ["bs3", HEUN_EULER, "rk4", pb.MidpointBUG(), pb.ParallelBUG(), pb.PRK("heun")],
    ids=lambda m: repr(m)[:12],
)
def test_any_method_is_controlled(method):
    f, X0, exact = hard_start("late source")
    assert distance(pb.solve(f, (0, 2), X0, rtol=1e-4, method=method).final, exact) < 1e-3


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
    stats = pb.solve(lambda t, Y: -Y, (0, 3), np.eye(3), method="dopri5", first_step=3).stats
    assert stats.rejected > 0
    # Six stages, and one look at how f depends on t.
    assert stats.nfev == 1 + 7 * (stats.steps + stats.rejected)


def test_a_slope_that_the_bases_hold_is_projected_once():
    entries, x = [], np.linspace(0, 1, 1100)

    def counted(tile):
        entries.append(tile.size)
        return np.sin(tile)

    def f(t, Y):
        return pb.entrywise(counted, Y)

    y0 = pb.LowRank.from_factors(1e-3 * x, x)
    stats = pb.solve(f, (0, 0.1), y0, dt=0.1, rtol=1e-3, method="dopri5").stats
    # One sweep each for the basis update, the probe and the Galerkin matrix.
    assert sum(entries) // len(x) ** 2 == 3 * stats.nfev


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
        (lambda t, Y: Y * np.nan, "t = 0: .*NaN or inf"),
    ],
)
def test_collapse_names_its_cause(f, message):
    with pytest.raises(pb.IntegrationError, match=message) as caught:
        pb.solve(f, (0, 2), np.ones((2, 2)), rtol=1e-6)
    assert np.isfinite(caught.value.solution.final.norm())


def test_too_long_a_trial_step_is_only_rejected():
    solution = pb.solve(lambda t, Y: -np.sqrt(Y), (0, 1.99), [[1]], rtol=1e-3)
    assert solution.final[0, 0] == pytest.approx(0.005**2, rel=0.1)
