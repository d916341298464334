"""Stiff problems for ImplicitBUG, each with a solution that does not use the library."""

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import portabug as pb
from portabug.operators import inverse, wrap


def tridiagonal(below, diagonal, above):
    return scipy.sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], format="csr")


class Diffusion:
    """u' = ∇·(K ∇u) on the unit square, for a full 2×2 tensor K(x, y) and zero boundary values."""

    end = 0.02

    def __init__(self, n):
        x, faces = np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)

        def second(a):
            return (n + 1) ** 2 * tridiagonal(a[1:-1], -a[:-1] - a[1:], a[1:-1])

        def times(a):
            return scipy.sparse.diags_array(a, format="csr")

        D = (n + 1) / 2 * tridiagonal(-np.ones(n - 1), np.zeros(n), np.ones(n - 1))
        P, Q = times(0.4 * np.sin(np.pi * x)), times(0.5 + 0.3 * np.cos(2 * x))
        self.pairs = [
            (second(1 + 0.5 * np.sin(2 * np.pi * faces)), times(1 + 0.5 * x)),
            (times(1 + 0.5 * np.cos(3 * x)), second(0.3 + 0.2 * faces**2)),
            (D @ P, Q @ D),
            (P @ D, D @ Q),
        ]
        self._operators = [(wrap(A), wrap(B).T) for A, B in self.pairs]
        bumps = np.sin(np.pi * x)[:, None] * np.exp(-40 * (x[:, None] - [0.35, 0.6]) ** 2)
        self.y0 = pb.LowRank.from_factors(bumps, bumps[:, ::-1] * [1, 0.5])

    def f(self, t, Y):
        return sum(A @ Y @ B for A, B in self._operators)

    def matrix(self):
        return sum(scipy.sparse.kron(A, B, format="csc") for A, B in self.pairs)

    def on_full_grid(self, steps):
        """The scheme of ImplicitBUG(2), with one sparse LU in its fastest settings."""
        gamma, L, y = 1 - 0.5**0.5, self.matrix(), self.y0.to_dense().ravel()
        shifted = scipy.sparse.eye_array(len(y), format="csc") - gamma * self.end / steps * L
        tuning = {"relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}
        solve = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0, **tuning).solve
        for _ in range(steps):
            y = solve(y + (1 - gamma) / gamma * (solve(y) - y))
        return y.reshape(self.y0.shape)


class Radiation:
    """ε u' + μ ∂u/∂x = σ(x) (⟨u⟩ − u)/ε in a periodic slab, from an isotropic start."""

    end = 0.1

    def __init__(self, epsilon, n=256, m=32):
        x, (self.mu, weights) = np.arange(n) / n, np.polynomial.legendre.leggauss(m)
        self.epsilon, self.weights = epsilon, weights / 2
        self.sigma = 1 + 0.9 * np.sin(2 * np.pi * x) ** 2 + 0.5 * np.cos(2 * np.pi * x)
        self.D = pb.operators.Stencil([-n / 2, n / 2], [-1, 1], n, periodic=True)
        self.density = 1 + np.exp(-60 * (x - 0.4) ** 2)
        self.y0 = pb.LowRank.from_factors(self.density, np.ones(m))

    def f(self, t, Y):
        collisions = self.sigma[:, None] * ((Y @ self.weights[:, None]) - Y)
        return collisions / self.epsilon**2 - (self.D @ Y) * self.mu / self.epsilon

    def limit(self):
        """The density of the diffusion equation, which is off by O(ε²)."""
        D = self.D.to_dense()
        return scipy.linalg.expm(self.end * D @ (D / (3 * self.sigma[:, None]))) @ self.density

    def exact(self):
        """Radau's method on the full grid, or the limit and its flux where roundoff stalls that."""
        D, (n, m), eps = scipy.sparse.csr_array(self.D.to_dense()), self.y0.shape, self.epsilon
        if eps < 1e-3:
            density = self.limit()
            return density[:, None] - eps * np.outer(D @ density / self.sigma, self.mu)
        collisions = np.outer(np.ones(m), self.weights) - np.eye(m)
        L = scipy.sparse.kron(scipy.sparse.diags_array(self.sigma), collisions) / eps**2
        L = (L - scipy.sparse.kron(D, np.diag(self.mu)) / eps).tocsc()
        y = self.y0.to_dense().ravel()
        tight = {"rtol": 1e-7, "atol": 1e-7, "t_eval": [self.end]}
        run = scipy.integrate.solve_ivp(
            lambda t, y: L @ y, (0, self.end), y, "Radau", jac=L, **tight
        )
        return run.y.reshape(n, m)


class BGK:
    """u' + v ∂u/∂x = ν (M[u] − u), where M[u] is the Maxwellian with the moments of u."""

    end = 0.1

    def __init__(self, rate, n=128, m=96):
        x, self.v, self.rate = np.arange(n) / n, np.linspace(-10, 10, m), rate
        self.W = (self.v[1] - self.v[0]) * self.v[:, None] ** [0, 1, 2]
        k = np.fft.fftfreq(n, 1 / n) * (np.arange(n) != n / 2)
        self.D = pb.operators.Fourier(2j * np.pi * k)
        rho, u, T = 1 + 0.2 * np.sin(2 * np.pi * x), 0.2 * np.cos(2 * np.pi * x), 1 + 0 * x
        self.start = np.stack([rho, rho * u, rho * (u**2 + T)], axis=1)
        self.y0 = self.maxwellian(self.start)
        self.f = pb.Split(self.collisions, self.transport, solve=self.relaxed)

    def maxwellian(self, moments):
        rho, momentum, energy = moments.T[:, :, None]
        u = momentum / rho
        T = energy / rho - u**2
        return rho / np.sqrt(2 * np.pi * T) * np.exp(-((self.v - u) ** 2) / (2 * T))

    def transport(self, t, Y):
        return -(self.D @ Y) * self.v

    def collisions(self, t, Y):
        return self.rate * (self.maxwellian(np.asarray(Y @ self.W)) - Y)

    def relaxed(self, t, gamma, R):
        share = 1 / (1 + gamma * self.rate)
        return share * R + (1 - share) * self.maxwellian(np.asarray(R @ self.W))

    def _integrated(self, f, y0):
        def flat(t, y):
            return f(t, y.reshape(y0.shape)).ravel()

        span, tight = (0, self.end), {"rtol": 1e-9, "atol": 1e-10, "t_eval": [self.end]}
        return scipy.integrate.solve_ivp(flat, span, y0.ravel(), **tight).y.reshape(y0.shape)

    def limit(self):
        """The moments from Euler's equations."""

        def euler(t, moments):
            rho, momentum, energy = moments.T
            heat = momentum / rho * (3 * energy - 2 * momentum**2 / rho)
            return -(self.D @ np.stack([momentum, energy, heat], axis=1))

        return self._integrated(euler, self.start)

    def exact(self):
        """An explicit method on the full grid. Above ν = 1e5, the limit is close enough."""
        if self.rate > 1e5:
            return self.maxwellian(self.limit())
        return self._integrated(self.f, self.y0)


class Riccati:
    """E X' E = A X E + E X A − E X B Bᵀ X E + Cᵀ C, for heat in a square of bilinear elements."""

    end = 0.5

    def __init__(self, side):
        h, ones = 1 / (side + 1), np.ones(side)
        mass = h / 6 * tridiagonal(ones[1:], 4 * ones, ones[1:])
        stiffness = tridiagonal(ones[1:], -2 * ones, ones[1:]) / h
        self.E = scipy.sparse.kron(mass, mass, format="csr")
        self.A = 0.1 * (scipy.sparse.kron(mass, stiffness) + scipy.sparse.kron(stiffness, mass))
        x = h * np.arange(1, side + 1)

        def patch(a, b):
            return self.E @ np.kron(np.exp(-50 * (x - a) ** 2), np.exp(-50 * (x - b) ** 2))

        self.B = 40 * np.stack([patch(0.3, 0.3), patch(0.7, 0.4)], axis=1)
        self.C = 40 * np.stack([patch(0.5, 0.6), patch(0.3, 0.5)])
        self.y0 = pb.LowRank.from_factors(np.zeros(side**2), np.zeros(side**2))

    def right_hand_side(self):
        """This factorises E, so it belongs to the time of a run."""
        E_inverse, B = inverse(self.E), self.B
        M, observed = E_inverse @ wrap(self.A), E_inverse @ self.C.T
        source = pb.LowRank.from_factors(observed, observed)
        return lambda t, X: M @ X + X @ M.T - (X @ B) @ (B.T @ X) + source

    def exact(self, steps=100):
        """A dense exponential method of order 2 in the eigenbasis, extrapolated once."""
        rates, Q = scipy.linalg.eigh(self.A.toarray(), self.E.toarray())
        B, C, rates = Q.T @ self.B, self.C @ Q, rates[:, None] + rates

        def integrated(count):
            h, X, source = self.end / count, 0 * rates, C.T @ C
            z = h * rates
            decay, first, second = np.exp(z), h * np.expm1(z) / z, h * (np.expm1(z) - z) / z**2
            for _ in range(count):
                G = source - (X @ B) @ (X @ B).T
                X = decay * X + first * G
                X += second * (source - (X @ B) @ (X @ B).T - G)
            return X

        return Q @ ((4 * integrated(2 * steps) - integrated(steps)) / 3) @ Q.T
