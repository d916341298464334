"""The account of a run in words, with what to try."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from portabug._foundations.types import Small

Topics: TypeAlias = Mapping[str, Mapping[str, float]]


class _Cause(NamedTuple):
    words: str
    #: What to try, if it has a large share.
    advice: str = ""


_SHOWN, _LARGE, _MOST = 0.05, 0.3, 0.5  # Shares of a topic.
_FEW_STEPS, _FEW_SECONDS = 50, 1.0  # What has set the steps of such a run is not worth a change.
# Dense code wins below about so many entries, and at a rank above this part of the shorter side.
_FEW_ENTRIES, _HIGH_RANK = 2**17, 1 / 8
_WIDTH = 100

_CHECKS = _Cause(
    "checks of stiffness, damping and coupling",
    "The checks cost most if a system has many members. Join small ones into one array.",
)
_TIME = {
    "stages": _Cause("the stages"),
    "f": _Cause(
        "f itself",
        "f itself is slow. Build its operators and constants once, outside of it, and keep Y out "
        "of loops and of .to_dense().",
    ),
    "sampling": _Cause(
        "sampling nonlinear terms",
        "Sampling takes most of the time. It grows with the rank of the terms, which a looser "
        "tolerance lowers.",
    ),
    "entries": _Cause("reading terms whole"),
    "solves": _Cause(
        "implicit and exponential solves",
        "The solves take most of the time. They grow with the rank and the number of stiff terms. "
        "If you have a fast solver, pass it in wrap(A, shifted_solve) or in a Split.",
    ),
    "looks": _Cause("looking for switches in f"),
    "checks": _CHECKS._replace(advice=""),
    "between": _Cause(
        "interpolation",
        "Interpolation takes most of the time. Ask for fewer outputs, keep less of each with "
        "save=, or drop dense_output.",
    ),
    "pulses": _Cause(
        "looking for pulses between outputs",
        "f is looked at between all outputs, since it could have a pulse there. If it has none, "
        "read the times from dense_output=True instead of t_eval.",
    ),
    "user": _Cause(
        "save and events",
        "save or an event is slow. Let it read entries, sums or products of Y, and no dense copy.",
    ),
    "checkpoint": _Cause(
        "the checkpoint",
        "A checkpoint is written at each step that has an output. Ask for fewer, or keep less of "
        "each with save=.",
    ),
}
_STEPS = {
    "accuracy": _Cause(
        "the tolerance",
        "The solution changes fast for its size. Loosen rtol, or give an atol if it nears zero.",
    ),
    "wave": _Cause(
        "the tolerance, for a wave",
        "The solution turns or travels, and any method must follow that unless it is linear. If it "
        "is, write f as a Semilinear for ExponentialBUG(). Or choose a frame that moves with it.",
    ),
    "recovery": _Cause(
        "growth after a short step",
        "Steps are cut back again and again. If the state triggers switches or kinks, smooth them. "
        "Otherwise set max_step just below the longest steps.",
    ),
    "fast mode": _Cause(
        "a mode that is far faster than the solution",
        "The problem is stiff, or has a fast wave. If the mode decays, leave method out or pass "
        "ImplicitBUG(). If it is linear, write f as a Semilinear for ExponentialBUG().",
    ),
    "weak directions": _Cause(
        "errors in the weak directions",
        "A fast wave or fine detail disturbs the weak directions. Smooth the data or coarsen the "
        "grid, or write a linear wave as a Semilinear for ExponentialBUG().",
    ),
    "explicit part": _Cause(
        "stiff terms that stay explicit",
        "Part of f is stiff but explicit. Write it with operators and NumPy's functions on Y, or "
        "move it into the stiff part of a Split.",
    ),
    "noise": _Cause("noise in f", "Compute f more accurately, or loosen the tolerance."),
    "switch": _Cause(
        "switches in f", "Give the times at which f jumps as jumps=, so that none is searched for."
    ),
    "source": _Cause("how fast f changes in time", "The steps must follow what f does in time."),
    "max_step": _Cause("max_step", "Raise max_step."),
    "longest": _Cause(
        "the default of max_step", "If f has no short pulse, max_step=np.inf allows longer steps."
    ),
    "stop": _Cause(
        "outputs, jumps and the end",
        "Steps end on outputs and jumps. Ask for fewer, or read them from dense_output=True.",
    ),
    "dt": _Cause("dt", "Leave dt out, to have the steps chosen from a tolerance."),
}
_REJECTIONS = {
    "error": _Cause("their error"),
    "pulse": _Cause("a pulse between outputs", "Give the ends of pulses as jumps=."),
    "unsolved": _Cause(
        "an implicit equation that was not solved",
        "Implicit equations fail. Smooth the stiff terms, or solve them with Split(…, solve).",
    ),
    "not finite": _Cause(
        "NaN or inf",
        "f gives NaN or inf near the solution. Keep what goes into roots and logarithms within "
        "their domain, with np.maximum or np.clip.",
    ),
}
_RANK = {
    "tolerance": _Cause("the tolerance"),
    "others": _Cause("the accuracy that other members need"),
    **{name: _Cause(name) for name in ("rank", "min_rank", "max_rank", "alpha")},
}
_IMPLICIT = {
    "linear": _Cause("the terms that are linear in Y"),
    "newton": _Cause("the nonlinear and coupling terms too, by Newton's method"),
    "unread": _Cause("not those whose derivative could not be read"),
    "solve": _Cause("the stiff part, by your solve"),
    "exponential": _Cause("A Y + Y B, by its exponential"),
}
# The topics of terms. Each counts them by their names.
_TERMS = {
    "sampled": _Cause("Sampled"),
    "small": _Cause("Read whole, which is fastest at this size"),
    "unsampled": _Cause("Read whole, for sample=False", "Leave sample at True."),
    "unknown": _Cause(
        "Read whole, since nothing bounds the function",
        "Write the term with NumPy's own functions. If it is smooth, pb.cross samples any.",
    ),
    "high rank": _Cause(
        "Read whole, for a high rank or a threshold within the solution",
        "Smooth a threshold, as by tanh in the place of a step. Otherwise loosen rtol.",
    ),
    "dense": _Cause(
        "Read whole, for a dense array",
        "Make a dense constant a LowRank once, with LowRank.from_dense, and keep Y out of "
        ".to_dense().",
    ),
}


class Explanation(str):
    """Text that shows as it is, also as the result of a cell."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _shares(
    counts: Mapping[str, float], causes: Mapping[str, _Cause]
) -> list[tuple[float, _Cause]]:
    total = sum(counts.values())
    known = [
        (count / total, causes[key]) for key, count in counts.items() if key in causes and count
    ]
    return sorted((pair for pair in known if pair[0] >= _SHOWN), reverse=True)


def _listed(counts: Mapping[str, float], causes: Mapping[str, _Cause]) -> str:
    shares = _shares(counts, causes)
    if len(shares) == 1:
        return shares[0][1].words
    return ", ".join(f"{cause.words} ({share:.0%})" for share, cause in shares)


def _advice(counts: Mapping[str, float], causes: Mapping[str, _Cause], least: float) -> list[str]:
    return [x.advice for share, x in _shares(counts, causes) if share >= least and x.advice]


class Facts(NamedTuple):
    topics: Topics
    steps: int
    rejected: int
    calls: int
    #: Those of the matrices, and a column for each.
    shapes: Sequence[tuple[int, ...]]
    ranks: Small

    def of(self, topic: str) -> Mapping[str, float]:
        return self.topics.get(topic, {})

    def findings(self) -> Iterator[str]:
        yield f"{self.steps} steps, {self.rejected} rejected, {self.calls} calls of f."
        if not (seconds := self.of("seconds")):
            yield "No account of this run has been kept."
        else:
            since = " since it was resumed" * bool(self.of("resumed"))
            yield f"Time: {sum(seconds.values()):.2g} s{since}, in {_listed(seconds, _TIME)}."
        for topic, causes, words in (
            ("calls", _TIME, "Calls were for"),
            ("steps", _STEPS, "Steps were set by"),
            ("rejections", _REJECTIONS, "Rejections were for"),
        ):
            if self.of(topic):
                yield f"{words} {_listed(self.of(topic), causes)}."
        if self.ranks.size:
            sizes = ", ".join(dict.fromkeys("×".join(map(str, shape)) for shape in self.shapes))
            why = f", set by {_listed(self.of('rank'), _RANK)}" * bool(self.of("rank"))
            yield f"Rank: {self.ranks.min()} to {self.ranks.max()} of {sizes}{why}."
        if (count := self.of("method").get("implicit")) or "exponential" in self.of("implicit"):
            parts = [x.words for key, x in _IMPLICIT.items() if key in self.of("implicit")]
            yield f"Implicit{f', in {count} steps' * bool(count)}: {'; '.join(parts)}."
        for topic, cause in _TERMS.items():
            if names := self.of(topic):
                yield f"{cause.words}: {'; '.join(names)}."

    def advice(self) -> Iterator[str]:
        seconds = self.of("seconds")
        if self.steps > _FEW_STEPS or sum(seconds.values()) > _FEW_SECONDS:
            yield from _advice(self.of("steps"), _STEPS, _LARGE)
        if self.rejected > max(_FEW_STEPS, self.steps) * _LARGE:
            yield from _advice(self.of("rejections"), _REJECTIONS, _LARGE)
        dense = seconds.get("entries", 0) + seconds.get("f", 0) * bool(self.of("dense"))
        if dense > _LARGE * sum(seconds.values()):
            yield from (x.advice for topic, x in _TERMS.items() if self.of(topic) and x.advice)
        yield from _advice(seconds, _TIME, _MOST)
        yield from _advice(self.of("calls"), {"checks": _CHECKS}, _MOST)
        if not self.ranks.size:
            return
        if max(map(math.prod, self.shapes)) <= _FEW_ENTRIES:
            yield "At this size, SciPy's solve_ivp on the dense matrix is likely faster."
        elif any(self.ranks.max(axis=0) > [_HIGH_RANK * min(shape) for shape in self.shapes]):
            yield (
                "The rank is high for this size, and the cost grows with its square. Loosen rtol, "
                "choose coordinates in which the solution is more separable, or solve it dense."
            )


def explained(facts: Facts) -> Explanation:
    lines = [*facts.findings(), *(f"Try: {advice}" for advice in facts.advice())]
    return Explanation("\n".join(textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in lines))
