"""A Gaussian stand-in for the paths given the parameters, and the map from noise to paths that it defines.

Each step is linearized about where warm-up found its node, and each reading is taken as Gaussian there. The
nodes of a lane then form a Gaussian Markov chain. A pass from the last node to the first sums up the later
readings, which gives each node's law given the one before:

    x' = shift + gain x + spread u,        u standard normal

A pass the other way turns noise u into a path, and adds up the log of its weight: the true density over the
surrogate's. The weight corrects every approximation made here. For a linear model with normal noise it is
the Kalman likelihood of the lane given its pinned nodes, whatever u is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul, matvec
from torchlsdem.engine.recurrence import Recurrence, Total
from torchlsdem.engine.trees import mapped
from torchlsdem.paths.gaussian import Information
from torchlsdem.paths.node_model import Node, NodeInputs, NodeModel
from torchlsdem.paths.schemes import Step
from torchlsdem.paths.target import Lanes, Target


class Reference(NamedTuple):
    """Where the nodes tend to be, laid out as a path. Warm-up learns it; it must not follow the chain."""

    mean: Tensor
    variance: Tensor

    def from_nodes(self, target: Target) -> "Reference":
        """From one without padding."""
        return Reference(
            target.from_nodes(self.mean), target.from_nodes(self.variance, target.domain.spread**2)
        )

    def within(self, lanes: Lanes, path: Tensor | None = None) -> "Reference":
        """In other lanes, and at their `path` wherever they pin a node."""
        mean, variance = map(lanes.take, self)
        return Reference(mean if path is None else lanes.target.choose(lanes.pinned, path, mean), variance)


class Link(NamedTuple):
    """A step in deviations d from the reference: d' ~ N(offset + slope d, covariance), with evidence at each
    end. Pinned components of d' are 0."""

    offset: Tensor
    slope: Tensor
    covariance: Tensor
    pinned: Tensor
    ahead: Information
    behind: Information | None = None


class Conditional(NamedTuple):
    shift: Tensor
    gain: Tensor
    spread: Tensor  # upper triangular. A pinned component has 1 here, and no noise


def link_to(node: Node, before: Tensor, variance: Tensor, base: Tensor, pinned: Tensor) -> Link:
    step = node.or_initial(node.linearized(before, variance))
    slope = torch.where(node.data.real[..., None, None], step.slope, 0)
    return Link(step.mean - base, slope, step.covariance, pinned, node.evidence_about(base))


def conditioned(later: Information, link: Link) -> tuple[Conditional, Tensor, Information]:
    """The law of d' given d and the `later` evidence, its covariance, and what all of that says of d."""
    evidence, weight = later.plus(link.ahead), algebra.invert(link.covariance)
    normal = evidence.plus(Information(weight, matvec(weight, link.offset))).normal(
        torch.zeros_like(link.offset), link.pinned
    )
    shift, gain = normal.mean, matmul(normal.covariance, matmul(weight, link.slope))
    # As a sum of squares, which a very short step or a very exact reading cannot make negative.
    pull = matmul((gain - link.slope).mT, weight)
    precision = matmul(pull, gain - link.slope) + matmul(gain.mT, matmul(evidence.precision, gain))
    score = matvec(gain.mT, evidence.score - matvec(evidence.precision, shift)) - matvec(
        pull, shift - link.offset
    )
    earlier = Information(precision, score)
    conditional = Conditional(shift, gain, algebra.invert_root(normal.root).mT)
    return conditional, normal.covariance, earlier if link.behind is None else earlier.plus(link.behind)


def joined(second: Link, first: Link) -> Link:
    """Two steps as one, with the node between them integrated out."""
    nothing = mapped(torch.zeros_like, first.ahead)
    (shift, gain, _), covariance, behind = conditioned(second.behind or nothing, first)
    covariance = second.covariance + matmul(second.slope, matmul(covariance, second.slope.mT))
    offset = second.offset + matvec(second.slope, shift)
    return Link(offset, matmul(second.slope, gain), covariance, second.pinned, second.ahead, behind)


class Passes:
    """The functions of one node that make up the two passes, and their kernels."""

    def __init__(self, node_model: NodeModel) -> None:
        self.node_model, engine = node_model, node_model.engine
        self.backward = engine.scan(
            Recurrence(self.link, self.look_back, self.conditional, joined, reverse=True)
        )
        self.forward = engine.scan(Recurrence(self.affine, self.advance, self.log_weight, self.composed))
        self.whitening = engine.map(self.whiten)

    def link(self, given: NodeInputs, before: Tensor, variance: Tensor, base: Tensor, pinned: Tensor) -> Link:
        return link_to(self.node_model.at(given), before, variance, base, pinned)

    @staticmethod
    def look_back(later: Information, link: Link) -> Information:
        return conditioned(later, link)[2]

    @staticmethod
    def conditional(later: Information, _: Information, link: Link, *arguments: Tensor) -> Conditional:
        shift, gain, spread = conditioned(later, link)[0]
        before, base = arguments[1], arguments[3]
        return Conditional(base + shift - matvec(gain, before), gain, spread)

    @staticmethod
    def affine(given: NodeInputs, conditional: Conditional, noise: Tensor) -> tuple[Tensor, Tensor]:
        return conditional.shift + matvec(conditional.spread, noise), conditional.gain

    @staticmethod
    def advance(before: Tensor, affine: tuple[Tensor, Tensor]) -> Tensor:
        return affine[0] + matvec(affine[1], before)

    @staticmethod
    def composed(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return Passes.advance(first[0], second), matmul(second[1], first[1])

    def log_weight(
        self, before: Tensor, x: Tensor, _: object, given: NodeInputs, conditional: Conditional, noise: Tensor
    ) -> Total:
        """Up to a constant."""
        node = self.node_model.at(given)

        def log_ratio(step: Step) -> Tensor:
            inverse = algebra.invert_root(step.root)
            miss = matvec(inverse, x - step.mean)
            return log_jacobian(conditional.spread, inverse) + 0.5 * algebra.total(
                noise * noise - miss * miss
            )

        return Total(
            node.masked(node.confine(node.with_smooth_gradient(before, log_ratio) + node.log_evidence(x), x))
        )

    @staticmethod
    def whiten(conditional: Conditional, before: Tensor, x: Tensor) -> Tensor:
        rest = x - conditional.shift - matvec(conditional.gain, before)
        return matvec(algebra.invert_root(conditional.spread.mT).mT, rest)


def log_jacobian(spread: Tensor, inverse: Tensor) -> Tensor:
    """The log determinant of the product of two triangular matrices, with one logarithm."""
    ratios = (algebra.diagonal(spread) * algebra.diagonal(inverse)).unbind(-1)
    return math.prod(ratios[1:], start=ratios[0]).log()


class Surrogate:
    """On some lanes, with a reference `within` them. A known `conditional` saves the backward pass."""

    later: Information  # what the later readings say of each node
    conditional: Conditional  # its law given the node before

    def __init__(
        self, lanes: Lanes, given: NodeInputs, reference: Reference, conditional: Conditional | None = None
    ) -> None:
        node_model = lanes.target.node_model
        self.lanes, self.given, self.entry = lanes, given, reference.mean[:, :1]
        self._passes = node_model.kernels(Passes)
        if conditional is None:
            self._linearize(reference)
        else:
            self.conditional = conditional
        if node_model.scheme.problem.structure.has_hidden and not node_model.scheme.traits.linear_drift:
            # A state with no indicator goes wherever the parameters send it, however far from the reference.
            mean = self.unwhiten(torch.zeros_like(reference.mean[:, 1:]))[0]
            inside = node_model.evaluator.domain.contains(mean)[..., None]
            self._linearize(reference._replace(mean=torch.where(inside, mean, reference.mean)))

    def _linearize(self, reference: Reference) -> None:
        self.base = base = reference.mean
        self.later, self.conditional = self._passes.backward(
            self.lanes.no_evidence,
            self.given,
            base[:, :-1],
            reference.variance[:, :-1],
            base[:, 1:],
            self.lanes.pinned[:, 1:],
        )

    def whiten(self, path: Tensor) -> Tensor:
        """The noise, [chain, row, lane, q], that gives this path. It is 0 where a node is pinned."""
        with torch.no_grad():
            return self._passes.whitening(self.conditional, path[:, :-1], path[:, 1:])  # type: ignore[no-any-return]

    def unwhiten(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The path, and its log weight, [chain, 1, lane]."""
        return self._passes.forward(self.entry, self.given, self.conditional, noise)


class BlindSurrogate(Surrogate):
    """Its proposals ignore the readings, which only its weight counts."""

    def __init__(self, lanes: Lanes, given: NodeInputs, reference: Reference) -> None:
        readings = given.data.readings
        assert readings is not None
        zeroed = {k: 0 * x for k in ("seen", "side", "mixing") if (x := getattr(readings, k)) is not None}
        super().__init__(
            lanes, given._replace(data=given.data._replace(readings=readings._replace(**zeroed))), reference
        )
        self.given = given
