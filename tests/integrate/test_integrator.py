import numpy as np
import pytest

import portabug as pb
from oracles import distance, normal

x = np.linspace(0, 1, 12)
START, RATES = np.outer(1 + x, 2 - x), np.outer(x, x)


def decay(t, Y, rate=1):
    return -rate * x[:, None] * Y * x


@pytest.mark.parametrize("options", [{}, {"dt": 0.3}, {"method": pb.ImplicitBUG()}], ids=str)
def test_left_alone_it_takes_the_steps_of_solve(options):
    run, times = pb.Integrator(decay, (0, -1), START, rtol=1e-3, **options), []
    while run.t > -1:
        times.append(run.step().t)
    solution = pb.solve(decay, (0, -1), START, rtol=1e-3, **options)
    assert times == run.stats.times.tolist() == solution.stats.times.tolist()
    assert distance(run.y, solution.final) == 0
    with pytest.raises(pb.IntegrationError, match="the end of t_span"):
        run.step()


@pytest.mark.parametrize("method", [None, "dopri5", pb.ImplicitBUG()], ids=str)
def test_assignments_keep_the_step_and_leave_nothing_stale(rng, method):
    run, X = pb.Integrator(decay, (0, np.inf), START, rtol=1e-4, method=method), START
    for k in range(1, 13):
        X = X * np.exp(-0.05 * RATES * (run.args or [1])[0])
        assert distance(run.advance(0.05 * k), X) < 1e-4
        assert run.t == 0.05 * k
        if k % 3:
            run.y = X = 10.0 ** rng.integers(-9, 9) * np.outer(normal(rng, 12), normal(rng, 12))
        else:
            run.args = (rng.uniform(-2, 2),)
    assert run.stats.steps <= 15


def test_what_a_system_knew_of_its_roundoff_is_renewed():
    def f(t, y):
        return -y[0], y[0].sum() - 40j * y[1]

    run = pb.Integrator(f, (0, 9), (pb.LowRank.from_dense(1e20 * START), 0.0), rtol=1e-5)
    for _ in range(5):
        run.step()
    run.y = 0 * START, 1.0
    assert run.advance(run.t + 0.1)[1] == pytest.approx(np.exp(-4j), 1e-4)


@pytest.mark.many_trips
def test_a_new_state_joins_the_backend_and_the_precision(lib):
    y0 = lib.lowrank(pb.LowRank.from_dense(START.astype(np.float32)))
    run = pb.Integrator(lambda t, Y: -Y, (0, 1), y0, dt=0.1)
    run.y = 1j * START
    assert isinstance((Y := run.advance(0.1)).U, lib.kind)
    assert Y.dtype == np.complex64
    assert distance(lib.get(Y), 1j * START * np.exp(-0.1)) < 1e-5


def test_a_new_state_is_truncated_conserved_and_accounted_for(rng):
    X, options = normal(rng, 12, 12), {"dt": 0.5, "rank": 2, "conserve": x}
    run = pb.Integrator(lambda t, Y: 0 * Y, (0, 1), START, **options)
    run.step()
    run.y = X
    assert np.allclose((Y := run.advance(1)) @ x, X @ x, 0, 1e-14)
    assert run.stats.ranks.tolist() == [2, 2]
    assert run.stats.truncation_errors[1] == pytest.approx((Y - X).norm())
    limited = pb.Integrator(decay, (0, 1), START, rank=pb.AdaptiveRank(max_rank=3))
    with pytest.warns(pb.RankWarning):
        limited.y = X


RHO = np.diag([0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (RHO, "y must be a dict like y0"),
        ({"P": RHO}, r"y has the members \['P'\]"),
        ({"P": np.eye(2), "c": 1}, r"y\['P'\] has shape \(2, 2\), but y0\['P'\] has \(3, 3\)"),
        ({"P": RHO, "c": [1, 2]}, r"y\['c'\] has shape"),
        ({"P": RHO, "c": np.nan}, r"y\['c'\] holds NaN"),
        ({"P": np.nan * RHO, "c": 1}, r"y\['P'\] holds NaN"),
        ({"P": RHO + np.eye(3, k=1), "c": 1}, r"y\['P'\] is not Hermitian"),
        ({"P": np.diag([2, -1, 0]), "c": 1}, r"y\['P'\] has the negative eigenvalue"),
        ({"P": 2 * RHO, "c": 1}, r"keeps the trace 1 of y0, but y\['P'\] has 2"),
        ({"P": "RHO", "c": 1}, r"y\['P'\] must be"),
    ],
)
def test_a_wrong_state_is_refused_and_the_run_goes_on(value, message):
    y0 = {"P": pb.LowRank.from_dense(RHO), "c": 1.0}
    options = {"structure": "density", "dt": 0.05}
    run = pb.Integrator(lambda t, y: {"P": 0 * y["P"], "c": -y["c"]}, (0, 1), y0, **options)
    run.step()
    with pytest.raises((TypeError, ValueError), match=message):
        run.y = value
    y = run.advance(0.1)
    assert (distance(y["P"], RHO), y["c"]) == pytest.approx((0, np.exp(-0.1)), abs=1e-8)


def test_wrong_arguments_and_times_change_nothing():
    run = pb.Integrator(decay, (0, 1), START, args=(2,), dt=0.1)
    for _ in range(10):
        run.advance(run.t + 0.05)
    with pytest.raises(TypeError, match=r"args\[1\]"):
        run.args = 1, 2
    for t in 0.4, 1.1:
        with pytest.raises(ValueError, match="t must lie between the present time"):
            run.advance(t)
    assert distance(run.advance(1 + 1e-15), START * np.exp(-2 * RATES)) < 1e-5
    assert (run.t, run.args, run.stats.steps) == (1, (2,), 15)


def test_it_goes_on_after_an_exception():
    def f(t, Y, known):
        if t > known:
            raise KeyError(t)
        return decay(t, Y)

    run = pb.Integrator(f, (0, 1), START, args=(0.5,))
    with pytest.raises(KeyError) as caught:
        run.advance(1)
    assert 0.3 < run.t == caught.value.solution.stats.times[-1] <= 0.5
    run.args = (1,)
    assert distance(run.advance(1), START * np.exp(-RATES)) < 1e-6
