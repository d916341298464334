import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import long_run
import portabug as pb
import stored_runs
from oracles import distance, random_lowrank

uninterrupted = cache(long_run.solve)


def check_resumes(path, **options):
    """Returns the first time at which the continued run called f."""
    times = []
    resumed = long_run.solve(
        lambda f: lambda t, Y: times.append(t) or f(t, Y), checkpoint=path, **options
    )
    whole = uninterrupted(**options)
    assert np.array_equal(resumed.t, whole.t)
    assert max(map(distance, resumed.y, whole.y)) < 1e-12
    assert np.allclose(resumed.stats.times, whole.stats.times, rtol=1e-9)
    assert np.array_equal(resumed.stats.ranks, whole.stats.ranks)
    assert sum(entry.name.startswith("state") for entry in path.iterdir()) == 1
    return min(times, default=None)


def run_script(path, how, count):
    command = [sys.executable, long_run.__file__, str(path), how, str(count)]
    return subprocess.run(command, capture_output=True, check=False, timeout=120).returncode


@pytest.mark.parametrize("count", [1, 2, 9, 19, 38, 39, 60, 100])
@pytest.mark.long
def test_killed_in_a_write(tmp_path, count):
    assert run_script(tmp_path, "kill in a write", count) == -signal.SIGKILL
    check_resumes(tmp_path)


@pytest.mark.parametrize(
    ("how", "code"), [("kill in a step", -signal.SIGKILL), ("ctrl-c", -signal.SIGINT)]
)
@pytest.mark.long
def test_no_finished_step_is_lost(tmp_path, how, code):
    calls, f = [], long_run.PROBLEM.f
    taken = pb.steps(lambda t, Y: calls.append(t) or f(t, Y), **long_run.OPTIONS)
    list(itertools.islice(taken, 5))
    writes = 5 if how == "kill in a step" else 0  # Each calls f for its fingerprint.
    assert run_script(tmp_path, how, len(calls) + writes + 3) == code
    assert pb.load(tmp_path).stats.steps == 5
    assert check_resumes(tmp_path) == pytest.approx(uninterrupted().stats.times[4])
    assert check_resumes(tmp_path) == 2


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "options", [{"dt": 0.15, "rank": 6, "rtol": None}, {"dt": 0.15, "conserve": (1.0,) * 24}]
)
def test_fixed_steps_and_conservation_resume(tmp_path, options):
    with pytest.raises(KeyboardInterrupt) as caught:
        long_run.solve(lambda f: long_run.failing(f, 25, interrupt), checkpoint=tmp_path, **options)
    assert caught.value.solution.stats.steps == 5
    assert check_resumes(tmp_path, **options) == pytest.approx(0.6)


def test_continues_on_another_backend(lib, rng, tmp_path):
    Y = random_lowrank(rng, 9, 7, 2)
    options = {"t_span": (0, 2), "dt": 1, "rank": 2, "method": "euler", "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        pb.solve(long_run.failing(lambda t, Y: Y, 2, interrupt), y0=Y, **options)
    solution = pb.solve(lambda t, Y: t * Y, y0=lib.lowrank(Y), **options)
    assert distance(lib.get(solution.final), 4 * Y) < 1e-14


@pytest.mark.parametrize("count", [70, 95, 120])
def test_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch, count):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", long_run.failing(os.fsync, count, full))
        with pytest.raises(pb.IntegrationError, match="No space left") as caught:
            long_run.solve(checkpoint=tmp_path)
    assert 0 < len(pb.load(tmp_path).y) <= len(caught.value.solution.y)
    check_resumes(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rtol": 1e-4}, r"rtol was 1e-05, and is now 0\.0001"),
        (
            {"method": "bs3", "seed": 1},
            r"method was chosen automatically, and is now RKBUG\('bs3'\); seed",
        ),
        ({"jumps": [1], "max_step": np.inf}, r"max_step was None, and is now inf; jumps was None"),
        ({"t_eval": [0, 0.6, 1, 2]}, r"t_eval\[1\] was 0\.5"),
        ({"y0": (1 + 1e-9) * pb.problems.allen_cahn(24).y0}, "y0 differs, by about 1.0e-09"),
        ({"conserve": np.arange(24)}, "conserve differs|y0 differs"),
    ],
)
def test_another_run_is_refused(tmp_path, change, message):
    options = {"checkpoint": tmp_path, "conserve": np.ones(24)}
    with pytest.raises(KeyboardInterrupt):
        long_run.solve(lambda f: long_run.failing(f, 1, interrupt), **options)
    with pytest.raises(ValueError, match=message):
        long_run.solve(**{**options, **change})


@pytest.mark.parametrize(
    "store",
    ["tolerance-v1", "step-and-tolerance-v1", "doubling-v1", "jumps-v2", "jumps-v3", "doubling-v5"],
)
def test_stored_checkpoints_of_each_version_resume(tmp_path, store):
    path, name, times = tmp_path / "run", store[:-3], []
    shutil.copytree(Path(__file__).parents[1] / "stores" / store, path)
    before = pb.load(path).stats
    with pytest.raises(ValueError, match="y0 differs"):
        stored_runs.solve(name, path, times.append, y0=(1 + 1e-9) * stored_runs.START)
    solution = stored_runs.solve(name, path, times.append)
    assert min(times) == pytest.approx(before.times[-1])
    assert min(times) > 1
    assert np.array_equal(solution.stats.times[: before.steps], before.times)
    assert max(map(distance, solution.y, map(stored_runs.exact, solution.t))) < 1e-4
    assert distance(stored_runs.solve(name, path, times.append).final, solution.final) == 0
    assert max(map(distance, pb.load(path).y, solution.y)) == 0
    names = sorted(entry.name.partition("-")[0] for entry in path.iterdir())
    assert names == ["latest", "parts", "state", "zarr.json"]


@pytest.mark.parametrize("count", range(1, 75, 8))
@pytest.mark.long
def test_upgrade_that_fails_at_any_point_loses_nothing(tmp_path, monkeypatch, count):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    path = shutil.copytree(Path(__file__).parents[1] / "stores" / "doubling-v1", tmp_path / "run")
    before = pb.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", long_run.failing(os.fsync, count, full))
        with pytest.raises(pb.IntegrationError, match="No space left"):
            stored_runs.solve("doubling", path, lambda t: None)
    assert max(map(distance, pb.load(path).y, before.y)) == 0
    solution = stored_runs.solve("doubling", path, lambda t: None)
    assert max(map(distance, solution.y, map(stored_runs.exact, [0, 0.5, 2]))) < 1e-4


def test_changed_f_is_noticed_in_a_stored_checkpoint(tmp_path, monkeypatch):
    path = shutil.copytree(Path(__file__).parents[1] / "stores" / "jumps-v3", tmp_path / "run")
    monkeypatch.setattr(stored_runs, "RATES", 1.0001 * stored_runs.RATES)
    with pytest.warns(RuntimeWarning, match=r"f has changed.*1\.0e-04 of its size"):
        stored_runs.solve("jumps", path, lambda t: None)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize(
    ("f", "is_changed"),
    [
        (lambda t, Y: np.tanh(Y) - 2 * Y, False),
        (lambda t, Y: -Y - Y + np.sinh(Y) / np.cosh(Y), False),
        (lambda t, Y: np.tanh(Y) - 2.05 * Y, True),
        (lambda t, Y: np.tanh(Y) - 2 * Y + t / 10, True),
        (lambda t, Y: np.tanh(Y) - 2 * Y[::-1], True),
    ],
)
def test_changed_f_warns_and_a_rewritten_one_does_not(rng, tmp_path, dtype, f, is_changed):
    Y, options = random_lowrank(rng, 9, 7, 2, dtype), {"dt": 0.1, "rank": 7, "checkpoint": tmp_path}
    first = long_run.failing(lambda t, Y: np.tanh(Y) - 2 * Y, 14, interrupt)
    with pytest.raises(KeyboardInterrupt):
        pb.solve(first, (0, 0.5), Y, **options)
    with warnings.catch_warnings(record=True, action="always") as told:
        pb.solve(f, (0, 0.5), Y, **options)
    assert ["f has changed" in str(warning.message) for warning in told] == [True] * is_changed


def test_other_folders_are_refused(tmp_path):
    pb.save(tmp_path / "y", pb.LowRank.from_dense([[1]]))
    for path in tmp_path, tmp_path / "y":
        with pytest.raises(ValueError, match="cannot use checkpoint"):
            long_run.solve(checkpoint=path)
    assert pb.load(tmp_path / "y").rank == 1
