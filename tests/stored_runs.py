"""The runs whose unfinished checkpoints are in stores/. Each was interrupted after t = 1."""

import numpy as np

import portabug as pb

RATES = -np.linspace(0, 2, 12)
# Its singular values fall slowly enough that each share of the tolerance keeps another rank.
START = np.fft.fft(np.diag(0.2 ** np.arange(12))).real[:, ::-1] + np.diag(0.1 ** np.arange(12))
OPTIONS = {
    "tolerance": {"rtol": 1e-4},
    "step-and-tolerance": {"dt": 0.05, "rtol": 1e-4, "conserve": np.ones(12)},
    "doubling": {"rtol": 1e-4, "method": "rk4", "t_eval": [0, 0.5, 2]},
    "jumps": {"rtol": 1e-4, "jumps": [0.3], "max_step": np.inf, "first_step": 0.01},
}


def exact(t):
    return np.exp(t * RATES)[:, None] * START


def solve(name, path, watch, y0=START):
    """`watch(t)` is called before each evaluation of f."""

    def f(t, Y):
        watch(t)
        return RATES[:, None] * Y

    return pb.solve(f, (0, 2), y0, checkpoint=path, **OPTIONS[name])
