"""The tensors that users are given. This module needs PyTorch, and is imported on first use."""

import copy
from typing import Any

import torch

from portabug.backend import Array, Mixing


class MixingTensor(torch.Tensor, Mixing):  # type: ignore[misc]
    @classmethod
    def of(cls, array: Array) -> Array:
        return array.as_subclass(cls)

    def plain(self) -> Array:
        return self.as_subclass(torch.Tensor)

    def __deepcopy__(self, memo: Any) -> Array:
        return self.of(copy.deepcopy(self.plain(), memo))
