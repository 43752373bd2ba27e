"""Which of two solutions is the more probable, by annealed importance sampling (Neal 2001).

Chain i has a centre m_i and a root R_i of its metric. Its θ is dragged to the like place in chain j's:

    θ* = m_j + R_j R_i⁻¹ (θ − m_i)

It goes in small steps with the noise fixed, and between two the paths and effects move at the θ of the
moment. The *work* W is the sum of the steps' changes in log density, plus log (det R_j / det R_i). The mean
of e^W is the posterior mass of the region that i's solution is carried to, over its own. The poorer the
centres, roots and steps, the further the mean of a few drags falls short of the odds, as a rule. So it serves
as a lower bound, and the drags from j to i as an upper one. The log odds are taken to lie midway.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.algebra import log_det, matvec
from torchlsdem.sampling import modes
from torchlsdem.sampling.sampler import Sampler

DECISIVE = math.log(20)  # log odds
WIDEST = 3 * DECISIVE  # the most that the gap between the bounds counts for
APART = 100.0  # the squared distance between two centres, in the metric of either, that is worth weighing
DISAGREE = 1.5  # the distance between two chains' means, over the sum of their SDs
DRAGS, STEPS = 6, 32  # Fewer drags do where the lower bound is overwhelming.
RELAXING = ("short_path", "whole_path", "effects")


class Solutions(NamedTuple):
    """One for each chain."""

    coordinates: Tensor  # of θ: those that are dragged
    centres: Tensor  # [chain, coordinate]
    whitening: Tensor  # R⁻¹, [chain, coordinate, coordinate]
    follows_others: Tensor  # [chain, chain]: whether their factors follow different indicators

    @classmethod
    def of(cls, sampler: Sampler) -> "Solutions":
        """The readings' parameters stay behind if the chains agree on them, since their centres add noise."""
        context, space = sampler.context, sampler.target.space
        mean, sd = sampler.review.moments()
        separation = (mean - mean[:, None]).abs() / (sd + sd[:, None])
        of_readings = space.positions(sampler.evaluator.names("measurement").__contains__)
        agree = sampler.shard.agree(not (separation[..., space.index(of_readings)] > DISAGREE).any())
        positions = context.whitened - context.population.means - (of_readings if agree else frozenset())
        inverse = torch.linalg.inv_ex(sampler.tunings["whitened"].integrator.root).inverse
        inverse = inverse[..., space.index({sorted(context.whitened).index(k) for k in positions})]
        whitening, index = torch.linalg.cholesky_ex(inverse.mT @ inverse).L.mT, space.index(positions)
        loadings = separation[..., space.index(space.positions("loading".__eq__))]
        return cls(index, *sampler.shard.decide(mean[:, index], whitening, (loadings > modes.APART).any(2)))

    def of_chains(self, chains: list[int]) -> "Solutions":
        follows_others = self.follows_others[chains][:, chains]
        return Solutions(self.coordinates, self.centres[chains], self.whitening[chains], follows_others)


def outweighed(sampler: Sampler, solutions: Solutions, rivals: list[int]) -> tuple[dict[int, float], bool]:
    """The chains whose rival's solution is decisively more probable, with the log odds, and whether any pair
    is left in doubt. A chain is its rival's rival."""
    theirs, works = solutions.of_chains(rivals), []
    distances = matvec(solutions.whitening, theirs.centres - solutions.centres).square().sum(1)
    is_open = torch.maximum(distances, distances[rivals]) > APART
    # Factors that can follow either of two clusters call for another model, which the verdict will offer.
    is_open &= ~solutions.follows_others[:, rivals].diagonal()
    has_lost, losing_odds = torch.zeros_like(is_open), torch.zeros_like(distances)
    for _ in range(DRAGS):
        if not sampler.shard.agree(bool(is_open.any())):
            break
        works.append(work(sampler, solutions, theirs))
        lower = torch.stack(works).logsumexp(0) - math.log(len(works))
        upper = -lower[rivals]
        log_odds = lower + (upper - lower).clamp(max=WIDEST) / 2
        losing_odds = torch.where(has_lost, losing_odds, log_odds)
        has_lost |= is_open & (log_odds > DECISIVE if len(works) == DRAGS else lower > WIDEST)
        is_even = (lower > -DECISIVE) & (upper < DECISIVE)
        is_open &= ~(has_lost | has_lost[rivals] | is_even)
        for name in sampler.moves:
            sampler.apply(name)
    losers = {chain: float(losing_odds[chain]) for chain in has_lost.nonzero()[:, 0].tolist()}
    return sampler.shard.agree((losers, bool(is_open.any())))


def work(sampler: Sampler, own: Solutions, theirs: Solutions, steps: int = STEPS) -> Tensor:
    """[chain]: W for one drag, which leaves the chains where they were."""
    start, target, index, move = (
        sampler.state,
        sampler.target,
        own.coordinates,
        sampler.context.whitened_move(),
    )
    white = matvec(own.whitening, start.theta[:, index] - own.centres)
    offset = torch.linalg.solve_triangular(theirs.whitening, white[..., None], upper=True)[..., 0]
    end = start.theta.index_copy(1, index, theirs.centres + offset)
    is_allowed = target.space.log_prior(end).isfinite()
    stride = torch.where(is_allowed[:, None], end - start.theta, 0) / steps
    total = log_det(own.whitening) - log_det(theirs.whitening)
    for _ in range(steps):
        posterior = move.posterior(state := sampler.state, sampler.approximation)
        before, (after, theta, effects, path) = posterior(state.theta)[0], posterior(state.theta + stride)
        total = total + target.total(after - before)[0]
        sampler.state = state._replace(theta=theta, effects=effects, path=path)
        for name in filter(sampler.moves.__contains__, RELAXING):
            sampler.apply(name)
    sampler.state = start
    return torch.where(is_allowed & total.isfinite(), total, -torch.inf)
