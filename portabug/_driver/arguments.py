"""The arguments that may differ between the members of a system, checked and completed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from portabug._algebra.compress import ROUNDOFF, affordable_rank
from portabug._algebra.lazy_sum import LazySum
from portabug._control.settings import Settings
from portabug._driver.demands import Demands, naming_faults
from portabug._foundations import checks
from portabug._foundations.types import DType, default_rtol, epsilon
from portabug._kinds.matrix import structure as structures
from portabug._kinds.matrix.hermitian import checked_structure
from portabug._kinds.matrix.probe import Probe
from portabug._kinds.matrix.start import conserved_directions
from portabug._methods.scheme import Scheme
from portabug._state.layout import Layout
from portabug._state.members import Plain
from portabug._state.truncation import AdaptiveRank, RankPolicy, Truncation

_SPARE_DIRECTIONS = 2
_SMALLEST_RTOL = 8  # In units of the machine epsilon.


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which member an argument was wrong for."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if label != "y0" and label not in str(error):
            error.args = (f"for the member {label}, {error}",)
        raise


def _rank(rank: Any, X: LazySum, method: Scheme) -> int | AdaptiveRank:
    if rank is not None and not isinstance(rank, AdaptiveRank):
        return affordable_rank("rank", rank, X)
    if not method.adapts_rank:
        raise ValueError(f"{method!r} cannot adapt its rank: pass an integer as rank")
    adaptive = rank or AdaptiveRank()
    if adaptive.min_rank is not None:
        affordable_rank("min_rank", adaptive.min_rank, X)
    return adaptive


def _follows_tolerance(rank: Any) -> bool:
    return rank is None or (isinstance(rank, AdaptiveRank) and rank.alpha is None)


def _tolerances(rtol: Any, atol: Any, dtype: DType, needed: bool) -> tuple[float, float]:
    if rtol is None and atol is None and not needed:
        return 0.0, 0.0
    relative = default_rtol(dtype) if rtol is None else checks.non_negative("rtol", rtol)
    absolute = 0.0 if atol is None else checks.non_negative("atol", atol)
    smallest = _SMALLEST_RTOL * epsilon(dtype)
    if relative >= 1:
        raise ValueError(f"rtol must be below 1, got {rtol}")
    if relative < smallest and not absolute:
        raise ValueError(f"rtol={rtol} is below {smallest:.1e}, the least that {dtype} can meet")
    return max(relative, smallest), absolute


def _rank_policy(
    rank: int | AdaptiveRank, X: LazySum, asked: Truncation, settings: Settings
) -> RankPolicy:
    """`asked` has all that the arguments say but the limits of the rank."""
    (n, m), conserved = X.shape, asked.conserved
    room = min(n, m - conserved)
    low, high = (rank, rank) if isinstance(rank, int) else (rank.min_rank, rank.max_rank)
    if (low or 1) > room:
        raise ValueError(
            f"rank {low or 1} and the {conserved} independent columns of conserve "
            f"exceed the {m} columns of y0"
        )
    rule = replace(asked, min_rank=low or 1, max_rank=min(high or room, room))
    if isinstance(rank, AdaptiveRank) and rank.alpha is not None:
        roundoff, probe = max(rank.beta, rule.roundoff / 2), None if low else rule.probe
        rule = replace(rule, absolute=0.0, relative=0.0, roundoff=roundoff, probe=probe)
        return RankPolicy(rule, (rank.alpha, settings.method.order, settings.dt))
    probe = rule.probe if rule.relative or rule.absolute else None
    return RankPolicy(replace(rule, spare=0 if rule.is_fixed else _SPARE_DIRECTIONS, probe=probe))


def _structure(name: Any, method: Scheme, conserve: Any) -> str:
    if not isinstance(name, str) or name not in structures.NAMES:
        choices = ", ".join(map(repr, structures.NAMES))
        raise ValueError(f"structure must be one of {choices}, got {name!r}")
    if not method.keeps_structure:
        raise ValueError(
            f"{method!r} does not support structure: use RKBUG, ImplicitBUG or ExponentialBUG"
        )
    if conserve is not None:
        raise ValueError(
            "structure and conserve cannot be combined for one matrix: drop one of them "
            "(structure='density' keeps the trace)"
        )
    return name


def _of_matrix(
    label: str, X: LazySum, settings: Settings, rtol: Any, lowest: DType, options: dict[str, Any]
) -> Demands:
    method, conserve, structure = settings.method, options["conserve"], options["structure"]
    rank = _rank(options["rank"], X, method)
    needed = settings.dt is None or _follows_tolerance(rank)
    rtol, atol = _tolerances(rtol, options["atol"], lowest, needed)
    probe = Probe(X.backend, X.shape, X.dtype, settings.seed)
    if structure is not None:
        name = _structure(structure, method, conserve)
        with naming_faults(label), np.errstate(all="ignore"):
            leeway = atol, rtol or default_rtol(lowest)
            structure = checked_structure(name, label, X, probe, leeway)
    if conserve is not None and not method.conserves:
        raise ValueError(f"{method!r} does not support conserve: use RKBUG or ImplicitBUG")
    directions = None if conserve is None else conserved_directions(conserve, X)
    asked = Truncation(
        1,
        1,
        absolute=atol,
        relative=rtol,
        roundoff=ROUNDOFF * epsilon(X.dtype),
        conserved=0 if directions is None else directions.shape[1],
        probe=probe,
        structure=structure,
    )
    policy = _rank_policy(rank, X, asked, settings)
    return Demands(label, rtol, atol, policy, rank, probe, directions)


def _by_member(layout: Layout, name: str, value: Any) -> list[Any]:
    """One value stands for all members that can have it."""
    # A list of numbers, or of lists, is one array of weights.
    is_weights = isinstance(value, list | tuple) and all(
        np.isscalar(item) or (isinstance(item, list) and isinstance(value, list)) for item in value
    )
    values = None if name == "conserve" and is_weights else layout.container.options(name, value)
    if values is None:
        if value is not None and name != "atol" and all(layout.forms):
            raise ValueError(f"{name} has no effect, since no member of y0 is a LowRank")
        return [value if form is None or name == "atol" else None for form in layout.forms]
    for i, (item, form) in enumerate(zip(values, layout.forms, strict=True)):
        if item is not None and form is not None and name != "atol":
            raise ValueError(
                f"{name} must be None for {layout.container.label(i)}, which is not a LowRank"
            )
    return values


def checked_demands(
    layout: Layout, starts: list[Any], settings: Settings, rtol: Any, **options: Any
) -> tuple[Demands, ...]:
    """`starts` has a `LazySum` or a `Plain` for each member, and `options` may be by member."""
    values = {name: _by_member(layout, name, value) for name, value in options.items()}
    ranks = [rank for rank, form in zip(values["rank"], layout.forms, strict=True) if not form]
    has_tolerance = rtol is not None or options["atol"] is not None
    if settings.dt is not None and has_tolerance and ranks:
        by_paper = (isinstance(rank, AdaptiveRank) and rank.alpha is not None for rank in ranks)
        if all(by_paper):
            raise ValueError("rtol and atol have no effect when dt and alpha are both given")
    # The roundoff of the least precise member reaches the others through f.
    lowest = max((X.dtype for X in starts), key=epsilon)
    demands = []
    for i, X in enumerate(starts):
        label, own = layout.container.label(i), {name: values[name][i] for name in values}
        with _naming(label):
            if not isinstance(X, Plain):
                demands.append(_of_matrix(label, X, settings, rtol, lowest, own))
                continue
            if not np.isfinite(X.entries).all():
                raise ValueError(f"{label} holds NaN or inf")
            needed = settings.dt is None or any(map(_follows_tolerance, ranks))
            tolerances = _tolerances(rtol, own["atol"], lowest, needed)
            demands.append(Demands(label, *tolerances, RankPolicy(Truncation(0, 0))))
    return tuple(demands)
