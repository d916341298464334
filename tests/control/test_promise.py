"""What a tolerance promises, for every method, on random problems with closed forms."""

import warnings

import numpy as np
import pytest

import portabug as pb
from families import FAMILIES
from marks import seeds
from oracles import distance, needed_rank

METHODS = [
    None, "euler", "midpoint", "heun", "ssp33", "heun3", "rk4", "bs3", "dopri5", "tsit5",
    *map(pb.ExponentialBUG, (1, 2, 3)), pb.PRK("heun"), pb.PRK("rk4"), pb.MidpointBUG(),
    pb.ParallelBUG(), pb.ProjectorSplitting(1), pb.ProjectorSplitting(2), pb.ImplicitBUG(),
]  # fmt: skip
TIGHTEST = {None: -8, "dopri5": -8, "tsit5": -8, "rk4": -7, "bs3": -5}


def outcome(family, method, seed):
    """The final error in tolerances, the largest rank, and the rank that is needed."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), METHODS.index(method)])
    rtol = 10 ** rng.uniform(TIGHTEST.get(method, -3.5), -2.5)
    unit = rng.choice([-1, 1]) * 10.0 ** rng.choice([0, rng.uniform(-9, 9)])
    # A switch is no better defined than the floats near it.
    start = unit * rng.choice([0, rng.uniform(-1, 1) * rtol * 1e13])
    f, t_span, exact = family(rng).in_time(start, unit)
    states = [exact(t) for t in np.linspace(*t_span, 9)]
    needed = max(needed_rank(X, rtol / 10) for X in states)
    rank = int(1.5 * needed + 3) if isinstance(method, pb.ProjectorSplitting) else None
    with warnings.catch_warnings():
        if rank:  # The warning adds up losses as if none cancelled, so it can come without need.
            warnings.simplefilter("ignore", pb.RankWarning)
        solution = pb.solve(f, t_span, states[0], rtol=rtol, method=method, rank=rank)
    return distance(solution.final, states[-1]) / rtol, solution.stats.ranks.max(), needed


def marked(method):
    has_substeps = isinstance(method, pb.ParallelBUG | pb.ProjectorSplitting)
    return pytest.param(method, marks=pytest.mark.slow if has_substeps else pytest.mark.long)


@pytest.mark.parametrize("seed", seeds(1, slow=8))
@pytest.mark.parametrize("method", [None, *map(marked, METHODS[1:])], ids=repr)
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_error_and_rank(family, method, seed):
    error, rank, needed = outcome(family, method, seed)
    assert error <= 10
    assert rank <= 1.5 * needed + 3
