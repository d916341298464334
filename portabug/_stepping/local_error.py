"""The estimated error of one step, and the ways in which it is judged."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from portabug._algebra.basis import Basis
from portabug._algebra.round_trips import together
from portabug._foundations.types import Small
from portabug._stepping.probe import Probe
from portabug.backend import small


class LocalError(NamedTuple):
    """`matrix` is the error in the bases `left` and `right`, where the result is u·core·wᵀ."""

    matrix: Small
    left: Basis
    right: Basis
    u: Small
    core: Small
    w: Small
    #: The norm of a further error, which the bases do not hold.
    outside: float = 0.0

    def distortion(self, floor: float) -> float:
        """The error relative to the singular values that it disturbs, or to `floor` if larger.

        An error along a strong direction only turns that direction. One among the weak directions
        is new to the matrix, and the rank would grow to hold it.
        """
        E = self.matrix
        u, sigma, w = small.svd(self.core)
        u, w = small.padded(self.u @ u, len(E)), small.padded(self.w @ w, E.shape[1])
        sigma = np.maximum(sigma, floor)
        rows, columns = small.adjoint(u) @ E, E @ w.conj()
        inner = rows @ w.conj()
        rows, rest = rows - inner @ w.T, E - columns @ w.T
        return math.hypot(
            small.norm(inner / np.maximum.outer(sigma, sigma)),
            small.norm(rows / sigma[:, None]),
            small.norm((columns - u @ inner) / sigma),
            small.norm(rest - u @ rows) / floor,
        )

    def samples(self, probe: Probe) -> Small:
        """Its products with the probe's directions, which other steps share."""
        directions = probe.left_directions, probe.right_directions
        (left,), (right,) = together(
            self.left.backend, self.left.locate(directions[:1]), self.right.locate(directions[1:])
        )
        samples: Small = small.adjoint(left.coordinates) @ self.matrix @ right.coordinates.conj()
        return samples
