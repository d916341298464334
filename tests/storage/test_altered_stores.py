"""Stores from other people, whose metadata may say anything."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import portabug as pb
import stored_runs
from oracles import random_lowrank
from portabug._storage import checksums

STORES = Path(__file__).parents[1] / "stores"
ODD_VALUES = [
    None, True, -1, 0, 3, 2**62, 10**30, 0.5, 1e308, "", "0", "../x", "/", "nan", "complex128",
    "<U9", [], [[]], [2**40, 2**20], [1, 1, 1], [-3, 2], {}, {"array": "1"}, {"list": 3},
    {"dict": [[[], 1]]},
]  # fmt: skip


def rewrite(path, change):
    metadata = json.loads(path.read_text())
    change(metadata)
    path.write_text(json.dumps(metadata))


@pytest.fixture
def store(rng, tmp_path):
    """It has no checksums of its metadata, which anyone can remove or compute anew."""
    pb.save(tmp_path / "y", random_lowrank(rng, 9, 7, 2))
    for key in "checksum", "arrays":
        rewrite(tmp_path / "y/zarr.json", lambda m, key=key: m["attributes"]["portabug"].pop(key))
    assert pb.load(tmp_path / "y").rank == 2
    return tmp_path / "y"


def set_value(store, value):
    rewrite(store / "zarr.json", lambda m: m["attributes"]["portabug"].update(value=value))


@pytest.mark.parametrize("depth", [101, 100_000])
def test_deep_nesting(store, depth):
    set_value(store, "here")
    header = store / "zarr.json"
    header.write_text(
        header.read_text().replace('"here"', '{"list": [' * depth + "1" + "]}" * depth)
    )
    with pytest.raises(ValueError, match="damaged"):
        pb.load(store)


def test_nesting_within_the_limit_is_kept_and_more_is_not_written(tmp_path):
    def nested(depth):
        return [nested(depth - 1)] if depth else 1

    def run(depth):
        return pb.solve(lambda t, Y: Y, (0, 0), [[1]], save=lambda t, Y: nested(depth))

    pb.save(tmp_path, run(98))
    with pytest.raises(ValueError, match="nested more than 100"):
        pb.save(tmp_path, run(99))
    assert pb.load(tmp_path).y[0] == nested(98)


@pytest.mark.parametrize(
    ("shape", "chunks"), [([2**50, 2], [9, 2]), ([2**45, 2], [2**45, 2]), ([9, 2**45], [9, 2])]
)
def test_shape_that_the_chunks_cannot_fill(store, shape, chunks):
    grid = {"name": "regular", "configuration": {"chunk_shape": chunks}}
    rewrite(store / "0/zarr.json", lambda m: m.update(shape=shape, chunk_grid=grid))
    with pytest.raises(ValueError, match="damaged"):
        pb.load(store)


@pytest.mark.parametrize("how", ["relative", "absolute", "link", "pipe"])
def test_nothing_outside_is_read(store, how):
    outside = shutil.copytree(store / "0", store.parent / "x")
    if how == "link":
        shutil.rmtree(store / "0")
        (store / "0").symlink_to(outside)
    elif how == "pipe":
        (store / "0/zarr.json").unlink()
        os.mkfifo(store / "0/zarr.json")
    else:
        set_value(store, {"array": "../x" if how == "relative" else str(outside)})
    with pytest.raises(ValueError, match="damaged"):
        pb.load(store)


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(node, key), *places(node[key])]]


def alter(path, rng):
    files = sorted(path.rglob("zarr.json"))
    weights = np.array([file.stat().st_size for file in files], float)

    def change(metadata):
        choices = places(metadata)
        node, key = choices[rng.integers(len(choices))]
        header = metadata.get("attributes", {}).get("portabug", {})
        if rng.random() < 0.15:
            del node[key]
        else:
            node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        if "checksum" in header:
            header.update(checksums.sealed(header))

    rewrite(files[rng.choice(len(files), p=weights / weights.sum())], change)


@pytest.mark.parametrize("name", ["solution-v1", "tolerance-v1", "jumps-v3", "doubling-v5"])
@pytest.mark.parametrize("count", [40, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.long
def test_altered_metadata_load_or_give_a_value_error(tmp_path, name, count):
    refusals = 0
    for seed in range(count):
        path = shutil.copytree(STORES / name, tmp_path / "copy")
        alter(path, np.random.default_rng(seed))
        try:
            loaded = pb.load(path)
        except ValueError:
            refusals += 1
        else:
            if isinstance(loaded, pb.Solution):
                assert loaded.final.to_dense().shape in ((3, 2), stored_runs.START.shape)
                assert len(loaded.t) == len(loaded.y)
        shutil.rmtree(path)
    assert refusals > count / 4
