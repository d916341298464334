"""The eigenvalues of operators that a Fourier transform along some axes makes diagonal."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from portabug._foundations.types import Small


class Axis(NamedTuple):
    """One axis of a grid that is flattened in C order."""

    #: The product of the lengths of the axes before this one.
    before: int
    length: int
    #: Whether the eigenvectors along it are Fourier modes, or else grid points.
    is_fourier: bool


class Spectrum(NamedTuple):
    """`values` has a dimension for each of `axes`. Along all other axes, they do not vary."""

    values: Small
    axes: tuple[Axis, ...] = ()

    @staticmethod
    def on_grid(values: Small, is_fourier: bool) -> Spectrum:
        """The spectrum on a grid of the shape of `values`."""
        axes = (
            Axis(math.prod(values.shape[:i]), length, is_fourier)
            for i, length in enumerate(values.shape)
            if length > 1
        )
        return Spectrum(values.squeeze(), tuple(axes))

    def behind(self, points: int) -> Spectrum:
        """The same on a grid with new leading axes of so many points in all."""
        return self._replace(axes=tuple(a._replace(before=a.before * points) for a in self.axes))

    def in_fourier_space(self) -> Spectrum:
        """With the mean along each axis whose eigenvectors are grid points."""
        others = tuple(i for i, axis in enumerate(self.axes) if not axis.is_fourier)
        kept = tuple(axis for axis in self.axes if axis.is_fourier)
        return Spectrum(np.asarray(self.values.mean(axis=others)), kept)

    def layout(self, n: int) -> tuple[tuple[int, ...], tuple[int, ...], Small]:
        """A whole grid of n points, its Fourier axes, and the values shaped to broadcast on it."""
        grid: list[int] = []
        shape, transformed = [], []
        for axis in self.axes:
            grid += [axis.before // math.prod(grid), axis.length]
            shape += [1, axis.length]
            if axis.is_fourier:
                transformed.append(len(grid) - 1)
        return (*grid, n // math.prod(grid)), tuple(transformed), self.values.reshape([*shape, 1])


def merged(operation: Callable[..., Small], *spectra: Spectrum | None) -> Spectrum | None:
    """`operation` on the values, or None if the operators share no such eigenvectors."""
    known = [spectrum for spectrum in spectra if spectrum is not None]
    axes = sorted({axis for spectrum in known for axis in spectrum.axes})
    overlap = any(b.before % (a.before * a.length) for a, b in itertools.pairwise(axes))
    if overlap or len(known) < len(spectra):
        return None
    values = (s.values.reshape([a.length if a in s.axes else 1 for a in axes]) for s in known)
    return Spectrum(np.asarray(operation(*values)), tuple(axes))
