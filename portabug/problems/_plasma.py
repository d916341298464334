"""What the Vlasov–Poisson problems share: their starts and their diagnostics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from portabug._foundations.types import Array, Small
from portabug.backend import methods_on_own_device, owner


class Start(NamedTuple):
    """Two beams at ±`drift` along each axis, with a ripple in their density."""

    wave_number: float
    amplitude: float
    drift: float

    def ripple(self, x: Small) -> Small:
        ripple: Small = self.amplitude * np.cos(self.wave_number * x)
        return ripple

    def beams(self, v: Small) -> Small:
        pair = np.exp(-((v - self.drift) ** 2) / 2) + np.exp(-((v + self.drift) ** 2) / 2)
        beams: Small = pair / 2 / np.sqrt(2 * np.pi)
        return beams


_STARTS = {"two_stream": Start(0.2, 1e-3, 2.4), "landau": Start(0.5, 1e-2, 0.0)}


def named_start(name: str) -> Start:
    if name not in _STARTS:
        raise ValueError(f"unknown start {name!r}: choose from {', '.join(_STARTS)}")
    return _STARTS[name]


@methods_on_own_device("__init__")
class Plasma(ABC):
    #: The weights of the mass, and of each component of the momentum, as columns.
    W: Small
    _cell_volume: float

    @abstractmethod
    def electric_field(self, Y: Any) -> Array: ...

    def _moment(self, Y: Any, index: int) -> float:
        return float(self._cell_volume * (Y @ self.W[:, index : index + 1]).sum().real)

    def mass(self, Y: Any) -> float:
        """∬ f dx dv.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        float

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau")
        >>> round(plasma.mass(plasma.y0) / (4 * np.pi), 6)
        1.0
        """
        return self._moment(Y, 0)

    def field_energy(self, Y: Any) -> float:
        """½ ∫ |E|² dx.

        Parameters
        ----------
        Y : Expression or array

        Returns
        -------
        float

        Examples
        --------
        >>> plasma = pb.problems.vlasov_poisson(16, 32, "landau")
        >>> round(plasma.field_energy(plasma.y0), 5)
        0.00126
        """
        E = self.electric_field(Y)
        backend = owner(E)
        return float(self._cell_volume / 2 * backend.evaluate([backend.xp.sum(abs(E) ** 2)])[0][0])
