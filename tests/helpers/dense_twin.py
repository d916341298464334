"""Running the same code on a dense array and on a `LowRank`, on either side of the dense limit."""

from contextlib import contextmanager

import numpy as np
import pytest

import portabug as pb
from portabug._algebra import lazy_sum, terms
from portabug.backend import Backend, host, owner

FORMS = ["dense", "tiles", "factored"]


@contextmanager
def in_form(form):
    """Makes a small matrix take the paths of a large one, with its products factored or not."""
    with pytest.MonkeyPatch.context() as patch:
        if form != "dense":
            patch.setattr(terms, "DENSE_ENTRIES", 0)
            patch.setattr(lazy_sum, "_FACTORED_SHARE", 100 * (form == "factored"))
            for backend in type(host()), Backend:
                patch.setattr(backend, "tile_entries", 150)
        yield


def on_host(value):
    value = value.to_dense() if isinstance(value, pb.Expression) else value
    return np.asarray(value if np.isscalar(value) else owner(value).to_numpy(value))


def assert_same(ours, dense, tolerance=1e-10):
    if isinstance(dense, list | tuple):
        assert len(ours) == len(dense)
        for pair in zip(ours, dense, strict=True):
            assert_same(*pair, tolerance)
        return
    got, dense = on_host(ours), np.asarray(dense)
    assert got.shape == dense.shape
    # Integers may be held as floats.
    assert got.dtype.kind in (dense.dtype.kind, "f" if dense.dtype.kind == "i" else None)
    finite = np.isfinite(dense)
    scale = tolerance * max(1.0, np.abs(dense[finite]).max(initial=0))
    np.testing.assert_allclose(1.0 * got[finite], 1.0 * dense[finite], rtol=0, atol=scale)
    assert not np.isfinite(got[~finite]).any()
    if isinstance(ours, pb.Expression) and finite.all():  # A step sees only these products.
        for k, (matrix, expected) in enumerate([(ours, dense), (ours.T, dense.T)]):
            x = np.cos(np.arange(dense.shape[1 - k]))
            product = on_host(matrix @ x[:, None])[:, 0]
            np.testing.assert_allclose(
                product, np.asarray(expected) @ x, rtol=0, atol=scale * len(x)
            )
