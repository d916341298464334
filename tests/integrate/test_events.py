"""Events and `args`, against SciPy's `solve_ivp`."""

import dataclasses

import numpy as np
import pytest
import scipy.integrate

import portabug as pb
from oracles import distance

TURN, START = np.array([[0, 1.0], [-1, 0]]), np.array([[1.0, 2], [0.3, 0.5]])


def swing(t, Y, rate):
    return rate * (TURN @ Y)


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def crossing(entry, level, **attributes):
    return event(lambda t, Y, rate: Y.reshape(2, 2)[entry] - level * rate, **attributes)


@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.1, "method": "dopri5"}, pytest.param({"method": "rk4"}, marks=pytest.mark.long)],
    ids=str,
)
@pytest.mark.parametrize("seed", range(6))
def test_conventions_are_scipys(seed, options):
    rng = np.random.default_rng(seed)
    events = [
        crossing(
            tuple(rng.integers(2, size=2)),
            rng.uniform(-0.3, 0.3),
            direction=rng.choice([-2, 0, 0.5]),
            terminal=[False, 0, 3, True][rng.integers(2 + 2 * (i == 2))],
        )
        for i in range(3)
    ]
    end = 8 * (-1) ** seed
    shared = {"events": events, "args": (1.5,), "t_eval": np.linspace(0, end, 4 + 20 * seed)}
    ours = pb.solve(swing, (0, end), START, rtol=1e-7, **shared, **options)
    theirs = scipy.integrate.solve_ivp(
        lambda t, y, rate: swing(t, y.reshape(2, 2), rate).ravel(), (0, end), START.ravel(),
        rtol=1e-11, atol=1e-13, **shared,
    )  # fmt: skip
    assert sum(map(len, ours.t_events))
    for mine, states, times, values in zip(
        ours.t_events, ours.y_events, theirs.t_events, theirs.y_events, strict=True
    ):
        assert mine == pytest.approx(times, abs=1e-5)
        assert np.allclose([Y.to_dense().ravel() for Y in states], values, atol=1e-5)
    assert len(ours.t) == len(ours.y) == len(theirs.t) + theirs.status
    assert np.array_equal(ours.t[: len(theirs.t)], theirs.t)
    assert ours.t[-1] == ours.stats.times[-1] == (ours.t_events[2][-1] if theirs.status else end)


@pytest.mark.parametrize("method", [None, pb.ImplicitBUG()], ids=str)
def test_a_terminal_event_ends_all_results(method):
    half = event(lambda t, Y: Y[0, 0] - 0.5, terminal=True)
    options = {"method": method, "dense_output": True, "save": lambda t, Y: (t, Y[0, 0])}
    events = [lambda t, Y: t - 0.6932, half, lambda t, Y: t - 0.6931]
    solution = pb.solve(lambda t, Y: -Y, (0, 5), START, events=events, **options)
    (t,) = solution.t_events[1]
    assert t == pytest.approx(np.log(2), 1e-5)
    assert list(map(len, solution.t_events)) == [0, 1, 1]
    assert solution.y[-1] == pytest.approx((t, 0.5), 1e-13)
    assert (solution.t.tolist(), solution.sol.t_max) == ([0, t], t)
    assert distance(solution.final, solution.y_events[1][0]) == 0


def test_zeros_at_the_ends_of_steps_count_once():
    events = [lambda t, Y: t, lambda t, Y: t - 0.5, event(lambda t, Y: t - 0.75, terminal=True)]
    options = {"dt": 0.25, "t_eval": [0.5, 0.75, 1], "events": events}
    solution = pb.solve(lambda t, Y: -Y, (0, 1), START, **options)
    assert [times.tolist() for times in solution.t_events] == [[0], [0.5], [0.75]]
    assert solution.t.tolist() == [0.5, 0.75]
    at_once = pb.solve(lambda t, Y: -Y, (0, 1), START, events=event(events[0], terminal=True))
    assert at_once.t.tolist() == [0]
    assert distance(at_once.final, START) < 1e-14


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_any_unit_of_time(unit):
    solution = pb.solve(lambda t, Y: -Y / unit, (0, unit), START, events=lambda t, Y: Y[0, 0] - 0.5)
    assert solution.t_events[0] / unit == pytest.approx([np.log(2)], 1e-5)


def test_first_passage_under_noise():
    draws = np.random.default_rng(0).standard_normal(100) + 1
    path, fresh = np.r_[0, np.cumsum(draws)], iter(draws)
    passage = event(lambda t, Y: Y[0, 0] - 20, terminal=True)
    options = {"method": "euler", "dt": 1, "events": passage}
    t = pb.solve(lambda t, Y: [[next(fresh)]], (0, 100), [[0.0]], **options).t[-1]
    k = np.argmax(path > 20)
    assert t == pytest.approx(k - (path[k] - 20) / draws[k - 1], 1e-12)


def test_events_that_never_occur_change_nothing():
    plain, watched = (
        pb.solve(swing, (0, 1), START, args=(1,), events=events)
        for events in (None, crossing((0, 0), 9))
    )
    assert plain.t_events is plain.y_events is None
    assert (watched.t_events[0].shape, watched.y_events) == ((0,), [[]])
    assert watched.stats.nfev == plain.stats.nfev


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (3, "events must be a function or a list"),
        ([np.sin, None], r"events\[1\] must be callable"),
        (lambda t, Y, more: 0, "give its further arguments as args"),
        (lambda t, Y: Y[0, 0] > 0, "the result of events must be a real number"),
        (lambda t, Y: Y[0], "the result of events must be a real number"),
        (lambda t, Y: np.nan, "events returned NaN"),
        (event(lambda t, Y: t, terminal=-1), "events.terminal must be at least 0"),
        (event(lambda t, Y: t, direction="up"), "events.direction must be a real number"),
    ],
)
def test_bad_events(events, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.solve(lambda t, Y: -Y, (0, 1), START, events=events)


def damping(t, Y, rate):
    return -rate * Y


@pytest.mark.parametrize(
    ("f", "method"),
    [
        (pb.Semilinear(-np.eye(2), None, damping), pb.ExponentialBUG()),
        (pb.Split(damping, lambda t, Y, rate: -Y), pb.ExponentialBUG()),
        (pb.Split(damping, lambda t, Y, rate: -Y), None),
        (
            pb.Split(damping, lambda t, Y, _: -Y, lambda t, g, R, a: R / (1 + g * a)),
            pb.ImplicitBUG(),
        ),
    ],
)
def test_args_reach_the_parts_of_f(f, method):
    options = {"method": method, "rtol": 1e-4, "args": [2]}
    assert distance(pb.solve(f, (0, 0.3), START, **options).final, np.exp(-0.9) * START) < 2e-4
    *_, last = pb.steps(f, (0, 0.3), START, **options)
    assert distance(last.y, np.exp(-0.9) * START) < 2e-4
    assert np.allclose(f(0, START, 2), -3 * START)
    run = pb.Integrator(f, (0, 1), START, **options)
    run.advance(0.1)
    run.args = (5,)
    assert distance(run.advance(0.2), np.exp(-0.9) * START) < 2e-4


def test_a_frozen_subclass_takes_args_too():
    @dataclasses.dataclass(frozen=True)
    class Model(pb.Semilinear):
        g: object
        A = B = None

    solution = pb.solve(Model(damping), (0, 1), START, args=(2,))
    assert distance(solution.final, np.exp(-2) * START) < 1e-5
