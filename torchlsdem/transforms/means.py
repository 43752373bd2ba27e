"""Coordinates in which the population's means follow the rest of θ, as the effects and the paths do.

The slower a process is, the less the data say of its level, until at a rate of zero they say nothing. That
funnel stalls a move with one metric. But where a subject's likelihood is Gaussian in its own values μ + δ,
with precision B and score s at the point o, integrating δ out leaves one that is Gaussian in μ = X β:

    B̃ = Λ H⁻¹ B        s̃ = Λ H⁻¹ s        H = Λ + B

With a normal stand-in for their prior, of precision P, the means β then have a normal law given the rest:

    precision R Rᵀ = P + Σ Xᵀ B̃ X        and a mean m to match

A move works on ξ = Rᵀ (β − m) in place of β, with log π(ξ) = log π(β) − log det R.
"""

from collections.abc import Set

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matvec
from torchlsdem.model.parameters.densities import quantiles
from torchlsdem.paths.filtered import Filtered
from torchlsdem.paths.joint import JointSurrogate
from torchlsdem.paths.population import Population
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.transform import Joint, Transform


class Means(Transform[tuple[Tensor, Tensor]]):
    """A position is θ with ξ in place of β, in units of β's first width so that the first metric suits it."""

    part, uses_joint = "theta", True

    def __init__(self, target: Target, population: Population, positions: Set[int]) -> None:
        space, chosen = target.space, sorted(positions)
        self.target, self.population, self.index = target, population, space.index(positions)
        self.widths = space.guess()[1][self.index]
        low, self.centre, high = space.tensor(
            np.array([quantiles(space.cells[k][1].prior) for k in chosen]).T
        )
        self.prior = (4 / (high - low).square()).diag()
        self.design = population.design_of(positions)

    def law(self, state: State, joint: Joint | None) -> tuple[Tensor, Tensor]:
        """Rᵀ (m − the prior's centre), and R."""
        assert isinstance(joint, JointSurrogate | Filtered)
        theta = state.theta.index_copy(1, self.index, self.centre.expand(len(state.theta), -1))
        precision, score = self.population.marginal(theta, joint.likelihood)
        own = torch.cat([precision @ self.design, score[..., None]], 3).flatten(1, 2)
        sums = self.target.differentiable_total(self.design.flatten(0, 1).T @ own)
        root = torch.linalg.cholesky_ex(self.prior + sums[..., :-1]).L
        return torch.linalg.solve_triangular(root, sums[..., -1:], upper=False)[..., 0], root

    def whiten(self, law: tuple[Tensor, Tensor], state: State) -> Tensor:
        (mean, root), theta = law, state.theta
        noise = matvec(root.mT, theta.index_select(1, self.index) - self.centre) - mean
        return theta.index_copy(1, self.index, noise * self.widths)

    def unwhiten(self, law: tuple[Tensor, Tensor], state: State) -> tuple[Tensor, Tensor]:
        (mean, root), position = law, state.theta
        noise = position.index_select(1, self.index) / self.widths
        change = torch.linalg.solve_triangular(root.mT, (mean + noise)[..., None], upper=True)[..., 0]
        theta = position.index_copy(1, self.index, self.centre + change)
        return theta, -algebra.log_det(root) / self.target.shard.ranks
