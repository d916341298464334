"""Real arrays that act as views of an expression: its rows, and what a dense fallback returns.

An array cannot report a write. So the cell keeps a copy of each array that it has lent, and looks
for differences whenever it is read. When the cell is written to, it updates the arrays.
"""

from __future__ import annotations

import sys
import weakref
from typing import Literal

import array_api_compat
import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.operands import from_array
from portabug._algebra.reductions import diagonal
from portabug._algebra.rows import ALL, indices
from portabug._algebra.traced_arrays import with_record
from portabug._array.window import Cell, Window
from portabug._foundations.types import Array, Rows, Small
from portabug.backend import _registry


def _line(window: Window) -> Array:
    dense = window.to_dense()
    return dense[0, :] if window.shape[0] == 1 else dense[:, 0]


def _diagonal(window: Window) -> Array:
    values = diagonal(window.value())
    return values != 0 if window.kind.is_boolean else values


def _recorded(vector: Array, line: LazySum | None) -> Array:
    is_recorded = line is not None and type(vector) is np.ndarray and vector.dtype == line.dtype
    return with_record(vector, line) if is_recorded else vector


class Loan:
    """`memory` holds a window in the given form. A "copy" cannot be kept in step, only watched."""

    def __init__(
        self, window: Window, form: Literal["line", "diagonal", "matrix", "copy"], memory: Array
    ) -> None:
        # The window is not kept: a circle of references would keep tall factors alive.
        self.region, self._form, self._memory = window.region, form, memory
        self._backend = _registry.owner(memory)
        self._seen = None if window.cell.is_frozen else self._backend.xp.asarray(memory, copy=True)
        self.is_read_only = window.cell.is_frozen or form == "diagonal"
        self._views: list[weakref.ref[Small]] = []
        self._unshared = object()

    @property
    def is_in_use(self) -> bool:
        """Whether anything else refers to the memory, as each of its views does."""
        return sys.getrefcount(self._memory) > sys.getrefcount(self._unshared)

    def is_for(self, window: Window, form: str) -> bool:
        return (self.region, self._form) == (window.region, form)

    def _shown(self) -> Array:
        if self._form != "matrix":
            return self._memory[...] if self._backend.is_host else self._backend.lend(self._memory)
        shown = self._memory[:, : len(self.region.columns)]
        return shown.T if self.region.is_transposed else shown

    def array(self, line: LazySum | None = None) -> Array:
        """What the borrower gets. It remembers the `line` that it shows, if that is traced."""
        shown = _recorded(self._shown(), line)
        if self._backend.is_host:
            shown.flags.writeable = not self.is_read_only
            self._views = [
                weakref.ref(shown),
                *(view for view in self._views if view() is not None),
            ]
        return shown

    def make_read_only(self) -> None:
        self.is_read_only = True
        for reference in self._views:
            if (view := reference()) is not None:
                view.flags.writeable = False

    def collect(self, cell: Cell) -> None:
        backend, now, then = self._backend, self._memory, self._seen
        if then is None:
            return
        changed = backend.xp.any((now != then) & ((now == now) | (then == then)))
        if not backend.evaluate([backend.cast(changed, np.dtype(np.float32))])[0][0]:
            return
        self._seen = backend.xp.asarray(now, copy=True)
        if self.is_read_only or self._form == "copy":
            raise ValueError(
                "a write to an array that was taken from an expression could not be passed on: "
                "assign to the expression itself, as in F[0] = ..., or take a .copy()"
            )
        window, shown = Window(cell, self.region), self._shown()
        if self._form == "line":
            shown = shown[None, :] if window.shape[0] == 1 else shown[:, None]
        values = _registry.numeric("the array", shown, window.dtype)
        window.write_block(ALL, ALL, from_array(values, window.backend, window.shape))

    def refresh(self, cell: Cell) -> None:
        window = Window(cell, self.region)
        if self._form == "copy":
            raise ValueError(
                "an array that NumPy would have made a view of this expression is still in use, "
                f"and cannot follow this write on {window.backend.name}: take a .copy() of it"
            )
        read = {"line": _line, "diagonal": _diagonal, "matrix": Window.to_dense}[self._form]
        self._shown()[...] = _registry.move(read(window), self._backend)
        self._seen = self._backend.xp.asarray(self._memory, copy=True)


class _Ledger:
    """The loans of one cell."""

    def __init__(self) -> None:
        self.loans: list[Loan] = []
        self._is_busy = False

    def __len__(self) -> int:
        return len(self.loans)

    def collect(self, cell: Cell) -> None:
        if self._is_busy or not self.loans:
            return
        self._is_busy, loans = True, self.loans
        try:
            for loan in loans:
                loan.collect(cell)
        finally:
            self._is_busy, self.loans = False, [loan for loan in loans if loan.is_in_use]

    def touching(self, cell: Cell, rows: Rows, columns: Rows) -> list[Loan]:
        down, across = map(indices, (rows, columns), cell.value.shape)
        return [x for x in self.loans if x.is_in_use and x.region.overlaps(down, across)]

    def refresh(self, cell: Cell, rows: Rows, columns: Rows) -> None:
        was_busy, self._is_busy = self._is_busy, True
        try:
            for loan in self.touching(cell, rows, columns):
                loan.refresh(cell)
        finally:
            self._is_busy = was_busy


def _ledger(cell: Cell) -> _Ledger:
    if not isinstance(cell.borrowers, _Ledger):
        cell.borrowers = _Ledger()
    return cell.borrowers


def keep(cell: Cell, loan: Loan) -> None:
    """Keep a loan in step with its cell from now on."""
    if cell.is_frozen:
        return
    ledger, lines = _ledger(cell), (loan.region.rows, loan.region.columns)
    rows, columns = (np.arange(r.start, r.stop, r.step) for r in lines)
    # Two arrays that share an entry would not see each other's writes.
    for other in ledger.touching(cell, rows, columns):
        other.make_read_only()
        loan.make_read_only()
    ledger.loans.append(loan)


def lent_vector(window: Window, form: Literal["line", "diagonal"]) -> Array:
    """A window of one row or column, or the diagonal of a window, as a vector."""
    backend, cell = window.backend, window.cell
    line = window.value() if cell.read().is_traced and form == "line" else None
    for loan in [] if cell.is_frozen else _ledger(cell).loans:
        if loan.is_for(window, form):
            return loan.array(line)
    vector = _line(window) if form == "line" else _diagonal(window)
    if cell.is_frozen or not array_api_compat.is_writeable_array(vector):
        return _recorded(backend.read_only(vector), line)
    loan = Loan(window, form, backend.writable(vector))
    keep(cell, loan)
    return loan.array(line)


def matrix_loan(window: Window) -> Loan:
    """A window in host memory, laid out so that NumPy makes views and copies of it as usual."""
    region, dense = window.region, window.backend.to_numpy(window.to_dense())
    dense = dense.T if region.is_transposed else dense
    is_contiguous = (
        region.columns == range(window.cell.value.shape[1])
        and region.rows.step == 1
        and not region.component
    )
    n, m = dense.shape
    memory = np.zeros((n, m if is_contiguous else m + 1), dense.dtype)
    memory[:, :m] = dense
    return Loan(window, "matrix", memory)


def lent_matrix(window: Window) -> Small:
    loan = matrix_loan(window)
    keep(window.cell, loan)
    array: Small = loan.array()
    return array
