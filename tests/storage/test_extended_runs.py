"""Checkpoints with events and dense output, after exceptions, and taken on to a later end."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
import stored_runs
from oracles import distance
from stored_runs import RATES, START, exact

STORES = Path(__file__).parents[1] / "stores"


def decay(t, Y):
    return RATES[:, None] * Y


def failing(calls, error=KeyError):
    count = itertools.count()

    def f(t, Y):
        if next(count) >= calls:
            raise error from OSError()
        return decay(t, Y)

    return f


def swing(t, Y):
    return np.sin(7 * t + 1)


swing.terminal = 3
QUICK = {"rtol": 1e-2, "max_step": 0.3}


@pytest.mark.parametrize("method", [None, pytest.param("heun", marks=pytest.mark.long)])
def test_events_outputs_and_dense_output_survive_exceptions(tmp_path, method):
    options = {"events": swing, "dense_output": True, "t_eval": np.linspace(0, 2, 41), **QUICK}
    options |= {"save": lambda t, Y: Y.norm(), "method": method}
    whole = pb.solve(failing(np.inf), (0, 2), START, **options)
    with pytest.raises(KeyError) as caught:
        pb.solve(failing(whole.stats.nfev * 2 // 3), (0, 2), START, checkpoint=tmp_path, **options)
    for partial in caught.value.solution, pb.load(tmp_path):
        assert partial.sol.t_max == partial.stats.times[-1] == caught.value.solution.stats.times[-1]
        assert 0 < len(partial.t_events[0]) < 3
        assert partial.y == whole.y[: len(partial.y)]
    runs = [
        pb.solve(f, (0, 2), START, checkpoint=tmp_path, **options) for f in [failing(np.inf)] * 2
    ]
    for resumed in *runs, pb.load(tmp_path):
        assert resumed.t_events[0] == pytest.approx((np.pi * np.arange(1, 4) - 1) / 7, 1e-14)
        assert np.array_equal(resumed.t, whole.t)
        assert resumed.y == pytest.approx(whole.y, 1e-13)
        assert distance(resumed.y_events[0][0], whole.y_events[0][0]) < 1e-13
        assert distance(resumed.sol(0.1), whole.sol(0.1)) < 1e-13


@pytest.mark.parametrize("culprit", ["save", "events"])
def test_an_exception_in_another_function_of_the_users(tmp_path, culprit):
    def run(until):
        options = {culprit: lambda t, Y: 1.0 if t < until else {}[t], **QUICK}
        return pb.solve(decay, (0, 1), START, t_eval=times, checkpoint=tmp_path, **options)

    times = np.linspace(0, 1, 11)
    with pytest.raises(KeyError) as caught:
        run(0.45)
    assert 0 < caught.value.solution.stats.steps == pb.load(tmp_path).stats.steps
    assert np.array_equal(run(2).t, times)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [QUICK, {"dt": 0.15, "rtol": 1e-3}], ids=str)
def test_a_later_end(tmp_path, sign, options):
    def run(end, t_eval, f=decay):
        times = None if t_eval is None else sign * np.array(t_eval)
        return pb.solve(f, (0, sign * end), START, t_eval=times, checkpoint=tmp_path, **options)

    first, called = run(0.4, [0, 0.1 + 0.2, 0.35]), []
    second = run(0.7, [0.3, 0.4, 0.7], lambda t, Y: called.append(abs(t)) or decay(t, Y))
    assert min(called) == 0.4
    assert np.array_equal(second.stats.times[: first.stats.steps], first.stats.times)
    for solution in second, run(0.7, [0.3, 0.4, 0.7]), run(1, None), pb.load(tmp_path):
        assert len(solution.y) == len(solution.t)
        assert all(map(lambda t, Y: distance(Y, exact(t)) < 1e-2, solution.t, solution.y))
    assert abs(solution.t) == pytest.approx([0, 0.3, 0.35, 0.4, 0.7, 1])


@pytest.mark.parametrize(("start", "times"), [(1.7e12, [0.25, 0.5]), (0, [1e-15, 1e-14])])
def test_close_outputs_are_told_apart(tmp_path, start, times):
    def run(end, times):
        options = {"t_eval": np.add(start, times), "save": lambda t, Y: t, "checkpoint": tmp_path}
        return pb.solve(decay, (start, start + end), START, **QUICK, **options)

    run(1, times)
    with pytest.raises(ValueError, match="has passed that time"):
        run(2, [sum(times) / 2])
    assert run(2, times[1:]).y == [start + times[1]]


def test_a_later_end_that_would_truncate_the_start_in_another_way(tmp_path):
    options = {"rank": pb.AdaptiveRank(1.0), "method": "euler", "rtol": 1e-2}
    short, fresh = (pb.solve(lambda t, Y: 0 * Y, (0, end), START, **options) for end in (1, 100))
    assert short.y[0].rank > fresh.y[0].rank
    for end in 1, 100:
        solution = pb.solve(lambda t, Y: 0 * Y, (0, end), START, checkpoint=tmp_path, **options)
    assert solution.y[0].rank == short.y[0].rank


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t_span": (0, 0.5)}, "t_span was"),
        ({"t_span": (0, -2)}, "t_span was"),
        ({"t_eval": [0.5, 2]}, "t_eval holds 0.5, but the checkpoint has passed"),
        ({"jumps": [0.5, 1.5]}, "jumps was"),
        ({"rtol": 1e-3}, "rtol was"),
        ({"y0": 2 * START}, "y0 differs"),
        ({"dense_output": True}, "dense_output was"),
        ({"events": swing}, "events was"),
    ],
)
def test_what_is_no_extension_changes_nothing(tmp_path, change, message):
    call = {"f": decay, "y0": START, "dt": 0.5, "checkpoint": tmp_path}
    pb.solve(t_span=(0, 1), **call)
    with pytest.raises(ValueError, match=message):
        pb.solve(**call | {"t_span": (0, 2)} | change)
    assert pb.solve(t_span=(0, 2), jumps=[1.25], **call).stats.times.tolist()[2:] == [1.25, 1.5, 2]


def test_an_ended_run_stays_so_and_another_event_is_told(tmp_path):
    def run(end, event=swing):
        return pb.solve(decay, (0, end), START, events=event, checkpoint=tmp_path, **QUICK)

    def other(t, Y):
        return swing(t + 0.1, Y)

    other.terminal, first = 3, run(2)
    assert np.array_equal(run(3).t, first.t)
    with pytest.warns(RuntimeWarning, match="events has changed"):
        run(2, other)


@pytest.mark.parametrize("name", ["tolerance-v1", "doubling-v5"])
def test_older_checkpoints_are_extended_with_all_their_outputs(tmp_path, name):
    path = shutil.copytree(STORES / name, tmp_path / "run")
    before, options = pb.load(path).t, stored_runs.OPTIONS[name[:-3]] | {"t_eval": [3]}
    solution = pb.solve(decay, (0, 3), START, checkpoint=path, **options)
    assert solution.t.tolist() == [3]
    assert (kept := pb.load(path)).t.tolist() == [*before, 3]
    assert max(map(lambda t, Y: distance(Y, exact(t)), kept.t, kept.y)) < 1e-3


def test_stored_events_and_dense_output(tmp_path):
    path, times = shutil.copytree(STORES / "events-v12", tmp_path / "run"), []
    resumed = stored_runs.solve_with_events(path, times.append)
    assert min(times) > 1
    assert (resumed.t.tolist(), pb.load(path).t.tolist()) == ([0, 2], [0, 0.8, 2])
    for solution in resumed, pb.load(STORES / "solution-v2"):
        assert solution.t_events[0] == pytest.approx([np.log(2)], 1e-3)
        assert distance(solution.y_events[0][0]["X"], exact(np.log(2))) < 1e-3
        assert distance(solution.sol(0.3)["X"], exact(0.3)) < 1e-3
        assert "Steps were set by" in solution.explain()
