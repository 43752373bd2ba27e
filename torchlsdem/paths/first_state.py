"""A subject's first state on a bounded domain: each component is a truncated normal, given those before it.

For one state, or for uncorrelated ones, that is the normal law truncated to the domain. It is a density for
any number of states, which needs no integral over a box.
"""

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.probit import FAR, interval
from torchlsdem.model.dynamics.equation import Domain


def log_mass(domain: Domain, mean: Tensor, covariance: Tensor, x: Tensor) -> Tensor:
    """What truncation takes off the normal's log density at x."""
    root = algebra.cholesky(covariance)
    if x.shape[-1] > 1:
        mean = mean + algebra.matvec(root.tril(-1), algebra.matvec(algebra.invert_root(root), x - mean))
    return algebra.total(interval(*_ends(domain, mean, algebra.diagonal(root))).log_probability)


def draw(domain: Domain, mean: Tensor, covariance: Tensor, uniform: Tensor) -> Tensor:
    """By inverting each component's distribution function, on the side where it is accurate."""
    root, noise = algebra.cholesky(covariance).double(), torch.zeros_like(uniform)
    for k in range(uniform.shape[-1]):
        low, high = (
            end[..., k] for end in _ends(domain, mean + algebra.matvec(root, noise), root[..., k, k, None])
        )
        sign = torch.where(low + high > 0, -1, 1)
        share = torch.lerp(torch.special.ndtr(sign * low), torch.special.ndtr(sign * high), uniform[..., k])
        noise[..., k] = sign * torch.special.ndtri(share)
    return (mean + algebra.matvec(root, noise)).to(mean.dtype)


def _ends(domain: Domain, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    low, high = (
        torch.where(end.isinf(), far, (torch.where(end.isinf(), 0, end) - mean) / spread)
        for end, far in ((domain.lower, -FAR), (domain.upper, FAR))
    )
    return low, high
