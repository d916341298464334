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


_STATE = np.cos(np.arange(12.0))
SYSTEM = {
    "X": pb.LowRank.from_dense(START),
    "P": pb.LowRank.from_factors(_STATE, _STATE),
    "v": np.ones(12),
    "c": 1.0,
}


def coupled(t, y):
    turning = 1j * y["c"] * (RATES[:, None] * y["P"] - y["P"] * RATES)
    return {"X": RATES[:, None] * y["X"], "P": turning, "v": y["c"] * y["v"], "c": -y["c"]}


def exact_system(t):
    integral = -np.expm1(-t)
    state = np.exp(1j * integral * RATES) * _STATE
    return exact(t), np.outer(state, state.conj()), np.full(12, np.exp(integral)), np.exp(-t)


def solve_system(path, watch):
    def f(t, y):
        watch(t)
        return coupled(t, y)

    return pb.solve(f, (0, 2), SYSTEM, rtol=1e-4, structure={"P": "density"}, checkpoint=path)


# Large enough to be sampled. These runs were interrupted after t = 0.5.
WAVE = pb.LowRank.from_factors(np.cos(np.linspace(0, 3, 400)), np.linspace(0.2, 1, 350))
TERMS = {"nonlinear": np.sin, "cross": lambda Y: pb.cross(np.sin(Y), 1e-4)}


def solve_nonlinear(name, path, watch):
    def f(t, Y):
        watch(t)
        return TERMS[name](Y)

    return pb.solve(f, (0, 1), WAVE, rtol=1e-3, checkpoint=path)


def halved(t, y):
    return y["c"] - 0.5


def solve_with_events(path, watch, end=2):
    """Its checkpoint has been extended from an end of 0.8, and holds an event."""

    def f(t, y):
        watch(t)
        return {"X": RATES[:, None] * y["X"], "c": -y["c"]}

    y0, options = {"X": SYSTEM["X"], "c": 1.0}, {"events": halved, "dense_output": True}
    return pb.solve(f, (0, end), y0, rtol=1e-3, max_step=0.5, checkpoint=path, **options)
