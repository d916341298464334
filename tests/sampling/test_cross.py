import numpy as np
import pytest

import portabug as pb
from features import entries_read, outer
from marks import seeds
from oracles import distance, normal
from portabug._sampling import cross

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
def test_separate_features_are_all_found(operand, term):
    for seed in range(3):
        Y = FEATURES[operand](np.random.default_rng(seed))
        assert distance(pb.cross(term(Y), 1e-6, seed=seed), term(Y.to_dense())) < 3e-6


@pytest.mark.parametrize("term", [lambda Y: pb.entrywise(np.tanh, Y), np.i0])
def test_what_nothing_vouches_for_is_reported_if_not_all_can_be_read(monkeypatch, term):
    monkeypatch.setattr(cross, "MOST_READ_ENTRIES", 0)
    Y = smooth(1200, 1100)
    with pytest.warns(pb.RankWarning, match="may have missed some: leave cross out"):
        assert distance(pb.cross(term(Y), 1e-2), term(Y.to_dense())) < 3e-2


@pytest.mark.parametrize("seed", seeds(1, slow=2))
@pytest.mark.long
def test_narrow_gaussians_are_all_found_without_reading_all_entries(seed):
    x, ones = np.linspace(0, 1, 40_000), np.ones(40_000)
    X, Y, centres = outer(x, ones), outer(ones, x), np.random.default_rng(seed).random((3, 2))
    A, B = (np.exp(-1e7 * (x[:, None] - places) ** 2) for places in centres.T)
    with entries_read() as sizes:
        found = pb.cross(sum(np.exp(-1e7 * ((X - a) ** 2 + (Y - b) ** 2)) for a, b in centres))
    assert (found - outer(A, B)).norm() < 1e-6 * found.norm()
    assert not sizes


def test_terms_that_cancel():
    Y = 1e-2 * smooth(900, 700)
    assert distance(pb.cross(np.sin(Y) - Y), np.sin(Y.to_dense()) - Y.to_dense()) < 1e-6


def test_rank_is_near_the_best():
    Y = smooth(500, 400)
    needed = pb.LowRank.from_dense(np.exp(Y.to_dense()), rtol=1e-8).rank
    assert pb.cross(np.exp(Y), 1e-8).rank <= needed + 3


def test_unordered_complex_rows_and_operators(lib, rng):
    Y = pb.LowRank.from_factors(normal(rng, 700, 2, dtype=complex) / 9, smooth(300, 300).U[:, :2])
    L = pb.operators.Stencil([1, -1], [0, 1], 300)
    result = pb.cross(np.exp(lib.lowrank(Y)) @ L + lib.lowrank(Y), 1e-6)
    assert isinstance(result.U, lib.kind)
    assert distance(lib.get(result), np.exp(Y.to_dense()) @ L + Y.to_dense()) < 3e-6


@pytest.mark.parametrize("n", [40, 400])
def test_missing_the_tolerance_warns(rng, n):
    with pytest.warns(pb.RankWarning, match="not rtol=1e-06"):
        assert pb.cross(np.sin(pb.LowRank.from_dense(normal(rng, n, n))), max_rank=5).rank == 5


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float32, 1), (float, 1e-200), (float, 1e200), (float, 0)]
)
def test_precisions_and_scales(dtype, scale):
    Y = smooth(600, 450).astype(dtype)
    result = pb.cross(scale * np.tanh(Y))
    assert result.dtype == dtype
    assert distance(result, scale * np.tanh(Y.to_dense())) < (3e-4 if dtype is np.float32 else 3e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="rtol must be positive"):
        pb.cross(smooth(9, 9), rtol=0)
    with pytest.raises(ValueError, match="expr holds NaN"):
        pb.cross(np.log(smooth(400, 400)))
    with pytest.raises(pb.IntegrationError, match="NaN"):
        pb.solve(lambda t, Y: pb.cross(np.log(Y)), (0, 1), smooth(400, 400), dt=1, rank=5)
