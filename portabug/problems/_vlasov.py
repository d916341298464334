"""The Vlasov–Poisson equations in one space and one velocity dimension."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np

from portabug._array.matrices import LowRank
from portabug._foundations import checks
from portabug._foundations.types import Array, Small
from portabug.backend import methods_on_own_device
from portabug.operators import Diagonal, Fourier, Stencil, wrap
from portabug.problems._plasma import Plasma, named_start
from portabug.problems._vlasov_spectral import SpectralVlasovPoisson

_SPEED_LIMIT = 9.0
_WINDOW_EDGE = 7.0
_END_TIMES = {"two_stream": 50.0, "landau": 30.0}


def upwind_in_space(n: int, dx: float) -> tuple[Stencil, Stencil]:
    """D⁺ and D⁻ of second order on a periodic grid."""
    weights, offsets = np.array([-3, 4, -1]) / (2 * dx), np.arange(3)
    return Stencil(weights, offsets, n, True), Stencil(-weights, -offsets, n, True)


def upwind_in_velocity(n: int, dv: float) -> tuple[Stencil, Stencil, Small]:
    """The summation-by-parts pair D⁺ and D⁻ of Mattsson (2017), and the diagonal of its norm."""
    weights, offsets = np.array([-3, 4, -1]) / (2 * dv), np.arange(3)
    top = np.array([[-3, 5, -2, 0], [-0.2, -1, 1.6, -0.4]]) / dv
    bottom = np.array([[-1, 1], [-1, 1]]) / dv
    forward = Stencil(weights, offsets, n, top=top, bottom=bottom)
    backward = Stencil(-weights, -offsets, n, top=-np.flip(bottom), bottom=-np.flip(top))
    norm = np.full(n, dv)
    norm[[0, 1, -2, -1]] *= [0.25, 1.25, 1.25, 0.25]
    return forward, backward, norm


@methods_on_own_device("__init__")
class VlasovPoisson(Plasma):
    """∂f/∂t + v ∂f/∂x − E ∂f/∂v = 0 with ∂E/∂x = 1 − ∫ f dv. Rows are places, columns velocities.

    Besides `f`, `t_span` and `y0` it has the grids `x` and `v`, and `W`, the two columns to pass
    as `conserve` for mass and momentum. Its methods take a low-rank or a dense state.
    """

    def __init__(self, nx: int, nv: int, start: str) -> None:
        nx, nv = checks.integer("nx", nx, minimum=4), checks.integer("nv", nv, minimum=6)
        plasma = named_start(start)
        x, dx = np.linspace(0, 2 * np.pi / plasma.wave_number, nx, endpoint=False, retstep=True)
        v, dv = np.linspace(-_SPEED_LIMIT, _SPEED_LIMIT, nv, retstep=True)
        self.x, self.v, self._cell_volume = x, v, float(dx)
        self.y0 = LowRank.from_factors(1 + plasma.ripple(x), plasma.beams(v))
        self.t_span = (0.0, _END_TIMES[start])

        self._dx_plus, self._dx_minus = upwind_in_space(nx, float(dx))
        self._rightward, self._leftward = Diagonal(np.maximum(v, 0)), Diagonal(np.minimum(v, 0))
        dv_plus, dv_minus, quadrature = upwind_in_velocity(nv, float(dv))
        self.W = np.column_stack([quadrature, quadrature * v])
        # The window acts on the flux as well as the density; otherwise mass leaves through v = ±9.
        window = 1e-16 ** ((np.maximum(np.abs(v) - _WINDOW_EDGE, 0) / 2) ** 2)
        self._dv_plus, self._dv_minus = ((D @ Diagonal(window)).T for D in (dv_plus, dv_minus))
        self._density = wrap((quadrature * window)[:, None])

        k = plasma.wave_number * np.fft.fftfreq(nx, 1 / nx)
        self._poisson = Fourier(np.divide(1j, k, out=np.zeros(nx, complex), where=k != 0))

    def electric_field(self, Y: Any) -> Array:
        """E on the grid `x`, as a vector on the backend of Y.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        array of shape (nx,)

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau")
        >>> round(float(plasma.electric_field(plasma.y0).max()), 4)
        0.02
        """
        return self._poisson @ (Y @ self._density).sum(axis=1)

    def f(self, t: float, Y: Any) -> Any:
        """The right-hand side: four factored terms.

        Parameters
        ----------
        t : float
        Y : Expression or array

        Returns
        -------
        Expression or array

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau")
        >>> plasma.f(0, plasma.y0).shape
        (16, 32)
        """
        E = self.electric_field(Y)[:, None]
        streaming = self._dx_minus @ Y @ self._rightward + self._dx_plus @ Y @ self._leftward
        slowing, speeding = (E + abs(E)) / 2, (E - abs(E)) / 2
        return (Y @ self._dv_plus) * slowing + (Y @ self._dv_minus) * speeding - streaming

    def momentum(self, Y: Any) -> float:
        """∬ v f dx dv.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        float

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau")
        >>> abs(plasma.momentum(plasma.y0)) < 1e-12
        True
        """
        return self._moment(Y, 1)


@overload
def vlasov_poisson(
    nx: int = ..., nv: int = ..., start: str = ..., *, dimensions: Literal[1] = ...
) -> VlasovPoisson: ...
@overload
def vlasov_poisson(
    nx: int = ..., nv: int = ..., start: str = ..., *, dimensions: Literal[2, 3]
) -> SpectralVlasovPoisson: ...
def vlasov_poisson(
    nx: int = 128, nv: int = 128, start: str = "two_stream", *, dimensions: int = 1
) -> Plasma:
    """A plasma with the two-stream instability or with Landau damping.

    Parameters
    ----------
    nx, nv : int, default 128
        The points on each axis of space and of velocity.
    start : {"two_stream", "landau"}, default "two_stream"
    dimensions : {1, 2, 3}, default 1
        Those of space, and of velocity. With one, the scheme is the paper's upwind one, and the
        two starts run to t = 50 and 30. Fixed steps must then stay below about 1.6/nx and 0.6/nx.
        With more, the derivatives are spectral, and the starts run to t = 15 and 10.

    Returns
    -------
    VlasovPoisson or SpectralVlasovPoisson

    Examples
    --------
    >>> plasma = pb.problems.vlasov_poisson(8, 16, "landau", dimensions=2)
    >>> pb.solve(plasma.f, (0, 0.2), plasma.y0, dt=0.1, rank=5).final
    <LowRank 64×256, rank 5, float64, numpy>
    """
    dimensions = checks.one_of("dimensions", dimensions, (1, 2, 3))
    if dimensions == 1:
        return VlasovPoisson(nx, nv, start)
    return SpectralVlasovPoisson(nx, nv, start, dimensions)
