"""A Zarr store on blocking files. This module needs Zarr, and is imported on first use."""

import asyncio
from collections.abc import MutableMapping
from typing import Any

import zarr
from zarr.buffer.cpu import buffer_prototype
from zarr.storage import MemoryStore


class FileStore(MemoryStore):  # type: ignore[misc]
    """Zarr has one event loop for a process, on which a blocking file would hold up all others."""

    def __init__(self, files: MutableMapping[str, Any]) -> None:
        super().__init__(files)
        self._files = files

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if byte_range is not None:
            return await super().get(key, prototype, byte_range)
        return await asyncio.to_thread(self._files.get, key)

    async def set(self, key: str, value: Any, byte_range: Any = None) -> None:
        assert byte_range is None
        await asyncio.to_thread(self._files.__setitem__, key, value)


class HostArray:
    """A Zarr array that takes and gives NumPy arrays, also while Zarr is set to use a GPU."""

    def __init__(self, array: Any) -> None:
        self._array, self.chunks, self.shape = array, array.chunks, array.shape

    def __getitem__(self, rows: Any) -> Any:
        return self._array.get_basic_selection(rows, prototype=buffer_prototype)

    def __setitem__(self, rows: Any, values: Any) -> None:
        self._array.set_basic_selection(rows, values, prototype=buffer_prototype)


def created(files: MutableMapping[str, Any], **options: Any) -> HostArray:
    with zarr.config.set({"buffer": "zarr.buffer.cpu.Buffer"}):  # For the metadata.
        return HostArray(zarr.create_array(FileStore(files), zarr_format=3, **options))


def opened(files: MutableMapping[str, Any]) -> HostArray:
    return HostArray(zarr.open_array(FileStore(files), mode="r+", zarr_format=3))
