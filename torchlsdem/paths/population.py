"""The subjects' own values of the random parameters, and a Gaussian stand-in for their posterior.

A subject's own value is μ + L e: its share of the formula, plus the root of the effects' covariance times a
standard normal effect. If its data acted on that value as a Gaussian likelihood with precision B and score
s at the point o, the posterior of e would be normal, with

    precision H = I + Lᵀ B L        mean H⁻¹ Lᵀ (s + B (o − μ))

A move that holds the noise of that normal fixed, and not e, lets the effects follow the parameters. With no
data this is the non-centred form, and with much data the centred one (Papaspiliopoulos, Roberts and Sköld
2007). It is a change of coordinates, so a poor B or s costs mixing and nothing else.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.algebra import matmul, matvec
from torchlsdem.paths.target import State, Target

MOST_SCALING = 3.0  # in logs: how far θ may scale the evidence


class Evidence(NamedTuple):
    """What the data say of each subject's own values. Warm-up learns it; it must not follow the chain."""

    point: Tensor  # o, [chain, subject, effect]
    score: Tensor  # s
    precision: Tensor  # B, [chain, subject, effect, effect]
    theta: Tensor  # [chain, coordinate]: where those hold
    growth: Tensor  # [chain, effect, coordinate]: of log B with θ. A faster rate, say, tells more of a level

    @classmethod
    def of(cls, tuning: Mapping[str, Any]) -> "Evidence":
        return cls(*(tuning[name] for name in cls._fields))

    @classmethod
    def none(cls, state: State) -> "Evidence":
        zero, size = torch.zeros_like(state.effects), state.effects.shape[2]
        growth = torch.zeros_like(state.theta)[:, None].repeat(1, size, 1)
        return cls(zero, zero, torch.diag_embed(zero), state.theta, growth)


@dataclass(frozen=True)
class EffectsLaw:
    """The normal that stands in for the effects' posterior."""

    root: Tensor  # R, of H
    inverse: Tensor
    pull: Tensor  # R⁻¹ H times the mean

    def colour(self, noise: Tensor) -> Tensor:
        return matvec(self.inverse.mT, noise + self.pull)

    def whiten(self, effects: Tensor) -> Tensor:
        return matvec(self.root.mT, effects) - self.pull

    def log_jacobian(self) -> Tensor:
        """Of `colour`, [chain, subject]."""
        return -algebra.log_det(self.root)


class Population:
    """`coordinates` are those of θ that the data feel only through the subjects' own values: the effects'
    SDs and correlations, and the coefficients of terms that are constant within subjects."""

    def __init__(self, target: Target) -> None:
        self.space, problem = target.space, target.problem
        subjects = np.unique(target.grid.subject)
        design = np.zeros((self.space.size, len(subjects), len(problem.effects)))
        chosen = []
        for position, (block, coefficient) in enumerate(self.space.cells):
            if block.declaration.part == "population":
                chosen.append(position)
            for column, effect in enumerate(problem.effects):
                if (effect.parameter, effect.entry) == (block.name, coefficient.entry):
                    term = problem.subject_terms(block.name)[:, coefficient.term]
                    if not np.isnan(term).any():
                        design[position, :, column] = term[subjects]
                        chosen.append(position)
        self.positions = frozenset(chosen)
        self.coordinates = self.space.tensor(np.array(chosen, dtype=int))
        self.design = self.space.tensor(design[chosen])  # [coordinate, subject, effect]

    def prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """μ, [chain, subject, effect], and L, [chain, 1, effect, effect]."""
        natural = self.space.natural(theta)
        mean = torch.tensordot(natural.index_select(1, self.coordinates), self.design, 1)
        return mean, self.space.effects_root(self.space.tables(natural))[:, None]

    def posterior(self, theta: Tensor, evidence: Evidence) -> EffectsLaw:
        mean, root = self.prior(theta)
        log_scale = matvec(evidence.growth, theta - evidence.theta)[:, None]
        scale = (0.5 * MOST_SCALING * (log_scale / MOST_SCALING).tanh()).exp()
        scaled = scale[..., None] * root
        score = scale * evidence.score + matvec(evidence.precision, scale * (evidence.point - mean))
        lower = algebra.cholesky(
            algebra.identity(root) + matmul(scaled.mT, matmul(evidence.precision, scaled))
        )
        inverse = algebra.invert_root(lower)
        return EffectsLaw(lower, inverse, matvec(inverse, matvec(scaled.mT, score)))
