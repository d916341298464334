"""One writer for each store, on any machine, without a lock that outlives a killed one.

The holder is whoever created the file `lock-N` with the highest N. It rewrites that file every few
seconds. Another process takes over by creating `lock-(N+1)`, once the holder is known to be dead or
has been silent for long. The machines' clocks are never compared.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from portabug._storage.folders import Folder

# In seconds.
HEARTBEAT = 3.0
PATIENCE = 30.0
NAME = re.compile(r"lock-([0-9]{1,18})")
_LARGEST_FILE = 4096

# The tokens of the locks that this process holds.
_held: set[str] = set()


class LockedError(FileExistsError):
    """Another writer has the store."""


def _machine() -> str | None:
    """A name for the space in which process numbers are valid, if the system has one."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _birth(pid: int) -> str | None:
    """When a living process started, which tells it from a later one of the same number."""
    try:
        state, *fields = Path(f"/proc/{pid:d}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


def _holder(content: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(holder := json.loads(content), dict):
            return holder
    return {}


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """None if that cannot be seen from here."""
    pid, machine = holder.get("pid"), _machine()
    if machine is None or holder.get("machine") != machine or not isinstance(pid, int):
        return None
    if pid == os.getpid():
        return str(holder.get("token")) in _held
    # Another user's processes may be hidden.
    return _birth(pid) == holder.get("birth") if holder.get("user") == os.getuid() else None


class Lock:
    """A context in which this process alone may write to a folder."""

    def __init__(self, folder: Folder, floor: Callable[[list[str]], int] = lambda names: 0) -> None:
        """Its number will be above what `floor` gives for the names in the folder."""
        self._folder, self._floor, self._token = folder, floor, uuid.uuid4().hex
        self._name: str | None = None
        self.number = 0
        #: Whether there was a holder before, whose last writes may still arrive.
        self.has_taken_over = False
        self._stopped, self._busy = threading.Event(), threading.Lock()

    def _content(self, beat: int) -> bytes:
        holder = {"token": self._token, "host": socket.gethostname(), "pid": os.getpid()}
        if machine := _machine():
            holder |= {"machine": machine, "user": os.getuid(), "birth": _birth(os.getpid())}
        return json.dumps(holder | {"beat": f"{beat:012d}"}).encode()

    def _numbers(self) -> list[int]:
        return sorted(
            int(found[1]) for name in self._folder.names() if (found := NAME.fullmatch(name))
        )

    def _read(self, name: str) -> bytes | None:
        try:
            is_lock = self._folder.details(name)[0] <= _LARGEST_FILE
            return self._folder.read(name) if is_lock else b""
        except FileNotFoundError:
            return None

    def _wait_for_end(self, name: str) -> bytes | None:
        """The content of a lock whose holder is gone. If the holder is at work, this raises."""
        if (first := self._read(name)) is None:
            return None
        holder, deadline = _holder(first), time.monotonic() + PATIENCE
        is_alive = _is_alive(holder)
        while is_alive is None and time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 10)
            if (now := self._read(name)) != first:
                is_alive = now is not None
        if is_alive:
            raise LockedError(
                f"{self._folder} is in use by process {holder.get('pid')} on {holder.get('host')}: "
                "wait for that to end, or choose another path"
            )
        return first

    def _acquire(self) -> None:
        self._folder.check_commits()
        _held.add(self._token)
        while self._name is None:
            numbers = self._numbers()
            abandoned = self._wait_for_end(f"lock-{numbers[-1]}") if numbers else None
            self.has_taken_over |= abandoned is not None
            self.number = max([*numbers, self._floor(self._folder.names())]) + 1
            with contextlib.suppress(FileExistsError):  # Then another process was faster.
                self._folder.create(name := f"lock-{self.number}", self._content(0))
                self._name = name
        # The holder may have left in the meantime, and a third process have begun again at 1.
        for other in (f"lock-{number}" for number in self._numbers()):
            if other != self._name:
                if self._read(other) != abandoned:
                    self._wait_for_end(other)
                self._folder.remove(other)
        threading.Thread(target=self._beat, name="portabug-lock", daemon=True).start()

    def _is_mine(self) -> bool:
        content = self._name and self._read(self._name)
        return bool(content) and _holder(content or b"").get("token") == self._token

    def _beat(self) -> None:
        count = 0
        while not self._stopped.wait(HEARTBEAT):
            count += 1
            # A failure of the network must not end the beats. `check` reports a lost lock.
            with self._busy, contextlib.suppress(Exception):
                if self._name and not self._stopped.is_set() and self._is_mine():
                    self._folder.touch(self._name, self._content(count))

    def check(self) -> None:
        """Raise if another process has taken over, as it does while this one is suspended."""
        with self._busy:
            is_last = [f"lock-{number}" for number in self._numbers()[-1:]] == [self._name]
            if not (is_last and self._is_mine()):
                raise LockedError(f"another process has taken over {self._folder}, or deleted it")

    def __enter__(self) -> Lock:
        try:
            self._acquire()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *details: object) -> None:
        _held.discard(self._token)
        self._stopped.set()
        # A lock that cannot be removed is taken over like that of a killed run.
        with self._busy, contextlib.suppress(Exception):
            if self._name and self._is_mine():
                self._folder.remove(self._name)
