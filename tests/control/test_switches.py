"""Switches that hide behind a smooth solution, and what it costs to watch for them."""

import itertools

import numpy as np
import pytest

import portabug as pb
from marks import seeds
from oracles import distance

X, B, C = map(np.diag, np.eye(3))


def calls_and_states(f, end, **options):
    """A look at another time repeats a state. A step ends on each output."""
    states = []
    list(pb.steps(lambda t, Y: states.append(Y) or f(t, Y), (0, end), X, **options))
    return len(states), len(set(map(id, states)))


@pytest.mark.parametrize("method", [None, "dopri5", "rk4"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-7])
@pytest.mark.parametrize("outputs", [2, 12, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("omega", [0, 3])
@pytest.mark.long
def test_watching_adds_at_most_a_third_to_the_calls(method, rtol, outputs, omega):
    options = {"method": method, "rtol": rtol, "t_eval": np.linspace(0, 20, outputs)}
    calls, states = calls_and_states(lambda t, Y: 2j * Y + np.cos(omega * t) * C, 20, **options)
    assert calls <= 4 / 3 * states


@pytest.mark.parametrize("method", [None, "dopri5", "rk4"])
@pytest.mark.long
def test_looks_between_outputs_take_fewer_calls_than_steps_to_each(method):
    def f(t, Y):
        return 2j * Y + np.cos(3 * t) * C

    options = {"method": method, "rtol": 1e-3, "t_eval": np.linspace(0, 4, 120)}
    assert pb.solve(f, (0, 4), X, **options).stats.nfev < calls_and_states(f, 4, **options)[0]


def test_run_whose_steps_no_error_sets_takes_a_bounded_number_of_looks():
    calls, states = calls_and_states(lambda t, Y: -1e-3 * Y, 1)
    assert calls - states < 90


@pytest.mark.parametrize("seed", seeds(12, slow=200))
@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize("method", [None, pytest.param("dopri5", marks=pytest.mark.long)])
def test_faint_switch_on_a_moving_solution(seed, by_time, method):
    rng = np.random.default_rng(seed)
    rtol, on = 10 ** rng.uniform(-8, -4), rng.uniform(0.1, 1.4)
    strength = rtol * 10 ** rng.uniform(1.5, 4.5)

    def f(t, Y):
        is_on = t > on if by_time else np.angle(Y[0, 0]) > 2 * on
        return 2j * (X @ Y) + is_on * strength * C

    result = pb.solve(f, (0, 1.5), X + 0j, rtol=rtol, method=method).final
    assert distance(result, np.exp(3j) * X + strength * (1.5 - on) * C) < 10 * rtol


@pytest.mark.parametrize("seed", seeds(10, slow=100))
def test_short_pulse_on_a_state_at_rest(seed):
    on = np.random.default_rng(seed).uniform(0, 0.98)
    result = pb.solve(lambda t, Y: (on < t < on + 0.02) * C - 1e-2 * Y, (0, 1), X, rtol=1e-4).final
    assert result[2, 2] == pytest.approx(0.02, rel=0.03)


def test_switch_is_found_without_rejected_steps():
    solution = pb.solve(lambda t, Y: 1j * Y + (t > 0.7) * C, (0, 2), X, rtol=1e-8)
    assert distance(solution.final, np.exp(2j) * X - 1j * (np.exp(1.3j) - 1) * C) < 1e-8
    assert solution.stats.rejected <= 2


@pytest.mark.parametrize("fault", [IndexError, ValueError, None])
def test_f_may_fail_at_times_that_the_run_does_not_reach(fault):
    def f(t, Y):
        if t > 5 and fault:
            raise fault("the table ends here")
        return 1j * Y * (np.nan if t > 5 else 1)

    taken = pb.steps(f, (0, np.inf), X, rtol=1e-4)
    *_, last = itertools.takewhile(lambda step: step.t < 4.6, taken)
    assert last.t > 4
    assert distance(last.y, np.exp(1j * last.t) * X) < 1e-3
    with pytest.raises(fault or pb.IntegrationError):
        list(taken)


def test_f_is_not_called_beyond_a_distant_output_before_it_is_reached():
    times = []
    taken = pb.steps(lambda t, Y: times.append(t) or 1j * Y, (0, 9), X, t_eval=[3, 9])
    next(step for step in taken if step.t == 3)
    assert max(times) == 3


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (lambda t: max(t - 0.7, 0) ** 0.5, 1.3**1.5 / 1.5),
        (lambda t: float(t > 1) + float(t > 1 + 1e-6), 2 - 1e-6),
        (lambda t: np.floor(20 * t), 39),
    ],
    ids=["root", "two close jumps", "stairs"],
)
@pytest.mark.long
def test_rough_source_under_a_state_of_zero(source, integral):
    solution = pb.solve(lambda t, Y: source(t) * C, (0, 2), 0 * X, rtol=1e-8)
    assert distance(solution.final, integral * C) < 1e-7
    assert solution.stats.nfev < 10_000


@pytest.mark.parametrize("seed", seeds(2, slow=31))
@pytest.mark.long
def test_relay_that_the_state_switches_many_times(seed):
    rng = np.random.default_rng(seed)
    rtol, level = 10 ** rng.uniform(-7, -3), rng.uniform(0.2, 1.3)
    strength = rtol * 10 ** rng.uniform(1, 3.5) / 40

    def f(t, Y):
        return 1j * (X @ Y) + (abs(np.angle(Y[0, 0])) > np.pi - level) * strength * C

    result = pb.solve(f, (0, 80 * np.pi), X + 0j, rtol=rtol).final
    assert distance(result, X + 80 * level * strength * C) < 10 * rtol


@pytest.mark.parametrize(
    ("level", "start"),
    [*((1.3, t) for t in (2.03, 2.61, 3.17, 3.75, 4.33)), *((3.95, t) for t in (4.55, 4.71, 4.88))],
)
def test_short_pulse_on_a_member_that_was_zero_before(level, start):
    def f(t, y):
        return (start < t < start + 0.1) * max(y[1] - level, 0) * C, 1.0

    result, _ = pb.solve(f, (0, 5), (pb.LowRank.from_dense(C), 0.0)).final
    assert distance(result, (1 + 0.1 * (start + 0.05 - level)) * C) < 1e-5


def pulsed(strength, omega):
    return pb.Semilinear(None, None, lambda t, Y: 1j * omega * (X @ Y) + strength(t) * C)


@pytest.mark.parametrize(
    "method",
    [
        None,
        "dopri5",
        *(pytest.param(x, marks=pytest.mark.long) for x in ("heun", pb.ImplicitBUG())),
    ],
    ids=str,
)
@pytest.mark.parametrize("length", [0.04, 0.06])
def test_pulse_of_a_25th_of_the_run_is_found_anywhere(method, length):
    """The solution moves just fast enough that errors, and no idle looks, set the steps."""
    for on in np.linspace(0.5, 0.6, 13):
        f = pulsed(lambda t, on=on: on < t < on + length, 2.0)
        result = pb.solve(f, (0, 1), X + 0j, rtol=3e-4, method=method).final
        assert result[2, 2] == pytest.approx(length, rel=0.05)


@pytest.mark.long
def test_pulse_that_a_stage_has_hit_is_not_lost_again():
    for on in np.linspace(0.5, 0.6, 41):
        hits = []

        def strength(t, on=on, hits=hits):
            hits.append(on < t < on + 0.004)
            return 10 * hits[-1]

        result = pb.solve(pulsed(strength, 2.0), (0, 1), X + 0j, rtol=3e-4).final
        assert result[2, 2] == pytest.approx(0.04 * any(hits), abs=2e-3)


@pytest.mark.long
def test_pulse_that_a_scan_has_found_outlasts_a_switch_by_the_state():
    found = 0
    for on in np.linspace(0.6, 0.64, 9):
        hits = []

        def f(t, Y, on=on, hits=hits):
            hits.append(on < t < on + 0.016)
            return 2j * (X @ Y) + 10 * hits[-1] * C + (np.angle(Y[0, 0]) > 2 * on - 0.08) * B

        result = pb.solve(f, (0, 1), X + 0j, rtol=3e-4).final
        if sum(hits) > 4:  # Only a bisection hits it so often.
            assert result[2, 2] == pytest.approx(0.16, abs=3e-3)
            found += 1
    assert found > 4


@pytest.mark.parametrize("seed", seeds(4, slow=40))
@pytest.mark.long
def test_first_pulse_of_a_train_is_not_missed(seed):
    period = np.random.default_rng(seed).uniform(0.9, 1)
    f = pulsed(lambda t: t % period > period - 0.1, 0)
    assert pb.solve(f, (0, 12 * period), X, rtol=1e-4).final[2, 2] == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize("phase", np.linspace(0.1, 0.7, 7))
@pytest.mark.long
def test_first_pulse_of_a_train_on_a_slow_state_is_not_missed(phase):
    f = pulsed(lambda t: phase < 4 * t % 1 < phase + 0.18, 0.01)
    assert pb.solve(f, (0, 5), X + 0j, rtol=1e-4).final[2, 2] == pytest.approx(0.9, rel=0.01)


def test_long_steps_of_the_default_need_no_looks_between_their_stages():
    calls, states = calls_and_states(lambda t, Y: 1j * Y, 4, rtol=1e-3)
    assert states < 70
    assert calls < 1.4 * states


@pytest.mark.long
def test_noise_is_not_taken_for_a_host_of_switches():
    with pytest.warns(RuntimeWarning, match="too noisy"):
        solution = pb.solve(lambda t, Y: float(np.cos(np.float32(t))) * C, (10, 30), X, rtol=1e-8)
    assert solution.stats.nfev < 4000
