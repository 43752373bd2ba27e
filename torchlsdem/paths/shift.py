"""Neighbours along an axis, with zeros past the ends."""

from typing import Any

import torch
from torch import Tensor


def following(tensor: Tensor, axis: int = 2) -> Tensor:
    """Each entry's successor. The default axis is that of the knots."""
    result: Tensor = _Shift.apply(tensor, axis, True)
    return result


def preceding(tensor: Tensor, axis: int = 2) -> Tensor:
    result: Tensor = _Shift.apply(tensor, axis, False)
    return result


class _Shift(torch.autograd.Function):
    """The gradient is the opposite shift. Autograd's own compiles to masked loops, which are slower."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, axis: int, ahead: bool) -> Tensor:
        ctx.axis, ctx.ahead = axis, ahead
        return _shifted(tensor, axis, ahead)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _shifted(gradients[0], ctx.axis, not ctx.ahead), None, None


def _shifted(tensor: Tensor, axis: int, ahead: bool) -> Tensor:
    # Three axes, because the compiler takes joins of four or five for images, and stores them transposed.
    flat = tensor.reshape(tensor.shape[:axis].numel(), tensor.shape[axis], -1)
    zero = flat.new_zeros(len(flat), 1, flat.shape[2])
    return torch.cat([flat[:, 1:], zero] if ahead else [zero, flat[:, :-1]], 1).view(tensor.shape)
