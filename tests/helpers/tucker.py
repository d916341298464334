"""A toy kind of member that the library does not know: a tensor of three axes in Tucker form.

Its steps are taken on the full tensor, and then truncated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from portabug._kinds.array import ArrayCurve, ArrayFrame, Vector
from portabug._kinds.frame import frame_for
from portabug._state.kind import Kind, wrong_shape
from portabug._state.outcome import Outcome
from portabug._state.truncation import AdaptiveRank, RankPolicy, Truncation


class Tucker:
    dtype = np.dtype(float)

    def __init__(self, core, factors, dropped=0.0):
        self.core, self.factors, self.dropped = core, factors, dropped
        self.shape = tuple(map(len, factors))

    @staticmethod
    def of(X, rule=None, share=1.0):
        """By the SVD of each unfolding."""
        rule = rule or Truncation(1, max(X.shape), roundoff=1e-14)
        factors, tolerance = [], rule.tolerance(np.linalg.norm(X), share) / math.sqrt(3)
        for axis, n in enumerate(X.shape):
            U, sigma, _ = np.linalg.svd(np.moveaxis(X, axis, 0).reshape(n, -1), False)
            tails = np.sqrt(np.cumsum(np.append(sigma, 0)[::-1] ** 2))[::-1]
            factors.append(U[:, : rule.rank(tails, tolerance)])
        core = np.einsum("ijk,ia,jb,kc->abc", X, *factors, optimize=True)
        return Tucker(core, factors, np.linalg.norm(X - Tucker(core, factors).dense()))

    def dense(self):
        return np.einsum("abc,ia,jb,kc->ijk", self.core, *self.factors, optimize=True)

    @property
    def entries(self):
        return self.dense().ravel()

    def norm(self):
        return float(np.linalg.norm(self.core))


@dataclass(frozen=True, eq=False)
class TuckerKind(Kind):
    member, tag = Tucker, "tucker"

    @staticmethod
    def claims(value, in_system):
        return isinstance(value, Tucker)

    @classmethod
    def of(cls, label, value):
        return cls(label, value.shape), value

    def configured(self, X, request):
        rule = Truncation(1, max(self.shape), self.atol, self.rtol, roundoff=1e-15)
        policy = RankPolicy.of(request.rank or AdaptiveRank(), rule, request.order, request.dt)
        return replace(self, policy=policy), X

    def start(self, X, rule):
        return Outcome(Y := Tucker.of(X.dense(), rule), Y.dropped)

    def slope(self, value, Y, name, sampled):
        if value.shape != self.shape:
            raise wrong_shape(name, self.label, value.shape, self.shape)
        return Vector(value.flatten())

    def as_slope(self, Y):
        return Vector(Y.entries)

    def rank(self, Y):
        return max(Y.core.shape)

    def sketch(self, slope, by_terms=False):
        return slope.entries[None]

    def jittered(self, Y, seed=0):
        noise = np.random.default_rng(seed).uniform(-1e-15, 1e-15, Y.core.shape)
        return Tucker(Y.core * (1 + noise), Y.factors)

    def fingerprint(self, slope):
        return slope.entries[None] @ np.cos(np.outer(np.arange(len(slope.entries)), [1, 2]))

    @staticmethod
    def encode(value, write):
        if isinstance(value, Tucker):
            return {"core": write(value.core), "factors": list(map(write, value.factors))}
        return None

    @staticmethod
    def decode(node, arrays):
        return Tucker(arrays.whole(node["core"]), list(map(arrays.whole, node["factors"])))

    def curve(self, fields, count):
        return TuckerCurve(fields["values"])


class TuckerFrame(ArrayFrame):
    def truncate(self, S, spaces=None, share=1.0):
        return Tucker.of(S.reshape(self.start.shape), self.rule, share)

    result = truncate

    def point(self, S, rank=None):
        return Tucker.of(S.reshape(self.start.shape))

    def outcome(self, point, first=None, error=None):
        return Outcome(point, point.dropped, error=error)

    def curve(self, values, rule):
        return TuckerCurve(np.reshape(values, (-1, *self.start.shape)))


class TuckerCurve(ArrayCurve):
    def combined(self, weights):
        return map(Tucker.of, np.tensordot(weights, self.values, 1))


frame_for.register(Tucker, TuckerFrame)
