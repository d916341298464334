"""Folders that hold one value, marked with the format version."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from portabug._storage.values import Reader, Writer, zarr
from portabug.backend import Backend

# By the kind of store.
FORMAT_VERSIONS = {"value": 1, "checkpoint": 2}
METADATA = "zarr.json"
_PARTIAL_METADATA = "zarr.json.portabug-partial"


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}")
    return Path(path).expanduser().resolve()


def is_unused(path: Path) -> bool:
    """Whether there is nothing at `path` but what an interrupted first write can leave."""
    if not path.is_dir():
        return not path.exists()
    return all(entry.name == _PARTIAL_METADATA for entry in path.iterdir())


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"the store at {path} is damaged: {type(error).__name__}: {error}")


def read_header(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise FileNotFoundError(f"there is no store at {path}")
    try:
        header = json.loads((path / METADATA).read_text(encoding="utf-8"))["attributes"]["portabug"]
        version, newest = int(header["format"]), FORMAT_VERSIONS.get(header["kind"], 1)
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a portabug store, or its {METADATA} is damaged") from None
    if version > newest:
        raise ValueError(
            f"the store at {path} has format version {version}, and this portabug reads up to "
            f"{newest}: upgrade portabug"
        )
    return dict(header)


def _flush(path: Path) -> None:
    if os.name == "nt" and path.is_dir():  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_header(path: Path, kind: str, **content: Any) -> None:
    """Replace the root group's metadata in one atomic act."""
    header = {"format": FORMAT_VERSIONS[kind], "kind": kind, **content}
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": {"portabug": header}}
    partial = path / _PARTIAL_METADATA
    partial.write_text(json.dumps(metadata, allow_nan=False), encoding="utf-8")
    _flush(partial)
    partial.replace(path / METADATA)
    _flush(path)


def write_store(path: Path, value: Any) -> None:
    """Write a new store. Its header comes last, once all else is on the disk."""
    tree = Writer(zarr().open_group(path, mode="w-", zarr_format=3)).encode(value)
    for entry in path.rglob("*"):
        _flush(entry)
    write_header(path, "value", value=tree)


def read_store(path: Path, backend: Backend) -> Any:
    header, library = read_header(path), zarr()
    try:
        return Reader(library.open_group(path, mode="r"), backend).decode(header["value"])
    except (ValueError, KeyError, IndexError, AttributeError, FileNotFoundError) as error:
        raise damaged(path, error) from error
