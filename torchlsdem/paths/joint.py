"""The surrogate of the paths and the random effects together, where the effects only shift a linear equation.

A change c in a subject's own levels, impulses or first mean adds G c to each step's mean, and does nothing
else. Every vector of the surrogate's backward pass is then affine in c, so one pass carries them all as
columns: the value at c = 0, and the slope in each effect. Integrating the nodes out leaves a quadratic form.
With m a node's conditional mean, r that less the step's, W the step's precision, and P and s the evidence,

    C = rᵀ W r + mᵀ P m − sᵀ m − mᵀ s        log likelihood = −(1, c)ᵀ (Σ C) (1, c) / 2 + what is free of c

So each subject's likelihood is known at every θ, with nothing for warm-up to learn. For normal readings it is
exact, and a move that holds the whitened effects fixed has integrated them out.
"""

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul
from torchlsdem.engine.recurrence import Recurrence, Total
from torchlsdem.model.impulses import IMPULSE
from torchlsdem.paths.gaussian import Information
from torchlsdem.paths.node_model import NodeInputs, NodeModel
from torchlsdem.paths.population import EffectsLikelihood, Population
from torchlsdem.paths.schemes import Scheme
from torchlsdem.paths.surrogate import (
    Conditional,
    Link,
    Passes,
    Reference,
    Surrogate,
    conditioned,
    joined,
    link_to,
)
from torchlsdem.paths.target import Lanes, State


def effects_only_shift(scheme: Scheme) -> bool:
    problem = scheme.problem
    shifts = {*problem.dynamics.levels, IMPULSE, "initial_mean"}
    names = {effect.parameter for effect in problem.effects}
    is_linear = scheme.traits.linear_drift and scheme.traits.steady_noise
    return is_linear and bool(names) and names <= shifts and not any(problem.parameters[n].log for n in names)


class JointPasses:
    """A link's vectors gain an axis of columns, and its matrices one of length 1 to match."""

    def __init__(self, node_model: NodeModel) -> None:
        self.node_model, evaluator, engine = node_model, node_model.evaluator, node_model.engine
        space, guess = evaluator.space, evaluator.space.guess()[0][None]
        self.means = space.index(node_model.kernels(Population).means)
        self.start = guess.index_select(1, self.means)
        # Each effect is nudged by its first SD, which suits any units.
        nudges = space.spread(space.tables(space.natural(guess))).sds[0].diag()
        self.columns = torch.cat([0 * nudges[:1], nudges]).to(evaluator.dtype)
        self.backward = engine.scan(
            Recurrence(self.link, Passes.look_back, self.finish, joined, reverse=True)
        )
        self.shift = engine.map(_shift)

    def link(self, given: NodeInputs, *reference: Tensor) -> Link:
        node = self.node_model.at(given)
        link, *moved = (link_to(node.deviating(each[None, None, None]), *reference) for each in self.columns)
        slopes = (
            (each.offset - link.offset) / nudge.sum()
            for each, nudge in zip(moved, self.columns[1:], strict=True)
        )
        offsets = torch.broadcast_tensors(link.offset, *slopes)
        precision, score = link.ahead
        return Link(
            torch.stack(offsets, -2),
            link.slope.unsqueeze(-3),
            link.covariance.unsqueeze(-3),
            link.pinned.unsqueeze(-2),
            Information(
                precision.unsqueeze(-3), torch.stack([score, *[torch.zeros_like(score)] * len(moved)], -2)
            ),
        )

    @staticmethod
    def finish(
        later: Information, earlier: Information, link: Link, given: NodeInputs, *reference: Tensor
    ) -> tuple[Conditional, Total]:
        """The node's law with a column for each effect, and the effects' rows of C."""
        (mean, gain, spread), (precision, score) = conditioned(later, link)[0], later.plus(link.ahead)
        miss, weight = mean - link.offset, algebra.invert(link.covariance[..., 0, :, :])
        form = (
            matmul(miss[..., 1:, :], matmul(weight, miss.mT))
            + matmul(mean[..., 1:, :], matmul(precision[..., 0, :, :], mean.mT) - score.mT)
            - matmul(score[..., 1:, :], mean.mT)
        )
        (before, _, base, _), gain = reference, gain[..., 0, :, :]
        origin = base + mean[..., 0, :] - algebra.matvec(gain, before)
        shifts = torch.stack(torch.broadcast_tensors(origin, *mean.unbind(-2)[1:]), -1)
        form = torch.where(given.data.real[..., None, None], form, 0)
        return Conditional(shifts, gain, spread[..., 0, :, :]), Total(form)


def _shift(shifts: Tensor, change: Tensor) -> Tensor:
    return shifts[..., 0] + algebra.matvec(shifts[..., 1:], change.to(shifts.dtype))


class JointSurrogate:
    """At one θ, but for the population's means, to which it is blind."""

    def __init__(self, lanes: Lanes, state: State, reference: Reference) -> None:
        node_model = lanes.target.node_model
        self._passes, self._population = node_model.kernels(JointPasses), node_model.kernels(Population)
        theta = state.theta.index_copy(1, self._passes.means, self._passes.start.expand(len(state.theta), -1))
        state = state._replace(theta=theta, effects=torch.zeros_like(state.effects), path=reference.mean)
        base, (precision, score) = lanes.target.settled(state).path, lanes.no_evidence
        _, (self._conditional, form) = self._passes.backward(
            Information(precision.unsqueeze(-3), torch.stack([score] * len(self._passes.columns), -2)),
            lanes.given(state)._replace(effects=None),
            base[:, :-1],
            reference.variance[:, :-1],
            base[:, 1:],
            lanes.pinned[:, 1:],
        )
        self.lanes, self.reference = lanes, reference._replace(mean=base)
        self._point, in_lanes = self._population.own(theta, state.effects), self._population.in_lanes
        form = in_lanes(lanes.by_subject(form))
        self.likelihood = EffectsLikelihood(in_lanes(self._point), -form[..., 0], form[..., 1:])

    def paths(self, state: State) -> Surrogate:
        """Given the state's effects and means."""
        change = self._population.own(state.theta, state.effects) - self._point
        shift = self._passes.shift(self._conditional.shift, self.lanes.effects(change))
        conditional = self._conditional._replace(shift=shift)
        return Surrogate(self.lanes, self.lanes.given(state), self.reference, conditional)
