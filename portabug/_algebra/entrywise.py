"""Functions applied entry by entry, evaluated only where and when entries are needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import array_api_compat
import numpy as np

from portabug._algebra import ranges
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.ranges import Bound, Range
from portabug._algebra.tameness import is_tame
from portabug._algebra.terms import UnfactoredTerm, once_each
from portabug._foundations.account import timed
from portabug._foundations.exposure import note_other_function
from portabug._foundations.types import Array, DType, Rows, absorbing
from portabug.backend import Backend, Tiled, _registry

Kernel: TypeAlias = Callable[..., Array]


def namespace(tile: Array) -> Any:
    return np if isinstance(tile, np.ndarray) else array_api_compat.array_namespace(tile)


def named(kernel: Kernel, name: str) -> Kernel:
    """The same, with a name for `Program.name`."""
    renamed = partial(kernel)
    vars(renamed)["label"] = name
    return renamed


def cast_tile(tile: Array, dtype: DType) -> Array:
    if tile.dtype is dtype:
        return tile
    xp = namespace(tile)
    native = getattr(xp, dtype.name)
    return tile if tile.dtype == native else xp.astype(tile, native)


class Entrywise(UnfactoredTerm):
    """`function(*arguments)` for matrices of one shape."""

    #: The same function of ranges. Without it, only reading every entry can vouch for the term.
    bound: Bound | None = None

    def __init__(
        self,
        function: Kernel,
        arguments: Sequence[LazySum],
        dtype: DType | None = None,
        bound: Bound | None = None,
    ) -> None:
        self.function, self.arguments, self.bound = function, tuple(arguments), bound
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

    def with_arguments(self, arguments: Sequence[LazySum]) -> Entrywise:
        return Entrywise(self.function, arguments, self.dtype, self.bound)

    @cached_property
    def _compiled(self) -> tuple[Program, list[LazySum]]:
        program, leaves = compiled(self)
        if program.degree > ranges.SMOOTH_DEGREE:
            note_other_function(partial(is_tame, program.name, program.bound, leaves))
        return program, leaves

    @property
    def leaves(self) -> list[LazySum]:
        """The operands of it and of the entrywise terms within it."""
        return self._compiled[1]

    @property
    def program(self) -> Program:
        """It as a function of its `leaves`."""
        return self._compiled[0]

    def _changed(self, change: Callable[[LazySum], LazySum]) -> Entrywise:
        """The same function of changed arguments, such as their transposes."""
        if self.width() is not None or not any(map(_nested, self.arguments)):
            return self.with_arguments(list(map(once_each(change), self.arguments)))
        program, leaves = self._compiled
        return Entrywise(program, list(map(change, leaves)), self.dtype, program.bound)

    @cached_property
    def _tiled(self) -> Tiled:
        program, leaves = self._compiled
        sources = [leaf.block if leaf.unfactored else leaf.factors for leaf in leaves]
        return Tiled(program, sources, self.shape, self.dtype)

    def block(self, rows: Rows, columns: Rows) -> Array:
        return self._tiled.tile(self.backend, rows, columns)

    def taken(self, rows: Rows, columns: Rows) -> UnfactoredTerm:
        return self._changed(lambda argument: argument.taken(rows, columns))

    @timed("entries")
    def products(self, right: Array, left: Array) -> tuple[Array, Array]:
        return self.backend.sweep(self._tiled, right, left)

    def transposed(self) -> UnfactoredTerm:
        return self._changed(lambda argument: argument.T)

    def conjugated(self) -> UnfactoredTerm:
        if self.dtype.kind != "c":
            return self
        whole = [LazySum.of(self)]
        return Entrywise(lambda x: namespace(x).conj(x), whole, self.dtype, ranges.conjugate)

    def moved(self, backend: Backend) -> UnfactoredTerm:
        return self._changed(lambda argument: argument.moved(backend))

    @property
    def linear_map(self) -> Callable[[LazySum], LazySum] | None:
        """What it does to its one argument, if that is linear and amplifies nothing."""
        return None

    def as_factors(self) -> Sequence[LazySum]:
        """Matrices whose entrywise product it is."""
        return [LazySum.of(self)]


class _Instruction(NamedTuple):
    """Slot `result` becomes `function` of the slots `arguments`."""

    result: int
    function: Kernel
    arguments: list[int]
    dtype: DType
    bound: Bound | None = None


class Program:
    """Computes a tile from those of the leaves. It holds no tall array, so it is cheap to send."""

    def __init__(self, inputs: list[int], instructions: list[_Instruction]) -> None:
        self._inputs, self._instructions = inputs, instructions
        self._last_use = {slot: step.result for step in instructions for slot in step.arguments}

    def __call__(self, *tiles: Array) -> Array:
        slots = dict(zip(self._inputs, tiles, strict=True))
        for result, function, arguments, dtype, _ in self._instructions:
            slots[result] = cast_tile(function(*(slots[slot] for slot in arguments)), dtype)
            for slot in arguments:
                if self._last_use[slot] == result:
                    slots.pop(slot, None)
        return slots[result]

    @property
    def bound(self) -> Bound | None:
        """The same program for ranges, if each of its functions has a bound."""
        return self._range if all(step.bound for step in self._instructions) else None

    @property
    def name(self) -> str:
        """The functions in it that a user would know."""
        functions = (step.function for step in self._instructions)
        names = (x.name if isinstance(x, Program) else getattr(x, "label", "") for x in functions)
        return ", ".join(dict.fromkeys(filter(None, names)))

    @property
    def degree(self) -> float:
        """As a polynomial in the leaves and their conjugates, or inf."""
        slots: dict[int, float] = dict.fromkeys(self._inputs, 1)
        for step in self._instructions:
            slots[step.result] = ranges.degree_of(step.bound, [slots[i] for i in step.arguments])
        return slots[step.result]

    def _range(self, *leaves: Range) -> Range:
        slots = dict(zip(self._inputs, leaves, strict=True))
        for step in self._instructions:
            assert step.bound is not None
            slots[step.result] = step.bound(*(slots[slot] for slot in step.arguments))
        return slots[step.result]


_Program = Program  # Pickles name it so.


def _weighted_sum(weights: Sequence[complex], dtype: DType, *tiles: Array) -> Array:
    cast = (cast_tile(tile, dtype) for tile in tiles)
    first, *rest = (X if w == 1 else w * X for w, X in zip(weights, cast, strict=True))
    return sum(rest, first)


def _nested(matrix: LazySum) -> list[tuple[complex, Entrywise]]:
    return [(weight, term) for weight, term in matrix.unfactored if isinstance(term, Entrywise)]


def compiled(root: Entrywise | LazySum) -> tuple[Program, list[LazySum]]:
    """Nested entrywise terms as one program, in which whatever is used twice is computed once.

    The tree is walked without recursion, since a loop of masked assignments makes it deep.
    """
    leaves: dict[int, LazySum] = {}
    instructions: dict[int, _Instruction] = {}
    stack: list[Entrywise | LazySum] = [root]
    while stack:
        node = stack[-1]
        children: list[Entrywise | LazySum] = (
            [*node.arguments] if isinstance(node, Entrywise) else [t for _, t in _nested(node)]
        )
        if pending := [c for c in children if id(c) not in instructions and id(c) not in leaves]:
            stack += pending
            continue
        if id(stack.pop()) in instructions:
            continue
        slots = list(map(id, children))
        if isinstance(node, Entrywise):
            step = _Instruction(id(node), node.function, slots, node.dtype, node.bound)
            instructions[id(node)] = step
        elif not children:
            leaves[id(node)] = node
        else:
            weights = [weight for weight, _ in _nested(node)]
            others = tuple(pair for pair in node.unfactored if not isinstance(pair[1], Entrywise))
            if node.factored or others:
                rest = node.only(node.factored, others)
                leaves[id(rest)], weights, slots = rest, [*weights, 1.0], [*slots, id(rest)]
            total = partial(_weighted_sum, weights, node.dtype)
            bound = partial(ranges.weighted_sum, weights)
            instructions[id(node)] = _Instruction(id(node), total, slots, node.dtype, bound)
    return Program(list(leaves), list(instructions.values())), list(leaves.values())
