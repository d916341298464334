"""`einsum` and its relatives, as matrix products and entrywise products."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from portabug._algebra import arithmetic, reductions
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.matmul import matmul
from portabug._algebra.operands import as_scalar, from_array
from portabug._algebra.terms import FactoredTerm
from portabug._array import loans, ufuncs
from portabug._array.dense import NeedsDense
from portabug._array.foreign import is_boolean
from portabug._array.functions.arguments import Table, one_axis
from portabug._array.window import Window, windows_in
from portabug.backend import Backend, _registry

_ADVICE = "write it as products of matrices and vectors"


class _Network:
    """A product of a number, vectors and matrices, by the labels of their axes."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.scale: complex = 1.0
        self.factors: dict[str, Any] = {}

    def include(self, labels: str, value: Any) -> None:
        if not labels:
            self.scale *= value
        elif len(labels) == 2 and labels[0] >= labels[1]:
            is_diagonal = labels[0] == labels[1]
            swapped = (
                (labels[0], reductions.diagonal(value)) if is_diagonal else (labels[::-1], value.T)
            )
            self.include(*swapped)
        elif labels in self.factors:
            old = self.factors[labels]
            self.factors[labels] = (
                old * value if len(labels) == 1 else arithmetic.multiply(old, value)
            )
        else:
            self.factors[labels] = value

    def neighbours(self, label: str) -> list[str]:
        return [key.replace(label, "") for key in self.factors if label in key and key != label]

    def pop(self, labels: str) -> Any:
        """The factor with those labels in that order, or None."""
        if labels in self.factors or len(labels) == 1:
            return self.factors.pop(labels, None)
        value = self.factors.pop(labels[::-1], None)
        return None if value is None else value.T

    def sum_over(self, label: str) -> None:
        others, vector = self.neighbours(label), self.pop(label)
        matrices = [self.pop(other + label) for other in others]
        if len(others) > 2:
            raise NeedsDense(_ADVICE)
        if not others:
            result = reductions.fetched_sum(self._backend, vector).item()
        elif len(others) == 1:
            result = (
                reductions.row_sums(*matrices) if vector is None else matmul(matrices[0], vector)
            )
        else:
            first = matrices[0] if vector is None else arithmetic.multiply(matrices[0], vector)
            result = matmul(first, matrices[1].T)
        self.include("".join(others), result)

    def matrix(self, labels: str) -> LazySum:
        matrix, column, row = self.pop(labels), self.pop(labels[0]), self.pop(labels[1])
        if matrix is None:
            term = FactoredTerm(column[:, None], np.ones((1, 1)), row[:, None])
            dtype = np.result_type(*map(self._backend.dtype, (column, row)))
            return LazySum(self._backend, (column.shape[0], row.shape[0]), dtype, (term,))
        vectors = [X for X in (row, None if column is None else column[:, None]) if X is not None]
        scaled: LazySum = reduce(arithmetic.multiply, vectors, matrix)
        return scaled


def _contracted(inputs: Sequence[str], output: str, operands: Sequence[Any]) -> Any:
    if is_boolean(list(operands)):
        raise NeedsDense("convert a mask with .astype(float)")
    windows = windows_in(list(operands))
    precision = np.result_type(*(window.dtype for window in windows))
    values = [
        x if isinstance(x, LazySum) else _registry.numeric("an operand", x, precision)
        for x in ufuncs.values_of(*operands)
    ]
    backend = _registry.common(
        *(x.backend if isinstance(x, LazySum) else _registry.owner(x) for x in values)
    )
    network, lengths = _Network(backend), dict[str, int]()
    for labels, value in zip(inputs, values, strict=True):
        shape = tuple(value.shape)
        if len(labels) != len(shape):
            raise ValueError(f"the subscripts {labels!r} do not fit an operand of shape {shape}")
        fits = all(lengths.setdefault(i, n) == n for i, n in zip(labels, shape, strict=True))
        if not fits or len(labels) > 2 or len(output) > 2 or 0 in shape:
            raise NeedsDense(_ADVICE if fits else "give the axes of each label one length")
        if isinstance(value, LazySum):
            value = value.moved(backend)
        elif len(shape) == 2:
            value = from_array(value, backend, (shape[0], shape[1]))
        elif shape:
            value = _registry.move(_registry.owner(value).snapshot(value), backend)
        network.include(labels, value if shape else as_scalar(value))
    if not set(output) <= set(lengths) or len(set(output)) < len(output):
        raise ValueError(f"the output subscripts {output!r} do not fit the inputs")
    summed = sorted(set(lengths) - set(output))
    while summed:
        summed.sort(key=lambda label: -len(network.neighbours(label)))
        network.sum_over(summed.pop())
    if len(output) == 2:
        return Window.of(arithmetic.multiply(network.matrix(output), network.scale))
    if output:
        vector = network.pop(output)
        is_complex = isinstance(network.scale, complex)
        dtype = np.result_type(backend.dtype(vector), 1j if is_complex else 1.0)
        return backend.cast(vector, dtype) * network.scale
    return np.result_type(precision, network.scale).type(network.scale)


def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        raise NeedsDense("give the subscripts as a string")
    given, arrow, output = subscripts.replace(" ", "").partition("->")
    inputs, spread = given.split(","), ""
    if len(inputs) != len(operands):
        raise ValueError(f"{subscripts!r} does not name {len(operands)} operands")
    for i, operand in enumerate(operands):
        if "..." in inputs[i]:
            ndim = 2 if isinstance(operand, Window) else np.ndim(operand)
            # Digits stand for the axes under the dots, counted from the last.
            dots = "".join(map(str, reversed(range(ndim - len(inputs[i]) + 3))))
            inputs[i], spread = inputs[i].replace("...", dots), max(spread, dots, key=len)
    if not arrow:
        once = (label for label in given if label.isalpha() and given.count(label) == 1)
        output = "..." + "".join(sorted(once))
    if spread and "..." not in output:
        raise ValueError(f"the output of {subscripts!r} lacks the axes under '...'")
    output = output.replace("...", spread)
    if len(inputs) == 1 and set(output) == set(inputs[0]) and len(inputs[0]) == 2:
        (a,) = operands  # Nothing is summed, so NumPy gives a view.
        if len(output) == 2 and output[0] != output[1]:
            return a if output == inputs[0] else a.T
        if len(output) == 1 and a.shape[0] == a.shape[1]:
            return loans.lent_vector(a, "diagonal")
    return _contracted(inputs, output, operands)


def _ndim(value: Any) -> int:
    return len(value.shape) if hasattr(value, "shape") else int(np.ndim(value))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    if max(_ndim(a), _ndim(b)) > 2:
        raise NeedsDense(_ADVICE)
    left, right = "ij"[: _ndim(a)], list("kl"[: _ndim(b)])
    pairs = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else axes
    for i, j in zip(*map(np.atleast_1d, pairs), strict=True):
        right[j] = left[i]
    output = "".join(label for label in (*left, *right) if (label in left) != (label in right))
    return _contracted([left, "".join(right)], output, [a, b])


def _inner(a: Any, b: Any, /) -> Any:
    return _tensordot(a, b, (-1, -1)) if _ndim(a) and _ndim(b) else ufuncs.call(np.multiply, a, b)


def _dot(a: Any, b: Any) -> Any:
    if max(_ndim(a), _ndim(b)) > 2:
        raise NeedsDense(_ADVICE)
    return ufuncs.call(np.matmul if _ndim(a) and _ndim(b) else np.multiply, a, b)


def _conjugate(value: Any) -> Any:
    if isinstance(value, Window):
        return value if value.kind.is_boolean else ufuncs.call(np.conjugate, value)
    array = _registry.numeric("an operand", *ufuncs.values_of(value))
    return value if is_boolean(value) else _registry.owner(array).conj(array)


def _vdot(a: Any, b: Any, /) -> Any:
    if _ndim(a) != 2 or _ndim(b) != 2:
        raise NeedsDense("give both operands the shape of the matrix")
    return _contracted(["ij", "ij"], "", [_conjugate(a), b])


def vecdot(x1: Any, x2: Any, /, *, axis: int = -1) -> Any:
    if {_ndim(x1), _ndim(x2)} - {1, 2} or (axis >= 0 and _ndim(x1) != _ndim(x2)):
        raise NeedsDense
    inputs = ["j" if _ndim(x) == 1 else "ij" if one_axis(axis) else "ji" for x in (x1, x2)]
    return _contracted(inputs, "i", [_conjugate(x1), x2])


def _multi_dot(arrays: Sequence[Any]) -> Any:
    def product(a: Any, b: Any) -> Any:
        return ufuncs.call(np.matmul, a, b) if windows_in([a, b]) else a @ b

    return reduce(product, arrays)


AT_ANY_SIZE: Table = {np.dot: _dot, np.vdot: _vdot}
WHEN_LARGE: Table = {
    np.einsum: _einsum,
    np.tensordot: _tensordot,
    np.linalg.tensordot: _tensordot,
    np.inner: _inner,
    np.linalg.vecdot: vecdot,
    np.linalg.matmul: lambda x1, x2, /: ufuncs.call(np.matmul, x1, x2),
    np.linalg.multi_dot: _multi_dot,
}
