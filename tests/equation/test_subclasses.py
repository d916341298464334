"""A subclass of `Semilinear` or `Split` is the function that its `__call__` computes."""

import numpy as np
import pytest
import scipy.linalg

import portabug as pb
from oracles import distance

A = 300 * (np.eye(8, k=1) + np.eye(8, k=-1) - 2 * np.eye(8))
X = np.outer(np.linspace(1, 2, 8), [1, -2, 3])


def subclass(base, call):
    arguments = (A, None, lambda t, Y: -Y) if base is pb.Semilinear else (heat, lambda t, Y: -Y)
    return type("Own", (base,), {"__call__": call} if call else {})(*arguments)


def heat(t, Y):
    return A @ Y


def with_growth(self, t, Y):
    return super(type(self), self).__call__(t, Y) + 3 * Y


def on_the_full_grid(self, t, Y):
    return super(type(self), self).__call__(t, Y.to_dense())


@pytest.mark.parametrize("base", [pb.Semilinear, pb.Split])
@pytest.mark.parametrize("method", [None, pb.ImplicitBUG(), pb.ExponentialBUG()])
@pytest.mark.parametrize(("call", "rate"), [(None, -1), (with_growth, 2)])
def test_what_the_call_adds_counts(base, method, call, rate):
    Y = pb.solve(subclass(base, call), (0, 0.05), X, rtol=1e-4, method=method).final
    assert distance(Y, scipy.linalg.expm((A + rate * np.eye(8)) / 20) @ X) < 1e-4


@pytest.mark.parametrize("base", [pb.Semilinear, pb.Split])
def test_stiff_terms_stay_exact_if_the_call_hides_them(base):
    f, method = subclass(base, on_the_full_grid), pb.ExponentialBUG(3)
    Y = pb.solve(f, (0, 0.05), X, dt=0.01, rank=3, method=method).final
    assert distance(Y, scipy.linalg.expm((A - np.eye(8)) / 20) @ X) < 1e-4


def test_own_method_reads_the_attributes_as_they_were_set():
    class Euler(pb.Method):
        order = 1

        def step(self, f, t, Y, h, truncate):
            return Y + h * (f.A @ Y + f.g)

    f = type("Own", (pb.Semilinear,), {})(A, None, X)
    Y = pb.solve(f, (0, 1e-3), X, dt=1, method=Euler()).final
    assert distance(Y, X + 1e-3 * (A @ X + X)) < 1e-6
