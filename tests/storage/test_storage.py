import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
from oracles import random_lowrank

VERSION_1 = Path(__file__).parents[1] / "stores"


def same(A, B):
    return A.dtype == B.dtype and all(np.array_equal(getattr(A, x), getattr(B, x)) for x in "USV")


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.conformance
def test_round_trip_between_backends(lib, rng, tmp_path, dtype):
    for Y in (
        random_lowrank(rng, 9, 7, 2, dtype),
        pb.LowRank.from_factors(*np.zeros((2, 4, 1), dtype)),
    ):
        pb.save(tmp_path / "y", lib.lowrank(Y))
        assert same(pb.load(tmp_path / "y"), Y)
        loaded = pb.load(str(tmp_path / "y"), backend=lib.backend)
        assert isinstance(loaded.U, lib.kind)
        assert same(loaded.to("numpy"), Y)
    assert [entry.name for entry in tmp_path.iterdir()] == ["y"]


def test_solution_with_saved_values(tmp_path):
    def save(t, Y):
        return {
            "Y": Y,
            3: (t, np.float32(2), 1j, float("inf"), None, "a", True),
            "rows": [Y[0], np.arange(0), np.array(1)],
        }

    solution = pb.solve(lambda t, Y: -Y, (0, 1), np.eye(3), dt=0.5, rank=3, save=save)
    pb.save(tmp_path / "run", solution)
    loaded = pb.load(tmp_path / "run")
    assert repr(loaded.y) == repr(solution.y)
    assert same(loaded.final, solution.final)
    np.testing.assert_equal(vars(loaded.stats), vars(solution.stats))
    assert np.array_equal(loaded.t, solution.t)


def test_version_1_stores_open(tmp_path):
    solution = pb.load(VERSION_1 / "solution-v1")
    X = np.outer([1, 2, 3], [1, 1j])
    assert solution.t.tolist() == [0, 1]
    assert np.allclose(solution.final.to_dense(), X / 4)
    assert np.allclose(solution.y[0].to_dense(), X)
    assert (solution.stats.nfev, solution.stats.times.tolist()) == (2, [0.5, 1])

    shutil.copytree(VERSION_1 / "checkpoint-v1", tmp_path / "run")
    times = []
    resumed = pb.solve(
        lambda t, Y: times.append(t) or -Y,
        (0, 1),
        X,
        dt=0.5,
        rank=1,
        method="euler",
        checkpoint=tmp_path / "run",
    )
    assert min(times) == 0.5
    assert np.allclose(resumed.final.to_dense(), X / 4)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[0] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda store: (store / "0/c/0/0").unlink(),
        lambda store: flip_a_bit(store / "0/c/0/0"),
        lambda store: (store / "2/c/0/0").write_bytes(b""),
        lambda store: shutil.rmtree(store / "1"),
        lambda store: (store / "1/zarr.json").write_text("{"),
        lambda store: (store / "zarr.json").write_text("{"),
    ],
)
@pytest.mark.conformance
def test_damage_is_reported(lib, rng, tmp_path, damage):
    pb.save(tmp_path / "y", random_lowrank(rng, 9, 7, 2))
    damage(tmp_path / "y")
    with pytest.raises(ValueError, match="damaged"):
        pb.load(tmp_path / "y", backend=lib.backend)


def test_newer_version_is_neither_read_nor_replaced(rng, tmp_path):
    Y, header = random_lowrank(rng, 9, 7, 2), tmp_path / "y" / "zarr.json"
    pb.save(tmp_path / "y", Y)
    metadata = json.loads(header.read_text())
    metadata["attributes"]["portabug"]["format"] = 3
    header.write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match=r"format version 3.*upgrade"):
        pb.load(tmp_path / "y")
    with pytest.raises(FileExistsError, match="format version 3"):
        pb.save(tmp_path / "y", Y)


def test_other_files_are_never_overwritten(rng, tmp_path):
    Y = random_lowrank(rng, 9, 7, 2)
    pb.save(tmp_path / "y", Y)
    notes = tmp_path / "y" / "notes.txt"
    notes.write_text("mine")
    for path in tmp_path, notes, notes.parent:
        with pytest.raises(FileExistsError, match="will not overwrite"):
            pb.save(path, Y)
    assert notes.read_text() == "mine"
    with pytest.raises(FileNotFoundError, match="no store"):
        pb.load(tmp_path / "absent")


def test_failed_save_leaves_the_old_store(rng, tmp_path):
    Y = random_lowrank(rng, 9, 7, 2)
    pb.save(tmp_path / "y", Y)
    with pytest.raises(TypeError, match="cannot store a set"):
        pb.save(tmp_path / "y", pb.solve(lambda t, Y: Y, (0, 0), Y, save=lambda t, Y: {t}))
    with pytest.raises(TypeError, match="obj must be"):
        pb.save(tmp_path / "y", np.eye(2))
    assert same(pb.load(tmp_path / "y"), Y)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("zarr", "io", lambda Y, path: pb.save(path, Y)),
        ("zarr", "io", lambda Y, path: pb.solve(pytest.fail, (0, 1), Y, checkpoint=path)),
        ("tqdm.auto", "progress", lambda Y, path: pb.steps(pytest.fail, (0, 1), Y, progress=True)),
        ("matplotlib.pyplot", "plot", lambda Y, path: pb.plot.state(Y)),
    ],
)
def test_missing_extra_gives_the_install_line(rng, tmp_path, monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        use(random_lowrank(rng, 9, 7, 2), tmp_path / "y")


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_loaded_factors_take_the_same_products_as_computed_ones(rng, tmp_path, dtype):
    def step(Y):
        return pb.RKBUG().step(lambda t, Y: rates * Y, 0, Y, 0.1, lambda Z: Z)

    rates = np.linspace(0, 1, 1500)[:, None]  # Too long for the short path.
    Y = step(random_lowrank(rng, 1500, 40, 3, dtype))
    pb.save(tmp_path, Y)
    assert np.array_equal(step(pb.load(tmp_path)).U, step(Y).U)
