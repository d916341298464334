"""Resuming a run from its checkpoint, and keeping that up to date."""

from __future__ import annotations

import contextlib
import errno
import time
from typing import Any, NamedTuple

import numpy as np

from portabug._control.state import State
from portabug._driver.history import History, as_table, assembled, from_table
from portabug._driver.run import Run
from portabug._driver.solution import Solution
from portabug._foundations.errors import warn
from portabug._state.layout import Layout
from portabug._storage import (
    checksums,
    fingerprints,
    journal,
    migrations,
    own_methods,
    schema,
    stores,
)
from portabug._storage.arrays import zarr
from portabug._storage.folders import Folder, as_folder
from portabug._storage.locks import Lock, LockedError
from portabug._storage.migrations import OlderEntry
from portabug.backend import Backend

# Between output times: seconds from one checkpoint to the next, at least, and per second spent.
SHORTEST_INTERVAL = 10.0
_WAIT_PER_WRITE = 20
_FORMAT = stores.FORMAT_VERSIONS["checkpoint"]
_FIRST_WITH_JOURNAL = 5


class _Progress(NamedTuple):
    state: State
    history: History
    layout: Layout
    outputs: list[Any]
    slope: Any


def newest_state(folder: Folder, header: dict[str, Any]) -> str | None:
    """None for a store whose header says all."""
    if header["kind"] != "checkpoint" or header["format"] < _FIRST_WITH_JOURNAL:
        return None
    with stores.reporting_damage(folder):
        return journal.latest(folder) if journal.can_list(folder) else journal.pointed_to(folder)


def _entry(
    folder: Folder, header: dict[str, Any], can_list: bool
) -> journal.Entry | OlderEntry | None:
    with stores.reporting_damage(folder):
        if header["format"] < _FIRST_WITH_JOURNAL:
            return OlderEntry(folder, header)
        checksums.require_intact(header, may_lack_one=False)
        if not can_list:
            name = journal.pointed_to(folder)
        elif (name := journal.latest(folder)) is None:
            journal.require_none_lost(folder)
        return None if name is None else journal.Entry(folder, name)


def _progress(
    folder: Folder, entry: journal.Entry | OlderEntry, backend: Backend
) -> _Progress | None:
    with stores.reporting_damage(folder):
        if (contents := entry.contents(backend)) is None:
            return None
        layout, state = schema.from_fields(migrations.present_state(contents.state))
        outputs = contents.outputs
        history, settings = from_table(contents.history, len(state.y)), entry.call["settings"]
        if state.steps != len(history) or len(outputs) > len(settings["t_eval"]):
            raise ValueError("its settings, state, history and outputs do not fit together")
        if not settings["use of save"]:
            outputs = [schema.members_in(y, layout)[1] for y in outputs]
        return _Progress(state, history, layout, outputs, contents.slope)


def checkpointed_solution(folder: Folder, header: dict[str, Any], backend: Backend) -> Solution:
    zarr()
    entry = _entry(folder, header, journal.can_list(folder))
    if entry is None or (found := _progress(folder, entry, backend)) is None:
        raise ValueError(f"the checkpoint at {folder} holds no state yet")
    with stores.reporting_damage(folder):
        settings = entry.call["settings"]
        times, is_saved = np.array(settings["t_eval"], float), settings["use of save"]
        return assembled(found.state, found.history, found.layout, times, found.outputs, is_saved)


class Checkpoint(contextlib.ExitStack):
    """A context that claims a path for a run, and moves the run to where it has got there."""

    def __init__(self, path: Any, run: Run, y0: Any) -> None:
        super().__init__()
        zarr()
        self._folder, self._run, self._y0 = as_folder("checkpoint", path), run, y0
        self._lock = Lock(self._folder, journal.last_writer)
        self._call: dict[str, Any] = {
            "settings": fingerprints.settings_of(run),
            "fingerprints": fingerprints.of_start(run, run.state.y),
            "method": own_methods.fingerprint(run.given_method),
        }
        self._journal = journal.Journal(self._folder, self._lock, self._call)
        self._written, self._is_older, self._has_swept = (-1, 0), False, False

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
            # It is the same for every run, so one that arrives late changes nothing.
            stores.write_header(self._folder, "checkpoint")
        elif (entry := _entry(self._folder, header, can_list=True)) is not None:
            self._is_older = header["format"] < _FORMAT
            self._resume(entry, header["format"] == 1 and not self._run.layout.is_system)
        self._due = time.monotonic() + SHORTEST_INTERVAL

    def _found_header(self) -> dict[str, Any] | None:
        try:
            header = stores.read_header(self._folder) if stores.contents(self._folder) else None
        except ValueError as error:
            raise ValueError(f"cannot use checkpoint: {error}") from None
        if header is not None and header["kind"] != "checkpoint":
            raise ValueError(f"cannot use checkpoint: {self._folder} holds a saved result")
        return header

    def _resume(self, entry: journal.Entry | OlderEntry, is_format_1: bool) -> None:
        run, start, lost, now = (
            self._run,
            self._run.state.y,
            0.0,
            self._call["fingerprints"],
        )
        if is_format_1:
            first = migrations.start_of_format_1(run, self._y0)
            start, lost = (first.y,), first.truncation_error
            now = fingerprints.of_start(run, start)
        with stores.reporting_damage(self._folder):
            settings = entry.call["settings"]
            if is_format_1:
                settings = migrations.settings_of_format_1(settings, self._call["settings"])
            # Other settings truncate the same start differently, so they are compared first.
            differences = fingerprints.differences(
                settings, self._call["settings"]
            ) or fingerprints.start_differences(entry.call["fingerprints"], now, start)
        if differences:
            raise ValueError(
                f"the checkpoint at {self._folder} belongs to another run: "
                f"{'; '.join(differences)}. Choose another path, or delete it to start again"
            )
        if (found := _progress(self._folder, entry, run.stepper.backend)) is None:
            return
        state, history, layout, outputs, slope = found
        with stores.reporting_damage(self._folder):
            schema.check_fit(state, layout, run.settings, run.layout)
            changed = own_methods.changes(entry.call["method"], self._call["method"])
        if is_format_1 and history:  # It left the start out of the losses.
            history[0] = history[0]._replace(losses=(history[0].losses[0] + lost,))
        run.stepper.resume(state)
        run.history, run.outputs = history, outputs
        self._written, self._journal.position = (state.steps, len(outputs)), entry.position
        if changed:  # The next write describes the new method.
            self._journal.position = entry.position._replace(call=None)
        if changed and history:
            self._warn_of_change("method", f"it differs in {', '.join(changed)}")
        if slope is not None and history:
            self._compare_slopes(slope)

    def _compare_slopes(self, then: Any) -> None:
        now = fingerprints.slopes_with_roundoff(self._run)
        with stores.reporting_damage(self._folder):
            change = fingerprints.slope_change(self._run, then, now)
        if change:
            self._warn_of_change(
                "f", f"at its state, the value differs by {change:.1e} of its size"
            )

    def _warn_of_change(self, name: str, how: str) -> None:
        warn(
            f"{name} has changed since the checkpoint at {self._folder} was written: {how}. The "
            f"results up to t = {self._run.state.t:g} are the old {name}'s. To start again, choose "
            "another path",
            RuntimeWarning,
        )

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
        run, position = self._run, self._journal.position
        state, outputs = run.state, run.outputs[position.outputs :]
        if run.save is None:
            outputs = list(map(run.layout.given, outputs))
        history = as_table(run.history[position.steps : state.steps], len(state.y))
        try:
            self._journal.write(schema.as_fields(state, run.layout), history, outputs, slope)
        except FileNotFoundError:
            self._lock.check()  # A successor deletes what is unfinished.
            raise
        if self._is_older:
            stores.write_header(self._folder, "checkpoint")
            self._is_older = False
        self._written = state.steps, len(run.outputs)
        with contextlib.suppress(Exception):  # The write is whole. What is left over does no harm.
            journal.point(self._folder)
            self._journal.tidy()
            if not self._has_swept:
                self._journal.sweep()
                migrations.remove_stores(self._folder)
                self._has_swept = True
