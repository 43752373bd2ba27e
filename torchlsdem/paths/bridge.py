"""The regularized Brownian bridge (Lindström 2012): a state given the one before it and one further on.

Let a step have mean m and covariance Q, which under Euler's scheme are x + f h and S Sᵀ h. With n more steps
to go after it, toward an end that is known up to a covariance R, the bridge takes the next state x' from

    N(x' | m, Q) × N(end | x' + n (m − x), R + Q (n + α n²))

α = 0 is the bridge of Durham and Gallant (2002), and α → ∞ is a blind step.
"""

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul, matvec
from torchlsdem.paths.gaussian import Information, Normal
from torchlsdem.paths.schemes import Step

RIDGE = 1e-5  # of each variance, which makes a singular covariance invertible


def arriving(step: Step, base: Tensor) -> Information:
    """The first factor, about `base`."""
    return Information.of(step.mean - base, step.covariance)


def leaving(step: Step, point: Tensor, after: Tensor, base: Tensor, alpha: Tensor | float) -> Information:
    """The second for n = 1 and a known end, with the onward `step` linearized at `point`. Under Euler's
    scheme its slope is I, which gives the formula above."""
    miss = after - step.mean - matvec(step.slope, base - point)
    return Information.of(miss, step.covariance * (1 + alpha), step.slope)


def between(first: Step, second: Step, before: Tensor, after: Tensor, alpha: Tensor | float) -> Normal:
    """The state between two known ones. Both steps are worked out at the earlier of those."""
    return arriving(first, before).plus(leaving(second, before, after, before, alpha)).normal(before)


def between_without_noise(first: Step, second: Step, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Its mean and a root of its covariance, for steps whose own covariances may be singular."""
    cross = matmul(second.slope, first.covariance)
    whole = matmul(cross, second.slope.mT) + second.covariance
    variances = algebra.diagonal(whole)
    root = algebra.cholesky(whole + algebra.diagonal_matrix(torch.where(variances > 0, RIDGE * variances, 1)))
    miss = after - second.mean - matvec(second.slope, first.mean - before)
    gain, white = algebra.solve_root(root, cross).mT, algebra.solve_root(root, miss[..., None])[..., 0]
    return first.mean + matvec(gain, white), algebra.cholesky(
        first.covariance - algebra.square(gain), singular=True
    )


def aiming(
    shift: Tensor, covariance: Tensor, left: Tensor, end: Tensor, slack: Tensor, base: Tensor, alpha: Tensor
) -> Information:
    """The second for any n, which is `left`, [..., 1]. `shift` is m − x, and `slack` is R."""
    left_matrix = left[..., None]
    return Information.of(
        end - left * shift - base, slack + covariance * left_matrix * (1 + alpha * left_matrix)
    )
