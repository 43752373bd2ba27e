"""How lanes must be counted and laid out for a back end to run them side by side."""

from torch import Tensor

WIDTH = 32  # the most lanes that run at once
NARROW = (1, 2, 4, 8, 16)  # widths for when there are only so many lanes
SPARING_WIDTH = 8


def padded_lanes(count: int, sparing: bool = False) -> int:
    """The next number of lanes that run as vectors. Any other runs one at a time.

    Padding is worth `sparing` where a lane is mostly products of matrices, which narrow vectors do as well.
    """
    multiple = SPARING_WIDTH if sparing else WIDTH
    return next((width for width in NARROW if width >= count), count + -count % multiple)


def idle_lanes(count: int) -> int:
    """How many more could run beside so few lanes at no cost."""
    return max(WIDTH - count, 0)


def lanes_adjacent(tensor: Tensor) -> Tensor:
    """The same tensor, with the lanes of one entry side by side in memory, as a vector load needs them."""
    return tensor.movedim((1, 2), (-2, -1)).contiguous().movedim((-2, -1), (1, 2))
