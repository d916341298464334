"""Zarr arrays in a folder, which are checked before they are trusted.

Zarr reads a missing chunk as zeros, and a lazy backend may read a chunk again long after the store
was opened. So every chunk must be present, and must end in the checksum that it had at first.
"""

from __future__ import annotations

import importlib
import json
import math
import re
from collections.abc import Iterator, MutableMapping
from types import ModuleType
from typing import Any

import numpy as np

from portabug._foundations.errors import LostDataError, import_extra
from portabug._foundations.types import Array, DType, Small
from portabug._storage.checksums import checksum
from portabug._storage.folders import Folder
from portabug.backend import _registry
from portabug.backend._devices import on_own_device

METADATA = "zarr.json"
NAME = re.compile(r"[0-9]{1,18}")
NUMBERS = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
_CHUNK_ENTRIES = 2**20
_CHECKSUM_BYTES = 4
_LARGEST_METADATA = 2**16
_MOST_AXES = 32


def zarr(module: str = "zarr") -> ModuleType:
    return import_extra(module, "io", "saving and loading")


def _zarr_store() -> ModuleType:
    zarr()
    return importlib.import_module("portabug._storage.zarr_store")


def _checksum_of(metadata: dict[str, Any]) -> str:
    """Of the entries that decide the values. Users may add attributes."""
    return checksum([metadata[key] for key in ("shape", "data_type", "chunk_grid", "codecs")])


class _Files(MutableMapping[str, Any]):
    """The files of one array, as Zarr's `MemoryStore` wants them."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self.metadata = folder, b""

    def _read(self, key: str) -> bytes:
        try:
            return self._folder.read(key)
        except FileNotFoundError:
            raise KeyError(key) from None

    def __getitem__(self, key: str) -> Any:
        return zarr("zarr.buffer.cpu").Buffer.from_bytes(self._read(key))

    def __setitem__(self, key: str, value: Any) -> None:
        self._folder.write(key, data := value.to_bytes())
        if key == METADATA:
            self.metadata = data

    def __delitem__(self, key: str) -> None:
        self._folder.remove(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._folder.names())

    def __len__(self) -> int:
        return len(self._folder.names())

    def __bool__(self) -> bool:
        return True


class _CheckedFiles(_Files):
    def __init__(self, folder: Folder, metadata: bytes, checksums: dict[str, bytes]) -> None:
        super().__init__(folder)
        self.metadata, self._checksums = metadata, checksums

    def _read(self, key: str) -> bytes:
        if key == METADATA:
            return self.metadata
        if key not in self._checksums:
            raise KeyError(key)
        try:
            data = self._folder.read(key)
        except FileNotFoundError:
            data = None
        if data is None or not data.endswith(self._checksums[key]):
            raise LostDataError(
                f"{self._folder} has been replaced or deleted since it was opened, and its data "
                "are needed again: load the store anew"
            )
        return data


def _chunk_files(shape: list[int], chunks: list[int]) -> Iterator[str]:
    """Only the first axis is cut into chunks."""
    if not shape:
        yield "c"
    elif 0 not in shape:
        yield from (f"c/{i}" + "/0" * (len(shape) - 1) for i in range(-(-shape[0] // chunks[0])))


@on_own_device
def write_array(folder: Folder, array: Array) -> str:
    """The result is the checksum of its metadata."""
    backend, shape = _registry.owner(array), list(array.shape)
    is_floating = backend.xp.isdtype(array.dtype, ("real floating", "complex floating"))
    if len(shape) != 2 or 0 in shape or not is_floating:
        array, backend = backend.to_numpy(array), _registry.host()
        shape = list(array.shape)  # A lazy array may not have known it.
    chunks = [max(1, length) for length in shape]
    if chunks:
        chunks[0] = min(chunks[0], max(1, _CHUNK_ENTRIES // math.prod(chunks[1:])))
    target = _zarr_store().created(
        files := _Files(folder),
        shape=tuple(shape),
        dtype=backend.dtype(array),
        chunks=tuple(chunks),
        compressors=[zarr().codecs.Crc32cCodec()],
        config={"write_empty_chunks": True},
    )
    written = _checksum_of(json.loads(files.metadata))
    if isinstance(array, np.ndarray):
        target[...] = array
        return written
    backend.store(array, target)
    try:
        for name in _chunk_files(shape, chunks):
            folder.details(name)
    except FileNotFoundError:
        raise OSError(
            f"what the workers wrote to {folder} is not there: choose a file system or an object "
            "store that they share with this process"
        ) from None
    return written


def _lengths(value: Any, least: int) -> list[int]:
    if not isinstance(value, list) or len(value) > _MOST_AXES:
        raise ValueError("a shape is not a short list")
    if not all(type(length) is int and least <= length < 2**53 for length in value):
        raise ValueError(f"{value} is not a shape")
    return value


class StoredArray:
    """An array whose chunks were all there, and of the right size, when it was opened."""

    def __init__(self, folder: Folder, expected: str | None, is_read_later: bool) -> None:
        if folder.details(METADATA)[0] > _LARGEST_METADATA:
            raise ValueError(f"the metadata of an array exceed {_LARGEST_METADATA} bytes")
        text = folder.read(METADATA)
        metadata = json.loads(text)
        if expected not in (None, _checksum_of(metadata)):
            raise ValueError("the metadata of an array do not match their checksum")
        shape = _lengths(metadata["shape"], 0)
        chunks = _lengths(metadata["chunk_grid"]["configuration"]["chunk_shape"], 1)
        if len(chunks) != len(shape) or chunks[1:] != [max(1, length) for length in shape[1:]]:
            raise ValueError(f"chunks of shape {chunks} are not rows of shape {shape}")
        # Any other codec could expand a small file without limit.
        is_plain = [codec["name"] for codec in metadata["codecs"]] == ["bytes", "crc32c"]
        if not (is_plain and NUMBERS.fullmatch(metadata["data_type"])):
            raise ValueError("an array does not hold plain numbers with checksums")
        keys = {"name": "default", "configuration": {"separator": "/"}}
        if metadata["chunk_key_encoding"] != keys or metadata.get("storage_transformers"):
            raise ValueError("the chunks of an array are not in their usual place")
        self.shape: tuple[Any, ...] = tuple(shape)
        self.dtype: DType = np.dtype(metadata["data_type"])

        size, checksums = math.prod(chunks) * self.dtype.itemsize, {}
        for name in _chunk_files(shape, chunks):
            if folder.details(name)[0] != size + _CHECKSUM_BYTES:
                raise ValueError(f"chunk {name} cannot fill an array of shape {self.shape}")
            checksums[name] = folder.read(name, size) if is_read_later else b""
        self._files = _CheckedFiles(folder, text, checksums)

    def _read(self, key: Any) -> Small:
        # Zarr spells out the byte order, and compiled code would take that for another type.
        values = np.asarray(_zarr_store().opened(self._files)[key], self.dtype)
        return values.view(self.dtype)

    def rows(self, start: int, stop: int) -> Small:
        return self._read(slice(start, stop))

    def whole(self) -> Small:
        return np.zeros(self.shape, self.dtype) if 0 in self.shape else self._read(...)
