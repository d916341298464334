import numpy as np
import pytest

from oracles import normal, random_lowrank
from portabug._array.matrices import term_of, value_of
from portabug._kinds.matrix.hermitian_sums import sampled, with_shared_factors
from portabug._kinds.matrix.kind import MatrixKind
from portabug._kinds.matrix.probe import DIRECTIONS


@pytest.mark.parametrize("by_terms", [False, True])
@pytest.mark.parametrize("is_shared", [False, True])
def test_sketch_of_a_slope_is_its_product_with_the_directions(rng, by_terms, is_shared):
    Y, A, D = random_lowrank(rng, 9, 9, 2, complex), normal(rng, 9, 9, dtype=complex), np.eye(9)
    kind, F = MatrixKind.of("y0", Y)[0], A @ Y + (A @ Y).H + D
    X, Z, slope = kind.probe.left_directions, kind.probe.right_directions, value_of(F)
    if is_shared:
        slope = with_shared_factors(slope, sampled(slope, Z), term_of(Y).left)
    found = kind.sketch(slope, by_terms)
    assert len(found) == (3 if by_terms else 1)
    assert np.allclose(found.sum(axis=0), X.T @ F.to_dense() @ Z / DIRECTIONS)
