"""The regularized incomplete beta function, which torch lacks, from its continued fraction (DLMF 8.17.22)."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

PAIRS = 32  # of terms: enough for 6 digits while the smaller of a and b is under 500


def log_incomplete_beta(a: Tensor, b: Tensor, logit: Tensor) -> tuple[Tensor, Tensor]:
    """log I_x(a, b) and log (1 − I_x(a, b)), at x = sigmoid(logit). It needs float64."""
    is_swapped = logit > ((a + 1) / (b + 1)).log()  # The fraction converges fast only below the mean.
    a, b = torch.where(is_swapped, b, a), torch.where(is_swapped, a, b)
    logit = torch.where(is_swapped, -logit, logit)
    x, fraction = logit.sigmoid(), torch.ones_like(logit)
    for m in range(PAIRS - 1, -1, -1):
        fraction = 1 + (m + 1) * (b - (m + 1)) * x / ((a + (2 * m + 1)) * (a + (2 * m + 2)) * fraction)
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + (2 * m + 1)) * fraction)
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    powers = a * softplus(-logit, threshold=40) + b * softplus(logit, threshold=40)
    direct = -powers - log_beta - (a * fraction).log()
    rest = (-direct.exp()).log1p()
    return torch.where(is_swapped, rest, direct), torch.where(is_swapped, direct, rest)
