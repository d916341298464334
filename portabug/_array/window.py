"""What an expression points at: a cell with the present value, and a region of it.

Values are immutable. Assignment puts a new value into the cell, where every view of it looks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from portabug._algebra import replacement
from portabug._algebra.components import imag, real
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.rows import ALL, is_all
from portabug._foundations.types import Array, DType, Indices, Rows, Small, real_part
from portabug.backend import Backend


class Kind(NamedTuple):
    """What NumPy's result would be, beyond its numbers."""

    #: The entries are held as zeros and ones.
    is_boolean: bool = False
    #: It would be a `numpy.matrix`, whose `*` and whose rows behave differently.
    is_numpy_matrix: bool = False


NUMBERS, BOOLEANS = Kind(), Kind(is_boolean=True)


class Region(NamedTuple):
    """The rows and columns of a cell that a view shows."""

    rows: range
    columns: range
    is_transposed: bool = False
    component: Literal["real", "imag"] | None = None

    def overlaps(self, rows: Indices, columns: Indices) -> bool:
        """Whether it has one of those rows and one of those columns."""
        return _meets(self.rows, rows) and _meets(self.columns, columns)


def _meets(lines: range, others: Indices) -> bool:
    steps, rest = np.divmod(others - lines.start, lines.step)
    return bool(((rest == 0) & (steps >= 0) & (steps < len(lines))).any())


def _in_cell(lines: range, chosen: Rows, n: int) -> Rows:
    """Some of a view's lines, as lines of a cell that has n."""
    if not isinstance(chosen, slice):
        return lines.start + lines.step * chosen
    lines = lines[chosen]
    if lines == range(n):
        return ALL
    if lines.step < 0:
        return np.arange(lines.start, lines.stop, lines.step)
    return slice(lines.start, lines[-1] + 1, lines.step)


class Borrowers(Protocol):
    """Arrays that stand for parts of a cell, and are kept in step with it."""

    def collect(self, cell: Cell) -> None:
        """Take over what has been written to them."""

    def refresh(self, cell: Cell, rows: Rows, columns: Rows) -> None:
        """Pass on what has been written to those rows and columns."""

    def __len__(self) -> int: ...


class Cell:
    __slots__ = ("borrowers", "is_frozen", "kind", "value")

    def __init__(self, value: LazySum, kind: Kind, is_frozen: bool) -> None:
        self.value, self.kind, self.is_frozen = value, kind, is_frozen
        self.borrowers: Borrowers | None = None

    def read(self) -> LazySum:
        if self.borrowers is not None:
            self.borrowers.collect(self)
        return self.value

    def write(self, value: LazySum, kind: Kind, rows: Rows, columns: Rows) -> None:
        if self.borrowers and (value.dtype, kind) != (self.value.dtype, self.kind):
            raise TypeError(
                "this would change the dtype of a matrix while one of its rows or columns is in "
                "use: convert the matrix with .astype() first"
            )
        self.value, self.kind = value, kind
        if self.borrowers:
            self.borrowers.refresh(self, rows, columns)


class Window:
    """A cell, or a region of it. Rows and columns in its methods are those that it shows."""

    __slots__ = ("_known", "_region", "cell")

    def __init__(self, cell: Cell, region: Region | None = None) -> None:
        self.cell, self._region = cell, region
        # A value of the cell and its region, so that `view * view` is seen to be a square.
        self._known: tuple[LazySum, LazySum] | None = None

    @staticmethod
    def of(value: LazySum, kind: Kind = NUMBERS, *, is_frozen: bool = False) -> Window:
        return Window(Cell(value, kind, is_frozen))

    @property
    def region(self) -> Region:
        n, m = self.cell.value.shape
        return self._region or Region(range(n), range(m))

    @property
    def shape(self) -> tuple[int, int]:
        if self._region is None:
            return self.cell.value.shape
        n, m = len(self._region.rows), len(self._region.columns)
        return (m, n) if self._region.is_transposed else (n, m)

    @property
    def kind(self) -> Kind:
        return self.cell.kind

    @property
    def backend(self) -> Backend:
        return self.cell.value.backend

    @property
    def dtype(self) -> DType:
        """The dtype in which the entries are held, which is never bool."""
        dtype = self.cell.value.dtype
        return real_part(dtype) if self._region and self._region.component else dtype

    # Views

    @property
    def T(self) -> Window:
        region = self.region
        return Window(self.cell, region._replace(is_transposed=not region.is_transposed))

    def sliced(self, rows: slice, columns: slice) -> Window:
        region = self.region
        rows, columns = (columns, rows) if region.is_transposed else (rows, columns)
        cut = region._replace(rows=region.rows[rows], columns=region.columns[columns])
        return Window(self.cell, cut)

    def component(self, name: Literal["real", "imag"]) -> Window:
        if self.dtype.kind == "c":
            return Window(self.cell, self.region._replace(component=name))
        return self if name == "real" else Window.of(self.value().only(), self.kind)

    def _located(self, rows: Rows, columns: Rows) -> tuple[Rows, Rows]:
        region, (n, m) = self.region, self.cell.value.shape
        rows, columns = (columns, rows) if region.is_transposed else (rows, columns)
        return _in_cell(region.rows, rows, n), _in_cell(region.columns, columns, m)

    # Reading

    def value(self) -> LazySum:
        whole = self.cell.read()
        if self._region is None:
            return whole
        if self._known is None or self._known[0] is not whole:
            value = whole.taken(*self._located(ALL, ALL))
            if self._region.component:
                value = real(value) if self._region.component == "real" else imag(value)
            self._known = whole, value.T if self._region.is_transposed else value
        return self._known[1]

    def to_dense(self) -> Array:
        """A new array of the backend."""
        region, whole = self.region, self.cell.read()
        dense = whole.block(*self._located(ALL, ALL))
        dense = getattr(self.backend.xp, region.component)(dense) if region.component else dense
        dense = dense.T if region.is_transposed else dense
        if self.kind.is_boolean:
            return dense != 0
        # An unfactored term may hand out its own storage.
        return self.backend.xp.asarray(dense, copy=True) if whole.unfactored else dense

    # Writing

    def check_writable(self) -> None:
        if self.cell.is_frozen:
            raise TypeError("a LowRank is immutable, and so are its views: write to Y.copy()")

    def _update(
        self, change: Callable[[LazySum], LazySum], rows: Rows, columns: Rows, kind: Kind
    ) -> None:
        self.check_writable()
        old, component = self.cell.read(), self.region.component
        if component is None:
            new = change(old)
        elif component == "real":
            new = change(real(old)).plus(imag(old).scaled(1j))
        else:
            new = real(old).plus(change(imag(old)).scaled(1j))
        self.cell.write(new, kind, rows, columns)

    def write_block(self, rows: Rows, columns: Rows, block: LazySum, *, adds: bool = False) -> None:
        """Replace, or add to, the entries where distinct rows cross distinct columns."""
        rows, columns = self._located(rows, columns)
        if not (is_all(rows) and is_all(columns)):
            block = replacement.compacted(block, may_round=not self.kind.is_boolean)
        block = block.T if self.region.is_transposed else block

        def change(old: LazySum) -> LazySum:
            kept = old if adds else replacement.cleared(old, rows, columns)
            return replacement.with_block_added(kept, rows, columns, block)

        self._update(change, rows, columns, self.kind)

    def write_entries(self, rows: Indices, columns: Indices, values: Small) -> None:
        """Replace the entries at the distinct points (rows[k], columns[k])."""
        located: Any = self._located(rows, columns)
        self._update(
            lambda old: replacement.with_entries(old, located[0], located[1], values),
            located[0],
            located[1],
            self.kind,
        )


def nested(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` inside lists, tuples and dicts."""
    if isinstance(value, dict):
        return {key: nested(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [nested(function, item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    return function(value)


def windows_in(value: Any) -> list[Window]:
    found: list[Window] = []
    nested(lambda item: found.append(item) if isinstance(item, Window) else None, value)
    return found
