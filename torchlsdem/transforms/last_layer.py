"""Coordinates in which a network's last layer follows its other weights, so that the drift stays put.

The data pin a network's drift down, but hardly its weights, which therefore lie near a thin curved sheet. The
drift is linear in the last layer v: f = g(w) + Φ(w) v, where w is the rest of θ. Take the drift f̂ that
warm-up found at a sample of the steps as data, with the precision that all steps would give it:

    N = (steps / sample size) h² / diag Q        for a step of length h and covariance Q

With a prior of mean 0 and precision P, the law of v given w would then be normal:

    precision L Lᵀ = P + Φᵀ N Φ        mean m = (L Lᵀ)⁻¹ Φᵀ N (f̂ − g)

A move works on ξ = Lᵀ (v − m) in place of v, which flattens the sheet. It is a change of coordinates, with
log π(ξ, w) = log π(v, w) − log det L, so a poor regression costs mixing and nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.parameters.densities import quantiles
from torchlsdem.model.probes import typical
from torchlsdem.model.problem import Problem
from torchlsdem.paths.lanes import Placement
from torchlsdem.paths.node_model import NodeInputs
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import Lanes, State, Target
from torchlsdem.transforms.transform import Joint, Transform

POINTS = 128  # steps, evenly spread, that stand for all
MOST_WEIGHTS = 200  # in a last layer: each takes an evaluation at every point


def linear_weights(problem: Problem, in_drift: frozenset[str]) -> frozenset[str]:
    """The last tensors of weights, for as long as the drift is linear in them together."""
    equation, x = typical(problem)
    names: list[str] = []
    for weight in reversed([weight for weight in problem.weights if weight.name in in_drift]):
        tried = {name: equation.weights[name] for name in (*names, weight.name)}
        low, middle, high = (
            replace(equation, weights=equation.weights | {k: w + shift for k, w in tried.items()}).drift(x)
            for shift in (-0.5, 0.0, 0.5)
        )
        is_linear = (low - 2 * middle + high).abs().max() < 1e-9 * (high - low).abs().max()
        if not is_linear or sum(w[0].numel() for w in tried.values()) > MOST_WEIGHTS:
            break
        names.append(weight.name)
    return frozenset(names)


class LastLayer:
    def __init__(self, target: Target, names: frozenset[str]) -> None:
        space, steps = target.space, np.flatnonzero(~target.grid.first)
        steps = steps if len(steps) else np.zeros(1, int)  # A rank that has none adds nothing to the sums.
        chosen = steps[np.linspace(0, len(steps) - 1, min(len(steps), POINTS)).astype(int)]
        self.target, self.coordinates = target, space.index(space.positions(names.__contains__))
        self.lanes = Lanes(target, Placement.of_runs(chosen, np.ones_like(chosen)), readings=False)
        self.steps_each = target.grid.steps / len(chosen)
        # ±1: the points lie one SD to either side of the reference, whose mean varies less than a path.
        self.sides = target.evaluator.by_node((-1.0) ** np.arange(len(self.lanes.subject))[None, :, None])
        sizes = [(_precision(w.prior), w.start.numel()) for w in target.problem.weights if w.name in names]
        self.prior = space.tensor(np.diag(np.concatenate([np.full(count, each) for each, count in sizes])))
        basis = np.zeros((len(self.prior) + 1, space.size))  # v = 0, and then each unit vector
        basis[1:, sorted(space.positions(names.__contains__))] = np.eye(len(self.prior))
        self.basis = space.tensor(basis)

    def transform(self, reference: Reference, theta: Tensor) -> "WhiteLayer":
        target, (mean, variance) = self.target, (self.lanes.take(p)[:, :1] for p in reference)
        x = mean + target.domain.within_reach(target.domain.clean(mean), self.sides * variance.sqrt())
        drift, precision = target.engine.map(target.node_model.drift_evidence)(self.given(theta), x)
        white = WhiteLayer(
            self, x, drift.flatten(1).double(), (self.steps_each * precision).flatten(1).double().sqrt()
        )
        # With the other layers held, one regression serves a whole trajectory.
        return replace(white, fixed=white.regressed(theta)) if target.problem.held else white

    def given(self, theta: Tensor) -> NodeInputs:
        return NodeInputs(theta[:, None, None], None, {}, self.lanes.data)


@dataclass(frozen=True)
class WhiteLayer(Transform[tuple[Tensor, Tensor]]):
    """θ with ξ in place of v."""

    part = "theta"

    layer: LastLayer
    x: Tensor  # [chain, 1, point, q]
    drift: Tensor  # f̂, [chain, point and state]
    root_precision: Tensor
    fixed: tuple[Tensor, Tensor] | None = None  # a law that does not follow θ

    def whiten(self, law: tuple[Tensor, Tensor], state: State) -> Tensor:
        index, (white_mean, root), theta = self.layer.coordinates, law, state.theta
        return theta.index_copy(
            1, index, (root.mT @ theta.index_select(1, index)[..., None] - white_mean)[..., 0]
        )

    def unwhiten(self, law: tuple[Tensor, Tensor], state: State) -> tuple[Tensor, Tensor]:
        index, (white_mean, root), position = self.layer.coordinates, law, state.theta
        noise = position.index_select(1, index)[..., None]
        layer = torch.linalg.solve_triangular(root.mT, white_mean + noise, upper=True)[..., 0]
        return position.index_copy(1, index, layer), -root.diagonal(0, 1, 2).log().sum(
            1
        ) / self.layer.target.shard.ranks

    def law(self, state: State, joint: Joint | None) -> tuple[Tensor, Tensor]:
        return self.fixed or self.regressed(state.theta)

    def regressed(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Lᵀ m and L."""
        layer, target = self.layer, self.layer.target
        trials = theta.index_fill(1, layer.coordinates, 0)[:, None] + layer.basis
        x = self.x[:, None].expand(-1, len(layer.basis), -1, -1, -1).flatten(0, 1)
        found = target.engine.map(target.node_model.drift)(layer.given(trials.flatten(0, 1)), x)
        found = found.reshape(*trials.shape[:2], -1).double()
        features = (found[:, 1:] - found[:, :1]) * self.root_precision[:, None]
        miss = (self.drift - found[:, 0]) * self.root_precision
        sums = target.differentiable_total(features @ torch.cat([features.mT, miss[..., None]], 2))
        root = torch.linalg.cholesky_ex(layer.prior + sums[..., :-1]).L
        return torch.linalg.solve_triangular(root, sums[..., -1:], upper=False), root


def _precision(prior: torch.distributions.Distribution) -> float:
    low, _, high = quantiles(prior)
    return float(4 / (high - low) ** 2)
