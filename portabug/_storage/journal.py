"""The layout of a checkpoint: stores that are written once, under names that say their order.

A write is whole once its state has a header, and the whole state with the highest name is the
checkpoint. None of its files is ever replaced. Names begin with the number of the writer's
lock, so whatever arrives late from a run that has lost its lock ranks below its successor's work.
"""

from __future__ import annotations

import contextlib
import re
import uuid
from typing import Any, NamedTuple

import numpy as np

from portabug._foundations.types import Small
from portabug._storage import stores
from portabug._storage.arrays import METADATA
from portabug._storage.folders import Folder
from portabug._storage.locks import Lock
from portabug.backend import Backend, _registry

# What stays for the whole run is kept here, so that the top folder is quick to list.
_PARTS = "parts"
# It names the state, for readers that cannot list a folder.
_POINTER, _LONGEST_POINTER = "latest", 64
_NAME = re.compile(r"(state|outputs|call)-([0-9]{8,18})-([0-9]{10})-[0-9a-f]{12}")
# Each state repeats the rows of the history that no outputs have taken with them, up to so many.
_MOST_REPEATED_ROWS = 1000
#: What only ever grows, and is written once. Before format 12, there were only outputs.
LISTS = "outputs", "events", "pieces"


class Contents(NamedTuple):
    """What a checkpoint holds beside its call, as it is stored."""

    state: dict[str, Any]
    history: Small
    lists: dict[str, list[Any]]
    slope: Any


class Position(NamedTuple):
    """The parts that a state builds on, and the steps and the entries of `LISTS` they hold."""

    call: str | None = None
    links: tuple[str, ...] = ()
    steps: int = 0
    lengths: tuple[int, ...] = (0,) * len(LISTS)


def _order(name: str) -> tuple[int, int]:
    if (found := _NAME.fullmatch(name)) is None:
        raise ValueError("it names a store that is not one of its own")
    return int(found[2]), int(found[3])


def _own(names: list[str]) -> list[str]:
    """The highest first."""
    return sorted(filter(_NAME.fullmatch, names), key=lambda n: (_order(n), n), reverse=True)


def last_writer(names: list[str]) -> int:
    return max((_order(name)[0] for name in _own(names)), default=0)


def latest(folder: Folder) -> str | None:
    """The name of the checkpoint's state."""
    before = None
    # A writer may finish one and delete another between two looks.
    while (names := _own(folder.names())) != before:
        for name in (before := names):
            with contextlib.suppress(FileNotFoundError):
                folder.child(name).details(METADATA)
                return name
    return None


def can_list(folder: Folder) -> bool:
    try:
        return METADATA in folder.names()
    except Exception:  # Web servers and buckets refuse in many ways, or show nothing.
        return False


def point(folder: Folder) -> None:
    """Name the state in the pointer. A second look undoes a write that has come late."""
    written = None
    while (name := latest(folder)) not in (None, written):
        folder.commit(_POINTER, str(written := name).encode())


def pointed_to(folder: Folder) -> str | None:
    try:
        if folder.details(_POINTER)[0] > _LONGEST_POINTER:
            raise ValueError(f"its file {_POINTER} holds no name")
        _order(name := folder.read(_POINTER).decode())
    except FileNotFoundError:
        return None
    return name


def require_none_lost(folder: Folder) -> None:
    """For a checkpoint without a state, which only a run's first write can leave."""
    if any(_order(name)[1] for name in _own(folder.names() + folder.child(_PARTS).names())):
        raise ValueError("its state is missing")


class Entry:
    """One state, and the parts that it names."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder.child(name), name
        self._parts, self._header = folder.child(_PARTS), stores.checked_header(self._folder)
        part = self._part(self._header["call"])
        header = stores.checked_header(part)
        self.call: dict[str, Any] = header["call"]
        self.call["settings"]["t_eval"] = stores.value_in(part, header, _registry.host()).tolist()
        self.position = Position()

    def _part(self, name: str) -> Folder:
        _order(name)
        return self._parts.child(name)

    def contents(self, backend: Backend) -> Contents:
        # The state comes first, since a running writer soon deletes it. Parts stay.
        stored = stores.value_in(self._folder, self._header, backend)
        links: dict[str, Any] = {}
        name = self._header["outputs"]
        while name is not None:
            if name in links:
                raise ValueError("its outputs follow each other in a circle")
            header = stores.checked_header(part := self._part(name))
            links[name], name = stores.value_in(part, header, backend), header["previous"]
        parts = [*reversed(links.values()), stored]
        history = np.concatenate([part["history"] for part in parts])
        lists = {name: [x for part in parts[:-1] for x in part.get(name, [])] for name in LISTS}
        steps = len(history) - len(stored["history"])
        lengths = tuple(map(len, lists.values()))
        self.position = Position(self._header["call"], tuple(reversed(links)), steps, lengths)
        return Contents(stored["state"], history, lists, self._header["slope"])


class Journal:
    """Writes for the holder of a lock."""

    def __init__(self, folder: Folder, lock: Lock, call: dict[str, Any]) -> None:
        self._folder, self._parts, self._lock, self._call = folder, folder.child(_PARTS), lock, call
        self._writes, self.position = 0, Position()

    def _stored(self, folder: Folder, label: str, value: Any, **notes: Any) -> str:
        name = f"{label}-{self._lock.number:08d}-{self._writes:010d}-{uuid.uuid4().hex[:12]}"
        stores.write_store(folder.child(name), value, self._lock, **notes)
        return name

    def write(
        self, state: dict[str, Any], history: Small, lists: list[list[Any]], slope: Any
    ) -> None:
        """`history` and the entries of `lists` are those beyond `position`."""
        self._lock.check()
        call, links, steps, lengths = self.position
        if call is None:
            settings = dict(self._call["settings"])
            times = np.array(settings.pop("t_eval"), float)
            call = self._stored(
                self._parts, "call", times, call=self._call | {"settings": settings}
            )
        last = links[-1] if links else None
        if any(lists) or len(history) > _MOST_REPEATED_ROWS:
            link = {**dict(zip(LISTS, lists, strict=True)), "history": history}
            last = self._stored(self._parts, "outputs", link, previous=last)
            links, steps, history = (*links, last), steps + len(history), history[:0]
        value = {"state": state, "history": history}
        self._stored(self._folder, "state", value, call=call, outputs=last, slope=slope)
        self._writes += 1
        lengths = tuple(count + len(new) for count, new in zip(lengths, lists, strict=True))
        self.position = Position(call, links, steps, lengths)

    def tidy(self) -> None:
        """After a write, delete what ranks below it. A successor's work never does."""
        self._lock.check()
        for name in _own(self._folder.names()):
            if _order(name) < (self._lock.number, self._writes - 1):
                self._folder.remove(name)

    def sweep(self) -> None:
        """After a write, delete the parts that earlier runs have left unused."""
        used = {self.position.call, *self.position.links}
        for name in _own(self._parts.names()):
            if name not in used and _order(name)[0] < self._lock.number:
                self._parts.remove(name)
