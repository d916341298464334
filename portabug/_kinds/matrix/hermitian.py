"""Hermitian matrices as states U S Uᴴ, and the checks that f keeps their structure."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from portabug._algebra.compress import ROUNDOFF, orthonormal_form
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import as_scalar
from portabug._algebra.terms import FactoredTerm
from portabug._algebra.traced import Traced
from portabug._array.matrices import LowRank, expression, from_term, term_of
from portabug._bases.basis import Basis
from portabug._bases.round_trips import together
from portabug._foundations.errors import NonFiniteError
from portabug._foundations.random import Stream
from portabug._foundations.types import Small, Tall, double, epsilon, slack
from portabug._kinds.matrix.hermitian_sums import sampled, sampled_terms, with_shared_factors
from portabug._kinds.matrix.probe import DIRECTIONS, Probe
from portabug._kinds.matrix.start import filled
from portabug._kinds.matrix.structure import Spectrum, Structure
from portabug._state.kind import Call, Request
from portabug._state.outcome import LEAST_REMOVAL, Removal
from portabug._state.truncation import Truncation
from portabug.backend import small
from portabug.backend.small import rank_for, tail_norms

_NAMES = ("hermitian", "positive", "density")
# An asymmetry or a trace up to this many times the roundoff of f, or its sampling error, is just
# that. For a trace, the roundoff is sampled so often.
_MARGIN, _SAMPLES = 30, 3
# f is to blame for a negative eigenvalue if it accounts for this share of it.
_EXPLAINED = 0.25


def trace_of(X: LazySum) -> float:
    trace = as_scalar(expression(X).trace())
    assert trace is not None
    return trace.real


def checked_structure(
    request: Request, label: str, X: LazySum, probe: Probe, leeway: tuple[float, float]
) -> Structure:
    """The one that is asked for, for a start X that is known as `label`."""
    if not isinstance(name := request.structure, str) or name not in _NAMES:
        raise ValueError(f"structure must be one of {', '.join(map(repr, _NAMES))}, got {name!r}")
    if request.conserve is not None:
        raise ValueError(
            "structure and conserve cannot be combined for one matrix: drop one of them "
            "(structure='density' keeps the trace)"
        )
    if X.shape[0] != X.shape[1]:
        raise ValueError(f"structure={name!r} needs a square matrix: {label} has shape {X.shape}")
    return _with_trace(Structure(name, None, leeway), label, X, probe)


def require_same_structure(structure: Structure, label: str, X: LazySum, probe: Probe) -> None:
    """For a matrix that is to replace a state."""
    trace, kept = _with_trace(structure, label, X, probe).trace, structure.trace
    if trace and kept and not structure.excuses(abs(trace - kept) - slack(X.dtype) * kept, kept):
        raise ValueError(
            f"structure='density' keeps the trace {kept:.10g} of y0, but {label} has {trace:.10g}: "
            "rescale it, or use structure='positive'"
        )


@np.errstate(all="ignore")
def _with_trace(structure: Structure, label: str, X: LazySum, probe: Probe) -> Structure:
    """With that of X if it is to be kept. An X that is not Hermitian is refused."""
    seen, name = sampled(X, probe.right_directions), structure.name
    if not math.isfinite(seen.scale):
        raise NonFiniteError
    gap = small.norm(seen.asymmetry)
    is_excused = structure.excuses(gap / DIRECTIONS, small.norm(seen.sample) / DIRECTIONS)
    if gap > slack(X.dtype) * seen.scale and not is_excused:
        raise ValueError(
            f"structure={name!r} needs a Hermitian start, but {label} is not Hermitian, by about "
            f"{gap / seen.scale:.0e} of its size, which is more than the tolerance. If that is "
            "rounding, pass (X + X.H) / 2"
        )
    if name != "density":
        return structure
    if not (trace := trace_of(X)) > 0:
        raise ValueError(f"structure='density' needs a positive trace, but {label} has {trace:g}")
    return structure._replace(trace=trace)


def _compressed(X: LazySum, rule: Truncation) -> tuple[Tall, Small, float]:
    """U, Uᴴ X U, and the norm of what U misses of X."""
    backend, loose = X.backend, rule.min_rank == 1
    (U, core, W), missed = orthonormal_form(
        X, rule.max_rank, loose * rule.relative, loose * rule.absolute
    )
    (overlap,), _ = backend.evaluate([backend.gram([backend.conj(W)], [U])])
    return U, core @ overlap.astype(double(overlap.dtype)), math.sqrt(2) * missed


def as_hermitian_state(
    X: LazySum, rule: Truncation, structure: Structure, seed: int, label: str = "y0"
) -> tuple[LowRank, float]:
    """As `as_state`, for a Hermitian X. One that is not as positive as the rule asks is refused."""
    backend = X.backend
    U, S, missed = _compressed(X, rule)
    spectrum = Spectrum(S, structure)
    tails, lowest = spectrum.tails(), float(spectrum.values.min())
    negative = small.norm(np.minimum(spectrum.values, 0)) if structure.is_positive else 0.0
    if lowest < -slack(X.dtype) * small.norm(S) and not structure.excuses(negative, small.norm(S)):
        raise ValueError(
            f"structure={structure.name!r} needs a positive semidefinite start, but {label} has "
            f"the negative eigenvalue {lowest:.1e}, which is more than the tolerance explains"
        )
    norm, sizes = tails[0], spectrum.sizes
    kept = rule.spare_rank(rule.rank(tails, rule.tolerance(norm)), sizes, norm)
    kept = min(kept, rank_for(tail_norms(sizes), ROUNDOFF * epsilon(X.dtype) * norm))

    basis, rank = Basis(backend, X.shape[0], X.dtype), max(kept, rule.min_rank)
    if kept:
        _, (U,) = backend.evaluate([], [backend.combine([U], spectrum.vectors[:, :kept])])
        together(backend, basis.adopt(U))
    together(backend, filled(basis, rank, (seed, Stream.PADDING, 0)))
    _, (U,) = backend.evaluate([], [backend.cast(basis.expand(np.eye(rank)), X.dtype)])
    W = backend.evaluate([], [backend.conj(U)])[1][0] if X.dtype.kind == "c" else U
    core = small.padded(np.diag(spectrum.kept(kept)), rank, rank)
    lost = math.hypot(missed, spectrum.distance(kept))
    return from_term(backend, FactoredTerm(U, core, W)), lost


def _along(F: LazySum, z: Tall) -> float:
    """zᴴ F z."""
    (value,), _ = F.backend.evaluate([F.backend.gram([z], [F.times(z)])])
    return float(value[0, 0].real)


class HermitianGuard(NamedTuple):
    """The `Guard` of a matrix."""

    structure: Structure
    suffix: str
    probe: Probe

    @property
    def name(self) -> str:
        return self.structure.name

    def conjugates(self, Y: LowRank) -> list[tuple[Tall, Tall]]:
        return [(term_of(Y).left, term_of(Y).right)]

    def checked(self, F: LazySum, Y: LowRank, call: Call) -> LazySum:
        directions, name = self.probe.right_directions, call.name
        # A user's own operator may have no transpose.
        if isinstance(F, Traced) and F.is_traced and not any(term.may_change for term in F.terms):
            seen = sampled_terms(F, directions, self.probe.image)
        else:
            seen = sampled(F, directions, call.conjugates)
        if not math.isfinite(seen.scale):
            return F  # The step reports it.
        gap = small.norm(seen.asymmetry)
        # A stiff operator or an inverse has far more roundoff than the size of its result suggests.
        by_sampling = max(DIRECTIONS * call.leeway[0], call.leeway[1] * seen.scale)
        explained = slack(Y.dtype) * seen.scale + _MARGIN * by_sampling
        if gap > explained and not gap <= _MARGIN * small.norm(
            seen.asymmetry - sampled(call.again(), directions).asymmetry
        ):
            parts = f" The parts of f, such as {name}, must each be Hermitian." * (name != "f")
            raise ValueError(
                f"structure={self.name!r}{self.suffix} needs a Hermitian X', but at t = {call.t:g} "
                f"the result of {name} is not Hermitian, by about {gap / seen.scale:.0e} of the "
                f"size of its terms. Look for a missing adjoint or conjugate.{parts} If that is an "
                "error of approximation, return (F + F.H) / 2"
            )
        return F if F.is_traced else with_shared_factors(F, seen, term_of(Y).left)

    def examine(
        self,
        f: Callable[[int | None], LazySum],
        Y: LowRank,
        t: float,
        h: float,
        removal: Removal | None,
    ) -> None:
        if (trace := self.structure.trace) is not None:
            rate = trace_of(F := f(None))
            if (
                abs(rate * h) > LEAST_REMOVAL * epsilon(Y.dtype) * trace
                and not abs(rate) <= slack(Y.dtype) * F.norm()
                and not any(
                    abs(rate) <= _MARGIN * abs(rate - trace_of(f(seed))) for seed in range(_SAMPLES)
                )
            ):
                raise ValueError(
                    f"structure='density'{self.suffix} needs an f that keeps the trace, but at "
                    f"t = {t:g} its result has the trace {rate:.1e}. Check that each loss has its "
                    "gain, or use structure='positive'"
                )
        if removal is not None and removal.negative:
            rate = _along(f(None), removal.direction())
            if -h * rate >= _EXPLAINED * removal.negative:
                raise ValueError(
                    f"structure={self.name!r}{self.suffix} needs an f that keeps the state "
                    f"positive semidefinite, but at t = {t:g} it drives an eigenvalue below zero, "
                    f"at the rate {abs(rate):.1e}. Check the signs in f, or use "
                    "structure='hermitian'"
                )
