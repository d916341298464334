"""Linear operators that work on either side of `@`, on every backend."""

from portabug.operators._base import Operator
from portabug.operators._inverse import inverse
from portabug.operators._kronecker import kron
from portabug.operators._matrices import wrap
from portabug.operators._spectral import Diagonal, Fourier, Identity
from portabug.operators._stencil import Stencil

__all__ = ["Diagonal", "Fourier", "Identity", "Operator", "Stencil", "inverse", "kron", "wrap"]
