"""The Vlasov–Poisson equations in two or three space and as many velocity dimensions."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from portabug._array.matrices import LowRank
from portabug._foundations import checks
from portabug._foundations.types import Array, Small
from portabug.backend import methods_on_own_device, owner
from portabug.operators import Diagonal, Fourier, Identity, Operator, kron, wrap
from portabug.problems._plasma import Plasma, named_start

# The velocity grid reaches this many thermal speeds beyond the beams.
_THERMAL_SPEEDS = 6.6
_END_TIMES = {"two_stream": 15.0, "landau": 10.0}


def _wave_numbers(n: int, spacing: float) -> Small:
    k = 2 * np.pi * np.fft.fftfreq(n, spacing)
    if n % 2 == 0:
        k[n // 2] = 0  # The Nyquist mode has no real derivative.
    return k


def _velocity_derivative(v: Small) -> Small:
    """The spectral derivative D, corrected so that Σ v D f = −Σ f holds for every f.

    That identity conserves momentum. For an f that the grid resolves, the correction vanishes.
    """
    D = Fourier(1j * _wave_numbers(len(v), v[1] - v[0])).to_dense()
    drift = v * np.exp(-(v**2) / 2)  # It carries momentum, and no mass.
    corrected: Small = D - np.outer(drift / (v @ drift), 1 + v @ D)
    return corrected


@methods_on_own_device("__init__")
class SpectralVlasovPoisson(Plasma):
    """∂f/∂t + v·∇ₓf − E·∇ᵥf = 0 with div E = 1 − ∫ f dv, in 2D2V or 3D3V.

    Rows are places and columns velocities, each a grid flattened in C order. `x` and `v` hold the
    points of one axis. `W` has the columns to pass as `conserve`: mass, and each component of the
    momentum. The methods take a low-rank or a dense state.
    """

    def __init__(self, nx: int, nv: int, start: str, dimensions: int) -> None:
        nx, nv = checks.integer("nx", nx, minimum=4), checks.integer("nv", nv, minimum=6)
        plasma, axes = named_start(start), range(dimensions)
        dx, dv = 2 * np.pi / plasma.wave_number / nx, 2 * (plasma.drift + _THERMAL_SPEEDS) / nv
        self.x, self.v = dx * np.arange(nx), dv * (np.arange(nv) - (nv - 1) / 2)
        self.t_span, self._cell_volume = (0.0, _END_TIMES[start]), dx**dimensions

        def on_each_axis(values: Small) -> list[Small]:
            return list(np.meshgrid(*[values] * dimensions, indexing="ij"))

        def along(axis: int, operator: Any) -> Operator:
            return kron(*(operator if i == axis else Identity(operator.shape[0]) for i in axes))

        density = 1 + np.sum(on_each_axis(plasma.ripple(self.x)), axis=0)
        beams = reduce(np.kron, [plasma.beams(self.v)] * dimensions)
        self.y0 = LowRank.from_factors(density.ravel(), beams)
        speeds = [speed.ravel() for speed in on_each_axis(self.v)]
        self.W = dv**dimensions * np.column_stack([np.ones(len(beams)), *speeds])
        self._density = wrap(self.W[:, :1])

        k = _wave_numbers(nx, dx)
        self._streaming = [(along(i, Fourier(1j * k)), Diagonal(speeds[i])) for i in axes]
        self._velocity_derivatives = [along(i, _velocity_derivative(self.v).T) for i in axes]
        squares = np.sum(on_each_axis(k**2), axis=0)
        squares[squares == 0] = 1
        self._poisson = [Fourier(1j * component / squares) for component in on_each_axis(k)]

    def _field_columns(self, Y: Any) -> list[Array]:
        density = (Y @ self._density).sum(axis=1)[:, None]
        return [component @ density for component in self._poisson]

    def electric_field(self, Y: Any) -> Array:
        """E at each place, with a column for each component, on the backend of Y.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        array of shape (places, dimensions)

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau", dimensions=2)
        >>> plasma.electric_field(plasma.y0).shape
        (256, 2)
        """
        backend = owner((columns := self._field_columns(Y))[0])
        return backend.offer(backend.join(columns))

    def f(self, t: float, Y: Any) -> Any:
        """The right-hand side: two factored terms for each dimension.

        Parameters
        ----------
        t : float
        Y : Expression or array

        Returns
        -------
        Expression or array

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau", dimensions=2)
        >>> plasma.f(0, plasma.y0).shape
        (256, 1024)
        """
        terms = zip(
            self._field_columns(Y), self._velocity_derivatives, self._streaming, strict=True
        )
        return sum((Y @ Dv) * E - Dx @ Y @ speed for E, Dv, (Dx, speed) in terms)

    def momentum(self, Y: Any) -> Small:
        """∬ v f dx dv, as a NumPy vector.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        ndarray of shape (dimensions,)

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau", dimensions=2)
        >>> np.allclose(plasma.momentum(plasma.y0), [0, 0])
        True
        """
        return np.array([self._moment(Y, i) for i in range(1, self.W.shape[1])])
