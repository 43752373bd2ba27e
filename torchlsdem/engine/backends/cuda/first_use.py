"""A kernel's first results, against plain torch's on a slice of the same data.

The slice has the first and the last chains, and lanes from the first to the last, each with all of its rows.

The two round differently, and a function may magnify that without limit, as where it accepts or rejects. So
an entry that is not close is wrong only if plain torch's own stays put, by comparison, when its arguments
change in their last digits.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.backends.backend import FaultyKernel
from torchlsdem.engine.backends.batched import Plain, plain_gradients
from torchlsdem.engine.recurrence import extent

CHAINS, LANES = 2, 6
CLOSE = 1e-3  # of an entry's own size plus the usual size of its like
JITTERS = (4, -4, 8, -8, 16, -16, 32, -32, 64, -64)  # in units of the last digit
MAGNIFIED = 8  # how much further off an entry may be than a jitter moves it


class Slice:
    def __init__(self, tensors: list[Tensor]) -> None:
        chains, _, lanes = extent(tensors)
        self._places = [
            torch.tensor(np.linspace(0, count - 1, min(count, most), dtype=int), device=tensors[0].device)
            for count, most in ((chains, CHAINS), (lanes, LANES))
        ]

    def __call__(self, tensor: Tensor) -> Tensor:
        for axis, places in zip((0, 2), self._places, strict=True):
            if tensor.shape[axis] > 1:
                tensor = tensor.detach().index_select(axis, places)
        return tensor.detach()


@contextmanager
def full_precision() -> Iterator[None]:
    """With TensorFloat-32, which a user may have allowed, torch's own products have three digits."""
    products = torch.backends.cuda.matmul
    if is_coarse := products.fp32_precision == "tf32":
        products.fp32_precision = "ieee"
    try:
        yield
    finally:
        if is_coarse:
            products.fp32_precision = "tf32"


def check_values(plain: Plain, tensors: list[Tensor], found: list[Tensor]) -> None:
    cut = Slice(tensors)
    with torch.no_grad():
        _compare("values", plain, list(map(cut, tensors)), list(map(cut, found)))


def check_gradients(
    plain: Plain,
    tensors: list[Tensor],
    wanted: list[int],
    given: Sequence[Tensor | None],
    found: list[Tensor],
) -> None:
    cut = Slice(tensors)
    tensors, seeds = list(map(cut, tensors)), [None if seed is None else cut(seed) for seed in given]
    found = [cut(each).sum_to_size(tensors[k].shape) for k, each in zip(wanted, found, strict=True)]
    _compare("gradients", lambda moved: plain_gradients(plain, moved, wanted, seeds), tensors, found)


def _compare(
    what: str, plain: Callable[[list[Tensor]], Sequence[Tensor]], tensors: list[Tensor], found: list[Tensor]
) -> None:
    expected = [each.double() for each in plain(tensors)]
    errors = [_excess(ours.double(), theirs) for ours, theirs in zip(found, expected, strict=True)]
    is_single = any(tensor.dtype == torch.float32 for tensor in tensors + found)
    digit = torch.finfo(torch.float32 if is_single else torch.float64).eps
    for digits in JITTERS:
        if not any(bool(error.any()) for error in errors):
            return
        moved = plain([_jittered(tensor, digits, digit) for tensor in tensors])
        errors = [
            error.where(error > MAGNIFIED * _distance(other.double(), theirs), 0)
            for error, other, theirs in zip(errors, moved, expected, strict=True)
        ]
    if any(bool(error.any()) for error in errors):
        raise FaultyKernel(f"a kernel whose {what} on this GPU differ from plain torch's")


def _distance(a: Tensor, b: Tensor) -> Tensor:
    """0 where neither is finite, since a move rejects all such alike, and infinite where just one is."""
    return torch.where(a.isfinite() & b.isfinite(), (a - b).abs(), 0).where(
        a.isfinite() == b.isfinite(), torch.inf
    )


def _excess(found: Tensor, expected: Tensor) -> Tensor:
    """The distance, or 0 where that is close. Entries are alike if they are of one chain.

    Where torch gives NaN anything passes: a loop drops the zeros of a triangle, and so spreads fewer.
    """
    size = expected.abs().nan_to_num(0, 0)
    usual = size.flatten(1).mean(1).view(-1, *[1] * (size.ndim - 1))
    distance = _distance(found, expected)
    return distance.where((distance > CLOSE * (size + usual)) & ~expected.isnan(), 0)


def _jittered(tensor: Tensor, digits: int, digit: float) -> Tensor:
    """Equal numbers stay equal, and whole ones whole, since a function may ask for either."""
    if not tensor.is_floating_point():
        return tensor
    factor = 1 + digits * digit * (1e5 * abs(digits) * torch.frexp(tensor.double()).mantissa).sin()
    return torch.where(tensor == tensor.round(), tensor, (tensor * factor).to(tensor.dtype))
