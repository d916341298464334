"""Checksums of metadata. They are of the content, so a tool may lay the JSON out anew."""

import json
import zlib
from typing import Any

_KEY = "checksum"


def checksum(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return f"{zlib.crc32(text.encode()):08x}"


def sealed(header: dict[str, Any]) -> dict[str, Any]:
    content = {key: value for key, value in header.items() if key != _KEY}
    return {**content, _KEY: checksum(content)}


def require_intact(header: dict[str, Any], may_lack_one: bool) -> None:
    if not (may_lack_one and _KEY not in header) and sealed(header)[_KEY] != header.get(_KEY):
        raise ValueError("its metadata do not match their checksum")
