"""The test problems of the RK-BUG paper at any size, and its plasma in more dimensions."""

from portabug.problems._lattice import allen_cahn, dnls, lyapunov
from portabug.problems._vlasov import vlasov_poisson

__all__ = ["allen_cahn", "dnls", "lyapunov", "vlasov_poisson"]
