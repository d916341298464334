"""What `structure` saves: one basis against two, and a spin chain against QuTiP's `mesolve`."""

import itertools
from functools import partial

import numpy as np
import qutip
import scipy.sparse

import portabug as pb
from measure import peak_bytes, report, seconds, timed


def one_basis(dtype, n=32768, r=16, steps=20):
    """The linear problem of `step`, made Hermitian. If complex, L is also a Hamiltonian."""
    rng, is_complex = np.random.default_rng(0), np.dtype(dtype).kind == "c"

    def orthonormal(k):
        real, imaginary = rng.standard_normal((2, n, k))
        return np.linalg.qr(real + 1j * imaginary if is_complex else real)[0]

    L = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    L, U, C = pb.operators.wrap((1 + 1j) * L if is_complex else L), orthonormal(r), orthonormal(4)
    y0, source = pb.LowRank(U, np.logspace(0, -12, r), U), pb.LowRank.from_factors(C, C)

    def run(structure=None):
        options = {"dt": 0.01, "rank": r, "structure": structure}
        return pb.solve(lambda t, Y: L @ Y + Y @ L.H + source, (0, steps * 0.01), y0, **options)

    positive, name = partial(run, "positive"), np.dtype(dtype).name
    two, one = seconds(run, positive, budget=40)
    gap = (run().final - positive().final).norm()
    detail = f"{one:.2f} s against {two:.2f} s; the results differ by {gap:.0e}"
    report(f"{name}: speed with a structure over without", two / one, at_least=1.7, detail=detail)
    report(f"{name}: memory", peak_bytes(positive) / peak_bytes(run), at_most=0.6)


class SpinChain:
    """H = Σ ZᵢZᵢ₊₁ + ½ Σ Xᵢ, and each spin decays at the rate 0.01. All start down."""

    end = 2.0

    def __init__(self, spins):
        def at(i, matrix):
            before, after = (scipy.sparse.eye_array(2**k) for k in (i, spins - 1 - i))
            return scipy.sparse.kron(scipy.sparse.kron(before, matrix), after, format="csr")

        X, Z, lowering = ([at(i, np.array(matrix)) for i in range(spins)] for matrix in PAULI)
        self.H = sum(a @ b for a, b in itertools.pairwise(Z)) + sum(X) / 2
        self.jumps, self.start = [0.1 * L for L in lowering], np.eye(2**spins, 1, 1 - 2**spins) + 0j
        for matrix in self.H, *self.jumps:
            matrix.eliminate_zeros()

    def ours(self, rtol):
        drift = pb.operators.wrap(-1j * self.H - sum(L.T @ L for L in self.jumps) / 2)
        jumps = list(map(pb.operators.wrap, self.jumps))

        def f(t, rho):
            return sum((L @ rho @ L.H for L in jumps), drift @ rho + rho @ drift.H)

        y0 = pb.LowRank.from_factors(self.start, self.start)
        return pb.solve(f, (0, self.end), y0, rtol=rtol, structure="density").final

    def mesolve(self, **options):
        H, *jumps = (qutip.Qobj(scipy.sparse.csr_matrix(A)) for A in (self.H, *self.jumps))
        rho = qutip.Qobj(self.start @ self.start.T)
        options |= {"nsteps": 10**6, "store_states": False, "store_final_state": True}
        return qutip.mesolve(H, rho, [0, self.end], jumps, options=options).final_state.full()


PAULI = [[0, 1.0], [1, 0]], [[1.0, 0], [0, -1]], [[0, 0], [1.0, 0]]
SETTINGS = [
    {"method": method, "matrix_form": matrix_form}
    for method in ("adams", "tsit5", "vern7")
    for matrix_form in (False, True)
]


def at_equal_error(chain, exact, error, setting, loosest=1e-2):
    """The time of `mesolve` at the loosest tolerance, in half decades, that errs no more."""
    for rtol in loosest * 10 ** -np.arange(0, 8, 0.5):
        X, time = timed(partial(chain.mesolve, rtol=rtol, atol=rtol / len(exact), **setting))
        if np.linalg.norm(X - exact) <= error:
            return time, rtol
    raise RuntimeError(f"mesolve has not reached the error {error:.1e}")


def against_qutip():
    """Each setting of `mesolve` is tried up to eight spins. Beyond, the fastest and the default."""
    found = {}
    for spins, rtol in [(k, 5e-4) for k in (6, 7, 8, 9, 10)] + [(10, 5e-5)]:
        chain = SpinChain(spins)
        exact = chain.mesolve(method="vern7", matrix_form=True, rtol=1e-8, atol=1e-11)
        rho, (ours,) = chain.ours(rtol), seconds(partial(chain.ours, rtol))
        error = np.linalg.norm(rho.to_dense() - exact)
        tried = range(len(SETTINGS)) if spins <= 8 else {0, min(found, key=found.get)}
        found = {
            i: at_equal_error(chain, exact, error, SETTINGS[i], 3 * found.get(i, (0, 3e-3))[1])
            for i in tried
        }
        best, label = min(found, key=found.get), f"{spins} spins, error {error:.1e}: speed over"
        detail = f"{ours:.2f} s at rank {rho.rank} against {found[best][0]:.2f} s, {SETTINGS[best]}"
        target = 10 if spins == 10 else None
        report(f"{label} the best mesolve", found[best][0] / ours, at_least=target, detail=detail)
        report(f"{label} its default method", found[0][0] / ours, at_least=target)

    # A tight reference would take too long here, so the two results are compared.
    chain, tolerance = SpinChain(12), found[best][1]
    rho, ours = timed(partial(chain.ours, 5e-4))
    X, theirs = timed(
        partial(chain.mesolve, rtol=tolerance, atol=tolerance / 4096, **SETTINGS[best])
    )
    gap = np.linalg.norm(rho.to_dense() - X)
    detail = f"{ours:.1f} s at rank {rho.rank} against {theirs:.0f} s; they differ by {gap:.1e}"
    report("12 spins: speed over the best mesolve", theirs / ours, detail=detail)


if __name__ == "__main__":
    one_basis(np.float64)
    one_basis(np.complex128)
    against_qutip()
