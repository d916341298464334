"""Approximate solves for any operators, with coefficients rounded so that solvers are shared."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import TypeAlias

import numpy as np

from portabug._foundations.cache import Recent
from portabug._foundations.types import DType, Small, Tall, absorbing
from portabug._stiff.columns import scaled_columns
from portabug.backend import Backend
from portabug.operators import Identity, Operator
from portabug.operators._base import (
    Combination,
    averaged_spectrum,
    is_solved_compactly,
    solve_shifted,
)
from portabug.operators._multipliers import multiplier_action
from portabug.operators._spectrum import merged

#: A multiple of a sum of operators, which is given by its weights.
Summand: TypeAlias = tuple[complex, tuple[complex, ...]]
Classes: TypeAlias = dict[tuple[Summand, ...], list[int]]
Solve: TypeAlias = Callable[[Tall], Tall]

# The ratios between neighbouring shifts. The first that needs few enough solvers is used.
_RATIOS = 4.0, 16.0, 256.0
_MOST_SOLVERS, _SOLVERS_KEPT = 12, 16
# A summand below this size changes a solve too little to matter.
_SLIGHT = 0.15


def _rounded(factors: Small, ratio: float) -> Small:
    """To the nearest power of `ratio`, and the nearest multiple of 45 degrees."""
    powers = np.round(np.log(np.maximum(np.abs(factors), 1e-300)) / math.log(ratio))
    phases = np.exp(0.25j * np.pi * np.round(np.angle(factors) * 4 / np.pi)).round(12)
    # The offset keeps a round eigenvalue from making the shifted matrix singular.
    rounded: Small = ratio**powers * 2**-0.1 * phases
    return rounded


def _plain(number: complex) -> complex:
    return number if number.imag else number.real


class ShiftedSolves:
    def __init__(self, operators: list[Operator], sizes: Small, backend: Backend, n: int) -> None:
        self._operators, self._sizes = [Identity(n), *operators], sizes
        self._backend, self._n = backend, n
        self._solvers: Recent[list[tuple[Solve, bool]]] = Recent(_SOLVERS_KEPT)

    def _classes(self, weights: Small, factors: Small) -> tuple[Classes, Small]:
        """The columns that share each solver, and the multiple of the identity in each column."""
        merged_factors: dict[tuple[complex, ...], Small] = {}
        multiples = np.ones(factors.shape[1], factors.dtype)
        for row, factor in zip(weights, factors, strict=True):
            if not row[1:].any():
                multiples = multiples - row[0] * factor
                continue
            leading = row[np.flatnonzero(row)[-1]]
            key = tuple(map(_plain, (row / leading).astype(complex).tolist()))
            merged_factors[key] = merged_factors.get(key, 0) + leading * factor
        multiples = np.where(np.abs(multiples) < _SLIGHT, 1, multiples)
        classes: Classes = {}
        for ratio in _RATIOS:
            classes = {}
            rounded = {key: _rounded(f / multiples, ratio) for key, f in merged_factors.items()}
            sizes = {key: np.abs(key) @ self._sizes for key in rounded}
            for k in range(len(multiples)):
                summands = tuple(
                    (_plain(complex(shifts[k])), key)
                    for key, shifts in rounded.items()
                    if abs(shifts[k]) * sizes[key] > _SLIGHT
                )
                classes.setdefault(summands, []).append(k)
            if len(classes) <= _MOST_SOLVERS:
                break
        return classes, multiples

    def _sum(self, summands: tuple[Summand, ...]) -> Operator:
        return Combination(
            [
                (_plain(shift * weight), A)
                for shift, weights in summands
                for weight, A in zip(weights, self._operators, strict=True)
                if weight
            ]
        )

    def _candidates(
        self, summands: tuple[Summand, ...], dtype: DType
    ) -> Iterator[tuple[Solve, bool]]:
        """Ways to solve, the best first, and whether each takes in all the operators."""
        backend, whole = self._backend, self._sum(summands)
        totals = np.sum([shift * np.array(weights) for shift, weights in summands], axis=0)
        (used,) = np.nonzero(totals)
        if is_solved_compactly(whole) and len(used) == 1 and not totals.imag.any():
            # The operator keeps its factorisations when the other terms change.
            A, factor = self._operators[used[0]], float(totals[used[0]].real)
            yield partial(solve_shifted, A, backend, shift=factor), True
        elif is_solved_compactly(whole):
            yield partial(solve_shifted, whole, backend, shift=1.0), True
        if (spectrum := merged(lambda values: 1 / (1 - values), averaged_spectrum(whole))) and any(
            axis.is_fourier for axis in spectrum.axes
        ):
            precision = absorbing(dtype, whole.dtype)
            yield multiplier_action(backend, spectrum, self._n, precision, whole.dtype), True
        for i in np.argsort(-np.abs(totals) * self._sizes):
            shift = complex(totals[i])
            if i and abs(shift.real) > abs(shift) / 2 and is_solved_compactly(self._operators[i]):
                yield partial(solve_shifted, self._operators[i], backend, shift=shift.real), False

    def _solved(self, summands: tuple[Summand, ...], X: Tall) -> tuple[Tall, bool]:
        if not summands:
            return X, True
        dtype = self._backend.dtype(X)
        candidates = self._solvers.get(
            (summands, dtype), lambda: list(self._candidates(summands, dtype))
        )
        while candidates:
            solve, is_whole = candidates[0]
            try:
                return solve(X), is_whole
            except (NotImplementedError, np.linalg.LinAlgError):
                del candidates[0]
            except RuntimeError as error:
                if "singular" not in str(error):  # SuperLU has no class of its own for this.
                    raise
                del candidates[0]
        return X, False

    def solve_columns(self, weights: Small, factors: Small, X: Tall) -> tuple[Tall, bool]:
        backend, (classes, multiples) = self._backend, self._classes(weights, factors)
        # Neighbouring modes have like rates, so each class is a few runs of columns.
        runs: list[tuple[int, Tall]] = []
        is_whole = True
        for summands, columns in classes.items():
            ranges = np.split(np.array(columns), np.flatnonzero(np.diff(columns) > 1) + 1)
            part = backend.join([X[:, int(each[0]) : int(each[-1]) + 1] for each in ranges])
            part, flag = self._solved(summands, part)
            ends, is_whole = np.cumsum(list(map(len, ranges))).tolist(), is_whole and flag
            for each, end in zip(ranges, ends, strict=True):
                runs.append((int(each[0]), part[:, end - len(each) : end]))
        parts = [backend.as_tall(part, X) for _, part in sorted(runs, key=itemgetter(0))]
        dtype = backend.combined_dtype(parts, multiples)
        Z = backend.join([backend.cast(part, dtype) for part in parts])
        return scaled_columns(backend, Z, 1 / multiples), is_whole
