"""Each subject's likelihood with its path integrated out, by a particle filter that looks ahead.

A backward pass linearizes the Euler steps about a reference path, and sums up all later readings as a
Gaussian message ψ at every node. Particles then step forward from N(Euler step) × ψ, are weighted by the
true density over the proposal's, and are resampled at each knot by weight × ψ (Guarniero, Johansen and Lee
2017). The estimate is unbiased whatever the reference, and exact for a linear model with normal noise.

States are [chain, particle, subject, q]: particles take the place of positions. All subjects step together.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.algebra import matmul, matvec
from torchlsdem.model.equation import Equation, pick
from torchlsdem.paths.belief import Belief, KnotLaw
from torchlsdem.paths.cells import Cells
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.surrogate import Reference, linearize
from torchlsdem.paths.target import Conditional


@dataclass(frozen=True)
class Stage:
    """The n-th knot of every subject who has one, and the steps that lead there from the knot before.

    Subjects are ordered from the longest to the shortest, so those who remain are always the first few.
    """

    knots: KnotLaw
    future: Belief  # of the readings after the knot
    guides: list[Belief]  # of all readings from a node on, by how many steps short of the knot it is


def log_likelihoods(law: Conditional, reference: Reference, particles: int, rng: Randomness) -> Tensor:
    """[chain, subject], on the model's scale. `reference` is [1, position, knot, q]."""
    grid = law.target.grid
    lengths = np.bincount(grid.subject)
    order = np.argsort(-lengths, kind="stable")
    firsts = np.flatnonzero(grid.first)[order]
    ranks = [torch.tensor(firsts[lengths[order] > rank] + rank) for rank in range(lengths.max())]
    stages = _look_ahead(law, reference, ranks)

    chains = len(law.nights)
    like = law.target.given.new_empty(chains, particles, len(firsts), law.target.given.shape[-1])
    mean, root = (part[:, :, ranks[0]] if part.shape[2] > 1 else part for part in law.initial)
    x, log_weight = _propose(stages[0].guides[0], mean, root, rng.normal(like))
    if law.target.problem.model.initial == "factor_score":  # The first state is given, and has no density.
        log_weight = torch.zeros_like(log_weight)
    total = torch.zeros(chains, len(firsts), dtype=torch.float64)
    for index, stage in zip(ranks, stages, strict=True):
        count = len(index)
        if stage is not stages[0]:
            x, log_weight = _cross(law, index - 1, stage, x[:, :, :count], log_weight[:, :, :count], rng)
        ahead = _log_message(stage.future, x)
        log_weight = law.target.domain.confine(log_weight + _log_readings(stage.knots, x), x) + ahead
        log_weight = log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        total[:, :count] += log_weight.logsumexp(1) - math.log(particles)
        parents = _resample(log_weight, rng)
        x, log_weight = x.gather(1, parents[..., None].expand_as(x)), -ahead.gather(1, parents)
    return total[:, order.argsort()]


def _look_ahead(law: Conditional, reference: Reference, ranks: list[Tensor]) -> list[Stage]:
    target, chains, q = law.target, len(law.nights), law.target.given.shape[-1]
    base = reference.mean.clone()
    base[:, 0] = torch.where(target.known, target.given, base[:, 0])
    stages = []
    precision, score = base.new_zeros(chains, 1, 0, q, q), base.new_zeros(chains, 1, 0, q)
    for index in reversed(ranks):
        knots, ending = law.knots.take(index), len(index) - score.shape[2]
        evidence = knots.belief(base[:, :1, index])
        precision = torch.nn.functional.pad(precision, (0, 0, 0, 0, 0, ending))
        score = torch.nn.functional.pad(score, (0, 0, 0, ending))
        future = replace(evidence, precision=precision, score=score)
        guides = [replace(future, precision=precision + evidence.precision, score=score + evidence.score)]
        if index is not ranks[0]:
            cells, equation = target.cells.take(index - 1), law.equation.in_cells(index - 1)
            means, spreads = base[:, :, index - 1], reference.spread[:, :, index - 1]
            for left in range(1, int(cells.count.max()) + 1):
                position = (cells.count - left).clamp(min=0)
                near = Reference(
                    *(pick(part, position).expand(chains, -1, -1, -1) for part in (means, spreads))
                )
                guides.append(_step_back(guides[-1], equation.at_each(position), cells, near, left))
            precision, score = guides[-1].precision, guides[-1].score
        stages.append(Stage(knots, future, guides))
    return stages[::-1]


def _step_back(after: Belief, equation: Equation, cells: Cells, near: Reference, left: int) -> Belief:
    """What `after` says of the node before it. A cell that has no more steps keeps its message."""
    x, step = near.mean, cells.step[..., None]
    drift, slope = linearize(equation, x, near.spread)
    mean, move = x + drift * cells.step, algebra.identity(x) + slope * step
    weight = algebra.precision_of(equation.root(x)) / step
    joint, pull = after.plus(mean, weight), matmul(weight, move)
    precision = matmul(move.mT, pull) - matmul(pull.mT, matmul(joint.covariance, pull))
    score = matvec(pull.mT, joint.mean - mean)
    live = (cells.count >= left)[:, None]
    return Belief(
        x[:1],
        torch.where(live[..., None], precision, after.precision),
        torch.where(live, score, after.score),
        torch.zeros_like(after.pinned),
    )


def _cross(
    law: Conditional, index: Tensor, stage: Stage, x: Tensor, log_weight: Tensor, rng: Randomness
) -> tuple[Tensor, Tensor]:
    """Through these cells to the stage's knots. Short cells wait at the start, so all arrive together."""
    cells, equation = law.target.cells.take(index), law.equation.in_cells(index)
    for left in range(len(stage.guides) - 1, 0, -1):
        mean, root = cells.transition(equation.at_each((cells.count - left).clamp(min=0)), x)
        drawn, gain = _propose(stage.guides[left - 1], mean, root, rng.normal(x))
        live = cells.count >= left
        x = torch.where(live[:, None], drawn, x)
        log_weight = log_weight + torch.where(live, equation.domain.confine(gain, drawn), 0)
    return x, log_weight


def _propose(guide: Belief, mean: Tensor, root: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """A state from the normal law tilted by the guide, and the log of that law's density over the tilted."""
    tilted = guide.plus(mean, algebra.precision_of(root))
    x = tilted.draw(noise)
    constant = (~guide.pinned).to(x.dtype).sum(-1) * algebra.LOG_SQRT_2PI
    return x, algebra.normal_log_density(x - mean, root) - (tilted.log_density(x) - constant)


def _log_message(message: Belief, x: Tensor) -> Tensor:
    deviation = x - message.base
    return algebra.total(deviation * (message.score - 0.5 * matvec(message.precision, deviation)))


def _log_readings(knots: KnotLaw, x: Tensor) -> Tensor:
    density: Tensor = torch.vmap(knots.measurement.log_density, 1, 1)(x[:, :, None])
    return density[:, :, 0]


def _resample(log_weight: Tensor, rng: Randomness) -> Tensor:
    """Systematic resampling: each particle's parent, [chain, particle, subject]."""
    chains, particles, subjects = log_weight.shape
    edges = log_weight.softmax(1).nan_to_num(1 / particles).cumsum(1).mT.contiguous()
    points = ((torch.arange(particles) + rng.uniform(chains, subjects, 1)) / particles).to(edges.dtype)
    return torch.searchsorted(edges, points * edges[..., -1:]).clamp(max=particles - 1).mT
