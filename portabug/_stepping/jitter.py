"""The same state with other roundoff, by which the noise of a function is measured."""

import numpy as np

from portabug._algebra.terms import FactoredTerm
from portabug._array.matrices import backend_of, from_term, term_of
from portabug._foundations.random import Stream
from portabug._foundations.types import epsilon
from portabug._stepping.members import Member, Plain
from portabug.backend import small

_SIZE = 8  # In units of the machine epsilon.


def jittered(Y: Member, is_hermitian: bool, seed: int = 0) -> Member:
    rng, size = np.random.default_rng((seed, Stream.JITTER)), _SIZE * epsilon(Y.dtype)
    if isinstance(Y, Plain):
        return Plain(Y.entries * (1 + size * rng.uniform(-1, 1, len(Y.entries)))).like(Y)
    (U, core, W), backend = term_of(Y), backend_of(Y)
    # Scaling the factors rounds each of their entries anew.
    scale, noise = 1 + (1 + seed) * size, rng.standard_normal(core.shape)
    noise = noise + noise.T if is_hermitian else noise
    core = core / scale**2 + noise * (size * small.norm(core) / small.norm(noise))
    scaled = [backend.combine([X], scale * np.eye(X.shape[1])) for X in (U, W)]
    U, W = backend.defer(scaled)
    return from_term(backend, FactoredTerm(U, core, W))
