"""The knots, folded into lanes of equal length that can be updated independently.

Each lane's first knot stays where it is, which cuts the lane off from its neighbours. The folding starts
at a random knot each time, so every knot gets to move. Lanes ignore where subjects begin and end: there is
no link across those points anyway, and so many short series cost the same as one long one.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Lanes(NamedTuple):
    knot: Tensor  # [slot, lane]
    place: Tensor  # [knot]: its index among the flattened slots and lanes
    lane: Tensor  # [knot]
    held: Tensor  # [knot, 1]: whether it starts a lane

    @classmethod
    def build(cls, knots: int, length: int, offset: Tensor) -> "Lanes":
        """`offset` is the knot, below `length`, at which the first lane starts."""
        index, count = torch.arange(knots, device=offset.device), knots // length
        # Turning the knots round by the offset is a gather from two copies, which needs no slow division.
        ahead, behind = index + offset, index + (knots - offset)
        knot = index.repeat(2)[ahead].view(count, length).T.contiguous()
        place = index.view(length, count).T.flatten().repeat(2)[behind]
        lane = index[:count, None].expand(count, length).flatten().repeat(2)[behind]
        return cls(knot, place, lane, (place < count)[:, None])

    def fold(self, tensor: Tensor) -> Tensor:
        """From [chain, 1, knot, ...] to [chain, slot, lane, ...]."""
        return _permute(tensor[:, 0], self.knot.flatten(), self.place).unflatten(1, self.knot.shape)

    def spread(self, by_lane: Tensor) -> Tensor:
        """From [chain, 1, lane] to [chain, 1, knot]."""
        return by_lane[:, 0].index_select(1, self.lane)[:, None]

    def unfold(self, tensor: Tensor) -> Tensor:
        return _permute(tensor.flatten(1, 2), self.place, self.knot.flatten())[:, None]


class _Permute(torch.autograd.Function):
    """A gather whose gradient is a gather too. Autograd's own is a scatter, which is slower."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, index: Tensor, inverse: Tensor) -> Tensor:
        ctx.save_for_backward(inverse)
        return _take(tensor, index)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _take(gradients[0], ctx.saved_tensors[0]), None, None


def _take(tensor: Tensor, index: Tensor) -> Tensor:
    flat = tensor.flatten(1) if tensor.shape[2:].numel() == 1 else tensor
    return flat.index_select(1, index).view(tensor.shape)


def _permute(tensor: Tensor, index: Tensor, inverse: Tensor) -> Tensor:
    result: Tensor = _Permute.apply(tensor, index, inverse)  # type: ignore[no-untyped-call]
    return result
