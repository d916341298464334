"""What the adapter needs of `cupyx.scipy.sparse` and its `linalg`."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cupy_stand_in import machine
from cupy_stand_in.arrays import computed

#: The entries of each pair of triangular factors.
fills = []


class csr_matrix:
    def __init__(self, matrix):
        assert scipy.sparse.isspmatrix_csr(matrix)
        assert matrix.has_canonical_format
        assert matrix.dtype.char in "fdFD"
        machine.upload(matrix.nnz)
        self.host, self.device = matrix, machine.Device()

    def __matmul__(self, X):
        assert X.device == self.device
        if not X.flags.f_contiguous:
            machine.launch(X.values, X.values)
        for work in machine.counts:
            work.traffic += self.host.data.nbytes + 4 * (self.host.nnz + self.host.shape[0])
        return computed(lambda values: np.asfortranarray(self.host @ values), (X,), {})

    def tocsc(self):
        return self


class splu:
    def __init__(self, A, permc_spec=None, diag_pivot_thresh=None, relax=None, options=None):
        self._dtype = A.host.dtype
        self._factors = scipy.sparse.linalg.splu(
            A.host.tocsc(), permc_spec, diag_pivot_thresh, relax, options=options
        )
        fills.append(self._factors.nnz)

    def solve(self, rhs):
        assert rhs.dtype == self._dtype, "CuPy would cast it, whatever is lost"
        assert rhs.flags.f_contiguous, "before CuPy 14.3, cuSPARSE may give NaN otherwise"
        return computed(lambda values: np.asfortranarray(self._factors.solve(values)), (rhs,), {})
