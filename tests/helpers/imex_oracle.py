"""Implicit–explicit Runge–Kutta on the full grid, with dense matrices."""

import numpy as np
import scipy.linalg
import scipy.optimize

ROOT = 2**0.5
G = 1 - 1 / ROOT
# The implicit rows, without the stage at the start, and the explicit rows.
SCHEMES = {
    1: ([[1]], [[1]]),
    2: ([[G], [1 - G, G]], [[G], [1 - 1 / (2 * G), 1 / (2 * G)]]),
}
SCHEMES[3] = (
    [*SCHEMES[2][0], [0.5, -G, G], [(2 + ROOT) / 6, (2 * ROOT - 3) / 3, (2 - ROOT) / 3, G]],
    [
        *SCHEMES[2][1],
        [(4 + ROOT) / 8, -(1 + ROOT) / 4, (2 + ROOT) / 8],
        [0, (2 + ROOT) / 6, ROOT / 6, (2 - ROOT) / 3],
    ],
)


def matrix_of(linear, shape):
    """The matrix of a linear function of an array, which acts on its entries in C order."""
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return np.array([np.asarray(linear(unit)).ravel() for unit in units]).T


def flow(linear, X, t):
    return (scipy.linalg.expm(t * matrix_of(linear, X.shape)) @ X.ravel()).reshape(X.shape)


def affine_solve(stiff):
    def solve(t, gamma, R):
        source = stiff(t, np.zeros(R.shape))
        L = matrix_of(lambda X: stiff(t, X) - source, R.shape)
        load = (R + gamma * source).ravel()
        return np.linalg.solve(np.eye(R.size) - gamma * L, load).reshape(R.shape)

    return solve


def imex(order, solve, rest, X, h, steps):
    """What `rest` does at the start of a step is implicit, and its change from there explicit."""
    for step in range(steps):
        t, stiff_slopes, slopes = step * h, [], [0]
        for implicit, explicit in zip(*SCHEMES[order], strict=True):
            pairs = zip([*explicit, *implicit[:-1]], slopes + stiff_slopes, strict=True)
            R = X + h * sum(weight * slope for weight, slope in pairs)
            time, gamma = t + sum(explicit) * h, implicit[-1] * h
            stage = solve(time, gamma, R + gamma * rest(time, X))
            stiff_slopes.append((stage - R) / gamma)
            slopes.append(rest(time, stage) - rest(time, X))
        X = stage
    return X


def newton_solve(stiff):
    """By SciPy's root finder, for a real and small state."""

    def solve(t, gamma, R):
        def residual(x):
            X = x.reshape(R.shape)
            return (X - gamma * stiff(t, X) - R).ravel()

        return scipy.optimize.root(residual, R.ravel(), tol=1e-13).x.reshape(R.shape)

    return solve
