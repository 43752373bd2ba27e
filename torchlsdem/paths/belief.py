"""A Gaussian proposal for single states, built up from several pieces of evidence."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.equation import Domain
from torchlsdem.paths.readings import Measurement


@dataclass(frozen=True)
class Belief:
    """log density = score · d − d · precision · d / 2, where d = x − base.

    Pinned components stay at `base`, and the rest are conditioned on them.
    """

    base: Tensor  # [chain, 1, knot, q]
    precision: Tensor
    score: Tensor
    pinned: Tensor  # [knot, q]

    def plus(self, mean: Tensor, precision: Tensor) -> "Belief":
        score = self.score + algebra.matvec(precision, mean - self.base)
        return replace(self, precision=self.precision + precision, score=score)

    @cached_property
    def _root(self) -> Tensor:
        return algebra.cholesky(cut_loose(self.precision, self.pinned))

    @cached_property
    def _spread(self) -> Tensor:
        """A square root of the covariance, which is zero for pinned components."""
        return algebra.invert_root(self._root).mT * ~self.pinned[..., None]

    @cached_property
    def mean(self) -> Tensor:
        return self.base + algebra.matvec(self.covariance, self.score)

    @cached_property
    def covariance(self) -> Tensor:
        return algebra.square(self._spread)

    def draw(self, noise: Tensor) -> Tensor:
        return self.mean + algebra.matvec(self._spread, noise)

    def log_density(self, x: Tensor) -> Tensor:
        """Up to a constant."""
        white = algebra.matvec(self._root.mT, x - self.mean)
        return algebra.log_det(self._root) - 0.5 * algebra.total(white * white)


@dataclass(frozen=True)
class KnotLaw:
    """What the data say of some knots."""

    measurement: Measurement
    known: Tensor  # [knot, q]
    given: Tensor
    domain: Domain

    def take(self, knots: Tensor) -> "KnotLaw":
        return KnotLaw(self.measurement.take(knots), self.known[knots], self.given[knots], self.domain)

    def belief(self, near: Tensor) -> Belief:
        """The readings' evidence, expanded at states `near` the knots."""
        base = torch.where(self.known, self.given, near)
        return Belief(base, *self.measurement.expand(base), self.known)

    def log_arrival(self, x: Tensor, mean: Tensor, root: Tensor) -> Tensor:
        """The density of reaching x by a Gaussian step, and of the readings there."""
        return self.domain.confine(
            algebra.normal_log_density(x - mean, root) + self.measurement.log_density(x), x
        )


def cut_loose(precision: Tensor, pinned: Tensor) -> Tensor:
    """Make the pinned components standard normal and independent of the rest."""
    return torch.where(pinned[..., None] | pinned[..., None, :], algebra.identity(precision), precision)
