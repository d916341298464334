"""Forcing, jumps and limits on the step, and what must not depend on the span or the outputs."""

import functools
import itertools

import numpy as np
import pytest

import portabug as pb
from oracles import distance

X, C = np.diag([1.0, 0, 0]), np.diag([0, 1.0, 0])
# The trial of RK4 with the next step's first stage. Its estimate is blind to any forcing.
BLIND = pb.Tableau(
    [[], [1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    [1 / 6, 1 / 3, 1 / 3, 1 / 6, 0],
    embedded=[1 / 6, 1 / 3, 1 / 3, 0, 1 / 6],
)
METHODS = [None, "bs3", "heun3", BLIND, pb.ExponentialBUG(3), pb.ParallelBUG(), pb.ImplicitBUG()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: repr(method)[:14])


def driven(strength):
    return pb.Semilinear(None, None, lambda t, Y: strength(t) * C)


@every_method
@pytest.mark.parametrize(
    "options",
    [
        {"t_eval": np.arange(11)},
        pytest.param({"max_step": 1, "first_step": 1}, marks=pytest.mark.slow),
    ],
    ids=["outputs", "limit"],
)
@pytest.mark.long
def test_late_forcing_that_vanishes_at_every_node(method, options):
    f = driven(lambda t: (8 < t < 9) * np.sin(12 * np.pi * t) ** 2)
    result = pb.solve(f, (0, 10), X, rtol=1e-3, method=method, **options).final
    assert distance(result, X + C / 2) < 1e-2


@every_method
@pytest.mark.parametrize("left", [1e-3, 0.01, 0.1])
@pytest.mark.long
def test_switch_at_the_very_end_of_a_step(method, left):
    f = driven(lambda t: float(t > 1 - left))
    result = pb.solve(f, (0, 1), X, rtol=1e-5, method=method, first_step=1, max_step=np.inf).final
    assert distance(result, X + left * C) < 1e-4


@pytest.mark.parametrize("method", [None, pytest.param("heun3", marks=pytest.mark.slow)])
@pytest.mark.parametrize("duty", [0.1, 0.37, 0.9])
@pytest.mark.long
def test_no_pulse_of_a_train_is_missed(method, duty):
    result = pb.solve(driven(lambda t: float(t % 1 < duty)), (0, 12), X, rtol=1e-3, method=method)
    assert distance(result.final, X + 12 * duty * C) < 1e-3


@pytest.mark.long
def test_noise_above_the_tolerance_is_reported_and_does_not_stall_the_run():
    f = driven(lambda t: float(np.cos(np.float32(t))))
    with pytest.warns(RuntimeWarning, match="too noisy") as caught:
        result = pb.solve(f, (10, 30), X, rtol=1e-8).final
    assert len(caught) == 1
    assert distance(result, X + (np.sin(30) - np.sin(10)) * C) < 1e-5


@pytest.mark.parametrize("options", [{}, {"dt": 0.4}, {"method": "heun3"}], ids=str)
@pytest.mark.parametrize("span", [(0, 1), (1, 0), (0.3, 0.7), (0.7, 0.3)])
def test_f_is_evaluated_on_the_side_of_the_step(span, options):
    times, jumps = [], [0.7, 0.3, 0.3, 0.1 * 3, 5, -1]

    def strength(t):
        times.append(t)
        return 1 + (0.3 <= t <= 0.7)

    solution = pb.solve(driven(strength), span, X, jumps=jumps, **options)
    length = span[1] - span[0]
    assert distance(solution.final, X + (length + 0.4 * np.sign(length)) * C) < 1e-14
    assert {0.3, 0.7} - {span[0]} <= set(solution.stats.times)
    assert solution.stats.rejected == 0
    assert min(span) <= min(times) < max(times) <= max(span)


def test_declared_jumps_reveal_a_short_pulse_and_restart_the_controller():
    f = driven(lambda t: 1e6 * (0.5 < t < 0.500001))
    solution = pb.solve(f, (0, 1), X, jumps=[0.5, 0.500001], first_step=1e-4)
    assert distance(solution.final, X + C) < 1e-9
    times = solution.stats.times
    assert times[times > 0.500001][0] == pytest.approx(0.500101, abs=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_first_step_and_max_step(sign):
    def lengths(**options):
        stats = pb.solve(lambda t, Y: 1e-3 * Y, (0, sign), X, **options).stats
        return sign * np.diff(stats.times, prepend=0)

    assert 0.09 < lengths().max() <= 0.1
    assert lengths(first_step=0.4)[0] == 0.4
    assert lengths(first_step=0.4, max_step=0.025) == pytest.approx([0.025] * 40)
    assert len(lengths(max_step=np.inf)) <= 3


@pytest.mark.parametrize("start", [-3e5, 1.7e9, 1.7e12])
@pytest.mark.parametrize("sign", [1, -1])
def test_late_start_with_a_forcing(start, sign):
    early, late = (
        pb.solve(driven(lambda t, t0=t0: np.cos(t - t0)), (t0, t0 + 3 * sign), X, rtol=1e-7)
        for t0 in (0, start)
    )
    assert distance(late.final, X + np.sin(3 * sign) * C) < 1e-7
    assert late.stats.steps < 2 * early.stats.steps


class Model:
    def __call__(self, time, Y):
        return 1j * Y + C


@pytest.mark.parametrize("options", [{}, {"method": pb.ImplicitBUG()}], ids=str)
def test_how_f_is_wrapped_does_not_change_the_run(options):
    def f(t, Y):
        return 1j * Y + C

    wrapped = [lambda t, Y: f(t, Y), lambda *given: f(*given), functools.partial(f), Model()]
    plain, *others = (pb.solve(g, (0, 3), X, rtol=1e-4, **options).stats for g in [f, *wrapped])
    for stats in others:
        assert (stats.nfev, stats.times.tolist()) == (plain.nfev, plain.times.tolist())


def test_outputs_a_few_floats_apart():
    times = 1.7e9 + np.spacing(1.7e9) * np.arange(5)
    solution = pb.solve(lambda t, Y: -1e6 * Y, times[[0, -1]], X, t_eval=times)
    assert [Y[0, 0] for Y in solution.y] == pytest.approx(np.exp(1e6 * (1.7e9 - times)), rel=1e-6)


def test_outputs_just_before_an_end_at_zero():
    times = [1e9, 1e-3, 1e-9, 0]
    solution = pb.solve(driven(lambda t: float(t < 1)), (1e9, 0), X, t_eval=times, jumps=[1])
    assert [Y[1, 1] + 1 for Y in solution.y[1:]] == pytest.approx(times[1:], abs=1e-14)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"dt": 0.1, "rank": pb.AdaptiveRank(1e-3)}])
@pytest.mark.parametrize("sign", [1, -1])
def test_far_and_open_ends_take_the_same_steps(sign, options):
    def first_steps(end):
        taken = pb.steps(lambda t, Y: 1j * Y + 1e-3 * C, (0, sign * end), X, **options)
        return list(itertools.islice(taken, 30))

    far, open_ended = first_steps(1e9), first_steps(np.inf)
    assert [step.t for step in far] == [step.t for step in open_ended]
    turn = np.exp(1j * far[-1].t)
    assert distance(open_ended[-1].y, turn * X + 1e-3j * (1 - turn) * C) < 1e-5


@pytest.mark.parametrize("end", [10, 1e9, np.inf])
@pytest.mark.parametrize("rate", [0, 1e-6])
@pytest.mark.long
def test_far_end_does_not_hide_a_pulse(rate, end):
    def f(t, Y):
        return np.exp(-(((t - 5) / 0.1) ** 2)) * C - rate * Y

    Y = next(step.y for step in pb.steps(f, (0, end), X, t_eval=[7]) if step.t == 7)
    assert Y[1, 1] == pytest.approx(0.1 * np.sqrt(np.pi), abs=1e-5)


def test_open_end_with_a_progress_bar(capsys):
    next(pb.steps(lambda t, Y: -Y, (0, np.inf), X, progress=True))
    assert "00:00" in capsys.readouterr().err


def test_solve_needs_an_end():
    with pytest.raises(ValueError, match=r"t_span must be finite.*steps\(\)"):
        pb.solve(lambda t, Y: -Y, (0, np.inf), X)


@pytest.mark.parametrize(
    ("span", "t_eval"),
    [((0, 2), np.linspace(0, 1e-8, 50)), ((1e9, 1e9 + 2), None), ((0, np.inf), None)],
)
@pytest.mark.long
def test_stiffness_is_found_whatever_the_span(span, t_eval):
    def run(method):
        options = {"t_eval": t_eval, "method": method}
        taken = pb.steps(lambda t, Y: [[-1e9], [-1]] * Y, span, np.ones((2, 1)), **options)
        return next(step for step in itertools.islice(taken, 2000) if step.t >= span[0] + 2)

    with pytest.raises(pb.IntegrationError, match="likely stiff"):
        run("rk4")
    last = run(None)
    assert distance(last.y, [[0], [np.exp(span[0] - last.t)]]) < 1e-5


@pytest.mark.parametrize("rates", [[[-1], [-1]], [[-300], [-1]]], ids=["at rest", "relaxing"])
@pytest.mark.parametrize("method", [None, "rk4"])
@pytest.mark.long
def test_far_end_is_not_stiffness(rates, method):
    problem = lambda t, Y: rates * (Y - 1), (0, 1e12), np.zeros((2, 1))
    *_, last = itertools.islice(pb.steps(*problem, rtol=1e-4, method=method), 1101)
    assert distance(last.y, -np.expm1(last.t * np.array(rates))) < 1e-3


def test_solve_says_when_a_sound_run_is_too_long():
    with pytest.raises(pb.IntegrationError, match=r"the end is .* steps .* away") as caught:
        pb.solve(lambda t, Y: 1j * Y, (0, 1e9), X, rtol=1e-3)
    assert "stiff" not in str(caught.value)


def test_noise_that_only_the_weak_directions_feel_is_found():
    def f(t, Y):
        return 1j * np.asarray(Y).astype(np.complex64).astype(complex)

    taken = pb.steps(f, (10, 30), np.cos(np.arange(9.0).reshape(3, 3)) + 0j, rtol=2e-9)
    with pytest.warns(RuntimeWarning, match="too noisy"):
        list(itertools.islice(taken, 300))
