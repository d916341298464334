"""Real and imaginary parts, magnitudes and casts, which keep a factored form where one exists."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from portabug._algebra import ranges
from portabug._algebra.entrywise import Entrywise, Kernel, cast_tile
from portabug._algebra.lazy_sum import LazySum
from portabug._algebra.mosaic import Mosaic
from portabug._algebra.products import WIDEST, product
from portabug._algebra.ranges import Bound
from portabug._algebra.real_forms import factored_component, im, re
from portabug._algebra.tangents import differentiated
from portabug._algebra.terms import FactoredTerm, once_each
from portabug._algebra.traced import Traced, depending_on, untraced
from portabug._foundations.types import DType, absorbing, real_part

_re, _im = re, im  # Pickles name them so.


class _Factorable(Entrywise):
    """A function of one matrix that `on_terms` applies to its factored form, if it has one."""

    def __init__(
        self,
        function: Kernel,
        matrix: LazySum,
        dtype: DType,
        on_terms: Callable[[LazySum], LazySum],
        widening: Callable[[int], int],
        bound: Bound | None,
    ) -> None:
        super().__init__(function, [matrix], dtype, bound)
        self._on_terms, self._widening = on_terms, widening
        width = matrix.width()
        self._width = None if width is None or widening(width) > WIDEST else widening(width)

    def with_arguments(self, arguments: Sequence[LazySum]) -> Entrywise:
        rules = self._on_terms, self._widening, self.bound
        return type(self)(self.function, arguments[0], self.dtype, *rules)

    def width(self) -> int | None:
        return self._width

    def expanded(self) -> tuple[FactoredTerm, ...]:
        return self._on_terms(self.arguments[0].expanded()).factored


class _Linear(_Factorable):
    @property
    def linear_map(self) -> Callable[[LazySum], LazySum]:
        return self._on_terms


class _SquaredMagnitude(_Factorable):
    def as_factors(self) -> Sequence[LazySum]:
        (Y,) = self.arguments
        return [Y, Y.conj()]


def _squared_magnitude_of_terms(Y: LazySum) -> LazySum:
    # With Y = Σ aᵢ bᵢᵀ, the terms (i, j) and (j, i) of Y·conj(Y) are conjugates. For such a
    # pair, c dᵀ + conj(c dᵀ) = (Re c + Im c)(Re d − Im d)ᵀ + (Re c − Im c)(Re d + Im d)ᵀ.
    backend, dtype = Y.backend, real_part(Y.dtype)
    ((A, core, B),) = product([Y, Y.conj()]).expanded().factored
    A = backend.rowwise(lambda c: re(c) + im(c), [A], len(core), dtype)
    B = backend.rowwise(lambda d: re(d) - im(d), [B], len(core), dtype)
    return LazySum(backend, Y.shape, dtype, (FactoredTerm(A, core, B),))


def squared_magnitude(Y: LazySum) -> LazySum:
    """|Y|², which is real and still a product."""
    if Y.dtype.kind != "c":
        return product([Y, Y])
    return differentiated(
        _SquaredMagnitude(
            lambda tile: re(tile) ** 2 + im(tile) ** 2,
            Y,
            real_part(Y.dtype),
            _squared_magnitude_of_terms,
            lambda width: width**2,
            ranges.squared_magnitude,
        )
    )


def _component(a: LazySum, is_imaginary: bool) -> LazySum:
    dtype, of_tile = real_part(a.dtype), im if is_imaginary else re
    of_sum = partial(_component, is_imaginary=is_imaginary)
    if isinstance(a, Traced):
        return a.component(of_sum, is_imaginary)
    result = factored_component(a, is_imaginary)
    for weight, term in a.unfactored:
        if term.dtype.kind != "c":
            if factor := weight.imag if is_imaginary else weight.real:
                result = result.plus(LazySum.of(term).scaled(factor))
        elif isinstance(term, Mosaic):
            mosaic = term.with_sources(lambda source: of_sum(source.scaled(weight)))  # noqa: B023
            result = result.plus(LazySum.of(mosaic))
        else:
            summand = a.only(unfactored=((weight, term),))
            bound = ranges.imag if is_imaginary else ranges.real
            part = _Linear(of_tile, summand, dtype, of_sum, lambda w: 2 * w, bound)
            result = result.plus(LazySum.of(part))
    return result


def real(a: LazySum) -> LazySum:
    return _component(a, is_imaginary=False) if a.dtype.kind == "c" else a


def imag(a: LazySum) -> LazySum:
    return _component(a, is_imaginary=True) if a.dtype.kind == "c" else a.only()


def astype(a: LazySum, dtype: DType) -> LazySum:
    """`a` in another precision, or made complex."""
    if a.dtype == dtype:
        return a
    if isinstance(a, Traced):
        if real_part(a.dtype) != real_part(dtype):  # The terms are in the precision of the state.
            return depending_on([a], astype(untraced(a), dtype))
        return a.changed(lambda part: astype(part, dtype))
    backend = a.backend
    if real_part(a.dtype) == real_part(dtype):
        return LazySum(backend, a.shape, dtype, a.factored, a.unfactored)
    cast = once_each(lambda X: backend.cast(X, absorbing(real_part(dtype), backend.dtype(X))))
    terms = tuple(FactoredTerm(cast(A), core, cast(B)) for A, core, B in a.factored)
    result = LazySum(backend, a.shape, dtype, terms)
    if not a.unfactored:
        return result
    rest, on_terms = a.only(unfactored=a.unfactored), partial(astype, dtype=dtype)
    cast_tiles = partial(cast_tile, dtype=dtype)
    cast_rest = _Linear(cast_tiles, rest, dtype, on_terms, lambda w: w, ranges.same)
    return result.plus(LazySum.of(cast_rest))
