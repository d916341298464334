"""How a checkpoint knows its run: by its arguments, and by projections of its start and of f."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from portabug._driver.run import Run
from portabug._foundations.errors import OUTSIDE_DOMAIN
from portabug._foundations.types import DType, Small, epsilon, is_single
from portabug._state.kind import AnyKind, Members
from portabug.backend import small

AUTOMATIC = "chosen automatically"
# Equal starts differ by this many ε between backends.
SAME_START = 1000
# Values of one f differ by less than so many times its measured roundoff, and ε times its terms.
_MARGIN, _LEAST_ROUNDOFF = 30, 100
# An error of sampling is known better than roundoff, so its margin is this many times less.
_SAMPLING_MARGIN = 6
# A fingerprint is up to about so many times as large as what it is taken of.
_SCALE = 4
# An iterative solver in f may change its terms by this share, in double and single precision.
_INEXACT = 1e-7, 1e-3


def _of_member(kind: AnyKind, dtype: DType) -> dict[str, Any]:
    named = {
        "rank": repr(kind.policy.asked),
        "number of conserved moments": kind.policy.whole.conserved,
        "structure": kind.guard and kind.guard.name,
        "rtol": kind.rtol,
        "atol": kind.atol,
    }
    return {
        f"shape of {kind.label}": list(kind.shape),
        f"dtype of {kind.label}": dtype.name,
        **{name + kind.suffix: value for name, value in named.items()},
    }


def settings_of(run: Run) -> dict[str, Any]:
    settings, kinds = run.settings, run.layout.kinds
    members = map(_of_member, kinds, (X.dtype for X in run.state.y))
    return {
        "members": [kind.label for kind in kinds] if run.layout.is_system else None,
        **{name: value for member in members for name, value in member.items()},
        "t_span": [settings.start, settings.end],
        "t_eval": settings.t_eval.tolist(),
        "method": repr(settings.method) if len(settings.methods) == 1 else AUTOMATIC,
        "use of save": run.save is not None,
        "dt": settings.dt,
        "seed": settings.seed,
        "first_step": settings.first_step,
        "max_step": "inf" if settings.max_step == math.inf else settings.max_step,
        "jumps": list(settings.jumps) or None,
        "sample": settings.sample,
        "dense_output": run.wanted.dense_output,
        "events": None
        if run.wanted.events is None
        else [{"terminal": x.terminal, "direction": x.direction} for x in run.watch.events],
    }


def _difference(name: str, then: Any, now: Any) -> str:
    if name == "t_eval" and len(then) != len(now):
        return f"t_eval had {len(then)} times, and now has {len(now)}"
    if name == "t_eval":
        i = next(i for i, (a, b) in enumerate(zip(then, now, strict=True)) if a != b)
        name, then, now = f"t_eval[{i}]", then[i], now[i]
    return f"{name} was {then}, and is now {now}"


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    # Formats 1 to 5 lack `sample`, and suit both of its values.
    then = {"sample": now["sample"], "dense_output": False} | then
    names = [name for name in now if then.get(name) != now[name]]
    # With other members, all that is said of them differs too.
    names = ["members"] if "members" in names else names
    return [_difference(name, then.get(name), now[name]) for name in names]


def as_pairs(values: Small) -> list[list[float]]:
    return [[z.real, z.imag] for z in values.astype(complex).ravel().tolist()]


def gap(then: Any, now: Any) -> tuple[float, float]:
    """The distance between two fingerprints, and the larger of their sizes."""
    then, now = np.array(then, float), np.array(now)
    if then.shape != now.shape or not np.isfinite(then).all():
        raise ValueError("a fingerprint has the wrong form")
    return small.norm(then - now), max(small.norm(then), small.norm(now))


def of_start(run: Run, Y: Members) -> dict[str, list[list[float]]]:
    """Those of the start and of `conserve`, whatever their factors are."""
    members = (kind.fingerprints(X) for kind, X in zip(run.layout.kinds, Y, strict=True))
    return {name: as_pairs(values) for member in members for name, values in member.items()}


def start_differences(then: Any, now: dict[str, Any], Y: Members) -> list[str]:
    eps = max(epsilon(member.dtype) for member in Y)
    for name in now:
        distance, size = gap(then[name], now[name])
        if distance > SAME_START * eps * size:
            return [f"{name} differs, by about {distance / size:.1e} of its size"]
    return []


def _slopes(run: Run, Y: Members) -> tuple[list[Small], float]:
    """Also the relative error of sampling, which another backend or release makes differently."""
    f, state = run.stepper.f, run.state
    call = partial(f.given, state.t, run.layout.given(Y))
    slopes, error = f.sampling.slopes_to_compare(call, Y, state.steps)
    return [kind.fingerprint(F) for kind, F in zip(f.kinds, slopes, strict=True)], error


def of_slope(run: Run) -> list[dict[str, Any]] | None:
    """For each member, those of the terms of f at the run's state. None if they are not finite."""
    with np.errstate(all="ignore"):
        slopes, _ = _slopes(run, run.state.y)
    if not all(np.isfinite(terms).all() for terms in slopes):
        return None
    return [
        {"terms": list(map(as_pairs, terms)), "sizes": list(map(small.norm, terms))}
        for terms in slopes
    ]


class _Term(NamedTuple):
    samples: Small
    size: float
    #: How far it moves if the state is rounded differently.
    roundoff: float = 0.0


def slopes_with_roundoff(run: Run) -> list[list[_Term]]:
    Y = run.state.y
    moved = run.layout.jittered(Y)
    members = []
    with np.errstate(all="ignore"):
        slopes, error = _slopes(run, Y)
        disturbed = slopes
        with contextlib.suppress(*OUTSIDE_DOMAIN):
            disturbed, _ = _slopes(run, moved)
        for terms, others in zip(slopes, disturbed, strict=True):
            changes = terms - others if terms.shape == others.shape else 0 * terms
            sizes, shifts = (np.array(list(map(small.norm, X))) for X in (terms, changes))
            roundoff = np.nan_to_num(shifts) + error * sizes / _SAMPLING_MARGIN
            members.append(list(map(_Term, map(np.ravel, terms), sizes, roundoff)))
    return members


def _excess(then: list[_Term], now: list[_Term], eps: float) -> float:
    """The distance between two sums, or 0 if roundoff explains it."""
    distance = small.norm(np.asarray(sum(t.samples for t in then) - sum(t.samples for t in now)))
    roundoff = sum(_MARGIN * t.roundoff + _LEAST_ROUNDOFF * eps * t.size for t in [*then, *now])
    return 0.0 if distance <= roundoff else distance


def _member_change(then: list[_Term], now: list[_Term], dtype: DType, harmless: float) -> float:
    size = max(small.norm(np.asarray(sum(term.samples for term in side))) for side in (then, now))
    # Terms that both have are set aside, since the roundoff of a stiff one could hide a slow one.
    gone, new = list(then), []
    for term in now:
        twins = (i for i, old in enumerate(gone) if not _excess([old], [term], epsilon(dtype)))
        if (twin := next(twins, None)) is None:
            new.append(term)
        else:
            del gone[twin]
    distance = _excess(gone, new, epsilon(dtype))
    inexact = _INEXACT[is_single(dtype)] * sum(term.size for term in [*gone, *new])
    return 0.0 if distance <= min(inexact, harmless) else distance / max(size, distance)


def changed_events(run: Run, then: list[float]) -> list[str]:
    """The names of the event functions that no longer give these values at the run's state."""
    if not then:
        return []
    state, eps = run.state, max(epsilon(X.dtype) for X in run.state.y)
    moved = run.watch.values(state._replace(y=run.layout.jittered(state.y)))
    return [
        event.name
        for event, a, b, c in zip(
            run.watch.events, then, run.watch.values(state), moved, strict=False
        )
        if abs(a - b) > math.sqrt(eps) * (abs(a) + abs(b)) + _MARGIN * abs(b - c)
    ]


def slope_change(run: Run, then: list[dict[str, Any]], now: list[list[_Term]]) -> float:
    """The relative change of f, or 0 if there is none that matters."""
    if not all(math.isfinite(term.size) for terms in now for term in terms):
        return math.inf
    dtype, changes = max((X.dtype for X in run.state.y), key=epsilon), []
    for kind, X, stored, terms in zip(run.layout.kinds, run.state.y, then, now, strict=True):
        pairs = np.array(stored["terms"], float)
        if pairs.shape[1:] != (len(terms[0].samples), 2) or not np.isfinite(pairs).all():
            raise ValueError("a fingerprint has the wrong form")
        old = list(map(_Term, pairs @ [1, 1j], map(float, stored["sizes"])))
        tolerance = kind.tolerance_or_default(X.norm(), dtype)
        harmless = _SCALE * tolerance / run.settings.duration
        changes.append(_member_change(old, terms, dtype, harmless))
    return max(changes)
