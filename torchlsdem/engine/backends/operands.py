"""Where a loop finds its operands: a table of addresses and strides, for tensors of one layout.

A table opens with its routine's header. Then each operand has its address, and its strides in bytes: by
chain, by row, by group of lanes, and along each axis of its scalars.
"""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchlsdem.engine.compiler.loops import Loop

Size = tuple[int, int, int]  # chains, rows and lanes


class Routine(ABC):
    """A loop as code, which takes `width` lanes at a time."""

    def __init__(self, loop: Loop, width: int) -> None:
        self.width, self.arrays = width, [operand.is_array for operand in loop.operands]

    def runs(self, size: Size) -> int:
        """Into how many it cuts a lane's rows. A sum along the lane has a row for each."""
        return 1

    @abstractmethod
    def header(self, size: Size) -> list[int]: ...

    @abstractmethod
    def __call__(self, entries: array, tensors: list[Tensor]) -> None:
        """Runs on a table, whose addresses lie in these tensors."""


class Table:
    """A routine with the strides of its operands. They are added in the order of its loop's."""

    def __init__(self, routine: Routine, size: Size, reverse: bool) -> None:
        self.routine, self.size, self.width, self.reverse = routine, size, routine.width, reverse
        self.runs = routine.runs(size)
        self._entries = routine.header(size)
        self._addresses: list[tuple[int, int]] = []  # an entry, and the tensor whose address is added to it
        self._copied: list[tuple[int, Tensor]] = []  # tensors that are not laid out for a loop
        self._made: list[tuple[torch.Size, tuple[int, ...], torch.dtype]] = []
        self._count = 0

    def read(self, tensor: Tensor, wide: bool = True, skip: bool = False) -> None:
        """`skip` leaves out the first row of a tensor that has one more than the loop."""
        is_apart = wide and self.width > 1 and (tensor.stride(2) != 1 or tensor.shape[2] == 1)
        if is_apart or (self._is_array and not _has_even_entries(tensor)):
            shape = (*tensor.shape[:2], self.size[2] if wide else 1, *tensor.shape[3:])
            tensor = _outline(shape, tensor.dtype, self._is_array)
            self._copied.append((self._count, tensor))
        self._add(tensor, wide, skip)
        self._count += 1

    def write(
        self, shape: tuple[int, ...], dtype: torch.dtype, wide: bool = True, skips: Sequence[bool] = (False,)
    ) -> None:
        """A new tensor, which is an operand once for each of `skips`."""
        tensor = _outline((self.size[0], *shape), dtype, self._is_array)
        self._made.append((tensor.shape, tensor.stride(), dtype))
        for skip in skips:
            self._add(tensor, wide, skip)
        self._count += 1

    @property
    def _is_array(self) -> bool:
        """Whether the next operand is."""
        return self.routine.arrays[len(self._addresses)]

    def _add(self, tensor: Tensor, wide: bool, skip: bool) -> None:
        strides = [
            tensor.element_size() * stride * (n > 1)
            for n, stride in zip(tensor.shape, tensor.stride(), strict=True)
        ]
        by_chain, by_row, by_lane, *rest = strides
        rest = [next(stride for stride in rest[::-1] if stride)] if self._is_array else rest
        self._addresses.append((len(self._entries), self._count))
        first = by_row * (skip + self.reverse * (min(self.size[1], tensor.shape[1]) - 1))
        self._entries += (
            first,
            by_chain,
            -by_row if self.reverse else by_row,
            by_lane * (self.width if wide else 1),
            *rest,
        )

    def __call__(self, tensors: list[Tensor]) -> list[Tensor]:
        """From the tensors that it reads to those that it writes."""
        device = tensors[0].device
        made = [torch.empty_strided(*layout, dtype=dtype, device=device) for *layout, dtype in self._made]
        tensors, entries = tensors + made, array("q", self._entries)
        for k, like in self._copied:
            tensors[k] = tensors[k].new_empty_strided(like.shape, like.stride()).copy_(tensors[k])
        for entry, k in self._addresses:
            entries[entry] += tensors[k].data_ptr()
        self.routine(entries, tensors)
        return made


def _has_even_entries(tensor: Tensor) -> bool:
    """Whether one stride leads through all of a node's entries."""
    axes = [(n, stride) for n, stride in zip(tensor.shape[3:], tensor.stride()[3:], strict=True) if n > 1]
    return axes[-1][1] > 0 and all(outer == n * inner for (_, outer), (n, inner) in pairwise(axes))


def _outline(shape: tuple[int, ...], dtype: torch.dtype, is_array: bool) -> Tensor:
    """A tensor with adjacent lanes, and no memory. An array's many entries share their pages."""
    if is_array:
        return torch.empty((*shape[:2], *shape[3:], shape[2]), dtype=dtype, device="meta").movedim(-1, 2)
    return torch.empty((shape[0], *shape[3:], *shape[1:3]), dtype=dtype, device="meta").movedim(
        (-2, -1), (1, 2)
    )
