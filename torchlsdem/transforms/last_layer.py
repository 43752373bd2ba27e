"""Coordinates in which a network's last layer follows its other weights, so that the drift stays put.

The data pin a network's drift down, but hardly its weights, which therefore lie near a thin curved sheet. The
drift is linear in the last layer v: f = g(w) + Φ(w) v, where w is the rest of θ. Take the drift f̂ that
warm-up found at a sample of the steps as data, with the precision that all steps would give it:

    N = (the steps that it stands for) h² / diag Q        for a step of length h and covariance Q

With a prior of mean 0 and precision P, the law of v given w would then be normal:

    precision L Lᵀ = P + Φᵀ N Φ        mean m = (L Lᵀ)⁻¹ Φᵀ N (f̂ − g)

A move works on ξ = Lᵀ (v − m) in place of v, which flattens the sheet. It is a change of coordinates, with
log π(ξ, w) = log π(v, w) − log det L, so a poor regression costs mixing and nothing else.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.parameters.densities import quantiles
from torchlsdem.model.parameters.weights import MOST_IN_LAST_LAYER
from torchlsdem.model.probes import rough_states, typical
from torchlsdem.model.problem import Problem
from torchlsdem.paths.lanes import Placement
from torchlsdem.paths.node_model import NodeInputs, NodeModel
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import Lanes, State, Target
from torchlsdem.transforms.transform import Joint, Transform

POINTS = 128  # steps that stand for all, and twice as many for several states
CELL = 0.5  # of a state's SD in the data
EVENNESS = 0.75  # 0 takes steps as they come, and 1 as many from each cell of states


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
        if not is_linear or sum(w[0].numel() for w in tried.values()) > MOST_IN_LAST_LAYER:
            break
        names.append(weight.name)
    return frozenset(names)


def regression_points(problem: Problem) -> int:
    return POINTS * min(len(problem.factors), 2)


def representative_steps(target: Target, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the steps, and how many each stands for.

    Rare states get more than their share, since a few steps far out may be all that holds the drift there.
    """
    problem, grid = target.problem, target.grid
    rough = rough_states(problem, grid.subject[steps], grid.time[steps - 1]) / problem.scales.spread.numpy()
    _, cell, sizes = np.unique(np.floor(rough / CELL), axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(cell.ravel(), kind="stable")
    edges = np.cumsum(sizes[cell.ravel()[order]] ** -EVENNESS)
    count = regression_points(problem)
    shares = (np.arange(count) + 0.5) / count
    places = np.unique(np.searchsorted(edges, shares * edges[-1]))
    # Each step counts toward the chosen one that is nearest in that order.
    borders = np.interp((edges[places[1:]] + edges[places[:-1]]) / 2, edges, np.arange(len(edges)) + 0.5)
    return steps[order[places]], np.diff(np.r_[0, borders, len(edges)]) * grid.steps / len(steps)


@dataclass(frozen=True)
class Columns:
    """Those of Φ and then f̂ − g, each times √N, as [..., column, q]. The other layers are worked out once."""

    node_model: NodeModel
    names: frozenset[str]

    def __call__(self, given: NodeInputs, x: Tensor, drift: Tensor, root_precision: Tensor) -> Tensor:
        equation = self.node_model.at(given).equation
        shapes = {name: each.shape[1:] for name, each in equation.weights.items() if name in self.names}
        count = sum(sizes := [shape.numel() for shape in shapes.values()])
        basis = torch.eye(count + 1, dtype=x.dtype, device=x.device)[:, 1:].split(sizes, 1)
        trials = {
            name: part.reshape(-1, 1, *shape)
            for (name, shape), part in zip(shapes.items(), basis, strict=True)
        }
        found = torch.vmap(lambda own: replace(equation, weights=equation.weights | own).drift(x))(trials)
        return (
            (torch.cat([found[1:], drift[None].expand_as(found[:1])]) - found[0]) * root_precision
        ).movedim(0, -2)  # type: ignore[no-any-return]


class LastLayer:
    def __init__(self, target: Target, names: frozenset[str]) -> None:
        space, steps = target.space, np.flatnonzero(~target.grid.first)
        steps = steps if len(steps) else np.zeros(1, int)  # A rank that has none adds nothing to the sums.
        chosen, counts = representative_steps(target, steps)
        self.target, self.coordinates = target, space.index(space.positions(names.__contains__))
        self.lanes = Lanes(target, Placement.of_runs(chosen, np.ones_like(chosen)), readings=False)
        self.steps_each = target.evaluator.by_node(np.resize(counts, len(self.lanes.subject))[None, :, None])
        # ±1: the points lie one SD to either side of the reference, whose mean varies less than a path.
        self.sides = target.evaluator.by_node((-1.0) ** np.arange(len(self.lanes.subject))[None, :, None])
        sizes = [(_precision(w.prior), w.start.numel()) for w in target.problem.weights if w.name in names]
        self.prior = space.tensor(np.diag(np.concatenate([np.full(count, each) for each, count in sizes])))
        self._columns = target.engine.map(Columns(target.node_model, names))

    def transform(self, reference: Reference, theta: Tensor) -> "WhiteLayer":
        target, (mean, variance) = self.target, (self.lanes.take(p)[:, :1] for p in reference)
        x = mean + target.domain.within_reach(target.domain.clean(mean), self.sides * variance.sqrt())
        drift, precision = target.engine.map(target.node_model.drift_evidence)(self.given(theta), x)
        white = WhiteLayer(self, x, drift, (self.steps_each * precision).sqrt())
        # With the other layers held, one regression serves a whole trajectory.
        return replace(white, fixed=white.regressed(theta)) if target.problem.held else white

    def columns(self, theta: Tensor, *at_points: Tensor) -> Tensor:
        """[chain, column, point and state]."""
        return self._columns(self.given(theta), *at_points)[:, 0].permute(0, 2, 3, 1).flatten(2)  # type: ignore[no-any-return]

    def given(self, theta: Tensor) -> NodeInputs:
        return NodeInputs(theta[:, None, None], None, {}, self.lanes.data)


@dataclass(frozen=True)
class WhiteLayer(Transform[tuple[Tensor, Tensor]]):
    """θ with ξ in place of v."""

    part = "theta"

    layer: LastLayer
    x: Tensor  # [chain, 1, point, q]
    drift: Tensor  # f̂, likewise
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
        columns = layer.columns(theta, self.x, self.drift, self.root_precision)
        sums = target.differentiable_total(_Gram.apply(columns)[:, :-1])
        root = torch.linalg.cholesky_ex(layer.prior + sums[..., :-1]).L
        return torch.linalg.solve_triangular(root, sums[..., -1:], upper=False), root


class _Gram(torch.autograd.Function):
    """A Aᵀ in float64. Its gradient is one product, where autograd would take two."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return (wide := rows.double()) @ wide.mT

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        (rows,), (given,) = ctx.saved_tensors, gradients
        return ((given + given.mT) @ rows.double()).to(rows.dtype)  # type: ignore[no-any-return]


def _precision(prior: torch.distributions.Distribution) -> float:
    low, _, high = quantiles(prior)
    return float(4 / (high - low) ** 2)
