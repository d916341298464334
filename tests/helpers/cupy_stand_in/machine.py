"""The devices, and the work that a GPU would have been given."""

import contextlib
import sys
import threading
from dataclasses import dataclass, field


class _Selection(threading.local):
    def __init__(self):
        self.numbers = [0]


_selection = _Selection()


class Device:
    def __init__(self, device=None):
        self.id = _selection.numbers[-1] if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _selection.numbers.append(self.id)
        return self

    def __exit__(self, *details):
        _selection.numbers.pop()

    def synchronize(self):
        wait(0)


def require_current(device):
    """A test may work on any device. Code that portabug calls may not."""
    frame = sys._getframe(1) if device.id != _selection.numbers[-1] else None
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.startswith("portabug"):
            raise ValueError("the array is not on the current device")
        if name.startswith(("test_", "__main__")):
            return
        frame = frame.f_back


@dataclass
class Work:
    launches: int = 0
    #: The shape of the left operand of each dense matrix product.
    products: list = field(default_factory=list)
    #: Bytes: each array of a launch counts once.
    traffic: int = 0
    #: The entries of each transfer. The host waits for the device at each download.
    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)


counts = []


@contextlib.contextmanager
def counting():
    counts.append(Work())
    try:
        yield counts[-1]
    finally:
        counts.pop()


def launch(*touched):
    for work in counts:
        work.launches += 1
        work.traffic += sum(values.nbytes for values in touched)


def wait(entries):
    for work in counts:
        work.downloads.append(entries)


def upload(entries):
    for work in counts:
        work.uploads.append(entries)
