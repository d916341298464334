"""A Zarr store on blocking files. This module needs Zarr, and is imported on first use."""

import asyncio
from collections.abc import MutableMapping
from typing import Any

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
