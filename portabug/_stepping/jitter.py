"""The same state with other roundoff, by which the noise of a function is measured."""

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import backend_of, from_term, term_of
from portabug._foundations.random import Stream, gaussian
from portabug._foundations.types import Tall, epsilon
from portabug._stepping.members import Member, Plain
from portabug.backend import small

_SIZE = 8  # In units of the machine epsilon.


def jittered(Y: Member, is_hermitian: bool, seed: int = 0) -> Member:
    rng, size = np.random.default_rng((seed, Stream.JITTER)), _SIZE * epsilon(Y.dtype)
    if isinstance(Y, Plain):
        return Plain(Y.entries * (1 + size * rng.uniform(-1, 1, len(Y.entries)))).like(Y)
    (U, core, W), backend = term_of(Y), backend_of(Y)
    noise = rng.standard_normal(core.shape)
    noise = noise + noise.T if is_hermitian else noise
    core = core + noise * (size * small.norm(core) / small.norm(noise))

    def roughened(X: Tall) -> Tall:
        rows, columns = X.shape
        rough = backend.as_tall(gaussian(backend, rows, 1, Y.dtype, (seed, Stream.JITTER)), X)
        weights = np.vstack([np.eye(columns), np.full(columns, size / rows**0.5)])
        return backend.combine([X, rough], weights)

    U, W = backend.defer([roughened(U), roughened(W)])
    return from_term(backend, FactoredTerm(U, core, W))
