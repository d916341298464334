"""Tall columns that are added a block at a time."""

from __future__ import annotations

from collections.abc import Sequence

from portabug._foundations.types import Array, Small, Tall
from portabug.backend._tall import TallAlgebra


class Stack:
    """`blocks` holds the columns so far. An adapter may merge them to get larger products."""

    def __init__(self, backend: TallAlgebra) -> None:
        self.backend = backend
        self.blocks: list[Tall] = []

    def add(self, array: Tall) -> None:
        self.blocks.append(array)

    def overlaps(self, arrays: Sequence[Tall]) -> Array:
        """[blocks]ᴴ [arrays]. Those take part in further products until they are released."""
        return self.backend.gram(self.blocks, arrays)

    def release(self, array: Tall) -> None:
        """An array of `overlaps` has had its last product."""

    def combine_with_gram(self, talls: Sequence[Tall], coefficients: Small) -> tuple[Tall, Array]:
        """That of the backend, where `talls` may include the blocks and arrays of `overlaps`."""
        return self.backend.combine_with_gram(talls, coefficients)

    def propose(self, array: Tall, transform: Small) -> Tall:
        """array @ transform, which is only valid until the next proposal unless it is accepted."""
        return self.backend.combine([array], transform)

    def propose_with_gram(
        self, array: Tall, transform: Small, others: Sequence[Tall]
    ) -> tuple[Tall, Array]:
        """W from `propose`, and [blocks, W, others]ᴴ W, which may come from the same pass."""
        W = self.propose(array, transform)
        return W, self.backend.gram([*self.with_proposal(W), *others], [W])

    def with_proposal(self, proposal: Tall) -> list[Tall]:
        """What `blocks` would be after `accept`."""
        return [*self.blocks, proposal]

    def accept(self, proposal: Tall) -> None:
        self.blocks = self.with_proposal(proposal)
