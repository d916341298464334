"""All that an adapter for an array library may import. See docs/backends.md."""

from portabug._foundations.errors import LostDataError, import_extra, install_hint
from portabug._foundations.types import Array, DType, Rows, Small, Tall
from portabug.backend import small
from portabug.backend._band import Band
from portabug.backend._banded import solve_banded
from portabug.backend._devices import methods_on_own_device
from portabug.backend._in_place import InPlaceBackend
from portabug.backend._lu import sparse_solver
from portabug.backend._mixing import Mixing
from portabug.backend._protocol import Backend
from portabug.backend._registry import host, owner
from portabug.backend._sketch import bucket_sums
from portabug.backend._stack import Stack
from portabug.backend._tiles import Factors, Tiled

__all__ = [
    "Array",
    "Backend",
    "Band",
    "DType",
    "Factors",
    "InPlaceBackend",
    "LostDataError",
    "Mixing",
    "Rows",
    "Small",
    "Stack",
    "Tall",
    "Tiled",
    "bucket_sums",
    "host",
    "import_extra",
    "install_hint",
    "methods_on_own_device",
    "owner",
    "small",
    "solve_banded",
    "sparse_solver",
]
