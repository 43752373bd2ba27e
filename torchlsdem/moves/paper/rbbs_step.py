"""The 1-step RBBS, the paper's first local sampler (section 4.1.1): each node given its neighbours.

A node x between a and b is proposed from the regularized Brownian bridge with one step to go,

    q(x) ∝ N(x | a + f h, Σ h) × N(b | x + f h, Σ h (1 + α)) × the reading's Gaussian stand-in

with f and Σ taken at a, and accepted with probability min(1, w* / w), where

    w = p(x | a) p(b | x) p(y | x) / q(x).

Nodes that share no step move at once: all the even ones, and then all the odd ones.
"""

import torch
from torch import Tensor

from torchlsdem.engine.padding import lanes_adjacent
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.recurrence import Total
from torchlsdem.moves.move import Acceptance, Approximation, choose, metropolis
from torchlsdem.moves.paper.alpha import AlphaTuning, BridgeMove
from torchlsdem.paths.bridge import arriving, leaving
from torchlsdem.paths.node_model import NodeInputs, NodeModel
from torchlsdem.paths.target import Lanes, State, Target


class StepMove(BridgeMove):
    """The node before a cut in the lanes is left to the block move."""

    def __init__(self, target: Target, alpha: float | None = None) -> None:
        self.given_alpha = alpha
        self.update = target.node_model.kernels(StepKernel).update
        self.padding = target.domain.safe
        self.pinned, placement = target.lanes.pinned, target.lanes.placement
        self.free = (~self.pinned.all(-1)).sum().clamp(min=1)
        halves = [placement.rows(slice(parity, None, 2)) for parity in range(min(2, len(placement.node)))]
        self.colours = [
            (Lanes(target, nodes), Lanes(target, nodes.following(target.grid), readings=False))
            for nodes in halves
        ]

    def __call__(
        self, state: State, tuning: AlphaTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        path = lanes_adjacent(torch.cat([state.path, self.padding.expand_as(state.path[:, :1])], 1))
        rejected = []
        for parity, (nodes, onward) in enumerate(self.colours):
            rows = slice(parity + 1, state.path.shape[1], 2)
            before, x, after = path[:, parity : rows.stop - 1 : 2], path[:, rows], path[:, parity + 2 :: 2]
            chance = rng.normal_by_node(x), rng.uniform(*x.shape[:3], dtype=x.dtype)
            moved, misses = self.update(
                nodes.given(state),
                onward.given(state),
                before,
                x,
                after,
                self.pinned[:, rows],
                tuning.alpha,
                *chance,
            )
            x.copy_(moved)
            rejected.append(misses)
        return state._replace(path=path[:, :-1]), Acceptance(
            1 - torch.cat(rejected, 2).sum((1, 2)).mean() / self.free
        )


class StepKernel:
    def __init__(self, node_model: NodeModel) -> None:
        self.node_model, self.update = node_model, node_model.engine.map(self._update)

    def _update(
        self,
        here: NodeInputs,
        there: NodeInputs,
        before: Tensor,
        current: Tensor,
        after: Tensor,
        pinned: Tensor,
        alpha: Tensor,
        normal: Tensor,
        uniform: Tensor,
    ) -> tuple[Tensor, Total]:
        node, onward = self.node_model.at(here), self.node_model.at(there)
        entry = node.arrival(before)
        base, point = (
            torch.where(pinned, current, entry.mean),
            choose(here.data.first, entry.mean, node.jumped(before)),
        )
        ahead = leaving(onward.step(point), point, after, base, alpha).times(there.data.real)
        proposal = arriving(entry, base).plus(ahead).plus(node.evidence_about(base)).normal(base, pinned)

        def log_weight(x: Tensor) -> Tensor:
            leaves = onward.masked(onward.log_arrival(onward.step(x), after, node.scheme.varying_covariance))
            return (
                node.log_arrival(entry, x, False)
                + leaves
                + node.log_evidence(x)
                - proposal.log_density(x, False)
            )

        proposed = proposal.draw(normal)
        accepted, probability = metropolis(log_weight(proposed) - log_weight(current), uniform)
        return choose(accepted, proposed, current), Total(torch.where(pinned.all(-1), 0, 1 - probability))
