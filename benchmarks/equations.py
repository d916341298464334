"""steady_state against pyMOR's low-rank ADI solvers, at equal residual, and a run to rest.

The model is heat in a square of bilinear elements. Give the path of a file with E, A, B and C, such
as rail_5177.mat of the Oberwolfach collection, as an argument or in PORTABUG_RAIL, to use that.
"""

import os
import sys
import warnings
from functools import partial

import numpy as np
import scipy.io
import scipy.sparse
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

import portabug as pb
from measure import report, seconds, timed
from portabug.operators import inverse, wrap
from stiff_problems import Riccati


class Model:
    """A X E + E X A − E X B Bᵀ X E + Cᵀ C = 0. Without the term in B, it is Lyapunov's equation."""

    def __init__(self, path):
        data = scipy.io.loadmat(path) if path else vars(Riccati(72))
        self.E, self.A = (scipy.sparse.csc_matrix(data[name]) for name in "EA")
        self.B, self.C = (
            scipy.sparse.csr_array(data[name], dtype=float).toarray() for name in "BC"
        )
        self.end = 4500 if path else Riccati.end

    def problem(self, is_controlled):
        E_inverse, B = inverse(self.E), self.B
        M, observed = E_inverse @ wrap(self.A), E_inverse @ self.C.T
        Q = pb.LowRank.from_factors(observed, observed)
        if is_controlled:
            return lambda t, X: M @ X + X @ M.T - (X @ B) @ (B.T @ X) + Q, 0 * Q
        return lambda t, X: M @ X + X @ M.T + Q, 0 * Q

    def ours(self, is_controlled, rtol):
        X = pb.steady_state(*self.problem(is_controlled), rtol=rtol, structure="positive")
        return X.U * np.sqrt(np.diag(X.S))

    def pymor(self, is_controlled, tolerance):
        A, E, B, C = self.A, self.E, self.B, self.C
        with warnings.catch_warnings(action="ignore"):
            if is_controlled:
                equation = RiccatiEquation.from_matrices(A, E, B, C, trans=True)
                return equation.solve_lr(RADIRiccatiSolver(tolerance)).to_numpy()
            equation = LyapunovEquation.from_matrices(A, E, C.T)
            return equation.solve_lr(ADILyapunovSolver(tolerance)).to_numpy()

    def residual(self, is_controlled, Z):
        """Of X = Z Zᵀ, beside Cᵀ C."""
        R, k = np.linalg.qr(np.c_[self.A @ Z, self.E @ Z, self.C.T], mode="r"), Z.shape[1]
        AZ, EZ, C = np.split(R, [k, 2 * k], axis=1)
        gain = is_controlled * EZ @ (Z.T @ self.B)
        return np.linalg.norm(AZ @ EZ.T + EZ @ AZ.T + C @ C.T - gain @ gain.T) / np.linalg.norm(
            C.T @ C
        )


def race(model, is_controlled, rtol):
    ours = partial(model.ours, is_controlled, rtol)
    residual = model.residual(is_controlled, Z := ours())
    # The loosest tolerance at which pyMOR is as accurate.
    for tolerance in residual * 10 ** np.arange(2, -3, -0.5):
        theirs = partial(model.pymor, is_controlled, tolerance)
        if model.residual(is_controlled, W := theirs()) <= residual:
            break
    a, b = seconds(ours, theirs, budget=10)
    detail = f"{a:.2f} s and rank {Z.shape[1]}, against {b:.2f} s and {W.shape[1]} columns"
    label = f"{'Riccati' if is_controlled else 'Lyapunov'}, residual {residual:.0e}"
    report(f"{label}: time over pyMOR's", a / b, at_most=2, detail=detail)


def main():
    set_log_levels({"pymor": "ERROR"})
    model = Model(sys.argv[1] if sys.argv[1:] else os.environ.get("PORTABUG_RAIL"))
    for is_controlled in False, True:
        for rtol in 1e-6, 1e-10:
            race(model, is_controlled, rtol)
    f, y0 = model.problem(True)
    options = {"rtol": 1e-2, "structure": "positive", "method": pb.ImplicitBUG()}
    run, time = timed(lambda: pb.solve(f, (0, model.end), y0, **options))
    detail = f"{run.stats.steps} steps, rank {run.final.rank}"
    report(f"seconds of the Riccati run to t = {model.end:g}", time, detail=detail)


if __name__ == "__main__":
    main()
