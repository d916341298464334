"""Systems and structures in stores and checkpoints."""

import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
import stored_runs
from oracles import distance
from systems import dense, errors

Y0 = stored_runs.SYSTEM


def interrupted(f, after):
    def watch(t):
        if t > after:
            raise KeyboardInterrupt

    return lambda t, y: watch(t) or f(t, y)


def assert_same(y, expected):
    assert list(y) == list(expected)
    for key in y:
        assert type(y[key]) is type(expected[key])
        assert distance(dense(y[key]), dense(expected[key])) < 1e-13


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"method": pb.ImplicitBUG(), "dt": 0.25}])
@pytest.mark.long
def test_resumed_system_is_the_uninterrupted_one(tmp_path, options):
    options = {"rtol": 1e-2, "structure": {"P": "density"}, "t_eval": [0, 0.25, 1], **options}
    options["jumps"] = [0.5]  # A scan of f would meet the interrupt before the output.
    whole = pb.solve(stored_runs.coupled, (0, 1), Y0, **options)
    with pytest.raises(KeyboardInterrupt):
        pb.solve(interrupted(stored_runs.coupled, 0.6), (0, 1), Y0, checkpoint=tmp_path, **options)
    assert_same(pb.load(tmp_path).y[1], whole.y[1])
    resumed = pb.solve(stored_runs.coupled, (0, 1), Y0, checkpoint=tmp_path, **options)
    for y, expected in zip(resumed.y, whole.y, strict=True):
        assert_same(y, expected)
    assert np.array_equal(resumed.stats.ranks, whole.stats.ranks)
    assert resumed.final["P"].trace() == pytest.approx(Y0["P"].trace(), rel=1e-14)


@pytest.mark.parametrize("store", [f"system-v{version}" for version in range(4, 14)])
def test_stored_checkpoint_of_a_system_resumes(tmp_path, store):
    path = shutil.copytree(Path(__file__).parents[1] / "stores" / store, tmp_path / "run")
    times = []
    y = stored_runs.solve_system(path, times.append).final
    assert min(times) > 1
    assert errors(y.values(), stored_runs.exact_system(2)).max() < 1e-4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"c": 2.0}, {}, r"y0\['c'\] differs"),
        ({"v": np.ones((2, 6))}, {}, r"shape of y0\['v'\] was"),
        ({"d": 1.0}, {}, "members was"),
        ({}, {"atol": {"v": 1e-3}}, r"atol of y0\['v'\] was"),
        ({}, {"structure": {"P": "positive"}}, r"structure of y0\['P'\] was None"),
    ],
)
def test_checkpoint_knows_each_member(tmp_path, change, options, message):
    pb.solve(stored_runs.coupled, (0, 0.1), Y0, dt=0.1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=message):
        pb.solve(stored_runs.coupled, (0, 0.1), Y0 | change, dt=0.1, checkpoint=tmp_path, **options)


def test_change_in_the_slope_of_a_number_is_noticed(tmp_path):
    def changed(t, y):
        return stored_runs.coupled(t, y) | {"c": -1.001 * y["c"]}

    pb.solve(stored_runs.coupled, (0, 0.1), Y0, dt=0.1, checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="f has changed"):
        pb.solve(changed, (0, 0.1), Y0, dt=0.1, checkpoint=tmp_path)


def test_solution_and_state_of_a_system_are_stored_whole(tmp_path):
    solution = pb.solve(stored_runs.coupled, (0, 0.2), Y0, dt=0.1)
    pb.save(tmp_path / "solution", solution)
    pb.save(tmp_path / "state", solution.final)
    loaded = pb.load(tmp_path / "solution")
    for y in loaded.final, loaded.y[-1], pb.load(tmp_path / "state"):
        assert_same(y, solution.final)
    assert np.array_equal(loaded.stats.truncation_errors, solution.stats.truncation_errors)


def test_resumed_members_return_to_their_library_and_their_tuple(lib, tmp_path):
    Pair = namedtuple("Pair", "P v")
    y0 = Pair(lib.lowrank(Y0["P"]), lib.put(np.ones(3)))

    def run():
        options = {"dt": 1, "rank": 1, "method": "euler", "checkpoint": tmp_path}
        return pb.solve(lambda t, y: (y.P, y.v), (0, 1), y0, **options)

    run()
    first, last = run().y
    assert type(first) is Pair
    assert all(isinstance(array, lib.kind) for array in (first.v, last.P.U))
    assert lib.get(last.v).tolist() == [2, 2, 2]
