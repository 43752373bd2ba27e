"""The subjects' own values of the random parameters, and a Gaussian stand-in for their posterior.

A subject's own value is μ + L e: its share of the formula, plus the root of the effects' covariance times a
standard normal effect. If its data acted on that value as a Gaussian likelihood with precision B and score
s at the point o, the posterior of e would be normal, with

    precision H = I + Lᵀ B L        mean H⁻¹ Lᵀ (s + B (o − μ))

A move that holds the noise of that normal fixed, and not e, lets the effects follow the parameters. With no
data this is the non-centred form, and with much data the centred one (Papaspiliopoulos, Roberts and Sköld
2007). It is a change of coordinates, so a poor B or s costs mixing and nothing else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul, matvec
from torchlsdem.paths.gaussian import Information, Normal
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.target import State

MOST_SCALING = 3.0  # in logs: how far θ may scale the approximation


class EffectsLikelihood(NamedTuple):
    """A Gaussian approximation to each subject's likelihood in its own values.

    Warm-up learns it; it must not follow the chain. Subjects are the engine's rows, in a single lane.
    """

    point: Tensor  # o, [chain, subject, 1, effect]
    score: Tensor  # s
    precision: Tensor  # B, [chain, subject, 1, effect, effect]
    theta: Tensor  # [chain, 1, 1, coordinate]: where those hold
    # [chain, 1, 1, effect, coordinate]: ∂ log B / ∂θ. A faster rate, say, tells more of a level.
    growth: Tensor
    shift: Tensor  # the same shape: ∂o / ∂θ. Higher thresholds, say, put every subject's level higher

    @classmethod
    def flat(cls, state: State) -> "EffectsLikelihood":
        zero, theta = torch.zeros_like(state.effects)[:, :, None], state.theta[:, None, None]
        growth = theta.new_zeros(len(theta), 1, 1, zero.shape[3], theta.shape[3])
        return cls(zero, zero, torch.diag_embed(zero), theta, growth, growth)


class Population:
    """`coordinates` are those of θ that the data feel only through the subjects' own values: the effects'
    SDs and correlations, and the coefficients of terms that are constant within subjects or have a
    random slope. `means` are those coefficients, where they have no bounds."""

    def __init__(self, node_model: NodeModel) -> None:
        self.space, problem = node_model.evaluator.space, node_model.scheme.problem
        design = np.zeros((self.space.size, len(problem.panel.ids), len(problem.effects)))
        chosen, means = [], []
        for position, (parameter, coefficient) in enumerate(self.space.cells):
            if parameter.declaration.part == "population":
                chosen.append(position)
            for column, effect in enumerate(problem.effects):
                if (effect.parameter, effect.entry) == (parameter.name, coefficient.entry):
                    slope = problem.slopes(parameter.name).index(effect.slope)
                    term = problem.subject_terms[parameter.name][:, coefficient.term, slope]
                    if not np.isnan(term).any():
                        design[position, :, column] = term
                        chosen.append(position)
                        means += [position] * (coefficient.lower == -np.inf and coefficient.upper == np.inf)
        self.order = chosen = list(dict.fromkeys(chosen))
        self.positions = frozenset(chosen)
        self.means = frozenset(means)
        self.level_sds = self.space.positions({f"{name}_sd" for name in problem.dynamics.levels}.__contains__)
        self.of_readings = self.space.index(
            self.space.positions(node_model.evaluator.names("measurement").__contains__) - self.positions
        )
        self.coordinates = self.space.tensor(np.array(chosen, dtype=int))
        self.design = self.space.tensor(design[chosen].transpose(1, 2, 0)[None, :, None])
        self._engine = node_model.engine

    def own(self, theta: Tensor, effects: Tensor) -> Tensor:
        """[chain, subject, effect]: μ + L e."""
        return self._run(self._own, theta, effects)[0]

    def standardize(self, theta: Tensor, own: Tensor) -> tuple[Tensor, ...]:
        """The inverse of `own`, and the log density of each subject's own values."""
        return self._run(self._standardize, theta, own)

    def whiten(self, theta: Tensor, effects: Tensor, likelihood: EffectsLikelihood) -> Tensor:
        return self._run(self._whiten, theta, effects, likelihood)[0]

    def unwhiten(self, theta: Tensor, noise: Tensor, likelihood: EffectsLikelihood) -> tuple[Tensor, ...]:
        """The effects, and the log density that their prior gives each subject's noise."""
        return self._run(self._unwhiten, theta, noise, likelihood)

    def marginal(self, theta: Tensor, likelihood: EffectsLikelihood) -> tuple[Tensor, ...]:
        """The precision and score that each subject gives its μ, with its effects integrated out."""
        results = self._engine.map(self._marginal)(theta[:, None, None], self.design, *likelihood[:3])
        return tuple(result.squeeze(2) for result in results)

    def _run(
        self, function: Callable[..., Any], theta: Tensor, values: Tensor, *rest: Any
    ) -> tuple[Tensor, ...]:
        results = self._engine.map(function)(theta[:, None, None], self.design, values[:, :, None], *rest)
        return tuple(result.squeeze(2) for result in results)

    def prior(self, theta: Tensor, design: Tensor) -> tuple[Tensor, Tensor]:
        """μ and L."""
        natural = self.space.natural(theta[:, 0, 0])
        mean = (design * natural.index_select(1, self.coordinates)[:, None, None, None]).sum(-1)
        return mean, self.space.effects_root(self.space.tables(natural))[:, None, None]

    def posterior(self, theta: Tensor, design: Tensor, likelihood: EffectsLikelihood) -> Normal:
        mean, root = self.prior(theta, design)
        log_scale = matvec(likelihood.growth, theta - likelihood.theta)
        scale = (0.5 * MOST_SCALING * (log_scale / MOST_SCALING).tanh()).exp()
        scaled = scale[..., None] * root
        point = likelihood.point + matvec(likelihood.shift, theta - likelihood.theta)
        score = scale * likelihood.score + matvec(likelihood.precision, scale * (point - mean))
        precision = algebra.identity(root) + matmul(scaled.mT, matmul(likelihood.precision, scaled))
        return Information(precision, matvec(scaled.mT, score)).normal(torch.zeros_like(score))

    def _marginal(
        self, theta: Tensor, design: Tensor, point: Tensor, score: Tensor, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean, root = self.prior(theta, design)
        score, pull = score + matvec(precision, point - mean), matmul(precision, root)
        taken = matmul(pull, matmul(algebra.invert(algebra.identity(root) + matmul(root.mT, pull)), root.mT))
        return precision - matmul(taken, precision), score - matvec(taken, score)

    def _own(self, theta: Tensor, design: Tensor, effects: Tensor) -> tuple[Tensor]:
        mean, root = self.prior(theta, design)
        return (mean + matvec(root, effects),)

    def _standardize(self, theta: Tensor, design: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        mean, root = self.prior(theta, design)
        effects = matvec(algebra.invert_root(root), own - mean)
        return effects, -0.5 * effects.square().sum(-1) - algebra.log_det(root)

    def _whiten(
        self, theta: Tensor, design: Tensor, effects: Tensor, likelihood: EffectsLikelihood
    ) -> tuple[Tensor]:
        normal = self.posterior(theta, design, likelihood)
        return (matvec(normal.root.mT, effects - normal.mean),)

    def _unwhiten(
        self, theta: Tensor, design: Tensor, noise: Tensor, likelihood: EffectsLikelihood
    ) -> tuple[Tensor, Tensor]:
        normal = self.posterior(theta, design, likelihood)
        effects = normal.draw(noise)
        return effects, -0.5 * effects.square().sum(-1) - algebra.log_det(normal.root)
