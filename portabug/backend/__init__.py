"""What an adapter for another array library builds on. See docs/backends.md."""

from portabug.backend._band import Band
from portabug.backend._protocol import Backend
from portabug.backend._stack import Stack
from portabug.backend._tiles import Factors, Tiled

__all__ = ["Backend", "Band", "Factors", "Stack", "Tiled"]
