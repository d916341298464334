import numpy as np
import pytest

import portabug as pb
from oracles import distance, normal
from portabug._algebra import cross
from portabug._algebra.lazy_sum import LazySum

TERMS = {"cubic": lambda Y: Y**3, "tanh": lambda Y: np.tanh(3 * Y), "exp": np.exp}


def smooth(n, m, seed=0):
    rng = np.random.default_rng(seed)
    A, B = (np.cos(np.outer(np.linspace(0, 3, k), range(5)) + rng.uniform(0, 6, 5)) for k in (n, m))
    return pb.LowRank(A, 0.5 ** np.arange(5), B)


def bump(n, m, seed=0):
    """A smooth background, and a peak a few hundredths of a percent of the area."""
    rng = np.random.default_rng(seed)
    a, b = (np.exp(-(((np.arange(k) - rng.uniform(0.1, 0.9) * k) / 6) ** 2)) for k in (n, m))
    return (0.1 * smooth(n, m, seed) + pb.LowRank(a, [2], b)).truncate()


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("operand", [smooth, bump])
@pytest.mark.parametrize("term", TERMS)
def test_error_is_within_the_tolerance(term, operand, rtol):
    for seed in range(2):
        Y = operand(900, 700, seed)
        assert (
            distance(pb.cross(TERMS[term](Y), rtol, seed=seed), TERMS[term](Y.to_dense()))
            < 3 * rtol
        )


def bumps(rng, n, count, width):
    """Separate peaks a few entries wide, with rows and columns in no order."""
    places = (np.arange(count) + rng.uniform(0.3, 0.7, (2, count))) * n / count
    A, B = (np.exp(-(((rng.permutation(n)[:, None] - p) / width) ** 2)) for p in places)
    return pb.LowRank.from_factors(A * rng.uniform(0.52, 1, count), B)


def summits(rng, n, rank, share):
    """Waves of which only the highest crests exceed one half."""
    x = np.linspace(0, 1, n)
    A, B = (np.cos(np.outer(x, rng.uniform(3, 30, rank)) + rng.uniform(0, 6, rank)) for _ in "AB")
    Y = pb.LowRank.from_factors(A, B)
    return Y * (0.5 / share / Y.max())


FEATURES = {
    "four bumps": lambda rng: bumps(rng, 1200, 4, 15),
    "twelve bumps": lambda rng: bumps(rng, 1200, 12, 5),
    "one summit": lambda rng: summits(rng, 1200, 3, 0.995),
    "some summits": lambda rng: summits(rng, 1200, 6, 0.97),
}


@pytest.mark.parametrize("term", [lambda Y: np.maximum(Y - 0.5, 0), lambda Y: 1 + (Y > 0.5)])
@pytest.mark.parametrize("operand", FEATURES)
def test_separate_features_are_all_found(operand, term, monkeypatch):
    monkeypatch.setattr(cross, "_READ_PER_DIRECTION", 0)  # As if the matrix were far larger.
    for seed in range(3):
        Y = FEATURES[operand](np.random.default_rng(seed))
        assert distance(pb.cross(term(Y), 1e-6, seed=seed), term(Y.to_dense())) < 3e-6


def test_feature_that_the_samples_missed_is_reported_if_not_all_can_be_read(monkeypatch):
    monkeypatch.setattr(cross, "_MOST_READ_ENTRIES", 0)
    monkeypatch.setattr(cross, "_READ_PER_DIRECTION", 0)
    Y = summits(np.random.default_rng(2), 1200, 6, 0.999)
    with pytest.warns(pb.RankWarning, match="may have missed some: leave cross out"):
        pb.cross(np.maximum(Y - 0.5, 0))


def test_rank_is_near_the_best():
    Y = smooth(500, 400)
    needed = pb.LowRank.from_dense(np.exp(Y.to_dense()), rtol=1e-8).rank
    assert pb.cross(np.exp(Y), 1e-8).rank <= needed + 3


def test_unordered_complex_rows_and_operators(lib, rng):
    Y = pb.LowRank.from_factors(normal(rng, 300, 2, dtype=complex) / 9, smooth(100, 100).U[:, :2])
    L = pb.operators.Stencil([1, -1], [0, 1], 100)
    result = pb.cross(np.exp(lib.lowrank(Y)) @ L + lib.lowrank(Y), 1e-6)
    assert isinstance(result.U, lib.kind)
    assert distance(lib.get(result), np.exp(Y.to_dense()) @ L + Y.to_dense()) < 3e-6


def test_samples_do_not_grow_with_the_size(monkeypatch):
    entries, block = [], LazySum.block

    def counted(self, rows, columns):
        result = block(self, rows, columns)
        entries.append(result.size)
        return result

    monkeypatch.setattr(LazySum, "block", counted)
    pb.cross(np.tanh(smooth(20_000, 20_000)), 1e-5)
    assert 0 < sum(entries) < 300 * 40_000


@pytest.mark.parametrize("n", [40, 300])
def test_missing_the_tolerance_warns(rng, n):
    with pytest.warns(pb.RankWarning, match="not rtol=1e-06"):
        assert pb.cross(np.sin(pb.LowRank.from_dense(normal(rng, n, n))), max_rank=5).rank == 5


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, 1), (float, 1e-200), (float, 1e200), (float, 0)]
)
def test_precisions_and_scales(dtype, scale):
    Y = smooth(200, 150).astype(dtype)
    result = pb.cross(scale * np.tanh(Y))
    assert result.dtype == dtype
    assert distance(result, scale * np.tanh(Y.to_dense())) < (3e-4 if dtype is np.float32 else 3e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="rtol must be positive"):
        pb.cross(smooth(9, 9), rtol=0)
    with pytest.raises(ValueError, match="expr holds NaN"):
        pb.cross(np.log(smooth(200, 200)))
    with pytest.raises(pb.IntegrationError, match="NaN"):
        pb.solve(lambda t, Y: pb.cross(np.log(Y)), (0, 1), smooth(200, 200), dt=1, rank=5)
