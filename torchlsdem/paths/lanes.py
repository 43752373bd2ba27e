"""The knots, folded into lanes of equal length that can be updated independently.

Each lane's first knot stays where it is, which cuts the lane off from its neighbours. The folding starts
at a random knot each time, so every knot gets to move. Lanes ignore where subjects begin and end: there is
no link across those points anyway, and so many short series cost the same as one long one.

A held knot also holds back any parameter that would move it far. Where that matters, as for the level of
a state that is never observed, subjects are packed into lanes whole, and only spare knots are held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.paths.grid import Grid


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

    @classmethod
    def packed(cls, grid: Grid, tensor: Callable[[np.ndarray], Tensor]) -> "Lanes":
        """Lanes of whole subjects, each led by a spare knot. The grid must be padded to `packed_size`."""
        length, starts = _packing(grid)
        count, real = grid.knots // length, np.flatnonzero(~grid.spare)
        subject = grid.subject[real] - grid.subject[0]
        rank = np.empty(grid.knots, dtype=np.int64)
        rank[real] = starts[subject] + real - np.flatnonzero(grid.first)[subject]
        rank[grid.spare] = np.setdiff1d(np.arange(grid.knots), rank[real])
        place = rank % length * count + rank // length
        arrays = place.argsort().reshape(length, count), place, rank // length, (place < count)[:, None]
        return cls(*map(tensor, arrays))

    def fold(self, tensor: Tensor) -> Tensor:
        """From [chain, 1, knot, ...] to [chain, slot, lane, ...]."""
        return _permute(tensor[:, 0], self.knot.flatten(), self.place).unflatten(1, self.knot.shape)

    def spread(self, by_lane: Tensor) -> Tensor:
        """From [chain, 1, lane] to [chain, 1, knot]."""
        return by_lane[:, 0].index_select(1, self.lane)[:, None]

    def unfold(self, tensor: Tensor) -> Tensor:
        return _permute(tensor.flatten(1, 2), self.place, self.knot.flatten())[:, None]


def packed_size(grid: Grid) -> int:
    """The knots, spare ones included, that lanes of whole subjects take."""
    length, starts = _packing(grid)
    return int(starts[-1] // length + 1) * length


def _packing(grid: Grid) -> tuple[int, np.ndarray]:
    """The lane length that wastes least, and where each subject starts when they are laid in, in order."""
    sizes = np.bincount(grid.subject[~grid.spare] - grid.subject[0]).tolist()
    options = []
    for length in [2 ** (max(sizes).bit_length() + extra) for extra in (0, 1)]:
        starts, end = [], 0
        for size in sizes:
            fits = 0 < end % length <= length - size
            starts.append(end if fits else -(-end // length) * length + 1)
            end = starts[-1] + size
        options.append((length, np.array(starts)))
    return min(options, key=lambda option: (option[1][-1] // option[0] + 1) * option[0])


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
