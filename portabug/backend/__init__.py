"""All that an adapter for an array library may import. See docs/backends.md."""

from portabug._foundations.errors import import_extra, install_hint
from portabug._foundations.types import Array, DType, Rows, Small, Tall
from portabug.backend import small
from portabug.backend._band import Band
from portabug.backend._protocol import Backend
from portabug.backend._registry import host, owner
from portabug.backend._stack import Stack
from portabug.backend._tiles import Factors, Tiled

__all__ = [
    "Array",
    "Backend",
    "Band",
    "DType",
    "Factors",
    "Rows",
    "Small",
    "Stack",
    "Tall",
    "Tiled",
    "host",
    "import_extra",
    "install_hint",
    "owner",
    "small",
]
