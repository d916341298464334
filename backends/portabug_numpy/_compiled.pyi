"""The kernel in kernel/module.c. A product returns False if it cannot serve its arguments."""

from portabug.backend import Small

def variants() -> list[str]:
    """The kinds of vector code that this processor runs, from the slowest to the fastest."""

def sweep(
    blocks: tuple[Small, ...],
    coefficients: Small | None,
    out: Small | None,
    against: tuple[Small, ...],
    gram: Small | None,
    variant: int,
    threads: int,
    /,
) -> bool:
    """Set out = Z and gram = [against]ᴴ Z.

    Z is [blocks] @ coefficients, or [blocks] itself. `out` is column-major, and may be one of
    `against`. `gram` is in double precision, and all else in one precision.
    """

def sparse_product(
    indptr: Small, indices: Small, data: Small, X: Small, out: Small, threads: int, /
) -> bool:
    """Set the column-major `out` to a real CSR matrix times X."""

def stacked_product(A: Small, B: Small, out: Small, variant: int, threads: int, /) -> bool:
    """Set out[i] = A[i] @ B[i], for real row-major matrices, of which A has at most 64 columns."""
