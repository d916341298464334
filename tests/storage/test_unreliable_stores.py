"""Stores that flip bits, deliver late, ask for patience, or fail in ways of their own."""

import errno
import os
import shutil
import threading
import uuid
from pathlib import Path

import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import portabug as pb
from oracles import distance, random_lowrank
from portabug._storage import journal, locks, retries

TIMES = [0, 0.5, 0.75, 1]


def decay(path, until=np.inf, **options):
    def f(t, Y):
        if t > until:
            raise KeyboardInterrupt
        return -Y

    options = {"dt": 0.25, "rank": 1, "method": "euler", "t_eval": TIMES, **options}
    return pb.solve(f, (0, 1), np.ones((2, 3)), checkpoint=path, **options)


def assert_whole(solution):
    assert [Y[0, 0] for Y in solution.y] == pytest.approx(0.75 ** (4 * np.array(TIMES)))
    assert solution.stats.times.tolist() == [0.25, 0.5, 0.75, 1]


@pytest.fixture
def url():
    return f"memory://{uuid.uuid4().hex}/run"


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "WAITS", (0, 0, 0))


@pytest.fixture
def intercept(monkeypatch):
    """Has `hook(do, path, options)` called in place of a method of the file system."""

    def install(method, hook):
        plain = getattr(MemoryFileSystem, method)

        def patched(self, path, *arguments, **options):
            return hook(lambda: plain(self, path, *arguments, **options), path, options)

        monkeypatch.setattr(MemoryFileSystem, method, patched)

    return install


@pytest.mark.parametrize("kind", ["checkpoint", "value"])
@pytest.mark.parametrize("flips", [3, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.long
def test_a_flipped_bit_in_any_file_is_refused_or_changes_nothing(tmp_path, rng, kind, flips):
    def contents():
        loaded = pb.load(tmp_path)
        return repr([loaded.t, vars(loaded.stats), [Y.to_dense().tolist() for Y in loaded.y]])

    solution = decay(tmp_path if kind == "checkpoint" else None, t_eval=[0.5, 1])
    if kind == "value":
        pb.save(tmp_path, solution)
    right, refusals = contents(), 0
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    for file in files:
        data = file.read_bytes()
        # Another digit is the damage that still parses.
        digits = [i for i, byte in enumerate(data) if 48 <= byte < 58] or [0]
        for i in [*rng.choice(digits, flips), rng.integers(len(data))]:
            file.write_bytes(data[:i] + bytes([data[i] ^ 1 << rng.integers(3)]) + data[i + 1 :])
            try:
                assert contents() == right
            except ValueError:
                refusals += 1
        file.write_bytes(data)
    assert refusals > 0.6 * flips * len(files)


@pytest.mark.parametrize(
    "pattern", ["state-*", "state-*/zarr.json", "parts/outputs-*", "parts/call-*"]
)
def test_a_lost_part_is_reported_and_nothing_else_is_deleted(tmp_path, pattern):
    decay(tmp_path)
    lost = min(tmp_path.glob(pattern))
    shutil.rmtree(lost) if lost.is_dir() else lost.unlink()
    left = sorted(tmp_path.rglob("*"))
    for use in decay, pb.load:
        with pytest.raises(ValueError, match="damaged"):
            use(tmp_path)
    assert sorted(tmp_path.rglob("*")) == left


def stalling(intercept, monkeypatch, method, number, meanwhile):
    """The request with this number stalls until another process has taken over and finished."""
    seen = []

    def hook(do, path, options):
        if "lock-" not in path and "probe" not in path:
            seen.append(path)
            if len(seen) == number:
                with monkeypatch.context() as patch:
                    patch.setattr(locks, "_is_alive", lambda holder: False)
                    meanwhile()
        return do()

    intercept(method, hook)
    return seen


@pytest.mark.parametrize("method", ["pipe_file", "rm_file"])
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.long
def test_any_late_request_leaves_the_successor_whole(intercept, monkeypatch, url, method, stride):
    requests = stalling(intercept, monkeypatch, method, 0, None)
    assert_whole(decay(url))
    monkeypatch.undo()
    assert len(requests) > 20
    for number in range(len(requests), 0, -stride):
        url, done = f"memory://{uuid.uuid4().hex}/run", []
        stalling(intercept, monkeypatch, method, number, lambda: done.append(decay(url)))  # noqa: B023
        try:
            decay(url)
        except pb.IntegrationError as error:
            assert "taken over" in str(error)  # noqa: PT017
        monkeypatch.undo()
        for solution in *done, pb.load(url), decay(url, until=1):
            assert_whole(solution)
        assert done
        with monkeypatch.context() as patch:
            patch.setattr(MemoryFileSystem, "ls", lambda *_, **__: [])
            assert_whole(pb.load(url))


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("number", range(1, 8))
def test_late_request_of_a_save_leaves_one_of_the_two(
    intercept, monkeypatch, url, rng, is_first, number
):
    old, late, new = (random_lowrank(rng, 9, 7, 2) for _ in range(3))
    if not is_first:
        pb.save(url, old)
    stalling(intercept, monkeypatch, "pipe_file", number, lambda: pb.save(url, new))
    try:
        pb.save(url, late)
    except FileExistsError:
        late = new
    assert distance(pb.load(url), late) == 0


def test_a_write_is_as_large_however_many_outputs_there_are(intercept, url, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_REPEATED_ROWS", 4)
    sizes, system = [0], MemoryFileSystem()

    def count(do, path, options):
        do()
        sizes[-1] += system.size(path)

    intercept("pipe_file", count)
    options = {"dt": 1 / 120, "t_eval": np.linspace(0, 1, 61)}
    solution = decay(url, save=lambda t, Y: sizes.append(0) or t, **options)
    assert max(sizes[40:]) < 1.05 * max(sizes[3:8])
    assert pb.load(url).y == solution.y
    assert len(system.ls(url)) == 4


def test_a_long_history_is_not_written_again_and_again(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_REPEATED_ROWS", 4)
    monkeypatch.setattr(pb._storage.checkpoint, "SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(pb._storage.checkpoint, "_WAIT_PER_WRITE", 0)
    options = {"dt": 1 / 16, "t_eval": [1]}
    with pytest.raises(KeyboardInterrupt):
        decay(tmp_path, until=0.8, **options)
    assert len(list(tmp_path.glob("parts/outputs-*"))) == 2
    assert (16 * decay(tmp_path, **options).stats.times).tolist() == list(range(1, 17))


def test_chunks_travel_side_by_side(intercept, url):
    both = threading.Barrier(2, timeout=30)

    def meet(do, path, options):
        if "/0/c/" in path:
            both.wait()
        return do()

    intercept("pipe_file", meet)
    intercept("cat_file", meet)
    pb.save(url, pb.LowRank.from_factors(np.arange(2.0**21), [1, 2]))
    assert pb.load(url)[-1, -1] == pytest.approx(2**22 - 2)


class ForeignError(Exception):
    def __init__(self, **attributes):
        vars(self).update(attributes)


def caused(error, cause):
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.EIO, "ConditionalRequestConflict"),
        caused(OSError(), ForeignError(response={"ResponseMetadata": {"HTTPStatusCode": 503}})),
        ForeignError(code=429),
        ForeignError(status_code=500),
        ConnectionResetError(),
    ],
)
@pytest.mark.parametrize("has_arrived", [False, True])
@pytest.mark.long
def test_every_request_may_fail_once_for_a_transient_reason(intercept, url, error, has_arrived):
    failed, busy = set(), threading.local()

    def flaky(method):
        def hook(do, path, options):
            if (method, path) in failed or getattr(busy, "is_nested", False):
                return do()
            failed.add((method, path))
            busy.is_nested = True
            try:
                if has_arrived:
                    do()
            finally:
                busy.is_nested = False
            raise error

        return hook

    for method in "pipe_file", "cat_file", "ls", "info":
        intercept(method, flaky(method))
    with pytest.raises(KeyboardInterrupt):
        decay(url, until=0.6)
    assert_whole(decay(url))


@pytest.mark.parametrize("error", [ForeignError(code=403), ForeignError(code=503), KeyError()])
def test_a_store_that_stays_down_keeps_the_solution(intercept, url, error):
    times = []

    def down(do, path, options):
        if times[-1:] == [0.75]:
            raise error
        return do()

    for method in "pipe_file", "ls", "info":
        intercept(method, down)
    with pytest.raises(pb.IntegrationError, match="could not be written") as caught:
        decay(url, save=lambda t, Y: times.append(t) or t)
    assert caught.value.solution.y == TIMES[:3]
    times.clear()
    assert decay(url, save=lambda t, Y: t).y == TIMES


def test_an_output_that_cannot_be_stored_keeps_the_solution(tmp_path):
    with pytest.raises(TypeError, match="cannot store a set") as caught:
        decay(tmp_path, save=lambda t, Y: {t} if t > 0.6 else t)
    assert caught.value.solution.y == [0, 0.5, {0.75}]


def test_a_server_with_its_own_word_for_a_refusal_still_locks(intercept, url):
    def refuse(do, path, options):
        try:
            do()
        except FileExistsError:
            raise OSError(errno.EINVAL, "PreconditionFailed") from None

    intercept("pipe_file", refuse)
    assert_whole(decay(url))
    folder = pb._storage.folders.as_folder("path", url)
    folder.create("lock-9", b"first")
    with pytest.raises(FileExistsError):
        folder.create("lock-9", b"second")


def test_a_folder_that_lists_its_own_marker(intercept, url):
    def with_marker(do, path, options):
        entries = do() if MemoryFileSystem().exists(path) else []
        return [{"name": path, "size": 0, "type": "directory"}, *entries]

    intercept("ls", with_marker)
    assert_whole(decay(url))


def test_network_disks_and_windows(tmp_path, monkeypatch):
    plain, failed = (os.fsync, os.replace, Path.open), set()

    def once(key, error):
        if key not in failed:
            failed.add(key)
            raise error

    def fsync(descriptor):
        if os.path.isdir(descriptor):
            raise OSError(errno.EINVAL, "Invalid argument")
        plain[0](descriptor)

    def replace(source, target):
        once(("replace", target), PermissionError(errno.EACCES, "Access is denied"))
        plain[1](source, target)

    def opened(path, mode="r", *arguments, **options):
        if mode == "rb" and path.is_relative_to(tmp_path):
            once(path, OSError(errno.ESTALE, "Stale file handle"))
        return plain[2](path, mode, *arguments, **options)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(Path, "open", opened)
    for name in "run", "saved":
        (tmp_path / name).mkdir()
        (tmp_path / name / ".nfs00000000004f21c70000000a").touch()
        (tmp_path / name / ".DS_Store").touch()
    decay(tmp_path / "run")
    for _ in range(2):
        pb.save(tmp_path / "saved", pb.load(tmp_path / "run"))
    assert_whole(pb.load(tmp_path / "saved"))
    assert (tmp_path / "saved" / ".DS_Store").exists()


def test_saved_value_is_read_where_no_folder_can_be_listed(intercept, url, rng):
    pb.save(url, Y := random_lowrank(rng, 9, 7, 2))
    intercept("ls", lambda *arguments: pytest.fail("It has listed a folder."))
    assert distance(pb.load(url), Y) == 0
