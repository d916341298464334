"""portabug's adapter for NumPy and SciPy, and the kernels that others run on NumPy chunks."""

from portabug_numpy._backend import NumPyBackend
from portabug_numpy._kernel import kernel_name
from portabug_numpy._operators import band_interior, sparse_product

__all__ = ["NumPyBackend", "band_interior", "kernel_name", "sparse_product"]
