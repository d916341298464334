"""Linear operators that work on either side of `@`, on every backend."""

from portabug.operators._base import Operator
from portabug.operators._matrices import wrap
from portabug.operators._spectral import Diagonal, Fourier
from portabug.operators._stencil import Stencil

__all__ = ["Diagonal", "Fourier", "Operator", "Stencil", "wrap"]
