"""Checkpoints: a folder of stores that are written once, and a header that names the valid ones.

Replacing that header is the only act that changes what the checkpoint means.
"""

from __future__ import annotations

import errno
import math
import re
import time
import uuid
from contextlib import ExitStack
from typing import Any

import numpy as np

from portabug._array.matrices import as_matrix
from portabug._driver.history import History, as_table, assembled, from_table
from portabug._driver.run import Run
from portabug._driver.solution import Solution
from portabug._driver.state import State
from portabug._foundations.errors import warn
from portabug._methods.layout import Layout
from portabug._stepping.members import Members
from portabug._storage import fingerprints, states, stores
from portabug._storage.arrays import zarr
from portabug._storage.folders import Folder, as_folder
from portabug._storage.locks import Lock, LockedError
from portabug.backend import Backend

# Between output times: seconds from one checkpoint to the next, at least, and per second spent.
SHORTEST_INTERVAL = 10.0
_WAIT_PER_WRITE = 20
_AUTOMATIC = "chosen automatically"
_OWN_NAME = re.compile(r"(state|outputs)-[0-9a-f]{32}")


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


def _settings(run: Run) -> dict[str, Any]:
    settings, labels = run.settings, [member.label for member in run.demands]
    return {
        "members": labels if run.layout.is_system else None,
        **{name: value for i in range(len(labels)) for name, value in _of_member(run, i).items()},
        "t_span": [settings.start, settings.end],
        "t_eval": settings.t_eval.tolist(),
        "method": repr(settings.method) if len(settings.methods) == 1 else _AUTOMATIC,
        "use of save": run.save is not None,
        "dt": settings.dt,
        "seed": settings.seed,
        "first_step": settings.first_step,
        "max_step": "inf" if settings.max_step == math.inf else settings.max_step,
        "jumps": list(settings.jumps) or None,
    }


def _difference(name: str, then: Any, now: Any) -> str:
    if name == "t_eval" and len(then) != len(now):
        return f"t_eval had {len(then)} times, and now has {len(now)}"
    if name == "t_eval":
        i = next(i for i, (a, b) in enumerate(zip(then, now, strict=True)) if a != b)
        name, then, now = f"t_eval[{i}]", then[i], now[i]
    return f"{name} was {then}, and is now {now}"


def _upgraded(header: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A header of version 1, with what version 2 would have said of the same call."""
    settings = dict(header["settings"])
    if now["method"] == _AUTOMATIC and settings["method"] == "RKBUG('dopri5')":
        settings["method"] = _AUTOMATIC
    return header | {"settings": settings}


def _start_of_version_1(run: Run, y0: Any) -> tuple[Members, float]:
    """y0 as it was truncated for the fingerprints of that version, and what that lost."""
    duration = run.settings.duration or 1.0
    share = (run.settings.dt or 1e-3 * duration) / duration / 2
    Y, lost = run.truncated_start(0, as_matrix("y0", y0), share, spare=False)
    return (Y,), lost


def _contents(
    folder: Folder, header: dict[str, Any], backend: Backend
) -> tuple[State, History, Layout, list[Any]]:
    with stores.reporting_damage(folder):
        names = [header["state"], *header["outputs"]]
        if not all(map(_OWN_NAME.fullmatch, names)) or len(set(names)) < len(names):
            raise ValueError("it names a store that is not one of its own")
        # The state comes first, since a running writer soon deletes it. Outputs stay.
        stored, *lists = [stores.read_store(folder.child(name), backend) for name in names]
        state = states.from_fields(stored["state"], header["format"])
        history = from_table(stored["history"], len(state.y))
        if state.steps != len(history) or not all(isinstance(item, list) for item in lists):
            raise ValueError("its state, history and outputs do not fit together")
        outputs = [y for item in lists for y in item]
        if len(outputs) > len(header["settings"]["t_eval"]):
            raise ValueError("its outputs do not fit its settings")
        if not header["settings"]["use of save"]:
            outputs = [states.members_in(y)[1] for y in outputs]
            states.check_shapes(outputs, state.y)
        return state, history, states.members_in(stored["state"]["y"])[0], outputs


def checkpointed_solution(folder: Folder, header: dict[str, Any], backend: Backend) -> Solution:
    if header.get("state") is None:
        raise ValueError(f"the checkpoint at {folder} holds no state yet")
    zarr()
    state, history, layout, outputs = _contents(folder, header, backend)
    with stores.reporting_damage(folder):
        times, saved = (
            np.array(header["settings"]["t_eval"], float),
            header["settings"]["use of save"],
        )
        return assembled(state, history, layout, times, outputs, saved)


class Checkpoint(ExitStack):
    """A context that claims a path for a run, and moves the run to where it has got there."""

    def __init__(self, path: Any, run: Run, y0: Any) -> None:
        super().__init__()
        zarr()
        self._folder, self._run, self._y0 = as_folder("checkpoint", path), run, y0
        self._lock = Lock(self._folder)
        self._header: dict[str, Any] = {
            "settings": _settings(run),
            "fingerprints": fingerprints.of_start(run, run.state.y),
            "slope": None,
            "state": None,
            "outputs": [],
        }
        self._written = -1, 0

    def open(self) -> None:
        self._found_header()  # Not even a lock is put into a folder of someone else's.
        try:
            self.enter_context(self._lock)
        except LockedError as error:
            raise ValueError(f"cannot use checkpoint: {error}") from None
        except OSError as error:
            # A finished run can be returned from a folder that is read-only.
            is_read_only = isinstance(error, PermissionError) or error.errno == errno.EROFS
            if not (is_read_only and self._found_header()):
                raise
        if (header := self._found_header()) is None:
            stores.write_header(self._folder, "checkpoint", **self._header)
        else:
            self._resume(header)
        self._due = time.monotonic() + SHORTEST_INTERVAL

    def _found_header(self) -> dict[str, Any] | None:
        try:
            header = stores.read_header(self._folder) if stores.contents(self._folder) else None
        except ValueError as error:
            raise ValueError(f"cannot use checkpoint: {error}") from None
        if header is not None and header["kind"] != "checkpoint":
            raise ValueError(f"cannot use checkpoint: {self._folder} holds a saved result")
        return header

    def _resume(self, header: dict[str, Any]) -> None:
        run = self._run
        is_first_version = header["format"] == 1 and not run.layout.is_system
        start, lost = _start_of_version_1(run, self._y0) if is_first_version else (run.state.y, 0.0)
        now = (
            fingerprints.of_start(run, start) if is_first_version else self._header["fingerprints"]
        )
        with stores.reporting_damage(self._folder):
            if is_first_version:
                header = _upgraded(header, self._header["settings"])
            # Other settings truncate the same start differently, so they are compared first.
            differences = self._other_settings(header) or fingerprints.start_differences(
                header["fingerprints"], now, start
            )
            has_state = header["state"] is not None
        if differences:
            raise ValueError(
                f"the checkpoint at {self._folder} belongs to another run: "
                f"{'; '.join(differences)}. Choose another path, or delete it to start again"
            )
        if not has_state:
            return
        state, history, _, outputs = _contents(self._folder, header, run.backend)
        with stores.reporting_damage(self._folder):
            states.check_fit(state, run.settings, start)
        if is_first_version and history:  # It left the start out of the losses.
            history[0] = history[0]._replace(losses=(history[0].losses[0] + lost,))
        run.restore(state, history, outputs)
        self._header |= {name: header.get(name) for name in ("slope", "state", "outputs")}
        self._written = run.state.steps, len(run.outputs)
        if self._header["slope"] is not None and history:
            self._compare_slopes()

    def _compare_slopes(self) -> None:
        state, now = self._run.state, fingerprints.of_slope(self._run)
        with stores.reporting_damage(self._folder):
            change = fingerprints.slope_change(self._header["slope"], now, state.y)
        if change:
            warn(
                f"f has changed since the checkpoint at {self._folder} was written: at its state "
                f"of t = {state.t:g}, the value differs by {change:.1e} of its size. The results "
                "up to that time are the old f's. To start again, choose another path",
                RuntimeWarning,
            )

    def _other_settings(self, header: dict[str, Any]) -> list[str]:
        then, now = header["settings"], self._header["settings"]
        names = [name for name in now if then.get(name) != now[name]]
        # With other members, all that is said of them differs too.
        names = ["members"] if "members" in names else names
        return [_difference(name, then.get(name), now[name]) for name in names]

    def write_if_due(self) -> None:
        if len(self._run.outputs) > self._written[1] or time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        run, began, slope = self._run, time.monotonic(), None
        if (run.state.steps, len(run.outputs)) == self._written:
            return
        try:
            # Before the first step, no result depends on f.
            slope = fingerprints.of_slope(run) if run.state.steps else None
        except Exception:  # The state is worth keeping. The next step reports what is wrong with f.
            pass
        finally:
            self._write(slope)
        now = time.monotonic()
        self._due = now + max(SHORTEST_INTERVAL, _WAIT_PER_WRITE * (now - began))

    def _write(self, slope: Any) -> None:
        run, header = self._run, {**self._header, "slope": slope}
        state, new_outputs = run.state, run.outputs[self._written[1] :]
        if run.save is None:
            new_outputs = list(map(run.layout.given, new_outputs))
        self._lock.check()
        try:
            history = as_table(run.history[: state.steps], len(state.y))
            fields = {"state": states.as_fields(state, run.layout), "history": history}
            header["state"] = self._store("state", fields)
            if new_outputs:
                header["outputs"] = [*header["outputs"], self._store("outputs", new_outputs)]
            self._lock.check()
            stores.write_header(self._folder, "checkpoint", **header)
            self._header, self._written = header, (state.steps, len(run.outputs))
        finally:
            self._tidy()

    def _store(self, label: str, value: Any) -> str:
        name = f"{label}-{uuid.uuid4().hex}"
        stores.write_store(self._folder.child(name), value)
        return name

    def _tidy(self) -> None:
        names = self._folder.names()
        self._lock.check()  # So those were all written by this run or an earlier one.
        # An interrupt can come between the header's replacement and our note of it.
        headers = self._header, stores.read_header(self._folder)
        valid = {name for header in headers for name in (header["state"], *header["outputs"])}
        for name in names:
            if _OWN_NAME.fullmatch(name) and name not in valid:
                self._folder.remove(name)
