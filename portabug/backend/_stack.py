"""Tall columns that are added a block at a time."""

from __future__ import annotations

from portabug._foundations.types import Small, Tall
from portabug.backend._tall import TallAlgebra


class Stack:
    """`blocks` holds the columns so far. An adapter may merge them to get larger products."""

    def __init__(self, backend: TallAlgebra) -> None:
        self.backend = backend
        self.blocks: list[Tall] = []

    def add(self, array: Tall) -> None:
        self.blocks.append(array)

    def propose(self, array: Tall, transform: Small) -> Tall:
        """array @ transform, which is only valid until the next proposal unless it is accepted."""
        return self.backend.combine([array], transform)

    def with_proposal(self, proposal: Tall) -> list[Tall]:
        """What `blocks` would be after `accept`."""
        return [*self.blocks, proposal]

    def accept(self, proposal: Tall) -> None:
        self.blocks = self.with_proposal(proposal)
