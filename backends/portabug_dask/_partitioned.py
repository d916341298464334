"""Banded solves in which each chunk stays where it is, and only the rows at its two ends travel.

Each chunk first finds how its ends depend on those of its neighbours. One task solves for all ends.
Each chunk then solves for its own rows, with its neighbours' ends known.
"""

import itertools
from functools import partial

import numpy as np

from portabug.backend import Array, DType, Small, solve_banded
from portabug_dask._graphs import Chunks, Layer, aligned, bounds, rechunked, sent


def _spikes(bands: Small, couplings: Small) -> Small:
    """What the w rows before a chunk and the w after it add to its equations."""
    (count, n, diagonals), (groups, _, c, _) = bands.shape, couplings.shape
    w = diagonals // 2
    outside = np.zeros((count, n, 2 * w), bands.dtype)
    for row in range(w):
        outside[:, row, row:w] = bands[:, row, : w - row]
        outside[:, n - 1 - row, w : 2 * w - row] = bands[:, n - 1 - row, w + 1 + row :]
    spikes: Small = np.einsum("irk,giab->rgakb", outside, couplings, optimize=True)
    return spikes.reshape(n, groups, c, 2 * w * c)


def _ends(couplings: Small, bands: Small, X: Small) -> Small:
    """For the first and the last w rows: the solution, and its change with the neighbours' ends."""
    spikes = _spikes(bands, couplings)
    loads = np.concatenate([X.reshape(*spikes.shape[:3], 1), spikes], axis=3)
    Z, w = solve_banded(bands, couplings, loads), bands.shape[2] // 2
    ends = np.concatenate([Z[:w], Z[len(Z) - w :]]).swapaxes(0, 1)
    return ends.reshape(len(couplings), spikes.shape[3], loads.shape[3])


def _neighbours(*ends: Small) -> list[Small]:
    """For each chunk, the solution in the w rows before it and in the w after it."""
    groups, size = len(ends[0]), ends[0].shape[1] // 2
    if not size:
        return [np.zeros((groups, 0, 1))] * len(ends)
    # The unknowns are the first and the last rows of each chunk in turn, so this is a band too.
    rows, reach = 2 * size * len(ends), 3 * size - 1
    bands = np.zeros((groups, rows, 2 * reach + 1), ends[0].dtype)
    bands[:, :, reach] = 1
    own, others = np.arange(2 * size)[:, None], np.r_[-size:0, 2 * size : 3 * size]
    for i, part in enumerate(ends):
        bands[:, 2 * size * i + own, reach + others - own] = part[:, :, 1:]
    loads, one = np.concatenate([part[:, :, :1] for part in ends], axis=1), np.ones((1, 1, 1, 1))
    pairs = zip(bands[:, None], loads[:, :, None, None], strict=True)
    Z = np.array([solve_banded(A, one, B).reshape(-1, 1) for A, B in pairs])
    Z = np.pad(Z, ((0, 0), (size, size), (0, 0)))
    return [Z[:, size + 2 * size * i + others] for i in range(len(ends))]


def _solution(
    i: int, dtype: DType, couplings: Small, bands: Small, X: Small, neighbours: list[Small]
) -> Small:
    known = _spikes(bands, couplings) @ neighbours[i]
    Z = solve_banded(bands, couplings, X.reshape(known.shape) - known)
    return Z.reshape(X.shape).astype(dtype, copy=False)


def _long_enough(chunks: Chunks, least: int) -> Chunks:
    edges = [0]
    for edge in itertools.accumulate(chunks):
        if least <= edge - edges[-1] and least <= sum(chunks) - edge:
            edges.append(edge)
    return tuple(np.diff([*edges, sum(chunks)]).tolist())


class PartitionedSolve:
    """`Backend.banded`. The bands are cut and sent once for each chunking."""

    def __init__(self, bands: Small) -> None:
        self._bands, self._pieces = bands, dict[Chunks, Array]()

    def __call__(self, couplings: Small, X: Array) -> Array:
        (X,) = aligned([X])
        rows = _long_enough(given := X.chunks[0], max(1, self._bands.shape[2] // 2))
        if rows not in self._pieces:
            self._pieces[rows] = sent([self._bands[:, a:b].copy() for a, b in bounds(rows)])
        X, pieces = rechunked(X, rows), self._pieces[rows]
        layer = Layer("banded", [pieces, X])
        inputs = [((pieces.name, i, 0), (X.name, i, 0)) for i in range(len(rows))]
        joint = layer.task(
            _neighbours, *(layer.task(partial(_ends, couplings), *k) for k in inputs)
        )
        is_complex = "c" in couplings.dtype.kind + self._bands.dtype.kind
        dtype = np.promote_types(X.dtype, np.complex64) if is_complex else X.dtype
        tasks = (partial(_solution, i, dtype, couplings) for i in range(len(rows)))
        keys = [layer.task(task, *k, joint) for task, k in zip(tasks, inputs, strict=True)]
        return rechunked(layer.array(keys, rows, X.shape[1], dtype), given)
