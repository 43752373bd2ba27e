"""The probability that a standard normal lies between two ends, accurate far into either tail."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.algebra import LOG_SQRT_2PI

FAR = 1e4  # stands for an infinite end, whose products with 0 would be NaN


class Interval(NamedTuple):
    log_probability: Tensor
    # Its first derivative by the normal's mean, and minus its second, which is between 0 and 1.
    slope: Tensor
    curvature: Tensor


def interval(low: Tensor, high: Tensor) -> Interval:
    """The interval is mirrored to (a, b) with a < −|b|. Both tails then follow from Mills' ratio, and where
    the whole interval is in a tail, φ(b) is taken out as a factor."""
    is_mirrored = low + high > 0
    a, b = torch.where(is_mirrored, -high, low), torch.where(is_mirrored, -low, high)
    in_tail, log_peak = b < 0, -0.5 * b * b - LOG_SQRT_2PI
    decay, peak = (0.5 * (b - a) * (b + a)).exp(), torch.where(in_tail, 1, log_peak.exp())
    near, far = _mills(b), _mills(a) * decay
    mass = torch.where(in_tail, near - far, 1 - peak * (near + far))
    at_b = peak / mass
    slope = at_b * (decay - 1)
    return Interval(
        mass.log() + torch.where(in_tail, log_peak, 0),
        torch.where(is_mirrored, -slope, slope),
        (slope * slope + at_b * (b - a * decay)).clamp(0, 1),
    )


def _mills(z: Tensor) -> Tensor:
    """Φ(−|z|) / φ(z)."""
    return math.sqrt(math.pi / 2) * torch.special.erfcx((z * math.sqrt(0.5)).abs())  # type: ignore[no-any-return]
