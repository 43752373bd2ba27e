"""Gaussians in information form, in which pieces of evidence about a state add up."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul, matvec


class Information(NamedTuple):
    """log density = score · d − d · precision · d / 2, where d is the state less some base."""

    precision: Tensor
    score: Tensor

    @classmethod
    def of(cls, miss: Tensor, covariance: Tensor, slope: Tensor | None = None) -> "Information":
        """The evidence that slope · d is `miss`, give or take this covariance."""
        weight = algebra.invert(covariance)
        if slope is None:
            return cls(weight, matvec(weight, miss))
        pull = matmul(slope.mT, weight)
        return cls(matmul(pull, slope), matvec(pull, miss))

    def plus(self, other: "Information") -> "Information":
        return Information(self.precision + other.precision, self.score + other.score)

    def times(self, weight: Tensor) -> "Information":
        """`weight` is one number, or flag, for each node."""
        return Information(self.precision * weight[..., None, None], self.score * weight[..., None])

    def log_density(self, deviation: Tensor) -> Tensor:
        return algebra.total(deviation * (self.score - 0.5 * matvec(self.precision, deviation)))

    def normal(self, base: Tensor, pinned: Tensor | None = None) -> "Normal":
        """Pinned components stay at `base`, and the rest are conditioned on them."""
        precision = self.precision
        if pinned is not None:
            precision = torch.where(
                pinned[..., None] | pinned[..., None, :], algebra.identity(base), precision
            )
        root = algebra.cholesky(precision)
        spread = algebra.invert_root(root).mT
        free = spread if pinned is None else torch.where(pinned[..., None], 0, spread)
        return Normal(base + matvec(algebra.square(free), self.score), root, free)


class Normal(NamedTuple):
    mean: Tensor
    root: Tensor  # of the precision, with 1 for a pinned component
    spread: Tensor  # an upper triangular square root of the covariance, with 0 for one

    @property
    def covariance(self) -> Tensor:
        return algebra.square(self.spread)

    def draw(self, noise: Tensor) -> Tensor:
        return self.mean + matvec(self.spread, noise)

    def log_density(self, x: Tensor, normalized: bool = True) -> Tensor:
        """Without the constant in 2π."""
        white = matvec(self.root.mT, x - self.mean)
        return (algebra.log_det(self.root) if normalized else 0) - 0.5 * algebra.total(white * white)
