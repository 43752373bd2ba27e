"""A surrogate that keeps the true steps, and takes from the Gaussian one only what later readings say.

With that evidence ψ, and the Gaussian stand-in g for a node's own readings, each node follows the one before:

    q(x' | x) ∝ p(x' | x) g(x') ψ(x')        x' = its mean + its root u,    u standard normal

This is a guided proposal (Schauer, van der Meulen and van Zanten 2017). Between readings the path then curves
as the equation does, so its weight p(x, y) / ∏ q depends far less on the drift's shape, or on a diffusion
that follows the state. But the nodes are visited in turn, which suits a CPU's loops and not batched torch.
"""

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.recurrence import Recurrence, Total, take_rows
from torchlsdem.paths.bridge import arriving
from torchlsdem.paths.gaussian import Information, Normal
from torchlsdem.paths.node_model import Node, NodeInputs, NodeModel
from torchlsdem.paths.schemes import Step
from torchlsdem.paths.surrogate import Passes, Surrogate, log_jacobian

Guide = tuple[NodeInputs, Tensor, Tensor, Information]  # of a node: its data, its base, what is pinned, and ψ


def guided(node: Node, step: Step, base: Tensor, pinned: Tensor, later: Information) -> Normal:
    """q(x' | x), for the `step` from x."""
    return arriving(step, base).plus(node.evidence_about(base)).plus(later).normal(base, pinned)


class GuidedPasses:
    def __init__(self, node_model: NodeModel) -> None:
        self.node_model, self.whitening = node_model, node_model.engine.map(self.whiten)
        self.forward = node_model.engine.scan(Recurrence(lambda *row: row, self.advance, self.log_weight))

    def proposal(self, guide: Guide, before: Tensor) -> tuple[Step, Normal]:
        given, base, pinned, later = guide
        node = self.node_model.at(given)
        step = node.arrival(before)
        return step, guided(node, step, base, pinned, later)

    def advance(self, before: Tensor, row: tuple[Guide, Tensor]) -> Tensor:
        return self.proposal(row[0], before)[1].draw(row[1])

    def log_weight(self, before: Tensor, x: Tensor, _: object, guide: Guide, noise: Tensor) -> Total:
        """Up to a constant."""
        node, (step, proposal) = self.node_model.at(guide[0]), self.proposal(guide, before)
        inverse = algebra.invert_root(step.root)
        miss = algebra.matvec(inverse, x - step.mean)
        log_ratio = log_jacobian(algebra.invert_root(proposal.root), inverse)
        log_ratio = log_ratio + 0.5 * algebra.total(noise * noise - miss * miss)
        return Total(node.masked(node.confine(log_ratio + node.log_evidence(x), x)))

    def whiten(self, guide: Guide, before: Tensor, x: Tensor) -> Tensor:
        proposal = self.proposal(guide, before)[1]
        return algebra.matvec(proposal.root.mT, x - proposal.mean)


def can_be_guided(node_model: NodeModel) -> bool:
    """Whether the equation's steps run as loops, without which guiding costs far more than it gains."""
    return node_model.kernels(Passes).forward.is_loop and node_model.kernels(GuidedPasses).forward.is_loop


class GuidedSurrogate(Surrogate):
    def whiten(self, path: Tensor) -> Tensor:
        with torch.no_grad():
            return self._guided.whitening(self._guide, path[:, :-1], path[:, 1:])  # type: ignore[no-any-return]

    def unwhiten(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self._guided.forward(self.entry, self._guide, noise)

    @property
    def _guided(self) -> GuidedPasses:
        return self.lanes.target.node_model.kernels(GuidedPasses)

    @property
    def _guide(self) -> Guide:
        return self.given, self.base[:, 1:], self.lanes.pinned[:, 1:], take_rows(self.later, slice(1, None))
