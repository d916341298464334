"""How close the step is to the machine's limit, and how it changes with size and dtype."""

from functools import partial
from unittest import mock

import numpy as np

from baselines import Linear
from measure import peak_bytes, report, seconds
from portabug_numpy import _products


def flops(function):
    """The operations in the tall products of a call. A symmetric product counts half."""
    total, sweep = 0, _products.sweep

    def counted(blocks, coefficients, out, against):
        nonlocal total
        gram, Z = sweep(blocks, coefficients, out, against), blocks[0] if out is None else out
        entries = sum(small.size for small in (coefficients, gram) if small is not None)
        total += len(Z) * (2 * entries - any(X is Z for X in against) * Z.shape[1] ** 2)
        return gram

    with mock.patch.object(_products, "sweep", counted):
        function()
    return total


def main():
    square = np.random.default_rng(0).standard_normal((2000, 2000))
    rate = 2 * 2000**3 / seconds(lambda: square @ square)[0]
    for r in 16, 32:
        run = partial(Linear(65536, r).solve, 3)
        reached = flops(run) / seconds(run)[0]
        detail = f"{reached / 1e9:.0f} of {rate / 1e9:.0f} GFLOP/s"
        report(
            f"share of the large-product rate, n=65536, r={r}",
            reached / rate,
            at_least=0.6,
            detail=detail,
        )

    small, large = (partial(Linear(n, 16).solve, 2) for n in (50_000, 500_000))
    times = seconds(small, large)
    report("time at ten times n, from n=50000, r=16", times[1] / times[0], at_most=12)
    report("memory at ten times n", peak_bytes(large) / peak_bytes(small), at_most=12)

    dtypes = np.float64, np.float32, np.complex128
    plain, *others = seconds(*(partial(Linear(65536, 16, dtype).solve, 2) for dtype in dtypes))
    for dtype, time in zip(dtypes[1:], others, strict=True):
        report(f"time in {dtype.__name__} over float64, n=65536, r=16", time / plain)

    Y = Linear(4096, 8).y0
    x = np.array(Y.V[:, 0])
    tiles, whole = seconds(lambda: np.tanh(Y) @ x, lambda: np.tanh(Y.to_dense()) @ x)
    report("time of tanh(Y) @ x by tiles over dense, n=4096, r=8", tiles / whole)


if __name__ == "__main__":
    main()
