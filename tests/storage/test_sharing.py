"""Several processes and threads at one path."""

import itertools
import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import portabug as pb
from oracles import distance, random_lowrank
from portabug._storage import locks

TIMES = np.linspace(0, 2, 21)


def decay(path, watch=lambda t: None):
    def f(t, Y):
        watch(t)
        return -Y

    options = {"dt": 0.1, "rank": 2, "method": "euler", "t_eval": TIMES}
    return pb.solve(f, (0, 2), np.eye(2), **options, save=lambda t, Y: t, checkpoint=path)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT", 0.02)
    monkeypatch.setattr(locks, "PATIENCE", 0.3)


@pytest.mark.long
def test_load_while_a_checkpoint_is_written(tmp_path):
    begun = threading.Event()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(decay, tmp_path, lambda t: t > 0.05 and begun.set())
        begun.wait(60)
        while True:
            so_far = pb.load(tmp_path)
            assert so_far.y == pytest.approx(TIMES[: len(so_far.y)])
            assert so_far.final[0, 0] == pytest.approx(0.9**so_far.stats.steps)
            if run.done():
                break
    assert len(run.result().y) == len(TIMES)


def test_load_starts_again_if_its_store_is_replaced(rng, tmp_path, monkeypatch):
    old, new = (random_lowrank(rng, 9, 7, 2) for _ in range(2))
    pb.save(tmp_path, old)
    calls, whole = itertools.count(), pb._storage.arrays.StoredArray.whole

    def replacing(self):
        values = whole(self)
        if not next(calls):
            pb.save(tmp_path, new)
        return values

    monkeypatch.setattr(pb._storage.arrays.StoredArray, "whole", replacing)
    assert distance(pb.load(tmp_path), new) == 0


def test_of_runs_that_start_together_one_steps(tmp_path):
    together, refused, steppers = threading.Barrier(4), threading.Semaphore(0), set()

    def watch(t):
        if threading.get_ident() not in steppers:
            steppers.add(threading.get_ident())
            assert all(refused.acquire(timeout=30) for _ in range(3))

    def attempt(_):
        together.wait()
        try:
            return len(decay(tmp_path, watch).y)
        except ValueError as error:
            refused.release()
            return "in use by process" in str(error)

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(attempt, range(4))) == [True, True, True, len(TIMES)]
    assert len(steppers) == 1


def foreign_lock(path, number, beat=0):
    holder = {"token": "other", "host": "elsewhere", "pid": 1, "beat": beat}
    (path / f"lock-{number}").write_text(json.dumps(holder))


@pytest.mark.usefixtures("impatient")
def test_silent_lock_of_another_machine_is_taken_over(tmp_path):
    foreign_lock(tmp_path, 4)
    assert len(decay(tmp_path).y) == len(TIMES)
    assert not list(tmp_path.glob("lock-*"))


def test_beating_lock_of_another_machine_is_respected(tmp_path, monkeypatch):
    foreign_lock(tmp_path, 4)
    monkeypatch.setattr(time, "sleep", lambda _: foreign_lock(tmp_path, 4, beat=1))
    with pytest.raises(ValueError, match="in use by process 1 on elsewhere"):
        decay(tmp_path, pytest.fail)


@pytest.mark.usefixtures("impatient")
def test_lock_beats_while_f_is_slow(tmp_path):
    def watch(t):
        first, deadline = (tmp_path / "lock-1").read_bytes(), time.monotonic() + 30
        while not t and (tmp_path / "lock-1").read_bytes() == first:
            assert time.monotonic() < deadline

    assert len(decay(tmp_path, watch).y) == len(TIMES)


def test_run_that_has_lost_its_lock_writes_no_more(tmp_path):
    with pytest.raises(pb.IntegrationError, match="taken over"):
        decay(tmp_path, lambda t: t > 0.45 and foreign_lock(tmp_path, 2))
    assert pb.load(tmp_path).stats.steps == 4
    assert (tmp_path / "lock-2").exists()


def test_write_that_a_successor_has_tidied_away_names_the_takeover(tmp_path, monkeypatch):
    def replace(source, target):
        if "state-" in str(target):
            foreign_lock(tmp_path, 2)
            shutil.rmtree(target.parent)
        plain(source, target)

    plain = os.replace
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(pb.IntegrationError, match="taken over"):
        decay(tmp_path)
