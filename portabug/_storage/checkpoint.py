"""Resuming a run from its checkpoint, and keeping that up to date."""

from __future__ import annotations

import contextlib
import errno
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

from portabug._control.state import State
from portabug._driver.dense_output import piece_fields, piece_from
from portabug._driver.history import as_table, from_table
from portabug._driver.results import Results, Wanted
from portabug._driver.run import Run
from portabug._driver.solution import Solution
from portabug._foundations.errors import warn
from portabug._foundations.schema import REAL
from portabug._state.layout import Layout
from portabug._storage import (
    checksums,
    extension,
    fingerprints,
    journal,
    migrations,
    own_methods,
    schema,
    stores,
)
from portabug._storage.arrays import zarr
from portabug._storage.extension import EARLIER, Earlier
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
    layout: Layout
    #: With the outputs of all calls, at the times of `wanted`.
    results: Results
    wanted: Wanted
    earlier: Earlier
    slope: Any
    event_values: list[float]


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
        layout, state = schema.from_fields(fields := migrations.present_state(contents.state))
        settings, (outputs, events, pieces) = entry.call["settings"], contents.lists.values()
        earlier = EARLIER.read(entry.call["earlier"]) if "earlier" in entry.call else Earlier()
        (start, end), functions = settings["t_span"], settings.get("events")
        wanted = Wanted(
            earlier.all_times(settings["t_eval"]), math.copysign(1, end - start),
            settings["use of save"], functions if functions is None else len(functions),
            settings.get("dense_output", False),
        )  # fmt: skip
        results = Results(
            from_table(contents.history, len(state.y)),
            outputs if wanted.is_saved else [schema.members_in(y, layout)[1] for y in outputs],
            [schema.occurrence_from(each, layout) for each in events],
            [piece_from(each, layout) for each in pieces],
        )
        counts = len(results.history), len(events), len(pieces)
        has_times = max(earlier.reused, default=-1) < len(earlier.times) <= len(outputs)
        has_times = has_times and len(outputs) <= len(wanted.times(state))
        if counts != (state.steps, state.events, state.pieces) or not has_times:
            raise ValueError("its settings, state, history and outputs do not fit together")
        values = list(map(REAL.read, fields["event_values"]))
        return _Progress(state, layout, results, wanted, earlier, contents.slope, values)


def checkpointed_solution(folder: Folder, header: dict[str, Any], backend: Backend) -> Solution:
    zarr()
    entry = _entry(folder, header, journal.can_list(folder))
    if entry is None or (found := _progress(folder, entry, backend)) is None:
        raise ValueError(f"the checkpoint at {folder} holds no state yet")
    with stores.reporting_damage(folder):
        return found.results.assembled(found.state, found.layout, found.wanted)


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
            "earlier": EARLIER.write(Earlier()),
        }
        self._journal = journal.Journal(self._folder, self._lock, self._call)
        self._earlier, self._inherited = Earlier(), list[Any]()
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

    def _require_same_run(self, call: dict[str, Any], is_format_1: bool) -> tuple[bool, float]:
        """Whether this call extends it, and what of the start its history has left out."""
        run, lost, settings = self._run, 0.0, self._call["settings"]
        with stores.reporting_damage(self._folder):
            then = call["settings"]
            if is_format_1:
                then = migrations.settings_of_format_1(then, settings)
            if is_extended := extension.is_extension(then, settings):
                settings = extension.shortened(settings, then)
            # Other settings truncate the same start differently, so they are compared first.
            differences = fingerprints.differences(then, settings)
        if not differences:
            span, start = replace(run.settings, end=settings["t_span"][1]), run.state.y
            if is_format_1:
                first = migrations.start_of_format_1(run, self._y0, span)
                start, lost = (first.y,), first.truncation_error
            elif is_extended:  # The span has a say in the paper's rule.
                starts = Layout.of("y0", self._y0)[1]
                start = tuple(x.y for x in run.stepper.first_outcomes(starts, span))
            now = self._call["fingerprints"]
            now = now if start is run.state.y else fingerprints.of_start(run, start)
            with stores.reporting_damage(self._folder):
                differences = fingerprints.start_differences(call["fingerprints"], now, start)
        if differences:
            raise ValueError(
                f"the checkpoint at {self._folder} belongs to another run: "
                f"{'; '.join(differences)}. Choose another path, or delete it to start again"
            )
        return is_extended, lost

    def _resume(self, entry: journal.Entry | OlderEntry, is_format_1: bool) -> None:
        run, (is_extended, lost) = self._run, self._require_same_run(entry.call, is_format_1)
        if (found := _progress(self._folder, entry, run.stepper.backend)) is None:
            return
        state, results, earlier = found.state, found.results, found.earlier
        with stores.reporting_damage(self._folder):
            schema.check_fit(state, found.layout, run.settings, run.layout)
            changed = own_methods.changes(entry.call["method"], self._call["method"])
        if is_extended:
            stored = found.wanted.times(state)[: len(results.outputs)]
            span = run.settings.start, run.settings.end
            earlier = extension.taken_over(stored, run.wanted.times(state), span, state.t)
        if history := results.history:  # Format 1 left the start out of the losses.
            first, *others = history[0].losses
            history[0] = history[0]._replace(losses=(first + lost, *others))
        run.stepper.resume(state)
        run.account.topics["resumed"].update(["resumed"] * bool(history))
        run.results = replace(results, outputs=earlier.asked(results.outputs))
        self._earlier, self._call["earlier"] = earlier, EARLIER.write(earlier)
        # An older format's outputs are copied by the next write, also those that no call asks for.
        self._inherited = results.outputs[entry.position.lengths[0] : len(earlier.times)]
        self._written = state.steps, len(run.results.outputs)
        self._journal.position = entry.position
        if changed or is_extended:  # The next write describes the new call.
            self._journal.position = entry.position._replace(call=None)
        if changed and history:
            self._warn_of_change("method", f"it differs in {', '.join(changed)}")
        if found.slope is not None and history:
            self._compare_slopes(found.slope)
        for name in fingerprints.changed_events(run, found.event_values):
            self._warn_of_change(name, "at its state, the value differs")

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
        if len(self._run.results.outputs) > self._written[1] or time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        run, began, slope, values = self._run, time.monotonic(), None, []
        if (run.state.steps, len(run.results.outputs)) == self._written:
            return
        try:
            if run.state.steps:  # Before the first step, no result depends on f.
                slope = fingerprints.of_slope(run)
                values = run.watch.values(run.state)
        except Exception:  # The state is worth keeping. The next step reports what is wrong with f.
            pass
        finally:
            self._write(slope, values)
        now = time.monotonic()
        self._due = now + max(SHORTEST_INTERVAL, _WAIT_PER_WRITE * (now - began))

    def _write(self, slope: Any, event_values: list[float]) -> None:
        run, position = self._run, self._journal.position
        state, layout, results = run.state, run.layout, run.results
        written, events, pieces = position.lengths
        outputs = self._earlier.unwritten(results.outputs, written + len(self._inherited))
        outputs = self._inherited + outputs
        lists = [
            outputs if run.wanted.is_saved else list(map(layout.given, outputs)),
            [schema.occurrence_fields(x, layout) for x in results.events[events : state.events]],
            list(map(piece_fields, results.pieces[pieces : state.pieces])),
        ]
        fields = schema.as_fields(state, layout) | {"event_values": event_values}
        history = as_table(results.history[position.steps : state.steps], len(state.y))
        try:
            self._journal.write(fields, history, lists, slope)
        except FileNotFoundError:
            self._lock.check()  # A successor deletes what is unfinished.
            raise
        self._inherited = []
        if self._is_older:
            stores.write_header(self._folder, "checkpoint")
            self._is_older = False
        self._written = state.steps, len(results.outputs)
        with contextlib.suppress(Exception):  # The write is whole. What is left over does no harm.
            journal.point(self._folder)
            self._journal.tidy()
            if not self._has_swept:
                self._journal.sweep()
                migrations.remove_stores(self._folder)
                self._has_swept = True
