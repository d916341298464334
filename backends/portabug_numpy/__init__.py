"""portabug's adapter for NumPy and SciPy, and the kernels that others run on NumPy chunks."""

from portabug_numpy._backend import NumPyBackend
from portabug_numpy._kernels import band_interior, sparse_product

__all__ = ["NumPyBackend", "band_interior", "sparse_product"]
