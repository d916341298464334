"""The arguments by which a checkpoint knows its run, under the names that messages give them."""

from __future__ import annotations

import math
from typing import Any

from portabug._driver.run import Run

AUTOMATIC = "chosen automatically"


def _of_member(run: Run, index: int) -> dict[str, Any]:
    member, Y, form = run.demands[index], run.state.y[index], run.layout.forms[index]
    of_matrix = {
        "rank": repr(member.rank),
        "number of conserved moments": member.policy.whole.conserved,
        "structure": member.structure and member.structure.name,
    }
    named = {**of_matrix, "rtol": member.rtol, "atol": member.atol}
    return {
        f"shape of {member.label}": list((form or Y).shape),
        f"dtype of {member.label}": Y.dtype.name,
        **{name + member.suffix: value for name, value in named.items()},
    }


def settings_of(run: Run) -> dict[str, Any]:
    settings, labels = run.settings, [member.label for member in run.demands]
    return {
        "members": labels if run.layout.is_system else None,
        **{name: value for i in range(len(labels)) for name, value in _of_member(run, i).items()},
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
    }


def _difference(name: str, then: Any, now: Any) -> str:
    if name == "t_eval" and len(then) != len(now):
        return f"t_eval had {len(then)} times, and now has {len(now)}"
    if name == "t_eval":
        i = next(i for i, (a, b) in enumerate(zip(then, now, strict=True)) if a != b)
        name, then, now = f"t_eval[{i}]", then[i], now[i]
    return f"{name} was {then}, and is now {now}"


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    then = {"sample": now["sample"]} | then  # Formats 1 to 5 lack it, and suit both.
    names = [name for name in now if then.get(name) != now[name]]
    # With other members, all that is said of them differs too.
    names = ["members"] if "members" in names else names
    return [_difference(name, then.get(name), now[name]) for name in names]
