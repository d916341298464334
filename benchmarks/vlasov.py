"""A step of Vlasov–Poisson, against the same scheme on the full grid."""

import numpy as np
import scipy.sparse

import portabug as pb
from baselines import dense_rk4
from measure import report, seconds
from portabug.problems._vlasov import upwind_in_space, upwind_in_velocity


def full_grid_function(problem):
    """Tuned for dense arrays: each upwind operator acts only on the half where it is needed."""
    x, v = problem.x, problem.v
    half, window = len(v) // 2, 1e-16 ** ((np.maximum(abs(v) - 7, 0) / 2) ** 2)
    dx_plus, dx_minus = (D._explicit() for D in upwind_in_space(len(x), x[1] - x[0]))
    dv_plus, dv_minus = (
        D._explicit() @ scipy.sparse.diags_array(window)
        for D in upwind_in_velocity(len(v), v[1] - v[0])[:2]
    )

    def f(t, X):
        E, F = problem.electric_field(X), np.hstack([dx_plus @ X[:, :half], dx_minus @ X[:, half:]])
        F *= -v
        for D, rows in (dv_plus, E > 0), (dv_minus, E < 0):
            F[rows] += E[rows, None] * (X[rows] @ D.T)
        return F

    return f


def main(n=4096, r=16, steps=10):
    problem, h = pb.problems.vlasov_poisson(n, n), 1 / n
    Y = pb.solve(problem.f, (0, 20 * h), problem.y0, dt=h, rank=r).final
    f, X = full_grid_function(problem), Y.to_dense()
    ours, dense = seconds(
        lambda: pb.solve(problem.f, (0, steps * h), Y, dt=h, rank=r), lambda: dense_rk4(f, X, h)
    )
    detail = f"{ours / steps * 1e3:.3g} against {dense * 1e3:.4g} ms an RK4 step"
    report(
        f"Vlasov–Poisson speed-up, {n}×{n}, r={r}", dense * steps / ours, at_least=20, detail=detail
    )
    difference = pb.solve(problem.f, (0, h), Y, dt=h, rank=r).final - dense_rk4(f, X, h)
    report("  distance between the two results", difference.norm() / Y.norm(), at_most=1e-10)


if __name__ == "__main__":
    main()
