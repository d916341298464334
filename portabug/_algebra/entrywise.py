"""Functions applied entry by entry, evaluated only where and when entries are needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.parts import UnfactoredTerm
from portabug._foundations.types import Array, DType, Rows, absorbing
from portabug.backend import Backend, Tiled, _registry

Kernel: TypeAlias = Callable[..., Array]
# Computes a tile from the tiles of the leaves of an expression tree.
Program: TypeAlias = Callable[[Sequence[Array]], Array]


def namespace(tile: Array) -> Any:
    return np if isinstance(tile, np.ndarray) else array_api_compat.array_namespace(tile)


def cast_tile(tile: Array, dtype: DType) -> Array:
    xp = namespace(tile)
    native = getattr(xp, dtype.name)
    return tile if tile.dtype == native else xp.astype(tile, native)


class Entrywise(UnfactoredTerm):
    """`function(*arguments)` for matrices of one shape."""

    def __init__(
        self, function: Kernel, arguments: Sequence[LazySum], dtype: DType | None = None
    ) -> None:
        self.function, self.arguments = function, tuple(arguments)
        self.backend, self.shape = arguments[0].backend, arguments[0].shape
        self.dtype = self._result_dtype() if dtype is None else dtype

    def _result_dtype(self) -> DType:
        with np.errstate(all="ignore"):
            trial = self.function(*(self.backend.sample(A.dtype) for A in self.arguments))
        if not _registry.is_array(trial) or tuple(trial.shape) != (1, 1):
            raise TypeError(
                "fn must act entry by entry and return an array of its arguments' shape, "
                f"but for 1×1 arguments it returned {trial!r}"
            )
        given = np.result_type(*(A.dtype for A in self.arguments))
        return absorbing(np.finfo(given).dtype, _registry.owner(trial).dtype(trial))

    def _with(self, arguments: Sequence[LazySum]) -> Entrywise:
        return Entrywise(self.function, arguments, self.dtype)

    def _program(self, leaves: list[LazySum]) -> Program:
        # The closures must not hold `self`: they are sent to workers without the tall arrays.
        function, dtype = self.function, self.dtype
        arguments = [_compiled(argument, leaves) for argument in self.arguments]
        return lambda tiles: cast_tile(function(*(a(tiles) for a in arguments)), dtype)

    @cached_property
    def _tiled(self) -> Tiled:
        leaves: list[LazySum] = []
        program = self._program(leaves)
        sources = [leaf.block if leaf.parts else leaf.factors for leaf in leaves]
        return Tiled(lambda *tiles: program(tiles), sources, self.shape, self.dtype)

    def block(self, rows: Rows, columns: Rows) -> Array:
        return self._tiled.tile(self.backend, rows, columns)

    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        return self.backend.sweep(self._tiled, right, left)

    def transposed(self) -> UnfactoredTerm:
        return self._with([argument.T for argument in self.arguments])

    def conjugated(self) -> UnfactoredTerm:
        if self.dtype.kind != "c":
            return self
        return Entrywise(lambda x: namespace(x).conj(x), [LazySum.of(self)], self.dtype)

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return self._with([argument.moved(backend) for argument in self.arguments])

    def operands(self) -> tuple[LazySum, ...]:
        return self.arguments


def _compiled(matrix: LazySum, leaves: list[LazySum]) -> Program:
    """Flatten nested entrywise parts, so that a matrix used twice is evaluated once."""
    nested = [(weight, part) for weight, part in matrix.parts if isinstance(part, Entrywise)]
    if not nested:
        if not any(leaf is matrix for leaf in leaves):
            leaves.append(matrix)
        index = next(i for i, leaf in enumerate(leaves) if leaf is matrix)
        return lambda tiles: tiles[index]

    summands = [(weight, part._program(leaves)) for weight, part in nested]
    others = tuple(pair for pair in matrix.parts if not isinstance(pair[1], Entrywise))
    if matrix.terms or others:
        summands.append((1.0, _compiled(matrix.only(matrix.terms, others), leaves)))
    dtype = matrix.dtype

    def total(tiles: Sequence[Array]) -> Array:
        values = [(weight, cast_tile(program(tiles), dtype)) for weight, program in summands]
        first, *rest = (value if weight == 1 else weight * value for weight, value in values)
        return sum(rest, first)

    return total
