"""Each subject's random effects under the objective, from a normal stand-in for its likelihood in them.

`paths/population.py` has the stand-in. Here it learns at each visit from two draws, mirrored about its mean.
Their scores differ by the curvature along the line between them, which a damped BFGS update takes in.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matvec
from torchlsdem.paths.population import EffectsLikelihood, Population

FLATTEST, STEEPEST = 0.3, 30.0  # the factors by which one look may change the curvature along its line
REACH = 2.0  # how far one look may move the mean, in SDs for each effect


class Sites(NamedTuple):
    """As the first three of an `EffectsLikelihood`, and [subject, ...]."""

    point: Tensor
    score: Tensor
    precision: Tensor

    @classmethod
    def flat(cls, population: Population) -> "Sites":
        zero = population.design.new_zeros(population.subjects, population.size)
        return cls(zero, zero.clone(), torch.diag_embed(zero))


class Posterior:
    """Of some subjects' deviations from the formulas, at one θ, [1, coordinate]."""

    def __init__(self, population: Population, sites: Sites, theta: Tensor, subjects: Tensor) -> None:
        self.sites = Sites(*(part.index_select(0, subjects) for part in sites))
        theta, design = theta[:, None, None], population.design.index_select(2, subjects)
        likelihood = EffectsLikelihood(*(part[None, None] for part in self.sites))
        self.spread, self.root, centre = population.block().posterior(theta, design, None, likelihood)
        self.mean, self.formulas = self._unwhitened(centre), population.prior(theta, design)[0]

    def _unwhitened(self, white: Tensor) -> Tensor:
        return algebra.solve_root(self.root, white[..., None], transposed=True)[..., 0]

    def drawn(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Deviations, [draw, 1, subject, effect], and the log of their prior's density over this one's."""
        deviations = self.mean + self._unwhitened(noise)
        log_prior = self.spread.log_density(self.spread.effects(deviations))
        return deviations, log_prior + 0.5 * noise.square().sum(-1) - algebra.log_det(self.root)

    def standardized(self) -> tuple[Tensor, Tensor]:
        """The mean of the standard effects, [subject, effect], and a root of their covariance."""
        columns = algebra.invert_root(self.spread.root) @ algebra.invert_root(self.root).mT
        return self.spread.effects(self.mean)[0, 0], algebra.cholesky(columns @ columns.mT)[0, 0]

    @torch.no_grad()
    def having_seen(self, noise: Tensor, scores: Tensor, weight: Tensor) -> Sites:
        """The sites after the likelihood's `scores` at ±`noise`. Each look has a `weight`, [subject]."""
        root, z, (above, below), weight = self.root[0, 0], noise[0, 0], scores[:, 0], weight[:, None]
        prior, line = self.spread.precision(range(z.shape[1]))[0, 0], self._unwhitened(noise[:1])[0, 0]
        inverse, length = algebra.invert_root(root), z.square().sum(1, keepdim=True)
        turn = matvec(inverse, (below - above) / 2 + matvec(prior, line)) - z
        along, size = (turn * z).sum(1, keepdim=True) / length, (turn.square().sum(1, True) / length).sqrt()
        most = torch.minimum((1 - FLATTEST) / (-along).clamp(min=1e-12), STEEPEST / size.clamp(min=1e-12))
        turn = z + torch.minimum(weight, most) * turn
        white = algebra.identity(z) - _outer(z, length) + _outer(turn, (turn * z).sum(1, keepdim=True))
        values, vectors = algebra.eigh((root @ white @ root.mT - prior).nan_to_num(0, 0, 0))
        precision = vectors * values.clamp(min=0)[:, None] @ vectors.mT

        # The old mean stays the mode under this score, so any other is a pull away from it.
        settled = matvec(prior, self.mean[0, 0])
        pull = weight * ((above + below) / 2 - settled)
        distance = algebra.solve_root(algebra.cholesky(precision + prior), pull[..., None]).norm(dim=1)
        pull = pull * (REACH * z.shape[1] ** 0.5 / distance).clamp(max=1)
        new = Sites((self.formulas + self.mean)[0, 0], settled + pull, precision)
        is_finite = scores.isfinite().all(-1).all(0)[0] & new.score.isfinite().all(1)
        flags = is_finite[:, None], is_finite[:, None], is_finite[:, None, None]
        return Sites(*map(torch.where, flags, new, self.sites))


def _outer(vector: Tensor, divisor: Tensor) -> Tensor:
    return vector[:, :, None] * (vector / divisor)[:, None]
