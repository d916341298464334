"""Folders whose header says what they hold, and in which version of the format.

Data get new names and are never changed. A store's header is written last, and makes it whole.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from portabug._storage import checksums, locks
from portabug._storage.arrays import METADATA, zarr
from portabug._storage.folders import PARTIAL, PROBE, Folder
from portabug._storage.values import Reader, Writer
from portabug.backend import Backend

T = TypeVar("T")

# By the kind of store.
FORMAT_VERSIONS = {"value": 2, "checkpoint": 13}
#: It marks a folder as ours until its first header is there.
UNFINISHED = "portabug-unfinished"
# What file systems and file managers leave in a folder.
_LITTER = re.compile(r"\.nfs\w+|\.fuse_hidden\w+|\.smbdelete\w+|\.DS_Store|Thumbs\.db")
_LARGEST_HEADER = 2**28
# A read starts again so many times if a writer has changed the store under it.
_MOST_READS = 50
_SIGNS_OF_DAMAGE = (
    ArithmeticError, AttributeError, FileNotFoundError, LookupError, RecursionError, TypeError,
    ValueError,
)  # fmt: skip


class _Damaged(ValueError):
    pass


@contextmanager
def reporting_damage(folder: Folder) -> Iterator[None]:
    try:
        yield
    except _Damaged:
        raise
    except _SIGNS_OF_DAMAGE as error:
        cause = f"{type(error).__name__}: {error}"[:500]
        raise _Damaged(f"the store at {folder} is damaged: {cause}") from error


def contents(folder: Folder) -> list[str]:
    """The names in a folder, but for locks and for what an interrupted write of ours has left."""
    try:
        names = folder.names()
    except NotADirectoryError:
        raise ValueError(f"{folder} is a file, and not a portabug store") from None
    return [
        name
        for name in names
        if not (locks.NAME.fullmatch(name) or name.startswith(PROBE) or name == METADATA + PARTIAL)
        and not _LITTER.fullmatch(name)
    ]


def read_header(folder: Folder) -> dict[str, Any]:
    try:
        if folder.details(METADATA)[0] > _LARGEST_HEADER:
            raise ValueError
        header = json.loads(folder.read(METADATA))["attributes"]["portabug"]
        version, newest = header["format"], FORMAT_VERSIONS.get(header["kind"], 1)
        if type(version) is not int or version < 1:
            raise ValueError
    except _SIGNS_OF_DAMAGE:
        if not folder.exists():
            raise FileNotFoundError(f"there is no store at {folder}") from None
        raise ValueError(
            f"{folder} is not a portabug store, or its {METADATA} is damaged"
        ) from None
    if version > newest:
        raise ValueError(
            f"the store at {folder} has format version {version}, and this portabug reads up to "
            f"{newest}: upgrade portabug"
        )
    return dict(header)


def checked_header(folder: Folder) -> dict[str, Any]:
    """That of a store inside a checkpoint, which must have a checksum."""
    checksums.require_intact(header := read_header(folder), may_lack_one=False)
    return header


def _stamp(folder: Folder) -> Any:
    try:
        return folder.details(METADATA)
    except (FileNotFoundError, ValueError):
        return None


def consistently(
    folder: Folder, read: Callable[[dict[str, Any]], T], newest: Callable[[dict[str, Any]], Any]
) -> T:
    """`read(header)`, repeated if it fails because a writer has changed that, or `newest(it)`."""
    for _ in range(_MOST_READS):
        stamp, header = _stamp(folder), read_header(folder)
        last = newest(header)
        try:
            result = read(header)
        except (ValueError, OSError):
            if (_stamp(folder), read_header(folder), newest(header)) == (stamp, header, last):
                raise
        else:
            # A checkpoint's names are unique. A value's recur if it is deleted and saved anew.
            if header["kind"] == "checkpoint" or _stamp(folder) == stamp:
                return result
    raise TimeoutError(f"the store at {folder} is replaced faster than it can be read")


def write_header(folder: Folder, kind: str, **content: Any) -> None:
    """Replace the root group's metadata in one atomic act."""
    header = checksums.sealed({"format": FORMAT_VERSIONS[kind], "kind": kind, **content})
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": {"portabug": header}}
    data = json.dumps(metadata, allow_nan=False).encode()
    if len(data) > _LARGEST_HEADER:
        raise ValueError("there are too many single values to store: gather them in arrays")
    folder.commit(METADATA, data)


def write_store(folder: Folder, value: Any, lock: locks.Lock, **notes: Any) -> None:
    """Write a new store. Its header comes last, once all else is on the disk."""
    writer = Writer(folder)
    try:
        tree = writer.encode(value)
        lock.check()
    except BaseException:
        folder.remove("")
        raise
    write_header(folder, "value", value=tree, arrays=writer.checksums, **notes)


def value_in(folder: Folder, header: dict[str, Any], backend: Backend) -> Any:
    zarr()
    with reporting_damage(folder):
        checksums.require_intact(header, may_lack_one=True)
        return Reader(folder, backend, header.get("arrays")).decode(header["value"])


def read_store(folder: Folder, backend: Backend) -> Any:
    return value_in(folder, read_header(folder), backend)
