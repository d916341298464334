"""Sampling against reading every entry, where there is most to miss."""

import numpy as np
import pytest

import portabug as pb
from features import LEAST_SIZES, OPERANDS, PROBLEMS, TERMS, Scene, entries_read, outer, smooth
from marks import seeds
from portabug._array.matrices import expression, value_of
from portabug._sampling.reading import Sampling
from portabug._sampling.sample import Accuracy


@pytest.mark.parametrize("seed", seeds(1, 5, 74))
@pytest.mark.parametrize("term", TERMS)
def test_term_is_within_its_accuracy_while_features_grow(term, seed):
    scene = Scene((list(TERMS).index(term), seed), (600, 900 if seed < 6 else 2000))
    rng, records, times = scene.rng, {}, (0, 1e-3, 0.5, 0.55, 1)
    operand, share = OPERANDS[rng.choice(list(OPERANDS))], rng.choice([1e-3, 1e-5, 1e-7, 1e-10, 0])
    peak, level = max(abs(operand(scene, t)).max() for t in times), 1 - 10 ** rng.uniform(-3, -0.7)
    for step, t in enumerate(times, 1):
        reading, Y = Sampling(records, step, "f"), (operand(scene, t) / peak).truncate()
        with np.errstate(all="ignore"):
            G = reading.during(lambda Y=Y: TERMS[term](Y, scene, level))
            norm = np.linalg.norm(dense := G.to_dense())
            sampled, error, _ = reading.sampled(value_of(G), Accuracy(share * norm))
            distance = np.linalg.norm(expression(sampled).to_dense() - dense)
        # A step may lose ten times what it allows sampling.
        assert distance <= 5 * max(share * norm, error, 1e-12 * norm)


def test_faint_spot_whose_witnesses_are_all_on_one_flank():
    test_term_is_within_its_accuracy_while_features_grow("schroedinger", 15)


def test_spike_that_was_faint_when_its_pivots_were_chosen():
    test_term_is_within_its_accuracy_while_features_grow("dense well", 7)


@pytest.mark.parametrize("term", [lambda Y: Y**5, np.sin])
def test_new_feature_behind_a_narrower_one_that_is_harmless(term):
    (n, m), records = (3000, 800), {}
    a, b = np.zeros((n, 2)), np.zeros((m, 2))
    a[1500, 0], b[400, 0], a[1501:1505, 1], b[401:405, 1] = 1e-11, 1, 1e-2, 1
    for step, Y in enumerate([smooth(n, m, 6), smooth(n, m, 6) + outer(a, b)], 1):
        G = term(Y.truncate())
        with np.errstate(all="ignore"):
            sampled = Sampling(records, step, "f").sampled(value_of(G), Accuracy(1e-6)).matrix
        assert not sampled.unfactored
        assert (expression(sampled) - G).norm() < 5e-6


@pytest.mark.parametrize("seed", seeds(0, 1, 39))
@pytest.mark.parametrize("problem", PROBLEMS)
def test_run_agrees_with_one_that_reads_every_entry(problem, seed):
    least = LEAST_SIZES.get(problem, 500)
    most = max(least + 100, 700 if seed < 2 else 1100)
    scene = Scene((list(PROBLEMS).index(problem), seed), (least, most))
    (f, y0), rtol = PROBLEMS[problem](scene), scene.rng.choice([1e-4, 1e-6, 1e-7])
    sampled, whole = (pb.solve(f, (0, 1), y0, rtol=rtol, sample=s).final for s in (True, False))
    assert (sampled - whole).norm() < rtol * whole.norm()


def test_hot_spot_in_a_ten_millionth_of_the_matrix():
    n, peak = 30_000, (21_011, 4_004)
    a, b = (np.exp(-(((np.arange(n) - k) / 5) ** 2)) for k in peak)
    y0 = outer(np.c_[np.full(n, -5.0), 4.7 * a], np.c_[np.ones(n), b])
    with entries_read() as sizes:
        Y = pb.solve(lambda t, Y: np.exp(Y), (0, 1), y0, rtol=1e-8).final
    assert Y[peak] == pytest.approx(-np.log(np.exp(0.3) - 1), abs=1e-3)
    assert not sizes


@pytest.mark.parametrize("depth", [0.5, 1e-3])
def test_one_negative_entry_under_a_root_is_found(depth):
    (n, m), a, b = (900, 800), np.zeros(900), np.zeros(800)
    a[611], b[77], start = 1, 1, 2 + smooth(n, m) / 4
    y0 = start - outer(a, b) * (start[611, 77] + depth)
    with pytest.raises(pb.IntegrationError, match="outside its domain"):
        pb.solve(lambda t, Y: np.sqrt(Y), (0, 1), y0, rtol=1e-8)


@pytest.mark.parametrize(
    "term", [lambda Y: np.maximum(Y, 0.3), lambda Y: pb.entrywise(np.sin, Y), lambda Y: Y % 0.3]
)
def test_what_nothing_vouches_for_is_read_whole(term):
    y0, options = smooth(500, 400), {"dt": 0.1, "rank": 4, "method": "heun"}
    sampled, whole = (
        pb.solve(lambda t, Y: term(Y), (0, 0.2), y0, sample=s, **options).final
        for s in (True, False)
    )
    assert (sampled - whole).norm() < 1e-14 * whole.norm()


def test_threshold_that_is_never_reached_costs_nothing():
    with entries_read() as sizes:
        Y = pb.solve(lambda t, Y: -np.clip(Y, -3, 3), (0, 1), y0 := smooth(900, 800)).final
    assert (Y - y0 / np.e).norm() < 1e-6 * Y.norm()
    assert not sizes


def test_sums_over_small_entries_keep_their_relative_accuracy():
    """Each line of the kernel has an entry near 1, but the weights pick those of 1e-20."""
    n, x = 1100, np.linspace(0, 1, 1100)
    weights, seen = np.exp(-200 * x), []

    def f(t, Y):
        seen.append(np.exp(-50 * (outer(x, np.ones(n)) - x) ** 2 + 0 * Y) @ weights)
        return -Y

    with entries_read() as sizes:
        next(pb.steps(f, (0, 1), smooth(n, n), dt=0.1, rank=3, method="euler"))
    assert seen[0] == pytest.approx(np.exp(-50 * (x[:, None] - x) ** 2) @ weights, rel=1e-10, abs=0)
    assert len(sizes) <= 1


def test_ratio_of_tiny_entries_is_not_taken_from_samples():
    n, x = 500, np.linspace(0, 1, 500)
    mean = pb.operators.Stencil([0.25, 0.5, 0.25], [-1, 0, 1], n, periodic=True)

    def f(t, Y):
        kernel = np.exp(-60 * (outer(x, np.ones(n)) - x) ** 2 + Y)
        return kernel / (mean @ kernel)

    options = {"dt": 0.1, "rtol": 1e-4, "method": "euler"}
    sampled, whole = (
        pb.solve(f, (0, 0.1), smooth(n, n), sample=s, **options) for s in (True, False)
    )
    assert (sampled.final - whole.final).norm() < 1e-5 * whole.final.norm()
