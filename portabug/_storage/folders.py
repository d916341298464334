"""A folder on a disk or in an object store, with the few operations that a store needs."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import stat
import uuid
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from typing import Any

from portabug._foundations.errors import import_extra
from portabug._storage.retries import retried

PARTIAL = ".portabug-partial"
PROBE = "portabug-probe-"
_URL = re.compile(r"([A-Za-z][\w+.-]+)(://|::)")
# Where a reader sees a file that is being replaced either whole or as it was.
_ATOMIC_PROTOCOLS = {"memory", "s3", "s3a", "gs", "gcs", "az", "abfs", "abfss"}


class Folder(ABC):
    """Names are relative and use "/". A missing file raises `FileNotFoundError`."""

    @abstractmethod
    def child(self, name: str) -> Folder: ...

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """The files and folders in it. If it is a file itself, this raises `NotADirectoryError`."""

    @abstractmethod
    def details(self, name: str) -> tuple[int, str]:
        """The size of a file, and a text that changes if the file is replaced."""

    @abstractmethod
    def read(self, name: str, start: int = 0) -> bytes: ...

    @abstractmethod
    def write(self, name: str, data: bytes) -> None:
        """Write a file for good. A crash may leave a part of it."""

    @abstractmethod
    def create(self, name: str, data: bytes) -> None:
        """Write a file, or raise `FileExistsError`. Of several writers, only one succeeds.

        The data must be this writer's own.
        """

    @abstractmethod
    def remove(self, name: str) -> None:
        """Delete a file or a folder, as far as that is possible."""

    def touch(self, name: str, data: bytes) -> None:
        """Overwrite a file with as many bytes, which need not survive a crash."""
        self.write(name, data)

    def commit(self, name: str, data: bytes) -> None:
        """Replace a file in one act, which also makes all earlier writes last."""
        self.write(name, data)

    @abstractmethod
    def check_commits(self) -> None:
        """Raise `ValueError` unless `create` and `commit` can be relied on."""

    @abstractmethod
    def remove_if_empty(self) -> None: ...


def _flush_folder(path: Path) -> None:
    if os.name != "nt":  # Windows cannot open a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            # Some network disks cannot flush a folder.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
                raise
        finally:
            os.close(descriptor)


class LocalFolder(Folder):
    def __init__(self, path: Path, root: Path | None = None) -> None:
        self._path, self._root = path, root or path

    def __str__(self) -> str:
        return str(self._path)

    def child(self, name: str) -> Folder:
        return LocalFolder(self._path / name, self._root)

    def exists(self) -> bool:
        return self._path.exists()

    def names(self) -> list[str]:
        try:
            return retried(partial(os.listdir, self._path))
        except FileNotFoundError:
            return []

    def _file(self, name: str) -> tuple[Path, os.stat_result]:
        path = Path(os.path.realpath(self._path / name))
        if not path.is_relative_to(self._root):
            raise ValueError(f"{name} is a link that leads out of the store")
        try:
            status = retried(path.stat)
        except NotADirectoryError:
            raise FileNotFoundError(f"there is no {path}") from None
        if not stat.S_ISREG(status.st_mode):  # Reading a pipe would never end.
            raise ValueError(f"{name} is not a plain file")
        return path, status

    def details(self, name: str) -> tuple[int, str]:
        _, status = self._file(name)
        return status.st_size, f"{status.st_ino} {status.st_mtime_ns}"

    def read(self, name: str, start: int = 0) -> bytes:
        def attempt() -> bytes:
            with self._file(name)[0].open("rb") as file:
                file.seek(start)
                return file.read()

        return retried(attempt)

    def write(self, name: str, data: bytes) -> None:
        path = self._path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # It may be a link.
        with path.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        for folder in path.parents[: name.count("/") + 1]:
            _flush_folder(folder)

    def create(self, name: str, data: bytes) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        with (self._path / name).open("xb") as file:
            file.write(data)

    def touch(self, name: str, data: bytes) -> None:
        with (self._path / name).open("r+b") as file:
            file.write(data)

    def commit(self, name: str, data: bytes) -> None:
        self.write(name + PARTIAL, data)
        # Windows refuses while a reader or a virus scanner has either file open.
        replace = partial(os.replace, self._path / (name + PARTIAL), self._path / name)
        retried(replace, lambda error: isinstance(error, PermissionError))
        for folder in self._path, *self._path.parents:  # A new folder is an entry of its parent.
            if folder.is_relative_to(self._root):
                _flush_folder(folder)

    def remove(self, name: str) -> None:
        shutil.rmtree(self._path / name, ignore_errors=True)
        with contextlib.suppress(OSError):
            (self._path / name).unlink()

    def check_commits(self) -> None:
        """A rename is atomic on every disk."""

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self._path.rmdir()


class RemoteFolder(Folder):
    """A prefix in one of fsspec's file systems."""

    def __init__(self, url: str, system: Any, path: str) -> None:
        self._url, self._system, self._path = url.rstrip("/"), system, path.rstrip("/")

    def __str__(self) -> str:
        return self._url

    def child(self, name: str) -> Folder:
        return RemoteFolder(f"{self._url}/{name}", self._system, f"{self._path}/{name}")

    def _ask(self, method: str, name: str, *arguments: Any, **options: Any) -> Any:
        def attempt() -> Any:
            self._system.invalidate_cache()  # Other processes write here too.
            path = f"{self._path}/{name}".rstrip("/")
            return getattr(self._system, method)(path, *arguments, **options)

        return retried(attempt)

    def exists(self) -> bool:
        return bool(self._ask("exists", ""))

    def names(self) -> list[str]:
        try:
            entries = self._ask("ls", "", detail=True)
        except FileNotFoundError:
            return []
        prefix = self._path.strip("/")
        kinds = {entry["name"].lstrip("/").removeprefix(prefix): entry["type"] for entry in entries}
        if kinds.get("") == "file":  # Some systems list a folder's own marker too.
            raise NotADirectoryError(f"{self} is a file")
        return [name.strip("/") for name in kinds if name.strip("/")]

    def details(self, name: str) -> tuple[int, str]:
        info = self._ask("info", name)
        if info["type"] != "file" or info["size"] is None:
            raise ValueError(f"{name} is not a plain file of a known size")
        marks = ("ETag", "etag", "generation", "LastModified", "last_modified", "created")
        return int(info["size"]), " ".join(str(info.get(mark)) for mark in marks)

    def read(self, name: str, start: int = 0) -> bytes:
        return bytes(self._ask("cat_file", name, start=start or None))

    def write(self, name: str, data: bytes) -> None:
        self._ask("pipe_file", name, data)

    def create(self, name: str, data: bytes) -> None:
        # Each server has its own error for a refusal, and a request that is repeated after a lost
        # answer is refused for its own object. So what is there decides.
        try:
            self._ask("pipe_file", name, data, mode="create")
        except Exception as error:
            try:
                found = self.read(name)
            except FileNotFoundError:
                raise error from error.__cause__
            if found != data:
                raise FileExistsError(f"{self}/{name} exists") from error

    def remove(self, name: str) -> None:
        # One by one, because `rm` takes its argument for a pattern.
        with contextlib.suppress(Exception):
            for path in self._ask("find", name):
                retried(partial(self._system.rm_file, path))

    def check_commits(self) -> None:
        protocols = self._system.protocol
        if not _ATOMIC_PROTOCOLS.intersection(
            [protocols] if isinstance(protocols, str) else protocols
        ):
            raise ValueError(
                f"{self} cannot replace a file in one act, so a crash could ruin the store: "
                "write to a disk, or to S3, Google Cloud Storage or Azure"
            )
        probe = PROBE + uuid.uuid4().hex
        try:
            self.write(probe, b"1")
            with contextlib.suppress(FileExistsError):
                self.create(probe, b"2")
                raise ValueError(
                    f"{self} does not support conditional writes, so two runs could overwrite each "
                    "other: upgrade its server or its fsspec package, or write to a disk"
                )
        finally:
            self.remove(probe)

    def remove_if_empty(self) -> None:
        """A prefix is gone with its last object."""


def as_folder(name: str, path: Any) -> Folder:
    """The argument `name`, which is a local path or an fsspec URL."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path or a URL, got {path!r}")
    text = path if isinstance(path, str) or _URL.match(str(path)) else os.fspath(path)
    if "\0" in (text := str(text)):
        raise ValueError(f"{name} must not hold a null character, got {text!r}")
    if not _URL.match(text):
        if re.match(r"[A-Za-z][\w+.-]+:/", text):  # `Path` turns two slashes into one.
            raise ValueError(f"{name}={text!r} looks like a URL: pass it as a string, with '://'")
        return LocalFolder(Path(text).expanduser().resolve())
    fsspec = import_extra("fsspec", "io", "a store at a URL")
    try:
        system, inner = fsspec.core.url_to_fs(text)
    except ValueError as error:
        raise ValueError(f"{name}={text!r} is not a URL that fsspec can open: {error}") from None
    if isinstance(system, fsspec.get_filesystem_class("file")):
        return LocalFolder(Path(inner).resolve())
    return RemoteFolder(text, system, inner)
